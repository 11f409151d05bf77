apiVersion: v1
kind: ConfigMap
{{ include "flag-edge.metadata" . }}
data:
  config.toml: | {{- include "flag-edge.config" . | nindent 4 }}
