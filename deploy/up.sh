#!/usr/bin/env bash
# Builds the image, starts the cluster and waits until it is healthy.
set -euo pipefail

usage() {
    cat <<'END'
usage: up.sh [--postgres] [--in-docker]
  --postgres   add two PostgreSQL participants
  --in-docker  build inside Docker; the default without Rust, or off Linux
ASSENT_BINARY names a static `assent` to use instead of building one.
END
}

files=() in_docker=false
for flag in "$@"; do
    case $flag in
    --postgres) files=(-f compose.postgres.yaml) ;;
    --in-docker) in_docker=true ;;
    -h | --help) usage && exit 0 ;;
    *) usage >&2 && exit 2 ;;
    esac
done

here=$(cd "$(dirname "$0")" && pwd)
project=${COMPOSE_PROJECT_NAME:-assent}
names=(--tag "$project-node" --label "assent.project=$project")
compose() { "$here/compose.sh" ${files[@]+"${files[@]}"} "$@"; }

can_build_here() {
    local libc
    libc=$(getconf GNU_LIBC_VERSION 2>/dev/null) && [ "${libc##*.}" -ge 34 ] && command -v cargo >/dev/null
}

build() {
    if ! $in_docker && { [ -n "${ASSENT_BINARY:-}" ] || can_build_here; }; then
        local binary
        binary=${ASSENT_BINARY:-$("$here/build-static.sh")}
        context=$(mktemp -d)
        trap 'rm -rf "$context"' EXIT
        mkdir "$context/data"
        install -m 755 "$binary" "$context/assent"
        cp "$here/Dockerfile" "$context"
        docker build --quiet --force-rm "${names[@]}" --target prebuilt "$context"
    else
        docker build --force-rm "${names[@]}" --target from-source -f "$here/Dockerfile" "$here/.."
    fi
}

wait_until_healthy() {
    local ids waiting deadline=$((SECONDS + 180))
    local state='{{.Name}} {{.State.Status}} {{.State.Health.Status}}'
    ids=$(compose ps --all --quiet)
    while waiting=$(xargs docker inspect --format "$state" <<<"$ids" | grep -v ' running healthy$'); do
        if [[ $waiting == *' exited '* ]] || [ $SECONDS -gt $deadline ]; then
            compose logs --tail 10 >&2
            printf 'error: the cluster is not healthy:\n%s\n' "$waiting" >&2
            exit 1
        fi
        sleep 0.5
    done
}

docker info >/dev/null # Says so now, and not after the build, if Docker is out of reach.
build >&2
compose up --detach
wait_until_healthy
echo "The cluster is healthy. To use it:"
printf '  export ASSENT_CONFIG=%q\n' "$here/host.toml"
echo "  assent tx 'a: add alice 100'"
