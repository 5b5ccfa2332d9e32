#!/usr/bin/env bash
# Builds the image, starts the cluster and waits until it is healthy and connected.
set -euo pipefail

usage() {
    cat <<'END'
usage: up.sh [--postgres] [--in-docker]
  --postgres   add two PostgreSQL participants
  --in-docker  build inside Docker; the default without Rust, or off Linux
ASSENT_BINARY names a static `assent` to use instead of building one.
END
}

files=() cluster_files=(cluster.toml) in_docker=false
for flag in "$@"; do
    case $flag in
    --postgres) files=(-f compose.postgres.yaml) cluster_files+=(postgres.toml) ;;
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
    if $in_docker || [ -z "${ASSENT_BINARY:-}" ]; then
        echo "Building a fully optimised assent. The first build takes 6 to 12 minutes on two cores."
    fi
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

# Runs `assent issue`, and leaves what it writes in keys.new. It runs in a container, since the host may have
# no `assent`.
issue() {
    local id
    id=$(docker create --network none --no-healthcheck \
        --volume "$here/cluster.toml:/etc/assent/cluster.toml:ro" "$project-node" \
        issue --set security.ca_file=/data/keys/ca.pem "$@")
    rm -rf "$here/keys.new"
    docker start --attach "$id" 2> >(grep -v '^wrote ' >&2)
    docker cp "$id:/data/keys" "$here/keys.new" >/dev/null
    docker rm "$id" >/dev/null
}

make_keys() {
    [ ! -f "$here/keys/ca.key" ] || return 0
    issue tm1 tm2 tm3 a b c east west operator:admin >/dev/null
    # The containers' user must read the files. The folder keeps the host's other users out.
    chmod 700 "$here/keys.new"
    chmod 644 "$here"/keys.new/*.pem
    rm -rf "$here/keys"
    mv "$here/keys.new" "$here/keys"
}

make_console_token() {
    [ ! -f "$here/keys/tokens.toml" ] || return 0
    local table
    table=$(issue --token monitor:console)
    mv "$here/keys.new/console.monitor.token" "$here/keys"
    rm -r "$here/keys.new"
    (umask 022 && echo "$table" >"$here/keys/tokens.toml")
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

# A node is healthy by itself, before the others have found it again.
wait_until_connected() {
    local file report
    for file in "${cluster_files[@]}"; do
        report=$(compose run --rm -T cli --config "/etc/assent/$file" nodes --wait 1m 2>&1 </dev/null) && continue
        printf '%s\n' "$report" >&2
        exit 1
    done
}

docker info >/dev/null # Says so now, and not after the build, if Docker is out of reach.
build >&2
make_keys >&2
make_console_token >&2
compose up --detach
wait_until_healthy
wait_until_connected
echo "The cluster is healthy. To use it:"
printf '  export ASSENT_CONFIG=%q\n' "$here/host.toml"
echo "  assent tx 'a: add alice 100'"
echo "The console is at https://$(compose port tm1 7400)/. Its password, with any user name, is in"
printf '  %s\n' "$here/keys/console.monitor.token"
