{{- define "lanyard.sidecar.clusterRules" -}}
- {apiGroups: [lanyard.dev], resources: [peernodes], verbs: [get, list, watch, create, patch]}
- {apiGroups: [lanyard.dev], resources: [sites], verbs: [list, watch]}
- {apiGroups: [""], resources: [nodes], verbs: [get]}
{{- end }}

{{- define "lanyard.sidecar.rules" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [get, list, watch, create, patch, delete]}
- {apiGroups: [""], resources: [configmaps], resourceNames: [lanyard], verbs: [get]}
{{- end }}

{{- include "lanyard.values" . }}
{{- $common := dict "root" . "component" "sidecar" "namespaces" .Values.sidecar.namespaces }}
{{ include "lanyard.serviceAccount" (list . "sidecar") }}
{{ include "lanyard.role" (merge (dict "kind" "ClusterRole" "rules" (include "lanyard.sidecar.clusterRules" .)) $common) }}
{{ include "lanyard.role" (merge (dict "kind" "Role" "rules" (include "lanyard.sidecar.rules" .)) $common) }}
