{{- if and .Values.serviceAccount.create (eq .Values.mode "service") }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "flag-edge.serviceAccountName" . | quote }}
  labels: {{- include "flag-edge.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
automountServiceAccountToken: {{ .Values.serviceAccount.automount }}
{{- end }}
