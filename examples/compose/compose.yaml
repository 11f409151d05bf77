# UNLEASH_URL=https://unleash.example.com UNLEASH_TOKEN=… docker compose up
# Flags on port 3063, and the dashboard on http://localhost:3000.
services:
  flag-edge:
    build: ../..
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 15s
    environment:
      UPSTREAM: ${UNLEASH_URL:?}
      TOKEN: ${UNLEASH_TOKEN:?}
    volumes: [./config.toml:/etc/flag-edge/config.toml:ro]
    ports: ["127.0.0.1:3063:3063"]
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes"]
    volumes: [redis:/data]
  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../../helm/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    volumes:
      - ./datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ../../helm/files/dashboard.json:/etc/grafana/dashboard.json:ro
    ports: ["127.0.0.1:3000:3000"]
volumes:
  redis:
