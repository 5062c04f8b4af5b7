"""Compiled recursions: C-ordered, writable float64 arrays in, and arrays out.

Kernels that call each other share a file, because numba's cache does not notice an edit to a
callee elsewhere.
"""
