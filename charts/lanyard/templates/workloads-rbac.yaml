{{- include "lanyard.values" . }}
{{- /* The operator can make Deployments only where an administrator has allowed PeerWorkloads. */}}
{{- range $namespace := uniq .Values.workloads.namespaces }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: lanyard-workloads
  namespace: {{ quote $namespace }}
  labels: {{- include "lanyard.labels" (list $ "operator") | nindent 4 }}
rules:
  - {apiGroups: [apps], resources: [deployments], verbs: [list, watch, create, update, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: lanyard-workloads
  namespace: {{ quote $namespace }}
  labels: {{- include "lanyard.labels" (list $ "operator") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: lanyard-workloads}
subjects:
  - {kind: ServiceAccount, name: lanyard-operator, namespace: {{ quote $.Release.Namespace }}}
{{- end }}
