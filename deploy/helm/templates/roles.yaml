{{- $scheme := ternary "HTTP" "HTTPS" (empty .Values.tlsSecret) }}
{{- range $role := list "coordinator" "proxy" "worker" }}
{{- $own := get $.Values $role }}
{{- $name := printf "%s-%s" (include "ticklane.name" $) $role }}
{{- $labels := include "ticklane.labels" (list $ $role) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
spec:
  replicas: {{ $own.replicas }}
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      {{- /* Workers with other graphs wait until all the old ones have stopped, so all new ones start first. */}}
      maxSurge: {{ ternary "100%" 1 (eq $role "worker") }}
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $labels | nindent 8 }}
      annotations:
        checksum/config: {{ print (include "ticklane.settings" $) (ternary $.Values.script "" (eq $role "worker")) | sha256sum }}
        {{- with $own.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      terminationGracePeriodSeconds: {{ $.Values.terminationGracePeriodSeconds }}
      securityContext: {runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      {{- range $key, $value := pick $own "nodeSelector" "tolerations" "affinity" }}
      {{ $key }}: {{ toJson $value }}
      {{- end }}
      containers:
        - name: {{ $role }}
          image: {{ printf "%s:%s" (required "image.repository is required" $.Values.image.repository) (required "image.tag is required" $.Values.image.tag | toString) | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args:
            - {{ $role }}
            {{- if eq $role "worker" }}
            - /etc/ticklane/script.sql
            {{- end }}
            - --config=/etc/ticklane/settings.yaml
            - --advertise=$(POD_IP):19530
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: TICKLANE_CACHE_DISK_BYTES_MAX
              value: {{ mul $own.cache.gib 512 }}MiB
          envFrom:
            - secretRef: {name: {{ required "secret must name a Secret that has TICKLANE_TOKEN" $.Values.secret | quote }}}
          ports:
            - {name: ticklane, containerPort: 19530}
          livenessProbe:
            httpGet: {path: /healthz, port: ticklane, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: ticklane, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
            {{- /* Reads wait while the workers change, which is no reason to take every proxy out of its Service. */}}
            failureThreshold: 6
          resources: {{ toJson $own.resources }}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: config, mountPath: /etc/ticklane, readOnly: true}
            - {name: cache, mountPath: /cache}
            {{- if $.Values.tlsSecret }}
            - {name: tls, mountPath: /etc/ticklane-tls, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "ticklane.name" $ }}}
        - name: cache
          {{- if $own.cache.storageClass }}
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                storageClassName: {{ quote $own.cache.storageClass }}
                resources: {requests: {storage: {{ $own.cache.gib }}Gi}}
          {{- else }}
          emptyDir: {}
          {{- end }}
        {{- with $.Values.tlsSecret }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- $labels | nindent 6 }}
{{- end }}
