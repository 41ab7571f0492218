{{/*
The parts that the admission policies share. Each is CEL, or a list of variables.

A tenant is a ServiceAccount in one of sidecar.namespaces. The chart's own accounts are known by the end of their names,
because kustomize may have moved them to another namespace.
*/}}

{{- define "lanyard.policy.isTenant" -}}
{{- $groups := list }}
{{- range .Values.sidecar.namespaces }}
{{- $groups = append $groups (print "system:serviceaccounts:" .) }}
{{- end }}
{{- $ours := list }}
{{- range list "operator" "sidecar" "gateway" }}
{{- $ours = append $ours (printf "system:serviceaccount:%s:lanyard-%s" $.Release.Namespace .) }}
{{- end }}
{{- if $groups -}}
(request.userInfo.groups.exists(group, group in {{ toJson $groups }}) && !(request.userInfo.username in {{ toJson $ours }}))
{{- else -}}
false
{{- end }}
{{- end }}

{{/* Takes a component's name. */}}
{{- define "lanyard.policy.isAccountOf" -}}
request.userInfo.username.matches('^system:serviceaccount:[^:]+:lanyard-{{ . }}$')
{{- end }}

{{- define "lanyard.policy.variables" -}}
- name: isTenant
  expression: {{ include "lanyard.policy.isTenant" . | quote }}
- name: pod
  expression: request.userInfo.?extra[?'authentication.kubernetes.io/pod-name'][?0].orValue('')
- name: node
  expression: request.userInfo.?extra[?'authentication.kubernetes.io/node-name'][?0].orValue('')
# Only an administrator can make a token of the chart's account that no pod has, as for a sidecar outside the cluster.
- name: isOutsideCluster
  expression: "!variables.isTenant && variables.pod == ''"
# A run is named after its pod, as a DNS label. Without --pod it is named after its host.
- name: stems
  expression: >-
    variables.pod == '' ? [] : [variables.pod, variables.node].filter(name, name != '').map(name,
      name.replace('.', '-').split('-').filter(word, word != '').join('-'))
{{- end }}

{{/* Takes CEL for an observer's name, and says whether the caller may use that name. A long stem ends in a hash. */}}
{{- define "lanyard.policy.isOwnName" -}}
(!variables.isTenant && {{ . }} == 'node.' + variables.node || variables.stems.exists(stem, {{ . }}.matches(
size(stem) <= 63 ? '^' + stem + '-[a-z0-9]{6}$' : '^' + stem.substring(0, 51) + '[a-z0-9]?-[a-z0-9]{10}-[a-z0-9]{6}$')))
{{- end }}

{{/* Takes the root context and a policy's name. */}}
{{- define "lanyard.policy.binding" -}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ index . 1 }}
  labels: {{- include "lanyard.labels" (list (index . 0) "sidecar") | nindent 4 }}
spec:
  policyName: {{ index . 1 }}
  validationActions: [Deny]
{{- end }}
