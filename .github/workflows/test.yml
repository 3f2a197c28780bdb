name: test

on:
  push:
    branches: [main]
  pull_request:

jobs:
  test:
    name: ${{ matrix.os }} (${{ matrix.api }})
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, api: "vulkan,gl", run: .ci/run }
          - { os: macos-latest, api: metal, run: scripts/test }
          - { os: windows-latest, api: dx12, run: scripts/test }
    env:
      WGPU_BACKEND: ${{ matrix.api }}
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with: { python-version: "3.12" }
      - uses: actions/setup-node@v6
        with: { node-version: 24 }
      # A newer clippy has new lints, so the version moves only with the code.
      - run: rustup toolchain install 1.95.0 --profile minimal --component clippy,rustfmt && rustup default 1.95.0
      - run: bash ${{ matrix.run }}
        shell: bash

  oldest:
    name: the oldest Rust, Python and packages
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with: { python-version: "3.11" }
      - run: rustup toolchain install 1.89.0 --profile minimal && cargo +1.89.0 check --locked
      - run: scripts/oldest
