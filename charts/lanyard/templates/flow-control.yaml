{{- include "lanyard.values" . }}
{{- if .Values.flowControl.enabled }}
{{- $namespace := .Release.Namespace }}
{{- $anything := dict "verbs" (list "*") "apiGroups" (list "*") "resources" (list "*") "clusterScope" true "namespaces" (list "*") }}
{{- $ourKinds := merge (dict "apiGroups" (list "lanyard.dev")) $anything }}
{{- $ourLeases := dict "verbs" (list "*") "apiGroups" (list "coordination.k8s.io") "resources" (list "leases") "namespaces" (list $namespace) }}

{{- $daemons := list }}
{{- range list "operator" "sidecar" "gateway" }}
{{- $daemons = append $daemons (dict "kind" "ServiceAccount" "serviceAccount" (dict "name" (print "lanyard-" .) "namespace" $namespace)) }}
{{- end }}
{{- /* An injected sidecar has its pod's account, whose other requests are not ours to limit. */}}
{{- $everyone := $daemons }}
{{- range .Values.sidecar.namespaces }}
{{- $everyone = append $everyone (dict "kind" "ServiceAccount" "serviceAccount" (dict "name" "*" "namespace" .)) }}
{{- end }}

{{- /* Leases have a level of their own, so that no backlog of other requests makes one lapse. */}}
{{- $leaseRules := list (dict "subjects" $everyone "resourceRules" (list $ourLeases)) }}
{{- $otherRules := list (dict "subjects" $daemons "resourceRules" (list $anything)) (dict "subjects" $everyone "resourceRules" (list $ourKinds)) }}
{{- range $level := list
  (dict "name" "lanyard-leases" "shares" 10 "precedence" 8000 "rules" $leaseRules)
  (dict "name" "lanyard" "shares" .Values.flowControl.shares "precedence" 8010 "rules" $otherRules) }}
---
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: PriorityLevelConfiguration
metadata:
  name: {{ $level.name }}
  labels: {{- include "lanyard.labels" (list $ "operator") | nindent 4 }}
spec:
  type: Limited
  limited:
    nominalConcurrencyShares: {{ int $level.shares }}
    borrowingLimitPercent: 0
    lendablePercent: 0
    limitResponse:
      type: Queue
      queuing: {queues: 64, handSize: 6, queueLengthLimit: 50}
---
apiVersion: flowcontrol.apiserver.k8s.io/v1
kind: FlowSchema
metadata:
  name: {{ $level.name }}
  labels: {{- include "lanyard.labels" (list $ "operator") | nindent 4 }}
spec:
  priorityLevelConfiguration: {name: {{ $level.name }}}
  {{- /* This is ahead of Kubernetes' own schema for all service accounts, and behind any that has the default. */}}
  matchingPrecedence: {{ $level.precedence }}
  distinguisherMethod: {type: ByUser}
  rules: {{- toYaml $level.rules | nindent 4 }}
{{- end }}
{{- end }}
