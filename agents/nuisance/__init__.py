"""Nuisance models, and the specification tests that choose the estimator."""
