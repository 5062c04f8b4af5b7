"""Forecast distributions: what a model says of the future, and how users read it."""
