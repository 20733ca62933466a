"""Learners that are not polynomials: boosted trees, a table, and a policy tree."""
