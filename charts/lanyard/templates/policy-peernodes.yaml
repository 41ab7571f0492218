{{- include "lanyard.values" . }}
{{- if .Values.admissionPolicy.enabled }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: lanyard-peernodes
  labels: {{- include "lanyard.labels" (list . "sidecar") | nindent 4 }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - {apiGroups: [lanyard.dev], apiVersions: ["*"], resources: [peernodes], operations: [CREATE, UPDATE]}
  matchConditions:
    # The sidecar's role has no update. A tenant that has it is a controller, with a role of its own.
    - name: has-only-the-sidecars-role
      expression: >-
        {{ include "lanyard.policy.isTenant" . }}
        ? !authorizer.group('lanyard.dev').resource('peernodes').name(request.name).check('update').allowed()
        : {{ include "lanyard.policy.isAccountOf" "sidecar" }}
  variables:
    {{- include "lanyard.policy.variables" . | nindent 4 }}
    - name: isOwn
      expression: >-
        [object, oldObject].map(peer, peer != null && has(peer.spec.observer) &&
          peer.spec.observer.?node.orValue(variables.node) == variables.node &&
          {{- include "lanyard.policy.isOwnName" "peer.spec.observer.name" | nindent 10 }})
    - name: wasVacant
      expression: >-
        oldObject.spec.?presence.orValue('Present') != 'Present' ||
        oldObject.?status.?phase.orValue('') in ['Unknown', 'Offline'] &&
        oldObject.status.?observedGeneration.orValue(0) == oldObject.metadata.generation
  validations:
    - message: a sidecar cannot write a hand-written PeerNode
      expression: >-
        [object, oldObject].all(peer, peer == null ||
          peer.spec.?observer.?name.orValue('') != '' && peer.spec.?protocol.orValue('static') != 'static')
    - message: >-
        spec.observer must name the pod and the Node of this token; give the sidecar --pod and --node, and leave
        --observer to the chart's DaemonSet
      expression: variables.isOutsideCluster || variables.isOwn[0]
    - message: a peer's protocol, id and network cannot change
      expression: >-
        oldObject == null || ['protocol', 'id', 'network'].all(field, object.spec[?field] == oldObject.spec[?field])
    - message: a media pod's sidecar cannot take over a peer that has a live observer
      expression: "!variables.isTenant || oldObject == null || variables.isOwn[1] || variables.wasVacant"
    - message: a media pod's sidecar cannot write an NMOS registry, or a peer without an id and a network
      expression: >-
        !variables.isTenant || object.spec.protocol != 'nmos-registry' &&
          object.spec.?id.orValue('') != '' && object.spec.?network.orValue('') != ''
    {{- with .Values.admissionPolicy.tenantNetworks }}
    - message: this network is not in the Lanyard chart's value admissionPolicy.tenantNetworks
      expression: {{ printf "!variables.isTenant || object.spec.?network.orValue('') in %s" (toJson .) | quote }}
    {{- end }}
    - message: a media pod's sidecar can set only the labels that follow from a new peer's spec
      expression: >-
        !variables.isTenant || (oldObject == null
          ? object.metadata.?labels.orValue({}).all(key, key.startsWith('role.lanyard.dev/') ||
              key in ['lanyard.dev/protocol', 'lanyard.dev/site', 'lanyard.dev/relayed'])
          : object.metadata.?labels == oldObject.metadata.?labels)
    - message: a media pod's sidecar cannot change owners, finalizers, or the annotations that the operator keeps
      expression: >-
        !variables.isTenant || [object, oldObject].all(peer, peer == null ||
          ['ownerReferences', 'finalizers'].all(field, oldObject == null
            ? !peer.metadata[?field].hasValue()
            : object.metadata[?field] == oldObject.metadata[?field]) &&
          peer.metadata.?annotations.orValue({}).all(key,
            !key.startsWith('lanyard.dev/') || key == 'lanyard.dev/traceparent' ||
            oldObject != null && object.metadata.?annotations[?key] == oldObject.metadata.?annotations[?key]))
---
{{ include "lanyard.policy.binding" (list . "lanyard-peernodes") }}
{{- end }}
