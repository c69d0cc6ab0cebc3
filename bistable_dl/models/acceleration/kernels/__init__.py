"""Compiled CPU kernels for float32, each beside the autograd function that sizes its arrays.

No kernel checks bounds. A row is worked on while it is in the L1 cache.
"""
