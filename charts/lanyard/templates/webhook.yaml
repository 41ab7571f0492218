{{- define "lanyard.webhook" -}}
admissionReviewVersions: [v1]
sideEffects: None
timeoutSeconds: 5
clientConfig:
  service: {name: lanyard-webhook, namespace: {{ quote .Release.Namespace }}, path: /inject}
rules:
  - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
objectSelector:
  matchExpressions: [{key: app.kubernetes.io/name, operator: NotIn, values: [lanyard]}]
{{- end }}

{{- if .Values.injection.enabled }}
{{- $asks := `!(object.metadata.?annotations[?"lanyard.dev/inject"].orValue("false").trim().lowerAscii() in ["false", "no", "off", "0"])` }}
{{- $mentions := `object.metadata.?annotations.orValue({}).exists(key, key.lowerAscii().startsWith("lanyard.dev/")) || object.metadata.?labels[?"lanyard.dev/inject"].hasValue()` }}
# The operator fills in caBundle. The API server decides by itself which pods to send, so a dead operator can hold up
# only those that asked for a sidecar.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: lanyard-webhook
  labels: {{- include "lanyard.labels" (list . "operator") | nindent 4 }}
webhooks:
  - name: inject.lanyard.dev
    failurePolicy: {{ .Values.injection.failurePolicy }}
    matchConditions: [{name: asks-for-a-sidecar, expression: {{ quote $asks }}}]
    {{- include "lanyard.webhook" . | nindent 4 }}
  # This one catches a mistake in the name of the inject annotation itself.
  - name: proofread.lanyard.dev
    failurePolicy: Ignore
    matchConditions:
      - {name: does-not-ask, expression: {{ trimPrefix "!" $asks | quote }}}
      - {name: mentions-lanyard, expression: {{ quote $mentions }}}
    {{- include "lanyard.webhook" . | nindent 4 }}
---
# The operator keeps the webhook's certificates here.
apiVersion: v1
kind: Secret
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-webhook") | nindent 2 }}
type: Opaque
---
apiVersion: v1
kind: Service
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-webhook") | nindent 2 }}
spec:
  selector: {{- include "lanyard.selector" "operator" | nindent 4 }}
  ports: [{name: webhook, port: 443, targetPort: webhook}]
{{- end }}
