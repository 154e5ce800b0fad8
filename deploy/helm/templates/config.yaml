apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ticklane.name" . }}
data:
  settings.yaml: {{ include "ticklane.settings" . | quote }}
  script.sql: {{ .Values.script | quote }}
