groups:
  - name: flag-edge
    rules:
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
      - alert: FlagEdgeTokenRefused
        expr: increase(edge_syncs_total{result="refused"}[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The upstream refuses the token of {{ $labels.environment }}."
          runbook_url: docs/operating.md#token-refused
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
      - alert: FlagEdgeConfigNotApplied
        expr: edge_config_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A changed config cannot be applied, and would stop the next start."
          runbook_url: docs/operating.md#config-not-applied
