name: test

on:
  push:
    branches: [main]
  pull_request:

jobs:
  test:
    name: ${{ matrix.os }} (${{ matrix.api }})
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, api: vulkan, run: .ci/run }
          - { os: macos-latest, api: metal, run: scripts/test }
          - { os: windows-latest, api: dx12, run: scripts/test }
    env:
      WGPU_BACKEND: ${{ matrix.api }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.12" }
      - uses: actions/setup-node@v4
        with: { node-version: 20 }
      - run: rustup component add clippy rustfmt
      - run: bash ${{ matrix.run }}
        shell: bash
