"""Numba plumbing: compiling with a cache, light vectors, explicit SIMD, and threads."""
