{{/*
A role and its binding. Takes root, component, kind (Role or ClusterRole) and rules as YAML. The component's own
ServiceAccount is bound, and so is every ServiceAccount in the optional list of namespaces.
*/}}
{{- define "lanyard.role" -}}
{{- range $kind := list .kind (print .kind "Binding") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: lanyard-{{ $.component }}
  {{- if eq $.kind "Role" }}
  namespace: {{ quote $.root.Release.Namespace }}
  {{- end }}
  labels: {{- include "lanyard.labels" (list $.root $.component) | nindent 4 }}
{{- if eq $kind $.kind }}
rules: {{- $.rules | nindent 2 }}
{{- else }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $.kind }}, name: lanyard-{{ $.component }}}
subjects:
  - {kind: ServiceAccount, name: lanyard-{{ $.component }}, namespace: {{ $.root.Release.Namespace | quote }}}
  {{- range $.namespaces }}
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:serviceaccounts:{{ . }}"}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the root context and a component's name. */}}
{{- define "lanyard.serviceAccount" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lanyard-{{ index . 1 }}
  namespace: {{ quote (index . 0).Release.Namespace }}
  labels: {{- include "lanyard.labels" . | nindent 4 }}
{{- end }}
