#!/usr/bin/env bash
# Makes the image $1 from the files of Debian's installed Python, with no pull. A build in Docker may have no
# network, so the image's pip takes the example service's packages from a folder.
set -euo pipefail

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
python=/usr/bin/python3
library=$($python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')
packages=$root$($python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

programs=("$python" /bin/sh "$library"/lib-dynload/*.so)
{
    printf '%s\n' "${programs[@]}" "$library"
    ldd "${programs[@]}" | grep -o '[[:space:]]/[^ ]*' | tr -d '[:blank:]'
    # A compiled wheel may need any of these.
    ldconfig -p | grep -oE '/.*/lib(pthread|dl|rt|resolv)\.so\.[0-9]+$'
} | sort -u | xargs cp --recursive --dereference --parents --target-directory "$root"
rm -f "$root$library/EXTERNALLY-MANAGED"

mkdir -p "$packages" "$root/tmp"
$python -m zipfile --extract /usr/share/python-wheels/pip-*.whl "$packages"
PYTHONPATH=$packages $python -m pip download --quiet --disable-pip-version-check --dest "$root/wheels" \
    'psycopg[binary]' 'flit_core<5'
chmod -R a+rX "$root"
tar --create --directory "$root" --owner 0 --group 0 --numeric-owner . |
    docker import --change 'ENV PATH=/usr/bin:/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels' - "$1"
