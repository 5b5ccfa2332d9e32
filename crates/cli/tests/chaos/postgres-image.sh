#!/usr/bin/env bash
# Makes the image $1 from the files of Debian's installed `postgresql` package, with no pull.
set -euo pipefail

bin=$(find /usr/lib/postgresql -mindepth 2 -maxdepth 2 -name bin | sort -V | tail -n 1)
version=$(basename "$(dirname "$bin")")
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT

programs=("$bin"/{initdb,postgres,pg_isready} "$bin"/../lib/{dict_snowball,plpgsql}.so /bin/{sh,mv,rm})
{
    realpath --no-symlinks "${programs[@]}"
    ldd "${programs[@]}" | grep -o '[[:space:]]/[^ ]*' | tr -d '[:blank:]'
    printf '%s\n' "/usr/share/postgresql/$version" /usr/share/zoneinfo/UTC
} | sort -u | xargs cp --recursive --dereference --parents --target-directory "$root"

mkdir -p "$root"/{etc,var/lib/postgresql/data,var/run/postgresql}
echo 'postgres:x:999:999::/var/lib/postgresql:/bin/sh' >"$root/etc/passwd"
echo 'postgres:x:999:' >"$root/etc/group"
chmod -R a+rX "$root"
tar --create --directory "$root" --owner 999 --group 999 --numeric-owner . |
    docker import --change "ENV PATH=$bin:/bin" - "$1"
