"""Benchmarks. Each bench_NAME.py has `run(quick) -> list[Table]`: see `python -m benchmarks --help`."""
