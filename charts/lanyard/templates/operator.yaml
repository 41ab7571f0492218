{{/* The operator's tolerations, and its affinity unless the values give one. */}}
{{- define "lanyard.operator.placement" -}}
{{- $values := .Values.operator }}
{{- $controlPlane := "node-role.kubernetes.io/control-plane" }}
{{- $keys := list }}
{{- range $values.tolerations }}{{ $keys = append $keys (.key | default "") }}{{ end }}
tolerations:
  {{- include "lanyard.extra" $values.tolerations | nindent 2 }}
  {{- /* Kubernetes would wait for five minutes before it replaced a replica on a dead Node. */}}
  {{- range $key := list "node.kubernetes.io/not-ready" "node.kubernetes.io/unreachable" }}
  {{- if not (has $key $keys) }}
  - {key: {{ $key }}, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
  {{- end }}
  {{- end }}
  {{- /* Beside a single worker, the control plane is the only place for a second replica. */}}
  {{- if not (or $values.topologySpreadConstraints (has $controlPlane $keys)) }}
  - {key: {{ $controlPlane }}, operator: Exists, effect: NoSchedule}
  {{- end }}
{{- if not $values.affinity }}
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - {weight: 100, preference: {matchExpressions: [{key: {{ $controlPlane }}, operator: DoesNotExist}]}}
{{- end }}
{{- end }}

{{- include "lanyard.values" . }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-operator") | nindent 2 }}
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
      {{- $placement := merge (include "lanyard.operator.placement" . | fromYaml) (omit .Values.operator "tolerations") }}
      {{- include "lanyard.podSpec" (list . $placement) | nindent 6 }}
      topologySpreadConstraints:
        {{- with .Values.operator.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        # A cordoned Node still counts, so a drained replica waits for it, and does not join the last one.
        - maxSkew: {{ max 1 (sub .Values.operator.replicas 1) }}
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels: {{- include "lanyard.selector" "operator" | nindent 14 }}
        {{- end }}
      containers:
        - name: operator
          {{- include "lanyard.container" . | nindent 10 }}
          command: [lanyard-operator]
          args:
            {{- include "lanyard.commonArgs" . | nindent 12 }}
            - --release-namespace={{ .Release.Namespace }}
            - --zone={{ include "lanyard.zone" . }}
            - --dns-service=lanyard-dns
            {{- with .Values.dns.nameServers }}
            - {{ printf "--name-servers=%s" (join "," .) | quote }}
            {{- end }}
            {{- if not .Values.endpointSlices.enabled }}
            - --no-endpoint-slices
            {{- end }}
            {{- if .Values.nodeLabels.enabled }}
            - --node-labels
            {{- end }}
            - --workload-namespaces={{ join "," .Values.workloads.namespaces }}
            {{- if .Values.gateway.enabled }}
            - --gateway-template=/etc/lanyard/gateway.json
            {{- end }}
            {{- if .Values.injection.enabled }}
            - --sidecar-template=/etc/lanyard/sidecar.json
            - --place-pods
            - --certificate-lifetime={{ .Values.injection.certificateLifetime }}
            {{- end }}
            {{- with .Values.operator }}
            - --suspect-timeout={{ .suspectTimeout }}
            - --unknown-timeout={{ .unknownTimeout }}
            - --retention={{ .retention }}
            - --labelled-retention={{ .labelledRetention }}
            - --write-rate={{ int .writeRate }}
            {{- range .extraArgs }}
            - {{ quote . }}
            {{- end }}
            {{- end }}
          ports:
            - {name: dns, containerPort: 1053, protocol: UDP}
            - {name: dns-tcp, containerPort: 1053, protocol: TCP}
            - {name: http, containerPort: 8080, protocol: TCP}
            - {name: webhook, containerPort: 8443, protocol: TCP}
          {{- include "lanyard.probes" . | nindent 10 }}
          # It goes on answering until every node has stopped sending it queries.
          lifecycle:
            preStop: {sleep: {seconds: 5}}
          resources: {{- toYaml .Values.operator.resources | nindent 12 }}
          env:
            {{- include "lanyard.namespaceEnv" . | nindent 12 }}
            # The templates are read at start, so a change to them must restart the pod.
            - {name: TEMPLATE_CHECKSUM, value: {{ include "lanyard.templates" . | sha256sum | quote }}}
            {{- include "lanyard.extra" .Values.extraEnv | nindent 12 }}
          volumeMounts:
            - {name: templates, mountPath: /etc/lanyard, readOnly: true}
            {{- include "lanyard.extra" .Values.extraVolumeMounts | nindent 12 }}
      volumes:
        - {name: templates, configMap: {name: lanyard-templates}}
        {{- include "lanyard.extra" .Values.extraVolumes | nindent 8 }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-templates") | nindent 2 }}
data: {{- include "lanyard.templates" . | nindent 2 }}
{{- if .Values.operator.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "lanyard.metadata" (list . "operator" "lanyard-operator") | nindent 2 }}
spec:
  maxUnavailable: {{ .Values.operator.disruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "lanyard.selector" "operator" | nindent 6 }}
{{- end }}
