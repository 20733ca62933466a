"""Monomials of several variables, shared by fitted scenarios and the agents' basis."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import within_limit

Term: TypeAlias = tuple[int, ...]
"""A monomial as the variables it multiplies: () is 1, and (0, 0, 2) is x₀²x₂."""


def all_terms(variables: Sequence[int], degree: int) -> list[Term]:
    """Every monomial up to `degree`, lowest first."""
    within_limit(
        "coefficients",
        math.comb(len(variables) + degree, degree),
        "Lower the degree, or use fewer state variables.",
    )
    return [t for k in range(degree + 1) for t in combinations_with_replacement(variables, k)]


def standardisation(states: Array) -> tuple[Array, Array, list[int]]:
    """Each column's mean and standard deviation (1 if constant), and the columns that vary."""
    center, scale = states.mean(axis=0), states.std(axis=0)
    varies = scale > 1e-12 * np.abs(center)
    return center, np.where(varies, scale, 1.0), np.flatnonzero(varies).tolist()


def monomials(z: Array, terms: Sequence[Term]) -> Array:
    """(d, N) -> (len(terms), N). A term reuses the one before it where it can."""
    rows = np.empty((len(terms), z.shape[1]))
    done: dict[Term, Array] = {}
    for term, row in zip(terms, rows, strict=True):
        if len(term) < 2:
            row[:] = z[term[0]] if term else 1.0
        else:
            head = done[term[:-1]] if term[:-1] in done else z[list(term[:-1])].prod(axis=0)
            np.multiply(head, z[term[-1]], out=row)
        done[term] = row
    return rows
