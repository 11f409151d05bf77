{{- if eq .Values.mode "service" }}
{{- $server := .Values.settings.server | default dict }}
apiVersion: apps/v1
kind: Deployment
{{ include "flag-edge.metadata" . }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  # A pod is ready only with flags, so one without them never takes a ready pod's place.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{- include "flag-edge.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "flag-edge.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- merge (dict "checksum/config" (include "flag-edge.config" . | sha256sum)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      {{- with include "flag-edge.serviceAccountName" . }}
      serviceAccountName: {{ . | quote }}
      {{- end }}
      automountServiceAccountToken: {{ .Values.serviceAccount.automount }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ add 6 (ceil ($server.drain_delay | default 4)) (ceil ($server.drain_timeout | default 5)) }}
      securityContext: {{ include "flag-edge.securityContext" (list . .Values.podSecurityContext) }}
      containers: {{- include "flag-edge.container" . | nindent 8 }}
          startupProbe:
            httpGet: {path: /health, port: flag-edge-ops}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /ready, port: flag-edge-ops}
            periodSeconds: 2
            timeoutSeconds: 2
      volumes: {{- include "flag-edge.volumes" . | nindent 8 }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
      {{- if .Values.topologySpreadConstraints }}
      topologySpreadConstraints: {{ toJson .Values.topologySpreadConstraints }}
      {{- else if .Values.topologySpread.enabled }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: {{ .Values.topologySpread.topologyKey }}
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "flag-edge.selector" . | nindent 14 }}
      {{- end }}
{{- end }}
