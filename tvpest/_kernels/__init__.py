"""Compiled recursions: C-ordered, writable float64 arrays in, and arrays out."""
