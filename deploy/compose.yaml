# Start it with up.sh, which builds the image. docs/compose.md is the manual.

x-node: &node
  image: ${COMPOSE_PROJECT_NAME:-assent}-node
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a node that is down must not be looked up outside.
  dns: 127.0.0.1
  dns_search: .

# The hash of the token that opens a TM's console.
x-tokens: &tokens
  ASSENT_SECURITY_TOKENS_FILE: /run/secrets/tokens.toml

services:
  tm1:
    <<: *node
    command: coordinator
    environment:
      <<: *tokens
      ASSENT_NODE: tm1
      ASSENT_CRASH_AT: # From your shell, if it is set there.
    ports: ["127.0.0.1:7401:7400"]
    volumes: ["tm1-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, tm1.pem, tokens.toml]
  tm2:
    <<: *node
    command: backup-tm
    environment: {<<: *tokens, ASSENT_NODE: tm2}
    ports: ["127.0.0.1:7402:7400"]
    volumes: ["tm2-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, tm2.pem, tokens.toml]
  tm3:
    <<: *node
    command: backup-tm
    environment: {<<: *tokens, ASSENT_NODE: tm3}
    ports: ["127.0.0.1:7403:7400"]
    volumes: ["tm3-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, tm3.pem, tokens.toml]
  a:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: a}
    ports: ["127.0.0.1:7411:7400"]
    volumes: ["a-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, a.pem]
  b:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: b}
    ports: ["127.0.0.1:7412:7400"]
    volumes: ["b-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, b.pem]
  c:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: c}
    ports: ["127.0.0.1:7413:7400"]
    volumes: ["c-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, c.pem]
  # The command line, for a host that has none: compose.sh run --rm cli nodes
  cli:
    <<: *node
    profiles: [tools]
    healthcheck: {disable: true}
    environment: {ASSENT_SECURITY_CREDENTIAL_FILE: /run/secrets/admin.operator.pem}
    volumes: ["./cluster.toml:/etc/assent/cluster.toml:ro"]
    secrets: [ca.pem, admin.operator.pem]

# up.sh makes these. Each container sees only its own key.
secrets:
  ca.pem: {file: ./keys/ca.pem}
  tokens.toml: {file: ./keys/tokens.toml}
  admin.operator.pem: {file: ./keys/admin.operator.pem}
  tm1.pem: {file: ./keys/tm1.pem}
  tm2.pem: {file: ./keys/tm2.pem}
  tm3.pem: {file: ./keys/tm3.pem}
  a.pem: {file: ./keys/a.pem}
  b.pem: {file: ./keys/b.pem}
  c.pem: {file: ./keys/c.pem}

volumes:
  tm1-data:
  tm2-data:
  tm3-data:
  a-data:
  b-data:
  c-data:
