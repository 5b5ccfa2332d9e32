#!/usr/bin/env bash
# Builds an `assent` that needs no other file, and prints its path.
# It needs Linux with glibc 2.34 or later: older ones load name look-up from shared libraries.
set -euo pipefail
cd "$(dirname "$0")/.."

target=$(rustc -vV | sed -n 's/^host: //p')
dir=${CARGO_TARGET_DIR:-$PWD/target}
cargo rustc --locked --release --target "$target" --target-dir "$dir" -p assent-cli --bin assent \
    -- -C target-feature=+crt-static -C strip=symbols >&2
realpath "$dir/$target/release/assent"
