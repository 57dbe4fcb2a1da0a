"""Run from the repository root, as in ``python -m benchmarks --only speed``. See docs/benchmarks.md."""
