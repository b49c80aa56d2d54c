# Two servers behind HAProxy, with PostgreSQL, Prometheus and Grafana. Set the four secrets, each
# to the output of `openssl rand -hex 24`, then: docker compose -f deploy/compose.yaml up --build
# Every port is published on loopback only. Give the proxy a certificate before opening it wider.
name: sfilter

x-server: &server
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    SFILTER_STORE: postgresql://sfilter@postgres/sfilter
    PGPASSWORD: ${POSTGRES_PASSWORD:?}
    SFILTER_TOKEN: ${SFILTER_TOKEN:?}
    SFILTER_READ_TOKEN: ${SFILTER_READ_TOKEN:?}
    # Threads that resample a group. The default counts the host's cores, which all here share.
    SFILTER_WORKERS: "2"
  depends_on:
    postgres:
      condition: service_healthy
  cap_drop: [ALL]
  stop_grace_period: 30s
  restart: unless-stopped

services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_USER: sfilter
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?}
    volumes:
      - postgres:/var/lib/postgresql
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, sfilter]
      interval: 2s
      retries: 30
    restart: unless-stopped

  server-1:
    <<: *server
    ports:
      - 127.0.0.1:9464:9464

  server-2: *server

  proxy:
    image: haproxy:2.8
    environment:
      PROXY_LISTEN: 0.0.0.0:50051
      PROXY_SERVER_1: server-1:50051
      PROXY_SERVER_2: server-2:50051
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    ports:
      - 127.0.0.1:50051:50051
    # HAProxy looks the names up once, so it restarts when a server is replaced.
    depends_on:
      server-1: { condition: service_started, restart: true }
      server-2: { condition: service_started, restart: true }
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    secrets: [read_token]
    ports:
      - 127.0.0.1:9090:9090
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/sfilter.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/sfilter.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/sfilter.json:ro
      - grafana:/var/lib/grafana
    ports:
      - 127.0.0.1:3000:3000
    restart: unless-stopped

secrets:
  read_token:
    environment: SFILTER_READ_TOKEN

volumes:
  postgres:
  prometheus:
  grafana:
