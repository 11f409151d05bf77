{{- define "flag-edge.config" -}}
{{- $upstream := .Values.upstream -}}
{{- $environment := merge (dict "name" $upstream.name "vendor" $upstream.vendor) $upstream.settings -}}
{{- with $upstream.url }}{{ $_ := set $environment "url" . }}{{ end -}}
{{- $entries := dict "token" $upstream.tokenEntry "frontend_keys" $upstream.frontendKeysEntry "mobile_keys" $upstream.mobileKeysEntry "backend_keys" $upstream.backendKeysEntry -}}
{{- range $setting, $entry := $entries -}}
{{- if $entry }}{{ $_ := set $environment (printf "%s_file" $setting) (printf "/etc/flag-edge-secrets/%s" $entry) }}{{ end -}}
{{- end -}}
{{- $server := dict "port" 3063 "ops_host" "*" "ops_port" 9063 -}}
{{- if eq .Values.mode "sidecar" }}{{ $_ := set $server "host" "127.0.0.1" }}{{ $_ := set $server "drain_delay" 0 }}{{ end -}}
{{- $backup := ternary (dict "directory" "/var/lib/flag-edge") (dict "redis_url" "${EDGE_REDIS_URL}") (empty .Values.backup.redisUrlEntry) -}}
{{- $config := mergeOverwrite (deepCopy .Values.settings) (dict "server" $server "backup" $backup) -}}
{{- $limits := dict -}}
{{- range $name, $value := include "flag-edge.limits" . | fromJson }}{{ $_ := set $limits $name (int64 $value) }}{{ end -}}
{{- with mergeOverwrite $limits ($config.limits | default dict) }}{{ $_ := set $config "limits" . }}{{ end -}}
{{- $environments := prepend .Values.extraEnvironments $environment -}}
{{- range $table := concat $environments (values $config) -}}
{{- range $name := list "token" "more_tokens" "backend_keys" "webhook_secret" "admin_key" "redis_password" "redis_sentinel_password" -}}
{{- if and (hasKey $table $name) (not (contains "${" (toJson (get $table $name)))) -}}
{{- fail (printf "%s is a secret, and would be written to a ConfigMap. Put it in the Secret, and set %s_file to /etc/flag-edge-secrets/<entry>." $name $name) -}}
{{- end -}}
{{- end -}}
{{- end -}}
{{- range $name, $value := dig "upstream" "headers" dict $config -}}
{{- if not (contains "${" (toString $value)) }}{{ fail (printf "The header %s counts as a secret. Write it as ${NAME}, and set NAME in env." $name) }}{{ end -}}
{{- end -}}
{{- $text := toToml (set $config "environments" $environments) -}}
{{- if regexMatch `://[^/"$]*@` $text }}{{ fail "A URL has a password in it. Write that as ${NAME}, and set NAME in env." }}{{ end -}}
{{- $text -}}
{{- end -}}
