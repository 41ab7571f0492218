{{- include "lanyard.values" . }}
{{- if .Values.daemonSet.enabled }}
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "lanyard.metadata" (list . "sidecar" "lanyard-sidecar") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "lanyard.selector" "sidecar" | nindent 6 }}
  template:
    metadata: {{- include "lanyard.podMetadata" (list . "sidecar" .Values.daemonSet) | nindent 6 }}
    spec:
      serviceAccountName: lanyard-sidecar
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- include "lanyard.podSpec" (list . .Values.daemonSet) | nindent 6 }}
      containers:
        - name: sidecar
          {{- include "lanyard.container" . | nindent 10 }}
          command: [lanyard-sidecar]
          args: {{- include "lanyard.sidecar.args" . | nindent 12 }}
          env:
            {{- include "lanyard.namespaceEnv" . | nindent 12 }}
            {{- /* Cortex's programs find their service by a socket in their own pod. */}}
            {{- $protocols := without (splitList "," (lower (join "," .Values.sidecar.protocols))) "cortex" }}
            {{- $sidecar := set (deepCopy .Values.sidecar) "protocols" $protocols }}
            {{- include "lanyard.sidecar.env" (dict "Values" (dict "sidecar" $sidecar "extraEnv" .Values.extraEnv)) | nindent 12 }}
            {{- if .Values.sidecar.onvifSecret }}
            - {name: LANYARD_ONVIF_CREDENTIALS, value: /etc/lanyard-onvif}
            {{- end }}
            # The dot keeps it apart from the names that other sidecars make from their pods'.
            - {name: LANYARD_OBSERVER, value: "node.$(LANYARD_NODE)"}
            # Only the Node's own address, so that the media LAN cannot reach this port.
            - {name: HOST_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: LANYARD_HTTP_LISTEN, value: "$(HOST_IP):{{ .Values.daemonSet.httpPort }}"}
          ports:
            - {name: http, containerPort: {{ .Values.daemonSet.httpPort }}, protocol: TCP}
          {{- include "lanyard.probes" . | nindent 10 }}
          resources: {{- toYaml .Values.sidecar.resources | nindent 12 }}
      {{- with include "lanyard.daemonSet.secretMounts" . }}
          volumeMounts: {{- . | nindent 12 }}
      volumes: {{- include "lanyard.daemonSet.secretVolumes" $ | nindent 8 }}
      {{- end }}
{{- end }}
