{{/* The CRDs allow one release in a cluster, so objects have fixed names. */}}

{{/* Takes a component's name. */}}
{{- define "lanyard.selector" -}}
app.kubernetes.io/name: lanyard
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes the root context and a component's name. */}}
{{- define "lanyard.labels" -}}
{{- $root := index . 0 -}}
{{ include "lanyard.selector" (index . 1) }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* Takes the root context, a component's name and the object's name. */}}
{{- define "lanyard.metadata" -}}
name: {{ index . 2 }}
namespace: {{ (index . 0).Release.Namespace | quote }}
labels: {{- include "lanyard.labels" . | nindent 2 }}
{{- end }}

{{- define "lanyard.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end -}}
{{- end }}

{{- define "lanyard.zone" -}}
{{ .Values.dns.zone | lower | trimSuffix "." }}
{{- end }}

{{/* What every container of ours has. */}}
{{- define "lanyard.container" -}}
image: {{ include "lanyard.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext: {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Takes one of the lists extraEnv, extraVolumes and extraVolumeMounts, and gives each item as a line. */}}
{{- define "lanyard.extra" -}}
{{- range . }}
- {{ toJson . }}
{{- end }}
{{- end }}

{{/* For a daemon in Lanyard's own namespace. It asks its pod, because kustomize may have moved the release. */}}
{{- define "lanyard.namespaceEnv" -}}
- {name: LANYARD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
{{- end }}

{{- define "lanyard.commonArgs" -}}
- --log-level={{ .Values.logLevel }}
{{- with .Values.otlpEndpoint }}
- {{ printf "--otlp-endpoint=%s" . | quote }}
{{- end }}
{{- end }}

{{/* Takes the root context, a component's name and its values. */}}
{{- define "lanyard.podMetadata" -}}
{{- $values := index . 2 -}}
labels:
  {{- include "lanyard.labels" . | nindent 2 }}
  {{- with $values.podLabels }}{{ toYaml . | nindent 2 }}{{ end }}
{{- with $values.podAnnotations }}
annotations: {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Takes the root context and a component's values. */}}
{{- define "lanyard.podSpec" -}}
{{- $root := index . 0 -}}
# A Service's variables could be taken for LANYARD_ settings.
enableServiceLinks: false
securityContext: {{- toYaml $root.Values.podSecurityContext | nindent 2 }}
{{- with $root.Values.imagePullSecrets }}
imagePullSecrets: {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $key, $value := pick (index . 1) "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "lanyard.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: http}
  periodSeconds: 10
  timeoutSeconds: 5
readinessProbe:
  httpGet: {path: /readyz, port: http}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{/* What the operator makes pods from. */}}
{{- define "lanyard.templates" -}}
sidecar.json: |
  {{- include "lanyard.sidecar.template" . | fromYaml | toPrettyJson | nindent 2 }}
gateway.json: |
  {{- include "lanyard.gateway.template" . | fromYaml | toPrettyJson | nindent 2 }}
{{- end }}
