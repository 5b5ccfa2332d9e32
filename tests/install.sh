#!/usr/bin/env bash
# Installs `assent` outside the checkout, from the last commit by git URL and from the packages
# that `cargo package` makes, and runs the demo from each. The builds are debug ones, for time.
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

install_and_run() {
    local home=$scratch/$1
    shift
    cargo install --quiet --debug --locked --root "$home" "$@"
    (cd "$home" && bin/assent demo >demo.txt) || { cat "$home/demo.txt" && exit 1; }
    grep PASSED "$home/demo.txt"
}

cargo package --quiet --workspace --no-verify --allow-dirty \
    --exclude assent-examples --exclude assent-models --exclude assent-scenarios --exclude assent-sim

cd "$scratch"
install_and_run git --git "file://$root" assent-cli

# The packages name each other by version. A patch stands in for the registry that would hold them.
mkdir .cargo packages
echo '[patch.crates-io]' >.cargo/config.toml
for package in "$CARGO_TARGET_DIR"/package/*.crate; do
    tar -xzf "$package" -C packages
    folder=$(basename "$package" .crate)
    echo "${folder%-*} = { path = 'packages/$folder' }" >>.cargo/config.toml
done
cli=$(echo packages/assent-cli-*)
cargo metadata --quiet --format-version 1 --manifest-path "$cli/Cargo.toml" >/dev/null
install_and_run packaged --path "$cli"
