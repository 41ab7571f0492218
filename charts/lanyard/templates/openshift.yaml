{{- include "lanyard.values" . }}
{{- if eq .Values.platform "openshift" }}
# This is OpenShift's restricted-v2, with the host network.
apiVersion: security.openshift.io/v1
kind: SecurityContextConstraints
metadata:
  name: lanyard
  labels: {{- include "lanyard.labels" (list . "sidecar") | nindent 4 }}
allowHostNetwork: true
allowHostPorts: true
allowHostDirVolumePlugin: false
allowHostIPC: false
allowHostPID: false
allowPrivilegeEscalation: false
allowPrivilegedContainer: false
readOnlyRootFilesystem: false
requiredDropCapabilities: [ALL]
runAsUser: {type: MustRunAsRange}
seLinuxContext: {type: MustRunAs}
fsGroup: {type: MustRunAs}
supplementalGroups: {type: RunAsAny}
seccompProfiles: [runtime/default]
volumes: [configMap, csi, downwardAPI, emptyDir, ephemeral, persistentVolumeClaim, projected, secret]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanyard-host-network
  labels: {{- include "lanyard.labels" (list . "sidecar") | nindent 4 }}
rules:
  - {apiGroups: [security.openshift.io], resources: [securitycontextconstraints], resourceNames: [lanyard], verbs: [use]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "lanyard.metadata" (list . "sidecar" "lanyard-host-network") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lanyard-host-network}
subjects:
  - {kind: ServiceAccount, name: lanyard-sidecar, namespace: {{ quote .Release.Namespace }}}
  - {kind: ServiceAccount, name: lanyard-gateway, namespace: {{ quote .Release.Namespace }}}
{{- end }}
