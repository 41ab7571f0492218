{{- include "lanyard.values" . }}
{{- /* Roles for people and for their controllers. The chart binds them to nobody. */}}
{{- $read := `{apiGroups: [lanyard.dev], resources: [peernodes, sites, sitelinks, devices, peerworkloads], verbs: [get, list, watch]}` }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanyard-view
  labels:
    {{- include "lanyard.labels" (list . "roles") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - {{ $read }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lanyard-edit
  labels: {{- include "lanyard.labels" (list . "roles") | nindent 4 }}
rules:
  - {{ $read }}
  - {apiGroups: [lanyard.dev], resources: [devices, sites], verbs: [create, update, patch, delete, deletecollection]}
