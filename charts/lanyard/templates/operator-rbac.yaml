{{- define "lanyard.operator.clusterRules" -}}
- {apiGroups: [lanyard.dev], resources: [peernodes], verbs: [list, watch, patch, delete]}
- {apiGroups: [lanyard.dev], resources: [sites], verbs: [list, watch, create, patch]}
- {apiGroups: [lanyard.dev], resources: [devices, peerworkloads], verbs: [list, watch]}
- {apiGroups: [lanyard.dev], resources: [peernodes/status, sites/status, devices/status, peerworkloads/status], verbs: [patch]}
- {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
- {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- if .Values.nodeLabels.enabled }}
- {apiGroups: [""], resources: [nodes], verbs: [patch]}
{{- end }}
{{- if .Values.gateway.enabled }}
- {apiGroups: [lanyard.dev], resources: [sitelinks], verbs: [list, watch]}
- {apiGroups: [lanyard.dev], resources: [sitelinks/status], verbs: [patch]}
{{- end }}
{{- if .Values.endpointSlices.enabled }}
- {apiGroups: [""], resources: [services], verbs: [list, watch]}
- {apiGroups: [discovery.k8s.io], resources: [endpointslices], verbs: [list, watch, create, update, delete]}
{{- end }}
{{- if .Values.injection.enabled }}
- {apiGroups: [""], resources: [limitranges], verbs: [list]}
- {apiGroups: [""], resources: [pods], verbs: [list, watch, patch]}
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingwebhookconfigurations]
  resourceNames: [lanyard-webhook]
  verbs: [list, watch, patch]
{{- end }}
{{- end }}

{{- define "lanyard.operator.rules" -}}
- {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [list, watch, create, delete]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [lanyard], verbs: [get]}
- {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [lanyard-operator], verbs: [get, update]}
- {apiGroups: [""], resources: [configmaps], resourceNames: [lanyard], verbs: [get, list, watch]}
- {apiGroups: [""], resources: [services], resourceNames: [lanyard-dns], verbs: [list, watch]}
{{- if .Values.gateway.enabled }}
- {apiGroups: [apps], resources: [deployments], verbs: [list, watch, create, update, delete]}
- {apiGroups: [""], resources: [pods], verbs: [list, watch]}
{{- end }}
{{- if .Values.injection.enabled }}
- {apiGroups: [""], resources: [secrets], resourceNames: [lanyard-webhook], verbs: [list, watch, update]}
{{- end }}
{{- end }}

{{- include "lanyard.values" . }}
{{- $common := dict "root" . "component" "operator" }}
{{ include "lanyard.serviceAccount" (list . "operator") }}
{{ include "lanyard.role" (merge (dict "kind" "ClusterRole" "rules" (include "lanyard.operator.clusterRules" .)) $common) }}
{{ include "lanyard.role" (merge (dict "kind" "Role" "rules" (include "lanyard.operator.rules" .)) $common) }}
