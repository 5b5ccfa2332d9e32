#!/usr/bin/env bash
# Runs `docker compose`, or else `docker-compose`, on this cluster: compose.sh logs -f tm2
set -euo pipefail
cd "$(dirname "$0")"

export COMPOSE_PROJECT_NAME=${COMPOSE_PROJECT_NAME:-assent}
if docker compose version >/dev/null 2>&1; then
    exec docker compose -f compose.yaml "$@"
elif command -v docker-compose >/dev/null; then
    exec docker-compose -f compose.yaml "$@"
fi
echo "error: neither \`docker compose\` nor \`docker-compose\` is installed" >&2
exit 2
