#!/usr/bin/env bash
# Lints the SDKs, installs each outside the checkout, and runs the conformance cases. Build `assent` first.
# Arguments go to pytest: `-k go-` runs only the cases of the Go SDK.
set -euo pipefail
cd "$(dirname "$0")"
# shellcheck source=sdk/build.sh
. ./build.sh
target=$(realpath -m "${CARGO_TARGET_DIR:-../target}")
export ASSENT=${ASSENT:-$target/debug/assent}
outside=$(mktemp -d)
trap 'rm -rf "$outside"' EXIT

[ -x "$target/sdk-venv/bin/pip" ] || python3 -m venv "$target/sdk-venv"
PATH=$target/sdk-venv/bin:$PATH
export PIP_QUIET=1 PIP_DISABLE_PIP_VERSION_CHECK=1
pip install -r conformance/requirements.txt
copy_sdk python "$outside/python"
pip wheel --wheel-dir "$outside" "$outside/python"
pip install --force-reinstall "$outside"/assent_client-*.whl
ruff check --no-cache --config ruff.toml . ../examples/shop ../deploy/service
ruff format --no-cache --config ruff.toml --check . ../examples/shop ../deploy/service
mypy --strict --cache-dir "$target/sdk-mypy" python/src conformance/{servers,relay}.py ../examples/shop ../deploy/service

unformatted=$(gofmt -l . ../examples/shop)
[ -z "$unformatted" ] || { echo "error: run gofmt -w on $unformatted" >&2; exit 1; }
(cd go && go vet ./... && go test ./...)
build_go conformance/drivers/go "$outside/go"
export ASSENT_GO_DRIVER=$outside/go/program

CLASSPATH=$(build_jar "$outside/java"):$outside/classes
export CLASSPATH
compile_java "$outside/classes" conformance/drivers/java/*.java

pytest -q -p no:cacheprovider conformance "$@"
