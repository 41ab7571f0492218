{{- include "lanyard.values" . }}
{{- if .Values.admissionPolicy.enabled }}
# RBAC can allow a patch only of a whole Node or pod. This narrows the operator's to what it needs.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: lanyard-operator
  labels: {{- include "lanyard.labels" (list . "operator") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [nodes, pods], operations: [UPDATE]}
  matchConditions:
    - name: is-the-operator
      expression: {{ include "lanyard.policy.isAccountOf" "operator" | quote }}
  variables:
    - name: labels
      expression: dyn(object).metadata.?labels.orValue({})
    - name: oldLabels
      expression: dyn(oldObject).metadata.?labels.orValue({})
    - name: changedLabels
      expression: >-
        variables.labels.filter(key, variables.oldLabels[?key] != variables.labels[?key]) +
        variables.oldLabels.filter(key, !(key in variables.labels))
  validations:
    - message: the operator can change only a Node's network labels
      expression: >-
        request.resource.resource != 'nodes' || dyn(object).spec == dyn(oldObject).spec &&
          variables.changedLabels.all(key, key.startsWith('network.lanyard.dev/'))
    - message: the operator can only place a pod that waits for its peers
      expression: >-
        request.resource.resource != 'pods' || variables.changedLabels == ['lanyard.dev/waiting-for-peers'] &&
          'lanyard.dev/waiting-for-peers' in variables.oldLabels &&
          dyn(object).spec.containers == dyn(oldObject).spec.containers &&
          dyn(object).spec.?initContainers == dyn(oldObject).spec.?initContainers
    - message: the operator cannot change the annotations, the owners or the finalizers of a Node or a pod
      expression: >-
        dyn(object).metadata.?annotations == dyn(oldObject).metadata.?annotations &&
        dyn(object).metadata.?ownerReferences == dyn(oldObject).metadata.?ownerReferences &&
        dyn(object).metadata.?finalizers == dyn(oldObject).metadata.?finalizers
---
{{ include "lanyard.policy.binding" (list . "lanyard-operator") }}
{{- end }}
