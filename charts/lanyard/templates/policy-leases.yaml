{{- include "lanyard.values" . }}
{{- if .Values.admissionPolicy.enabled }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: lanyard-leases
  labels: {{- include "lanyard.labels" (list . "sidecar") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    # Kubernetes' own heartbeats are left out. Lanyard's namespace is not named, because kustomize may change it.
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: {{ without (list "kube-node-lease" "kube-system") .Release.Namespace | toJson }}
    resourceRules:
      - {apiGroups: [coordination.k8s.io], apiVersions: ["*"], resources: [leases], operations: [CREATE, UPDATE, DELETE]}
  matchConditions:
    - name: concerns-lanyard
      expression: >-
        request.namespace == {{ quote .Release.Namespace }} || [object, oldObject].exists(lease, lease != null && (
          lease.metadata.?name.orValue('').matches('^(lanyard$|lanyard-operator$|lanyard-gateway-|node[.])') ||
          'lanyard.dev/lease' in lease.metadata.?labels.orValue({})))
    # The sidecar's role has no update. A tenant that has it elects its own leader, with a role of its own.
    - name: has-only-a-daemons-role
      expression: >-
        {{ include "lanyard.policy.isTenant" . }}
        ? !authorizer.group('coordination.k8s.io').resource('leases').namespace(request.namespace)
            .name(request.name).check('update').allowed()
        : {{ include "lanyard.policy.isAccountOf" "(sidecar|gateway)" }}
  variables:
    {{- include "lanyard.policy.variables" . | nindent 4 }}
    - name: leases
      expression: "[object, oldObject].filter(lease, lease != null)"
    - name: kind
      expression: >-
        !variables.isTenant && {{ include "lanyard.policy.isAccountOf" "gateway" }} ? 'gateway' : 'sidecar'
  validations:
    - message: a sidecar can touch only a sidecar's Lease, and a gateway only a gateway's
      expression: variables.leases.all(lease, lease.metadata.?labels[?'lanyard.dev/lease'].orValue('') == variables.kind)
    - message: >-
        a sidecar can touch only the Lease of its own pod; give it --pod and --node, and leave --observer to the
        chart's DaemonSet
      expression: >-
        variables.kind == 'gateway' || variables.isOutsideCluster || variables.leases.all(lease,
          {{- include "lanyard.policy.isOwnName" "lease.metadata.name" | nindent 10 }})
    # A pod in another namespace may have the same name. The report on a Lease starts with its sidecar's Node.
    - message: this Lease belongs to a sidecar on another Node
      expression: >-
        !variables.isTenant || variables.leases.all(lease, ['null', '"' + variables.node + '"'].exists(node,
          lease.metadata.?annotations[?'lanyard.dev/sidecar-report'].orValue('{"node":null').startsWith('{"node":' + node)))
    - message: a media pod's sidecar cannot pose as a gateway or as its Node's observer, or keep its Lease for good
      expression: >-
        !variables.isTenant || object == null ||
          !object.metadata.name.startsWith('lanyard-gateway-') &&
          !('lanyard.dev/observer-of' in object.metadata.?labels.orValue({})) &&
          !('lanyard.dev/sidecar-coverage' in object.metadata.?annotations.orValue({})) &&
          !has(object.metadata.finalizers) && object.?spec.?leaseDurationSeconds.orValue(0) <= 3600
---
{{ include "lanyard.policy.binding" (list . "lanyard-leases") }}
{{- end }}
