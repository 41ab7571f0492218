{{/* The settings that every sidecar has, as variables, which a pod's annotations can replace. */}}
{{- define "lanyard.sidecar.env" -}}
- {name: LANYARD_NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
- {name: LANYARD_POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
{{- with .Values.sidecar }}
- {name: LANYARD_PROTOCOLS, value: {{ join "," .protocols | quote }}}
- {name: LANYARD_MDNS_TYPES, value: {{ join "," .mdnsTypes | quote }}}
- {name: LANYARD_CHIRP_GROUPS, value: {{ join "," .chirpGroups | replace "$" "$$" | quote }}}
- {name: LANYARD_CORTEX_RELAY, value: {{ .cortexRelay | quote }}}
{{- if .krillSecret }}
- {name: LANYARD_KRILL_CREDENTIALS, value: /etc/lanyard-krill}
{{- end }}
- {name: LANYARD_INTERFACE, value: {{ join "," .interfaces | quote }}}
{{- with .ignore }}
- {name: LANYARD_IGNORE, value: {{ join "," . | replace "$" "$$" | quote }}}
{{- end }}
- {name: LANYARD_PEER_TIMEOUT, value: {{ quote .peerTimeout }}}
- {name: LANYARD_MAX_PEERS, value: {{ int .maxPeers | quote }}}
- {name: LANYARD_WRITE_RATE, value: {{ int .writeRate | quote }}}
{{- if .keySecret }}
- {name: LANYARD_KEY_FILE, value: /etc/lanyard/key}
{{- end }}
{{- end }}
{{- include "lanyard.extra" .Values.extraEnv }}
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

{{/* The Secrets and the extra volumes of a sidecar that runs, each as a line of a list. */}}
{{- define "lanyard.sidecar.secretMounts" -}}
{{- if .Values.sidecar.keySecret }}
- {{ include "lanyard.sidecar.keyMount" . }}
{{- end }}
{{- if .Values.sidecar.krillSecret }}
- {name: lanyard-krill, mountPath: /etc/lanyard-krill, readOnly: true}
{{- end }}
{{- include "lanyard.extra" .Values.extraVolumeMounts }}
{{- end }}

{{- define "lanyard.sidecar.secretVolumes" -}}
{{- if .Values.sidecar.keySecret }}
- {{ include "lanyard.sidecar.keyVolume" . }}
{{- end }}
{{- with .Values.sidecar.krillSecret }}
- {name: lanyard-krill, secret: {secretName: {{ quote . }}, optional: true}}
{{- end }}
{{- include "lanyard.extra" .Values.extraVolumes }}
{{- end }}

{{/* Only the DaemonSet has the cameras' logins, so that no media pod can read them. */}}
{{- define "lanyard.daemonSet.secretMounts" -}}
{{- include "lanyard.sidecar.secretMounts" . }}
{{- if .Values.sidecar.onvifSecret }}
- {name: lanyard-onvif, mountPath: /etc/lanyard-onvif, readOnly: true}
{{- end }}
{{- end }}

{{- define "lanyard.daemonSet.secretVolumes" -}}
{{- include "lanyard.sidecar.secretVolumes" . }}
{{- with .Values.sidecar.onvifSecret }}
- {name: lanyard-onvif, secret: {secretName: {{ quote . }}, optional: true}}
{{- end }}
{{- end }}

{{/* What the webhook adds to a pod. */}}
{{- define "lanyard.sidecar.template" -}}
protocols: {{ (.Files.Get "files/protocols.yaml" | fromYaml).protocols | toJson }}
protocolsInAll: {{ (.Files.Get "files/protocols.yaml" | fromYaml).all | toJson }}
namespaces: {{ toJson .Values.sidecar.namespaces }}
imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
appEnv: [{name: LANYARD_SOCKET, value: /run/lanyard/api.sock}]
appVolumeMounts: [{name: lanyard-api, mountPath: /run/lanyard, readOnly: true}]
container:
  name: lanyard-sidecar
  restartPolicy: Always
  {{- /* The pod's own security context is not ours to change, so the sidecar carries its user with it. */}}
  {{- $user := pick .Values.podSecurityContext "runAsNonRoot" "runAsUser" "runAsGroup" "seccompProfile" }}
  {{- $container := include "lanyard.container" . | fromYaml }}
  {{- merge $container (dict "securityContext" $user) | toYaml | nindent 2 }}
  command: [lanyard-sidecar]
  args: {{- include "lanyard.sidecar.args" . | nindent 4 }}
  env:
    {{- /* The operator replaces this with the namespace that it runs in. */}}
    - {name: LANYARD_NAMESPACE, value: {{ quote .Release.Namespace }}}
    {{- include "lanyard.sidecar.env" . | nindent 4 }}
    - {name: LANYARD_POD_NAMESPACE, valueFrom: {fieldRef: {fieldPath: metadata.namespace}}}
    - {name: LANYARD_API, value: /run/lanyard/api.sock}
    {{- /* Otherwise a Service named lanyard in the pod's namespace would set it. */}}
    - {name: LANYARD_PORT, value: ""}
  {{- /* No readiness probe: the API server's health must not decide a media pod's. */}}
  startupProbe:
    exec: {command: [lanyard-sidecar, health]}
    periodSeconds: 1
    timeoutSeconds: 5
    failureThreshold: 60
  {{- /* A native sidecar gets SIGTERM only after the app has ended, but its hook runs at once. */}}
  lifecycle:
    preStop: {exec: {command: [lanyard-sidecar, leave]}}
  resources: {{ toJson .Values.sidecar.resources }}
  volumeMounts:
    - {name: lanyard-api, mountPath: /run/lanyard}
    - {name: lanyard-token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
    {{- include "lanyard.sidecar.secretMounts" . | nindent 4 }}
volumes:
  - {name: lanyard-api, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
  {{- /* A token for the sidecar alone, whatever automountServiceAccountToken says. */}}
  - name: lanyard-token
    projected:
      sources:
        - serviceAccountToken: {path: token, expirationSeconds: 3607}
        - configMap: {name: kube-root-ca.crt}
        - downwardAPI: {items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]}
  {{- include "lanyard.sidecar.secretVolumes" . | nindent 2 }}
{{- end }}
