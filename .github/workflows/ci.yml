name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        include: # the oldest releases that are supported, and the newest
          - { python: "3.11", jax: oldest }
          - { python: "3.x", jax: newest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run
        env:
          JAX: ${{ matrix.jax }}
          SLOW_TESTS: slow
