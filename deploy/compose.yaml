# PostgreSQL and two nodes. docs/deployment.md has the steps.
name: negawatt

x-negawatt: &negawatt
  build: {context: .., dockerfile: deploy/Dockerfile}
  # The owner of ./certs and ./secrets, since they are mounted with the host's permissions
  user: "${NEGAWATT_USER:-1000:1000}"
  init: true  # as process 1, `migrate` would not stop on SIGTERM
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  secrets: [db_password, api_token]
  volumes: ["./certs:/etc/negawatt/certs:ro"]
  environment:
    NEGAWATT_DB: postgresql://negawatt@db:5432/negawatt
    NEGAWATT_DB_PASSWORD_FILE: /run/secrets/db_password
    NEGAWATT_API_TOKEN_FILE: /run/secrets/api_token
    NEGAWATT_CERTS: /etc/negawatt/certs
    NEGAWATT_PORT: "8443"
    NEGAWATT_REST_PORT: "8444"
    NEGAWATT_KEEP_READINGS: P400D
    NEGAWATT_KEEP_EVENTS: P400D

x-node: &node
  <<: *negawatt
  restart: unless-stopped
  stop_grace_period: 45s
  ulimits: {nofile: 131072}
  depends_on:
    migrate: {condition: service_completed_successfully}

services:
  db:
    image: postgres:15
    restart: unless-stopped
    secrets: [db_password]
    environment:
      POSTGRES_USER: negawatt
      POSTGRES_PASSWORD_FILE: /run/secrets/db_password
    volumes: ["data:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=negawatt]
      interval: 2s
      retries: 60

  migrate:
    <<: *negawatt
    command: [vtn, migrate]
    depends_on:
      db: {condition: service_healthy}

  # Every port is published on loopback. Put a TCP load balancer before the first two of each node.
  node-1:
    <<: *node
    ports: ["127.0.0.1:8443:8443", "127.0.0.1:8444:8444", "127.0.0.1:8081:8081"]

  node-2:
    <<: *node
    ports: ["127.0.0.1:9443:8443", "127.0.0.1:9444:8444", "127.0.0.1:9081:8081"]

secrets:
  db_password: {file: ./secrets/db_password}
  api_token: {file: ./secrets/api_token}

volumes:
  data:
