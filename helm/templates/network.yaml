{{- if eq .Values.mode "service" }}
apiVersion: v1
kind: Service
{{ include "flag-edge.metadata" . }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "flag-edge.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
---
# Apart from the first, which may be public. Pods that have no flags must be scraped too.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "flag-edge.name" . }}-ops
  labels: {{- include "flag-edge.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "flag-edge.selector" . | nindent 4 }}
  ports:
    - {name: ops, port: {{ include "flag-edge.opsPort" . }}, targetPort: flag-edge-ops}
{{- with .Values.ingress }}{{ if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
{{ include "flag-edge.metadata" $ }}
  {{- $streams := dict "nginx.ingress.kubernetes.io/proxy-buffering" "off" "nginx.ingress.kubernetes.io/proxy-read-timeout" "3600" "nginx.ingress.kubernetes.io/proxy-body-size" "16m" }}
  annotations: {{- mergeOverwrite $streams .annotations | toYaml | nindent 4 }}
spec:
  {{- with .className }}
  ingressClassName: {{ . }}
  {{- end }}
  {{- if .tlsSecret }}
  tls:
    - {hosts: [{{ .host | quote }}], secretName: {{ .tlsSecret | quote }}}
  {{- end }}
  rules:
    - host: {{ .host | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: {{ include "flag-edge.name" $ }}, port: {name: http}}
{{- end }}{{ end }}
{{- with .Values.networkPolicy }}{{ if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "flag-edge.metadata" $ }}
spec:
  podSelector:
    matchLabels: {{- include "flag-edge.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - {ports: [{port: {{ include "flag-edge.port" $ }}}], from: {{ toJson .sdkFrom }}}
    - {ports: [{port: {{ include "flag-edge.opsPort" $ }}}], from: {{ toJson .opsFrom }}}
{{- end }}{{ end }}
{{- end }}
