{{- define "flag-edge.name" -}}
{{- ternary .Release.Name (printf "%s-flag-edge" .Release.Name) (contains "flag-edge" .Release.Name) | trunc 53 | trimSuffix "-" -}}
{{- end -}}

{{- define "flag-edge.selector" -}}
app.kubernetes.io/name: flag-edge
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "flag-edge.labels" -}}
{{ include "flag-edge.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "flag-edge.metadata" -}}
metadata:
  name: {{ include "flag-edge.name" . }}
  labels: {{- include "flag-edge.labels" . | nindent 4 }}
{{- end -}}

{{/* What the service's container and the sidecar have in common. */}}
{{- define "flag-edge.container" -}}
- name: flag-edge
  image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
  imagePullPolicy: {{ .Values.image.pullPolicy }}
  args: [serve, --config, /etc/flag-edge/config.toml]
  env:
    - {name: EDGE_URL, value: "http://localhost:9063"}
    {{- with .Values.backup.redisUrlEntry }}
    - name: EDGE_REDIS_URL
      valueFrom:
        secretKeyRef: {name: {{ $.Values.existingSecret | quote }}, key: {{ . | quote }}}
    {{- end }}
    {{- with .Values.env }}{{ toYaml . | nindent 4 }}{{ end }}
  livenessProbe:
    httpGet: {path: /health, port: flag-edge-ops}
    timeoutSeconds: 5
  resources: {{- toYaml .Values.resources | nindent 4 }}
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    readOnlyRootFilesystem: true
    allowPrivilegeEscalation: false
    capabilities: {drop: [ALL]}
    seccompProfile: {type: RuntimeDefault}
  volumeMounts:
    - {name: flag-edge-config, mountPath: /etc/flag-edge, readOnly: true}
    - {name: flag-edge-secrets, mountPath: /etc/flag-edge-secrets, readOnly: true}
    - {name: flag-edge-backup, mountPath: /var/lib/flag-edge}
  ports:
    - {name: flag-edge-ops, containerPort: 9063}
    {{- if eq .Values.mode "service" }}
    - {name: http, containerPort: 3063}
    {{- end }}
{{- end -}}

{{/* An entry for another pod's initContainers. The app starts once this has flags. */}}
{{- define "flag-edge.sidecar" -}}
{{ include "flag-edge.container" . }}
  restartPolicy: Always
  startupProbe:
    httpGet: {path: /ready, port: flag-edge-ops}
    periodSeconds: 1
    failureThreshold: 300
{{- end -}}

{{- define "flag-edge.volumes" -}}
- name: flag-edge-config
  configMap: {name: {{ include "flag-edge.name" . }}}
- name: flag-edge-secrets
  secret: {secretName: {{ .Values.existingSecret | quote }}}
- name: flag-edge-backup
  {{- with .Values.backup.existingClaim }}
  persistentVolumeClaim: {claimName: {{ . | quote }}}
  {{- else }}
  emptyDir: {}
  {{- end }}
{{- end -}}
