{{- if and .Values.serviceMonitor.enabled (eq .Values.mode "service") }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "flag-edge.metadata" . }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector:
    matchLabels: {{- include "flag-edge.selector" . | nindent 6 }}
  endpoints:
    - {port: ops, path: {{ include "flag-edge.metricsPath" . | quote }}}
{{- else if .Values.serviceMonitor.enabled }}
---
# A sidecar has no Service. Of the pods that are selected, only those with this port are scraped.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "flag-edge.metadata" . }}
    {{- with .Values.serviceMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  selector: {{ toJson .Values.serviceMonitor.podSelector }}
  podMetricsEndpoints:
    # A pod that waits for its sidecar's first flags is not yet running, and must be scraped too.
    - {port: flag-edge-ops, path: {{ include "flag-edge.metricsPath" . | quote }}, filterRunning: false}
{{- end }}
{{- with .Values.prometheusRule }}{{ if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "flag-edge.metadata" $ }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec: {{- $.Files.Get "files/alerts.yaml" | replace "docs/" (printf "%s/" (.docsUrl | default "docs" | trimSuffix "/")) | nindent 2 }}
{{- end }}{{ end }}
{{- if .Values.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "flag-edge.name" . }}-dashboard
  labels: {{- include "flag-edge.labels" . | nindent 4 }}
    {{- with .Values.dashboard.labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  flag-edge.json: | {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
