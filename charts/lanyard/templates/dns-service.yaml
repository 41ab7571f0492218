{{- include "lanyard.values" . }}
apiVersion: v1
kind: Service
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-dns") | nindent 2 }}
  {{- with .Values.dns.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.dns.service.type }}
  ipFamilyPolicy: PreferDualStack
  {{- with .Values.dns.service.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  selector: {{- include "lanyard.selector" "operator" | nindent 4 }}
  ports:
    - {name: dns, port: {{ .Values.dns.service.port }}, targetPort: dns, protocol: UDP}
    - {name: dns-tcp, port: {{ .Values.dns.service.port }}, targetPort: dns-tcp, protocol: TCP}
