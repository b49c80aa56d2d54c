apiVersion: 1
providers:
  - name: sfilter
    type: file
    options:
      path: /etc/grafana/dashboards
