{{/* Refuses the values that the schema lets through and a daemon would not. Takes the values. */}}
{{- define "lanyard.checks" -}}
{{- range $check := list
  (list "operator.suspectTimeout" .operator.suspectTimeout "1s" "10m")
  (list "operator.unknownTimeout" .operator.unknownTimeout "1s" "30d")
  (list "operator.retention" .operator.retention "1s" "3600d")
  (list "operator.labelledRetention" .operator.labelledRetention "1s" "3600d")
  (list "injection.certificateLifetime" .injection.certificateLifetime "20s" "3600d")
  (list "sidecar.peerTimeout" .sidecar.peerTimeout "500ms" "1h")
  (list "nmosRegistry.expiry" .nmosRegistry.expiry "1s" "1h") }}
{{- include "lanyard.checks.duration" $check }}
{{- end }}
{{- range .dns.nameServers }}{{ include "lanyard.checks.nameServer" . }}{{ end }}
{{- range .sidecar.ignore }}{{ include "lanyard.checks.ignoreRule" (trim .) }}{{ end }}
{{- range .sidecar.chirpGroups }}
{{- if gt (len (trim .)) 128 }}{{ fail "sidecar.chirpGroups: a group's name has at most 128 bytes" }}{{ end }}
{{- end }}
{{- if and (has "chirp" (splitList "," (lower (join "," .sidecar.protocols)))) (not (trim (join "" .sidecar.chirpGroups))) }}
{{- fail "sidecar.protocols has chirp, so sidecar.chirpGroups must name a group" }}
{{- end }}
{{- with .otlpEndpoint }}
{{- $authority := regexReplaceAll "^https?://([^/?#@]*@)?([^/?#]*).*$" (trim .) "${2}" }}
{{- $port := trimPrefix ":" (regexFind ":[0-9]+$" $authority) }}
{{- if or (not (regexMatch `^(\[[0-9A-Fa-f:.]+\]|[^\s:<>\[\]^|%\\]+)(:[0-9]{0,5})?$` $authority)) (gt (atoi $port) 65535) }}
{{- fail (printf "otlpEndpoint is %q; write a URL, such as http://collector:4318" .) }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes a value's path, the value, and the shortest and the longest that it may be. */}}
{{- define "lanyard.checks.duration" -}}
{{- $seconds := include "lanyard.checks.seconds" (index . 1) | float64 }}
{{- $shortest := include "lanyard.checks.seconds" (index . 2) | float64 }}
{{- $longest := include "lanyard.checks.seconds" (index . 3) | float64 }}
{{- if or (lt $seconds $shortest) (gt $seconds $longest) }}
{{- fail (printf "%s is %q; write a duration from %s to %s, with a unit: ms, s, m, h or d" (index . 0) (index . 1) (index . 2) (index . 3)) }}
{{- end }}
{{- end }}

{{/* The seconds in a duration such as 1m30s. It is -1 for text that is none. */}}
{{- define "lanyard.checks.seconds" -}}
{{- $text := lower (trim .) }}
{{- $part := `[0-9]+(\.[0-9]+)? ?(ms|s|m|h|d)` }}
{{- if regexMatch `^[0-9]+(\.[0-9]+)?$` $text }}
{{- $text }}
{{- else if regexMatch (printf "^(%s ?)+$" $part) $text }}
{{- $units := dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "d" 86400 }}
{{- $total := 0.0 }}
{{- range regexFindAll $part $text -1 }}
{{- $total = addf $total (mulf (regexFind "[0-9.]+" .) (get $units (regexFind "[a-z]+" .))) }}
{{- end }}
{{- $total }}
{{- else }}
{{- -1 }}
{{- end }}
{{- end }}

{{/* Gives "true" for an IPv4 or IPv6 address. */}}
{{- define "lanyard.checks.isAddress" -}}
{{- $octet := "(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])" }}
{{- $ipv4 := printf `(%s\.){3}%s` $octet $octet }}
{{- /* An IPv6 address may end in an IPv4 address, which stands for two groups. */}}
{{- $groups := regexReplaceAll (printf ":%s$" $ipv4) (lower .) ":0:0" }}
{{- $run := "[0-9a-f]{1,4}(:[0-9a-f]{1,4})*" }}
{{- $count := len (regexFindAll "[0-9a-f]+" $groups -1) }}
{{- $isFull := and (regexMatch (printf "^%s$" $run) $groups) (eq $count 8) }}
{{- $isShort := and (regexMatch (printf "^(%s)?::(%s)?$" $run $run) $groups) (lt $count 8) }}
{{- if or (regexMatch (printf "^%s$" $ipv4) .) $isFull $isShort }}true{{ end }}
{{- end }}

{{- define "lanyard.checks.nameServer" -}}
{{- $isHost := and (regexMatch `^(?i)([a-z0-9][a-z0-9-]{0,62}\.)*[a-z][a-z0-9-]{0,62}\.?$` .) (le (len .) 253) }}
{{- if not (or $isHost (include "lanyard.checks.isAddress" .)) }}
{{- fail (printf "dns.nameServers has %q; write an IP address or a host name, without a port" .) }}
{{- end }}
{{- end }}

{{- define "lanyard.checks.ignoreRule" -}}
{{- $parts := splitList "/" . }}
{{- $hasAddress := include "lanyard.checks.isAddress" (first $parts) }}
{{- $prefix := join "/" (rest $parts) }}
{{- $hasGoodPrefix := and (regexMatch "^[0-9]{1,3}$" $prefix) (le (atoi $prefix) (ternary 128 32 (contains ":" .))) }}
{{- $isSubnet := and $hasAddress (or (eq (len $parts) 1) $hasGoodPrefix) }}
{{- $looksLikeOne := or $hasAddress (and (regexMatch "^[0-9][0-9.*/: -]*$" .) (contains "." .)) }}
{{- if and $looksLikeOne (not $isSubnet) }}
{{- fail (printf "sidecar.ignore has %q; write one address or a subnet, such as 10.9.0.7 or 10.9.0.0/16" .) }}
{{- end }}
{{- if gt (len .) 512 }}{{ fail "sidecar.ignore: write a name of up to 512 bytes" }}{{ end }}
{{- end }}
