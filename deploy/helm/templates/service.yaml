apiVersion: v1
kind: Service
metadata:
  name: {{ include "ticklane.name" . }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- include "ticklane.labels" (list . "proxy") | nindent 4 }}
  ports:
    - name: ticklane
      port: {{ .Values.service.port }}
      targetPort: ticklane
