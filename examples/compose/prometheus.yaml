global:
  scrape_interval: 15s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: flag-edge
    static_configs:
      - targets: ["flag-edge:9063"]
