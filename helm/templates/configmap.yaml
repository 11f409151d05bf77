apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "flag-edge.configName" . }}
  labels: {{- include "flag-edge.labels" . | nindent 4 }}
    app.kubernetes.io/component: config
  annotations:
    # Until an upgrade has rolled out, the old pods need the old one, also if they are rescheduled.
    helm.sh/resource-policy: keep
data:
  config.toml: | {{- include "flag-edge.config" . | nindent 4 }}
