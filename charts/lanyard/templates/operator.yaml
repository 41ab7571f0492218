apiVersion: apps/v1
kind: Deployment
metadata:
  name: lanyard-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "lanyard.labels" (list . "operator") | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "lanyard.selector" "operator" | nindent 6 }}
  template:
    metadata: {{- include "lanyard.podMetadata" (list . "operator" .Values.operator) | nindent 6 }}
    spec:
      serviceAccountName: lanyard-operator
      {{- include "lanyard.podSpec" (list . .Values.operator) | nindent 6 }}
      containers:
        - name: operator
          {{- include "lanyard.container" . | nindent 10 }}
          command: [lanyard-operator]
          args:
            {{- include "lanyard.commonArgs" . | nindent 12 }}
            - --zone={{ include "lanyard.zone" . }}
            {{- with .Values.operator }}
            - --suspect-timeout={{ .suspectTimeout }}
            - --unknown-timeout={{ .unknownTimeout }}
            - --retention={{ .retention }}
            - --write-rate={{ int .writeRate }}
            {{- range .extraArgs }}
            - {{ quote . }}
            {{- end }}
            {{- end }}
          ports:
            - {name: dns, containerPort: 1053, protocol: UDP}
            - {name: dns-tcp, containerPort: 1053, protocol: TCP}
            - {name: http, containerPort: 8080, protocol: TCP}
          {{- include "lanyard.probes" . | nindent 10 }}
          # It goes on answering until every node has stopped sending it queries.
          lifecycle:
            preStop: {sleep: {seconds: 5}}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
