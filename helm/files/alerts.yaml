groups:
  - name: flag-edge
    rules:
      # The other alerts need Flag Edge's own metrics, and so all clear when it is down.
      - alert: FlagEdgeDown
        expr: |
          (
            group by (job, namespace) (max_over_time(edge_build_info[1d]))
            unless group by (job, namespace) (edge_build_info)
          )
          or absent_over_time(edge_build_info[1d])
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No instance of Flag Edge answers Prometheus."
          runbook_url: docs/operating.md#flag-edge-is-down
      - alert: FlagEdgeInstanceDown
        expr: up == 0 and on (job, instance) max_over_time(edge_build_info[1d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "An instance of Flag Edge does not answer Prometheus."
          runbook_url: docs/operating.md#flag-edge-is-down
      - alert: FlagEdgeStaleFlags
        expr: edge_data_age_seconds > 600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The flags of {{ $labels.environment }} have not been confirmed for over 10 minutes."
          runbook_url: docs/operating.md#stale-flags
      - alert: FlagEdgeNoFlags
        expr: edge_source{source="none"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.environment }} has no flags, so its SDKs get 503."
          runbook_url: docs/operating.md#no-flags
      - alert: FlagEdgeReloadAddedEmptyEnvironment
        expr: edge_source{source="none"} == 1 and on (job, instance) edge_ready == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.environment }} has no flags, though its instance is ready; a pod that restarts may not be."
          runbook_url: docs/operating.md#no-flags
      - alert: FlagEdgeTokenRefused
        expr: edge_upstream_token_refused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The upstream refuses Flag Edge's own token for {{ $labels.environment }}."
          runbook_url: docs/operating.md#a-token-was-revoked
      - alert: FlagEdgeRevokedTokenInUse
        expr: sum by (job) (increase(edge_refused_keys_total{cause="revoked"}[10m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "An app sends a token that has been revoked, and gets no flags."
          runbook_url: docs/operating.md#a-token-was-revoked
      - alert: FlagEdgeRefusalsJumped
        expr: |
          sum by (job) (rate(edge_refused_keys_total[5m])) > 0.2
          unless sum by (job) (rate(edge_refused_keys_total[5m]))
          <= 3 * sum by (job) (rate(edge_refused_keys_total[1h] offset 30m))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Keys are being refused over three times as often as before."
          runbook_url: docs/operating.md#more-keys-are-refused
      - alert: FlagEdgeServingFromBackup
        expr: edge_source{source="backup"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.environment }} is served from its backup."
          runbook_url: docs/operating.md#serving-from-the-backup
      - alert: FlagEdgeErrors
        expr: |
          sum by (job) (rate(edge_requests_total{status=~"5..", route!~".*/(ready|health)"}[5m]))
          / sum by (job) (rate(edge_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 1 % of requests fail."
          runbook_url: docs/operating.md#errors
      - alert: FlagEdgeSlow
        expr: |
          histogram_quantile(0.99, sum by (job, le) (
            rate(edge_request_duration_seconds_bucket{route!~".*(refresh|hook|goals|metrics$).*"}[5m])
          )) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One request in a hundred takes over 100 ms."
          runbook_url: docs/operating.md#latency
      - alert: FlagEdgeOverloaded
        expr: edge_caller_wait_seconds > 0.25 or edge_event_loop_lag_seconds > 0.25
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "More is asked of an instance than it can give, so callers wait. Add replicas."
          runbook_url: docs/operating.md#overload
      - alert: FlagEdgeUsageDropped
        expr: increase(edge_usage_total{result="dropped"}[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Usage or events of {{ $labels.environment }} are being lost."
          runbook_url: docs/operating.md#dropped-usage
      - alert: FlagEdgeBackupFailing
        expr: increase(edge_backup_operations_total{result="failed"}[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The backup store of {{ $labels.environment }} is failing."
          runbook_url: docs/operating.md#failing-store
      - alert: FlagEdgeSdkStoreBehind
        expr: edge_sdk_store_behind_seconds > 30
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "SDKs that read {{ $labels.environment }} from Redis may have old flags, or none."
          runbook_url: docs/operating.md#flags-in-redis-are-behind
      - alert: FlagEdgeSdkStoreDiffers
        expr: edge_sdk_store_differing_items > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Redis and a replica disagree on some flags of {{ $labels.environment }}."
          runbook_url: docs/operating.md#flags-in-redis-are-behind
      - alert: FlagEdgeBigSegmentsUnhealthy
        expr: edge_big_segments_status{status="healthy"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The big segments of {{ $labels.environment }} are old, or cannot be read."
          runbook_url: docs/operating.md#big-segments-are-not-healthy
      - alert: FlagEdgeShortage
        expr: increase(edge_shortages_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Work is being refused for lack of open files or memory."
          runbook_url: docs/operating.md#shortage
      - alert: FlagEdgeWorkersRestarting
        expr: increase(edge_worker_restarts_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A worker has ended or hung, and was replaced."
          runbook_url: docs/operating.md#workers-restarting
      - alert: FlagEdgeJobFailing
        expr: edge_job_failing > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A background job keeps failing, through a fault in Flag Edge itself."
          runbook_url: docs/operating.md#a-job-keeps-failing
      - alert: FlagEdgeOverrideNotApplied
        expr: edge_override_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "An override of {{ $labels.environment }} is not applied, or its file cannot be read."
          runbook_url: docs/operating.md#an-override-is-not-applied
      # It is taken over all replicas and some minutes, so that a restart does not begin the day anew.
      - alert: FlagEdgeOverrideForgotten
        expr: max by (job, environment, flag) (max_over_time(edge_override{has_end="false"}[10m]))
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "A flag of {{ $labels.environment }} has been overridden for a day, with no end."
          runbook_url: docs/operating.md#an-override-has-stood-for-a-day
      - alert: FlagEdgeSigningKeysFailing
        expr: edge_signing_keys_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The keys that verify users' tokens in {{ $labels.environment }} cannot be fetched."
          runbook_url: docs/operating.md#users-are-served-as-if-signed-out
      - alert: FlagEdgeConfigNotApplied
        expr: edge_config_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A changed config cannot be applied, and would stop the next start."
          runbook_url: docs/operating.md#config-not-applied
