#!/usr/bin/env bash
# Generates the stubs, then lints and tests the Python example. Build `assent` first.
set -euo pipefail
cd "$(dirname "$0")/../.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
export ASSENT=${ASSENT:-$target/debug/assent}
cd examples/python

[ -x "$target/venv/bin/pip" ] || python3 -m venv "$target/venv"
PATH=$target/venv/bin:$PATH
pip install --quiet --disable-pip-version-check -r requirements.txt -r requirements-check.txt
python -m grpc_tools.protoc -I ../../proto --python_out=. --grpc_python_out=. \
    --mypy_out=quiet:. --mypy_grpc_out=quiet:. assent/v1/transactions.proto assent/v1/link.proto
ruff check .
ruff format --check .
mypy client.py participant.py
python -m unittest
