"""Every measured figure of the docs. Run `python -m benchmarks --help` from the clone."""
