"""Runs gathered into configurations, and compared."""
