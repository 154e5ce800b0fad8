{{- define "ticklane.name" -}}
{{ .Release.Name | trunc 50 | trimSuffix "-" }}
{{- end }}

{{/* Takes a list of the chart's context and a role. */}}
{{- define "ticklane.labels" -}}
app.kubernetes.io/name: ticklane
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* The settings file, as JSON. Helm would print a large whole number as a float in YAML. */}}
{{- define "ticklane.settings" -}}
{{- range list "kafka.brokers" "etcd.endpoints" "store" }}
{{- $_ := required (printf "settings must have %s" .) (get $.Values.settings .) }}
{{- end }}
{{- $own := dict "listen" "0.0.0.0:19530" "cache.folder" "/cache" "logging.format" "json" }}
{{- if .Values.tlsSecret }}
{{- $_ := merge $own (dict "tls.cert_file" "/etc/ticklane-tls/tls.crt" "tls.key_file" "/etc/ticklane-tls/tls.key" "tls.ca_file" "/etc/ticklane-tls/ca.crt") }}
{{- end }}
{{- mergeOverwrite $own .Values.settings | toPrettyJson }}
{{- end }}
