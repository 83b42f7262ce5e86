# This workflow has not been run on GitHub. .ci/run calls the same targets, but for test-stuck.
name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        target: [lint, test, docs, test-wheel, test-slow, test-stuck, test-cuda, test-ecosystem]
    env:
      WANDB_MODE: offline
      WANDB_ERROR_REPORTING: "false"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: make ${{ matrix.target }}
