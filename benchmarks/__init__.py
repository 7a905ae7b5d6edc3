"""Benchmarks for rfpjax. Run `python -m benchmarks --help`."""
