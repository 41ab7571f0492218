{{- include "lanyard.values" . }}
{{- /* Helm never upgrades what is in crds/, so they are templates. An annotation on each keeps it at an uninstall. */}}
{{- if .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
---
{{ $.Files.Get $path }}
{{- end }}
{{- end }}
