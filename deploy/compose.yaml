# Start it with up.sh, which builds the image. docs/compose.md is the manual.
version: "2.4"

x-node: &node
  image: ${COMPOSE_PROJECT_NAME:-assent}-node
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a node that is down must not be looked up outside.
  dns: 127.0.0.1
  dns_search: .

services:
  tm1:
    <<: *node
    command: coordinator
    environment:
      ASSENT_NODE: tm1
      ASSENT_CRASH_AT: # From your shell, if it is set there.
    ports: ["127.0.0.1:7401:7400"]
    volumes: ["tm1-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
  tm2:
    <<: *node
    command: backup-tm
    environment: {ASSENT_NODE: tm2}
    ports: ["127.0.0.1:7402:7400"]
    volumes: ["tm2-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
  tm3:
    <<: *node
    command: backup-tm
    environment: {ASSENT_NODE: tm3}
    ports: ["127.0.0.1:7403:7400"]
    volumes: ["tm3-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
  a:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: a}
    ports: ["127.0.0.1:7411:7400"]
    volumes: ["a-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
  b:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: b}
    ports: ["127.0.0.1:7412:7400"]
    volumes: ["b-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]
  c:
    <<: *node
    command: participant
    environment: {ASSENT_NODE: c}
    ports: ["127.0.0.1:7413:7400"]
    volumes: ["c-data:/data", "./cluster.toml:/etc/assent/cluster.toml:ro"]

volumes:
  tm1-data:
  tm2-data:
  tm3-data:
  a-data:
  b-data:
  c-data:
