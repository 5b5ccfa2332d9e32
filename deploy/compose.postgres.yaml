# Adds the participants east and west, each over a PostgreSQL server: up.sh --postgres

x-participant: &participant
  image: ${COMPOSE_PROJECT_NAME:-assent}-node
  command: participant
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  dns: 127.0.0.1
  dns_search: .

x-server: &server
  image: ${ASSENT_POSTGRES_IMAGE:-postgres:17-bookworm}
  user: postgres
  entrypoint: [sh, /etc/assent/start.sh]
  stop_signal: SIGINT
  dns: 127.0.0.1
  dns_search: .
  healthcheck:
    test: [CMD, pg_isready, --host, 127.0.0.1]
    interval: 2s
    start_period: 60s

services:
  east:
    <<: *participant
    environment: {ASSENT_NODE: east}
    volumes: ["east-data:/data", "./postgres/cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, east.pem]
  west:
    <<: *participant
    environment: {ASSENT_NODE: west}
    volumes: ["west-data:/data", "./postgres/cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, west.pem]
  east-db:
    <<: *server
    volumes: ["east-db-data:/var/lib/postgresql/data", "./postgres/start.sh:/etc/assent/start.sh:ro"]
  west-db:
    <<: *server
    volumes: ["west-db-data:/var/lib/postgresql/data", "./postgres/start.sh:/etc/assent/start.sh:ro"]
  cli:
    volumes: ["./postgres/cluster.toml:/etc/assent/postgres.toml:ro"]

secrets:
  east.pem: {file: ./keys/east.pem}
  west.pem: {file: ./keys/west.pem}

volumes:
  east-data:
  west-data:
  east-db-data:
  west-db-data:
