#!/usr/bin/env bash
# Removes the cluster: its containers, its network, its image, its keys, and its volumes with all data.
# To keep the data, use `compose.sh down`.
set -euo pipefail

if [ $# -gt 0 ]; then
    echo "usage: down.sh (it removes all of the cluster, and its data)" >&2
    exit 2
fi
"$(dirname "$0")/compose.sh" -f compose.postgres.yaml down --volumes --remove-orphans

# By its label, so that the images of earlier builds go too.
docker images --quiet --filter "label=assent.project=${COMPOSE_PROJECT_NAME:-assent}" | sort -u |
    while read -r image; do docker rmi "$image" >/dev/null; done
rm -rf "$(dirname "$0")"/keys{,.new}
