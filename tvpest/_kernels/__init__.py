"""Compiled recursions: C-ordered, writable float64 arrays in, and arrays out.

Kernels that call each other share a file: numba recompiles a cached function only when its own
file changes.
"""
