{{/*
Brings .Values into the form that the templates expect, in place, and then checks it. Every template calls it first.

A value is missing after `helm upgrade --reuse-values` from a chart that lacked it, or when it is set to null. Helm does
not show a template its own values.yaml, so the defaults come from a copy.
*/}}
{{- define "lanyard.values" -}}
{{- if not .Values.areSettled }}
{{- include "lanyard.values.fill" (list .Values (.Files.Get "files/defaults.yaml" | fromYaml)) }}
{{- include "lanyard.values.forPlatform" . }}
{{- include "lanyard.checks" .Values }}
{{- $_ := set .Values "areSettled" true }}
{{- end }}
{{- end }}

{{/* Takes a section of the values and its defaults. */}}
{{- define "lanyard.values.fill" -}}
{{- $values := index . 0 }}
{{- $textMaps := list "annotations" "labels" "nodeSelector" "podAnnotations" "podLabels" }}
{{- /* People set these to null to be rid of the default. */}}
{{- $removable := concat $textMaps (list "resources" "podSecurityContext" "securityContext") }}
{{- range $key, $default := index . 1 }}
  {{- $value := index $values $key }}
  {{- if kindIs "invalid" $value }}
    {{- $_ := set $values $key (ternary dict $default (has $key $removable)) }}
  {{- else if has $key $textMaps }}
    {{- include "lanyard.values.fieldsAsText" (list $value (keys $value)) }}
  {{- else if has $key $removable }}
  {{- else if kindIs "map" $default }}
    {{- include "lanyard.values.fill" (list $value $default) }}
  {{- else if kindIs "string" $default }}
    {{- include "lanyard.values.fieldsAsText" (list $values (list $key)) }}
  {{- else if kindIs "slice" $default }}
    {{- $items := list }}
    {{- range $item := $value }}
      {{- if kindIs "map" $item }}
        {{- include "lanyard.values.fieldsAsText" (list $item (list "name" "key" "value")) }}
        {{- $items = append $items $item }}
      {{- else if not (kindIs "invalid" $item) }}
        {{- $items = append $items (include "lanyard.values.text" $item) }}
      {{- end }}
    {{- end }}
    {{- $_ := set $values $key $items }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a map and some keys. A number or a boolean there becomes text, and a null is removed. */}}
{{- define "lanyard.values.fieldsAsText" -}}
{{- $map := index . 0 }}
{{- range $key := index . 1 }}
  {{- if kindIs "invalid" (index $map $key) }}
    {{- $_ := unset $map $key }}
  {{- else }}
    {{- $_ := set $map $key (include "lanyard.values.text" (index $map $key)) }}
  {{- end }}
{{- end }}
{{- end }}

{{/* JSON writes a million in full, where toString would write 1e+06. */}}
{{- define "lanyard.values.text" -}}
{{ if kindIs "string" . }}{{ . }}{{ else }}{{ toJson . }}{{ end }}
{{- end }}

{{/* OpenShift gives each namespace its own user ids, and refuses the image's. */}}
{{- define "lanyard.values.forPlatform" -}}
{{- $platform := lower .Values.platform }}
{{- if eq $platform "auto" }}
  {{- $platform = ternary "openshift" "kubernetes" (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}
{{- end }}
{{- $_ := set .Values "platform" $platform }}
{{- range $key := list "runAsUser" "runAsGroup" }}
  {{- if and (eq $platform "openshift") (eq (int (get $.Values.podSecurityContext $key)) 65532) }}
    {{- $_ := unset $.Values.podSecurityContext $key }}
  {{- end }}
{{- end }}
{{- end }}
