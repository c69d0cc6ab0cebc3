"""Levenberg-Marquardt from many random starts, with a torch and a numba engine."""
