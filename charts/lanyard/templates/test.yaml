{{- include "lanyard.values" . }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "lanyard.metadata" (list . "test" "lanyard-test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "lanyard.podSpec" (list . (pick .Values.operator "nodeSelector" "tolerations")) | nindent 2 }}
  containers:
    - name: check
      {{- include "lanyard.container" . | nindent 6 }}
      command: [lanyard-operator, check]
      args:
        - --zone={{ include "lanyard.zone" . }}
        - --server=lanyard-dns:{{ .Values.dns.service.port }}
        - --stub-zone={{ .Values.dns.stubZone }}
      resources: {{ toJson .Values.sidecar.resources }}
