global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard expect this job name.
  - job_name: sfilter
    authorization:
      credentials_file: /run/secrets/read_token
    static_configs:
      - targets: [server-1:9464, server-2:9464]
