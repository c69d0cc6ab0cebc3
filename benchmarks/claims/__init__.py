"""The level and power of the tests behind every claim: ``python -m benchmarks.claims``."""
