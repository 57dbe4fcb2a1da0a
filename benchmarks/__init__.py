"""Run from the repository root, as in ``python -m benchmarks.speed``. See docs/benchmarks.md."""
