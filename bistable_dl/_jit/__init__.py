"""numba's plumbing: a cache that is safe on a cluster, and SIMD vectors."""
