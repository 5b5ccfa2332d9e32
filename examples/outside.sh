#!/usr/bin/env bash
# Follows "A first program" of docs/embedding.md as a newcomer would: builds the guide's crate
# outside the checkout, from the last commit by git URL, and runs it against `assent dev`.
# Build `assent` first.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
assent=${ASSENT:-$CARGO_TARGET_DIR/debug/assent}
scratch=$(mktemp -d)
dev=
trap '[ -z "$dev" ] || { kill "$dev"; wait "$dev"; } || true; rm -rf "$scratch"' EXIT

fail() {
    echo "outside.sh: $*" >&2
    exit 1
}

extract() {
    awk -v marker="<!-- new crate: $1 -->" \
        '$0 == marker { found = 1; getline; next } found && /^```/ { exit } found' \
        "$root/docs/embedding.md" >"$1"
    [ -s "$1" ] || fail "the guide has no $1"
}

# Prints the name and version of each crate in the build, once.
crates() {
    cargo tree --quiet --prefix none --edges normal,build "$@" | cut -d' ' -f1,2 | sort -u
}

# Prints which of the crates that a user must ask for, or that only programs need, are in the build.
extras() {
    local programs='assent-(harness|history|cli|program)|clap|mimalloc|askama|tracing-subscriber'
    crates "$@" | cut -d' ' -f1 | { grep -xE "$programs|tokio-postgres|mysql_async" || true; } | xargs
}

mkdir -p "$scratch/shop/src"
cd "$scratch/shop"
extract Cargo.toml
extract src/main.rs
manifest=$(<Cargo.toml)
echo "${manifest//ASSENT_GIT_URL/"file://$root"}" >Cargo.toml

# The workspace's versions, profile and target directory, to reuse what is already compiled.
cp "$root/Cargo.lock" .
export CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false
cargo build --quiet

for case in ":" "postgres:tokio-postgres" "mysql:mysql_async"; do
    feature=${case%%:*} expected=${case#*:}
    found=$(extras ${feature:+--features "assent-participant/$feature"})
    [ "$found" = "$expected" ] || fail "with features '$feature' it pulls in '$found', not '$expected'"
done

for case in assent-participant:125 assent-client:110; do
    library=${case%:*} limit=${case#*:}
    count=$(crates --package "$library" | wc -l)
    echo "$library compiles $count crates."
    [ "$count" -le "$limit" ] || fail "$library compiles more than its limit of $limit crates"
done

unset ASSENT_CONFIG
export XDG_STATE_HOME=$scratch/state ASSENT_TIMEOUTS_SUSPECT=20s ASSENT_TIMEOUTS_CONNECT=20s
mkfifo "$scratch/output"
"$assent" dev >"$scratch/output" &
dev=$!
exec 3<"$scratch/output"
timeout 120 grep -q '^Ready' <&3 || fail "assent dev did not start"

for order in 1 2; do
    said=$("$CARGO_TARGET_DIR/debug/shop")
    [ "$said" = "order $order is committed" ] || fail "the program said: $said"
    [ "$("$assent" get a last-order)" = "$order" ] || fail "participant a lacks order $order"
done
echo "The guide's crate builds and commits."
