{{/* A Kubernetes quantity, such as 512Mi, 1.5Gi or 2G, in bytes. */}}
{{- define "flag-edge.bytes" -}}
{{- $units := dict "" 1 "m" 0.001 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 "Pi" 1125899906842624 "Ei" 1152921504606846976 -}}
{{- $unit := regexFind "[A-Za-z]*$" (toString .) -}}
{{- if not (hasKey $units $unit) }}{{ fail "resources.limits.memory must be a size such as 512Mi or 2Gi." }}{{ end -}}
{{- mulf (trimSuffix $unit (toString .) | float64) (get $units $unit) | int64 -}}
{{- end -}}

{{/*
The [limits] that fit resources.limits.memory together, as JSON. Without that limit there are none.

An eighth of the memory stays free, and each worker takes 64 MiB to run. The rest is shared out:

  setting            share  what one unit takes
  document_bytes     50 %   in each worker, 10 bytes for each environment and 10 more during an
                            update; and for each environment, 8 to download it and back it up
  streams            30 %   20 KiB, in each worker
  usage_bytes        12 %   12 bytes in each worker, while a body is parsed
  usage_queue_bytes   8 %   2 bytes for each environment, while a queue is sent

None goes above Flag Edge's own default, or below a size that ordinary use needs. Where that is
more than fits, Flag Edge itself refuses work once memory is short.
*/}}
{{- define "flag-edge.limits" -}}
{{- $limits := dict -}}
{{- $memory := (.Values.resources | default dict).limits | default dict | dig "memory" 0 | default 0 | include "flag-edge.bytes" | int64 -}}
{{- if $memory -}}
{{- $mib := 1048576 -}}
{{- $workers := (.Values.settings | default dict).server | default dict | dig "workers" 1 | int64 | max 1 -}}
{{- $environments := len (.Values.extraEnvironments | default list) | add1 -}}
{{- $percent := div (sub (sub $memory (div $memory 8)) (mul $workers 64 $mib)) 100 -}}

{{- $perDocumentByte := add (mul $workers (add1 $environments) 10) (mul $environments 8) -}}
{{- $document := div (mul $percent 50) $perDocumentByte -}}
{{- $streams := div (mul $percent 30) (mul $workers 20 1024) -}}
{{- $usage := div (mul $percent 12) (mul $workers 12) -}}
{{- $queue := div (mul $percent 8) (mul $environments 2) -}}

{{- $_ := set $limits "document_bytes" ($document | max (mul 4 $mib) | min (mul 128 $mib)) -}}
{{- $_ := set $limits "streams" ($streams | max 500 | min 50000) -}}
{{- $_ := set $limits "usage_bytes" ($usage | max $mib | min (mul 16 $mib)) -}}
{{- $_ := set $limits "usage_queue_bytes" ($queue | max $mib | min (mul 32 $mib)) -}}
{{- end -}}
{{- toJson $limits -}}
{{- end -}}
