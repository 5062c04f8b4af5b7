"""Optimisers, covariances, tests and reports that the estimators share."""
