"""Numba plumbing: compiling with a cache, and explicit SIMD."""
