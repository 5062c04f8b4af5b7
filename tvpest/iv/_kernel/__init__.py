"""Kernel regression in time, with instruments."""
