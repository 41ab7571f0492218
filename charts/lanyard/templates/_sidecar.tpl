{{/* The settings that every sidecar has, as variables, so that a flag in extraArgs can override any of them. */}}
{{- define "lanyard.sidecar.env" -}}
- {name: LANYARD_NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
- {name: LANYARD_POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
{{- with .Values.sidecar }}
- {name: LANYARD_PROTOCOLS, value: {{ join "," .protocols | quote }}}
- {name: LANYARD_INTERFACE, value: {{ join "," .interfaces | quote }}}
- {name: LANYARD_PEER_TIMEOUT, value: {{ quote .peerTimeout }}}
- {name: LANYARD_MAX_PEERS, value: {{ int .maxPeers | quote }}}
- {name: LANYARD_WRITE_RATE, value: {{ int .writeRate | quote }}}
{{- if .keySecret }}
- {name: LANYARD_KEY_FILE, value: /etc/lanyard/key}
{{- end }}
{{- end }}
{{- end }}

{{- define "lanyard.sidecar.args" -}}
- run
{{ include "lanyard.commonArgs" . }}
{{- range .Values.sidecar.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end }}

{{- define "lanyard.sidecar.keyMount" -}}
{name: lanyard-key, mountPath: /etc/lanyard, readOnly: true}
{{- end }}

{{- define "lanyard.sidecar.keyVolume" -}}
{name: lanyard-key, secret: {secretName: {{ quote .Values.sidecar.keySecret }}}}
{{- end }}
