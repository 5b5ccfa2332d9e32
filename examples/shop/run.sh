#!/usr/bin/env bash
# Builds the shop's three services, and runs them while it kills them and the coordinator. See README.md.
set -euo pipefail
cd "$(dirname "$0")"
# shellcheck source=sdk/build.sh
. ../../sdk/build.sh
for needed in /usr/lib/postgresql /usr/share/gocode/src/github.com/lib/pq /usr/share/java/postgresql.jar \
    /usr/share/maven-repo/org/springframework/spring-jdbc; do
    [ -e "$needed" ] || { echo "error: $needed is missing. Install the packages in $PWD/README.md." >&2; exit 2; }
done
target=$(realpath -m "${CARGO_TARGET_DIR:-../../target}")
[ -n "${ASSENT:-}" ] || CARGO_TARGET_DIR=$target cargo build --locked -p assent-cli --bin assent
export ASSENT=${ASSENT:-$target/debug/assent}
built=$(mktemp -d)
trap 'rm -rf "$built"' EXIT

echo "Building the services."
python3 -m venv "$built/venv"
copy_sdk python "$built/python"
"$built/venv/bin/pip" install --quiet --disable-pip-version-check "$built/python" 'psycopg[binary]>=3.1,<4'
build_go payments "$built/go"
CLASSPATH=$(build_jar "$built/java"):$built/classes
export CLASSPATH
compile_java "$built/classes" Stock.java

"$built/venv/bin/python" demo.py "$built/go/program"
