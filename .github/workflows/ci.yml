name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # Some tests install Assent from this clone by git URL, and the upgrade tests build the released
          # commit. A shallow clone can serve neither.
          fetch-depth: 0
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install Rust
        run: |
          rustup toolchain install stable --profile minimal --component clippy,rustfmt
          rustup default stable
      - name: Make room for MariaDB
        # The runner's own MySQL conflicts with the MariaDB packages.
        run: sudo apt-get purge --yes 'mysql-server*' 'mysql-client*'
      - run: .ci/run
