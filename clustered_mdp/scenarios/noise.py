"""The random parts of a scenario: the initial law, and noise that a cluster partly shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats
from clustered_mdp.common.exceptions import InputError

Variance: TypeAlias = ArrayLike | Callable[[Array, Array], Array]


def _variance(name: str, value: Any) -> Array:
    variance = as_floats(name, value)
    if variance.min() < 0:
        raise InputError(f"{name} cannot be negative, but is {variance.min():g}.")
    return variance


@dataclass(frozen=True, eq=False)
class Normal:
    """Independent normal initial states. Give one number per state variable."""

    mean: ArrayLike = 0.0
    variance: ArrayLike = 1.0

    def __call__(self, rng: np.random.Generator, count: int) -> Array:
        mean, sd = np.broadcast_arrays(
            np.atleast_1d(self.mean), np.sqrt(_variance("The initial variance", self.variance))
        )
        return mean + sd * rng.standard_normal((count, len(mean)))


@dataclass(frozen=True, eq=False)
class Noise:
    """Additive noise of mean zero: one part drawn per block, and one per subject.

    Args:
        shared, own: each part's variance. A number, one number per state variable, or a
            function of (N, d) states and (N,) actions that returns (N,) or (N, d).
        df: degrees of freedom, above 2, for multivariate Student t noise of the same variance.
        max_share: where ψ stops raising the shared fraction. Without it, passing 1 is an error.
    """

    shared: Variance = 0.0
    own: Variance = 0.0
    df: float | None = None
    max_share: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("shared", self.shared), ("own", self.own)):
            if not callable(value):
                _variance(f"The {name} variance", value)
        if self.df is not None and not self.df > 2:
            raise InputError(f"df must be above 2 for the variance to exist, not {self.df}.")


def variances(noise: Noise, states: Array, actions: Array) -> tuple[Array, Array]:
    """The shared and own variance, each of which broadcasts against (N, width)."""
    shared, own = (
        _variance("A noise variance", part(states, actions)).reshape(len(states), -1)
        if callable(part)
        else np.asarray(part, dtype=float)
        for part in (noise.shared, noise.own)
    )
    return shared, own


def with_psi(noise: Noise, psi: float) -> Noise:
    """Multiply the shared fraction by ψ and keep the total, and so each subject's own law."""
    if not isinstance(psi, Real) or not 0 <= psi < np.inf:
        raise InputError(f"psi must be a number of at least 0, not {psi!r}.")
    if callable(noise.shared) or callable(noise.own):
        return replace(noise, shared=_Reshared(noise, psi, 0), own=_Reshared(noise, psi, 1))
    shared, own = _reshare(np.asarray(noise.shared), np.asarray(noise.own), psi, noise.max_share)
    return replace(noise, shared=shared, own=own)


def _reshare(shared: Array, own: Array, psi: float, cap: float | None) -> tuple[Array, Array]:
    total = shared + own
    if cap is None and np.any(psi * shared > total * (1 + 1e-12)):
        largest = 1 / np.max(shared / np.maximum(total, 1e-300))
        raise InputError(
            f"psi={psi:g} takes a shared fraction of the variance past 1. Use psi of at most "
            f"{np.floor(largest * 100) / 100:g}, or give the variances themselves."
        )
    raised = np.minimum(psi * shared, total * (1 if cap is None else cap))
    return raised, total - raised


@dataclass(frozen=True, eq=False)
class _Reshared:
    """A variance function under ψ. It is a class so that environments can be pickled."""

    noise: Noise
    psi: float
    part: int

    def __call__(self, states: Array, actions: Array) -> Array:
        parts = variances(self.noise, states, actions)
        return _reshare(*parts, self.psi, self.noise.max_share)[self.part]
