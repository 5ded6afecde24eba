"""Each figure in docs/benchmarks.md, measured beside its peer: `python -m benchmarks`."""
