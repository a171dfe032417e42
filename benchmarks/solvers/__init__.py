"""The solver benchmark: `python -m benchmarks.solvers`. See docs/solvers.md."""
