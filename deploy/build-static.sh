#!/usr/bin/env bash
# Builds an `assent` that needs no other file, and prints its path. `--debug` is quicker to build.
# It needs Linux with glibc 2.34 or later: older ones load name look-up from shared libraries.
set -euo pipefail
cd "$(dirname "$0")/.."

flags=(--profile dist) profile=dist
if [ "${1:-}" = --debug ]; then
    flags=() profile=debug
fi
if "${PROTOC:-protoc}" -I/usr/include -I/usr/local/include -o /dev/null \
    google/protobuf/descriptor.proto 2>/dev/null; then
    flags+=(--features etcd)
else
    echo "warning: building without etcd, which needs protobuf-compiler and libprotobuf-dev" >&2
fi

dir=${CARGO_TARGET_DIR:-$PWD/target}
cargo rustc --locked "${flags[@]}" --target-dir "$dir" -p assent-cli --bin assent \
    -- -C target-feature=+crt-static -C strip=symbols >&2
# A copy, since the next ordinary build replaces that file.
static=$dir/$profile/assent-static
cmp -s "$dir/$profile/assent" "$static" || install "$dir/$profile/assent" "$static"
realpath "$static"
