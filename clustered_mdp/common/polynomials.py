"""Monomials of several variables, shared by fitted scenarios and the agents' basis."""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import within_limit

Term: TypeAlias = tuple[int, ...]
"""A monomial as the variables it multiplies: () is 1, and (0, 0, 2) is x₀²x₂."""

# A column is constant if its standard deviation is at most this share of its mean's size. Rounding
# leaves a constant column a small deviation, which standardising would blow up into noise.
CONSTANT_TOLERANCE = 1e-12


class Standardisation(NamedTuple):
    """What turns (N, d) states into z = (states − center) / scale.

    Attributes:
        center: the (d,) means.
        scale: the (d,) standard deviations, with 1 for a constant column.
        varying: the columns that are not constant.
    """

    center: Array
    scale: Array
    varying: list[int]


def standardisation(states: Array) -> Standardisation:
    """Return the center and scale of each column of the (N, d) states."""
    center = states.mean(axis=0)
    deviation = states.std(axis=0)
    varies = deviation > CONSTANT_TOLERANCE * np.abs(center)
    scale = np.where(varies, deviation, 1.0)
    return Standardisation(center, scale, varying=np.flatnonzero(varies).tolist())


def all_terms(variables: Sequence[int], degree: int) -> list[Term]:
    """Return every monomial of the `variables` up to `degree`, lowest degree first."""
    n_terms = math.comb(len(variables) + degree, degree)
    within_limit("coefficients", n_terms, "Lower the degree, or use fewer state variables.")
    terms: list[Term] = []
    for term_degree in range(degree + 1):
        terms.extend(combinations_with_replacement(variables, term_degree))
    return terms


def monomials(z: Array, terms: Sequence[Term]) -> Array:
    """Evaluate the terms on (d, N) variables, and return (len(terms), N) values.

    A term whose leading factors are an earlier term, as x₀² is to x₀²x₂, costs one product.
    """
    values = np.empty((len(terms), z.shape[1]))
    computed: dict[Term, Array] = {}
    for term, row in zip(terms, values, strict=True):
        if len(term) == 0:
            row[:] = 1.0
        elif len(term) == 1:
            row[:] = z[term[0]]
        else:
            leading = term[:-1]
            product = computed[leading] if leading in computed else z[list(leading)].prod(axis=0)
            np.multiply(product, z[term[-1]], out=row)
        computed[term] = row
    return values
