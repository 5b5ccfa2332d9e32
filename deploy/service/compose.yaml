# A service of your own that joins transactions. docs/compose.md says how to build and run it.
# Paths start at deploy/, because this file is laid over deploy/compose.yaml.
services:
  shop:
    image: ${COMPOSE_PROJECT_NAME:-assent}-shop
    read_only: true
    cap_drop: [ALL]
    dns: 127.0.0.1
    dns_search: .
    environment:
      ASSENT_URLS: https://tm1:7400 https://tm2:7400 https://tm3:7400
      EAST: postgres://app:example@east-db:5432/postgres
      WEST: postgres://app:example@west-db:5432/postgres
    secrets: [ca.pem, shop.client.pem]

secrets:
  shop.client.pem: {file: ./keys/shop.client.pem}
