"""Benchmarks. `python -m bench --help` lists them; docs/benchmarks.md holds their results."""
