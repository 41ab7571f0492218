{{- include "lanyard.values" . }}
{{- if .Values.networkPolicy.enabled }}
# Every other pod of Lanyard's is on the host network, where no NetworkPolicy applies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-operator") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "lanyard.selector" "operator" | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    # A policy sees the pod's port, and not the Service's.
    - ports: [{port: 1053, protocol: UDP}, {port: 1053, protocol: TCP}]
      {{- with .Values.networkPolicy.dnsFrom }}
      from: {{ toJson . }}
      {{- end }}
    - ports: [{port: 8080, protocol: TCP}]
      {{- with .Values.networkPolicy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- if .Values.injection.enabled }}
    # No selector can name the API server.
    - ports: [{port: 8443, protocol: TCP}]
    {{- end }}
  egress: {{ .Values.networkPolicy.egress | default (list dict) | toJson }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "lanyard.metadata" (list . "test" "lanyard-test") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "lanyard.selector" "test" | nindent 6 }}
  policyTypes: [Egress]
  egress:
    # It asks the operator, and the cluster's DNS, whose pods use 5353 on OpenShift.
    - ports:
        {{- range $port := list 53 1053 5353 }}
        - {port: {{ $port }}, protocol: UDP}
        - {port: {{ $port }}, protocol: TCP}
        {{- end }}
{{- end }}
