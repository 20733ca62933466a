"""Features of the state. A basis maps (N, d) states to (p, N), with the constant first."""

import math
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
from numpy.polynomial.hermite_e import herme2poly

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import Term, all_terms, monomials, standardisation
from clustered_mdp.common.stored import stored_array

PIECE = 2**13
HIGHEST_ORDER = 16
FARTHEST = 4.0  # standard deviations, past which the graded basis stops bending


class Basis(Protocol):
    @property
    def orders(self) -> Array:
        """(p,) each feature's polynomial order, which sets how far the prior shrinks it."""

    def names(self, variables: list[str]) -> list[str]: ...

    def __call__(self, states: Array) -> Array: ...

    def to_json(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Monomials in z = (state − center) / scale.

    With `limits`, Hermite polynomials take the place of powers. Those of order 3 and up fade out
    in the tails, which puts their detail where the data are and keeps them from exploding. Terms
    above the first order see z clipped to the limits, so beyond them Q goes on as a straight line.
    """

    center: Array
    scale: Array
    terms: list[Term]
    limits: Array | None = None

    @cached_property
    def orders(self) -> Array:
        return np.array([len(term) for term in self.terms])

    def names(self, variables: list[str]) -> list[str]:
        power = "{0}^{1}" if self.limits is None else "h{1}({0})"
        return [
            " * ".join(
                power.format(variables[j], k) if k > 1 else variables[j]
                for j, k in Counter(term).items()
            )
            or "intercept"
            for term in self.terms
        ]

    def __call__(self, states: Array) -> Array:
        z = np.subtract(states.T, self.center[:, None], order="C")
        z /= self.scale[:, None]
        return monomials(z, self.terms) if self.limits is None else self._hermite(z, self.limits)

    @cached_property
    def _factors(self) -> list[list[tuple[int, int]]]:
        """Each term as its (power, variable) pairs."""
        return [[(k, j) for j, k in Counter(term).items()] for term in self.terms]

    @cached_property
    def _bent(self) -> tuple[list[int], int]:
        """The variables that have a power above 2, and the highest power."""
        high = [pair for pairs in self._factors for pair in pairs if pair[0] > 2]
        return sorted({j for _, j in high}), max(high, default=(2,))[0]

    def _hermite(self, z: Array, limits: Array) -> Array:
        u, (bent, highest) = np.clip(z, limits[0][:, None], limits[1][:, None]), self._bent
        he: list[Any] = [None, u, (u * u - 1) * math.sqrt(0.5)]
        if bent:
            he += [dict(zip(bent, each, strict=True)) for each in _faded(u[bent], highest)]
        rows = np.empty((len(self.terms), z.shape[1]))
        for term, pairs, row in zip(self.terms, self._factors, rows, strict=True):
            if len(pairs) > 1:
                first, second, *rest = (he[k][j] for k, j in pairs)
                np.multiply(first, second, out=row)
                for factor in rest:
                    row *= factor
            else:
                row[:] = he[len(term)][term[0]] if len(term) > 1 else z[term[0]] if term else 1.0
        return rows

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Polynomials":
        center = stored_array("center", content["center"], (None,))
        scale = stored_array("scale", content["scale"], center.shape, positive=True)
        limits = content["limits"] and stored_array("limits", content["limits"], (2, len(center)))
        terms = (
            stored_array("terms", t, (None,), int, below=len(center)) for t in content["terms"]
        )
        return Polynomials(center, scale, [tuple(term.tolist()) for term in terms], limits)


@cache
def _hermite_coefficients(highest: int) -> Array:
    """Of orders 3 and up, in powers. Each has unit variance under a normal state."""
    unit = np.diag([math.factorial(k) ** -0.5 for k in range(highest + 1)])
    return np.array(
        [np.append(herme2poly(unit[k]), [0] * (highest - k)) for k in range(3, highest + 1)]
    )


def _faded(u: Array, highest: int) -> Array:
    """(highest − 2, d, n): the Hermite polynomials from order 3, times 1.5 exp(−u²/5)."""
    powers = np.empty((highest + 1, *u.shape))
    np.exp(u * u * -0.2, out=powers[0])
    for k in range(highest):
        np.multiply(powers[k], u, out=powers[k + 1])
    return np.tensordot(1.5 * _hermite_coefficients(highest), powers, 1)


def in_pieces(states: Array) -> list[Array]:
    """The rows, in pieces whose features are small enough to hold."""
    return [states[start : start + PIECE] for start in range(0, max(len(states), 1), PIECE)]


def independent_rows(gram: Array) -> Array:
    """The features that are no combination of earlier ones, from their Gram matrix."""
    floor = 1e-10 * gram.diagonal()
    with suppress(np.linalg.LinAlgError):  # the usual case, and far faster
        if (np.linalg.cholesky(gram).diagonal() ** 2 > floor).all():
            return np.arange(len(gram))
    residual, kept = gram.copy(), []
    for j in range(len(gram)):
        if residual[j, j] > floor[j]:
            kept.append(j)
            rest = slice(j + 1, None)
            residual[rest, rest] -= residual[rest, j, None] * (residual[j, rest] / residual[j, j])
    return np.array(kept, int)


def _informative(states: Array) -> tuple[Array, Array, list[int]]:
    """The standardisation, and the variables that are neither constant nor collinear."""
    center, scale, varying = standardisation(states)
    if len(varying) > 1:
        kept = independent_rows(np.corrcoef(states[:, varying].T))
        varying = [varying[j] for j in kept]
    return center, scale, varying


def full_basis(states: Array, degree: int) -> Polynomials:
    """Every monomial up to `degree` in the variables that carry information."""
    center, scale, varying = _informative(states)
    return Polynomials(center, scale, all_terms(varying, degree))


def graded_basis(states: Array, budget: int, highest: int = HIGHEST_ORDER) -> Polynomials:
    """All linear terms, then each order's powers and its products, while they fit the budget."""
    center, scale, varying = _informative(states)
    low, high = states.min(axis=0), states.max(axis=0)
    bending = [j for j in varying if ((states[:, j] > low[j]) & (states[:, j] < high[j])).any()]
    terms = all_terms(varying, 1)
    for order in range(2, highest + 1):
        if len(terms) + len(bending) > budget:
            break
        terms += [(j,) * order for j in bending]
        if math.comb(len(varying) + order - 1, order) <= 10 * budget:
            products = [
                term
                for term in combinations_with_replacement(varying, order)
                if term[0] != term[-1] and all(j in bending or term.count(j) == 1 for j in term)
            ]
            terms += products if len(terms) + len(products) <= budget else []
    limits = np.clip((np.array([low, high]) - center) / scale, -FARTHEST, FARTHEST)
    return Polynomials(center, scale, terms, limits)
