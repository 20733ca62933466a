"""The random parts of a scenario: the law of the first state, and noise that a cluster shares.

A block is one cluster at one time. The noise of subject i in block b is

    √shared · u_b + √own · e_i,

where the random effect u_b and the subject's own e_i are independent standard normal numbers.
The intraclass correlation is therefore shared / (shared + own).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.checks import as_floats
from clustered_mdp.common.exceptions import InputError

Variance: TypeAlias = ArrayLike | Callable[[FloatArray, IntArray], ArrayLike]

# A shared fraction may pass 1 by this much, so that rounding does not refuse the largest ψ.
ROUNDING_ALLOWANCE = 1e-12
# Stands in for a variance of zero in a denominator.
TINY_VARIANCE = 1e-300


@dataclass(frozen=True, eq=False)
class Normal:
    """Independent normal initial states. Give one number per state variable."""

    mean: ArrayLike = 0.0
    variance: ArrayLike = 1.0

    def __call__(self, rng: np.random.Generator, count: int) -> FloatArray:
        """Draw (count, d) states."""
        variance = _as_variance("The initial variance", self.variance)
        mean, sd = np.broadcast_arrays(np.atleast_1d(self.mean), np.sqrt(variance))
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
        if not callable(self.shared):
            _as_variance("The shared variance", self.shared)
        if not callable(self.own):
            _as_variance("The own variance", self.own)
        if self.df is not None and not self.df > 2:
            raise InputError(f"df must be above 2 for the variance to exist, not {self.df}.")


def has_variance_function(noise: Noise) -> bool:
    """Whether either variance depends on the state and the action."""
    return callable(noise.shared) or callable(noise.own)


def variances(noise: Noise, states: FloatArray, actions: IntArray) -> tuple[FloatArray, FloatArray]:
    """The shared and the own variance. Each broadcasts against (N, width) noise."""
    return _evaluate(noise.shared, states, actions), _evaluate(noise.own, states, actions)


def draw_noise(
    noise: Noise,
    shared_effects: FloatArray,
    sizes: IntArray,
    states: FloatArray,
    actions: IntArray,
    rng: np.random.Generator,
) -> FloatArray:
    """Draw (N, width) noise, where the width is d for states and 1 for rewards.

    Args:
        shared_effects: (clusters, width) the standard normal random effects of this time.
        sizes: (clusters,) the number of subjects in each cluster.
    """
    shared_variance, own_variance = variances(noise, states, actions)
    # The arithmetic is in place, because this is most of the cost of a step.
    total = shared_effects.repeat(sizes, axis=0)
    total *= np.sqrt(shared_variance)
    # A function's draws are made even where it gives 0, so that they do not depend on the actions.
    if callable(noise.own) or own_variance.any():
        own_part = rng.standard_normal(total.shape)
        own_part *= np.sqrt(own_variance)
        total += own_part
    if noise.df is not None:
        # Student's t is a scale mixture of normals. One scale per block keeps the correlation,
        # and df − 2 in place of df keeps the variance.
        mixing = (noise.df - 2) / rng.chisquare(noise.df, shared_effects.shape)
        total *= np.sqrt(mixing).repeat(sizes, axis=0)
    return total


def with_psi(noise: Noise, psi: float) -> Noise:
    """The noise with its shared fraction multiplied by ψ.

    The total variance stays as it was, and so does the law of any one subject.
    """
    if not isinstance(psi, Real) or not 0 <= psi < np.inf:
        raise InputError(f"psi must be a number of at least 0, not {psi!r}.")
    if has_variance_function(noise):
        return replace(
            noise,
            shared=_Reshared(noise, psi, part=_SHARED_PART),
            own=_Reshared(noise, psi, part=_OWN_PART),
        )
    shared, own = _reshare(np.asarray(noise.shared), np.asarray(noise.own), psi, noise.max_share)
    return replace(noise, shared=shared, own=own)


_SHARED_PART = 0
_OWN_PART = 1


@dataclass(frozen=True, eq=False)
class _Reshared:
    """One of a noise's two variance functions under ψ. Unlike a closure, it can be pickled."""

    noise: Noise
    psi: float
    part: int  # _SHARED_PART or _OWN_PART

    def __call__(self, states: FloatArray, actions: IntArray) -> FloatArray:
        shared, own = variances(self.noise, states, actions)
        shared, own = _reshare(shared, own, self.psi, self.noise.max_share)
        return shared if self.part == _SHARED_PART else own


def _reshare(
    shared: FloatArray, own: FloatArray, psi: float, max_share: float | None
) -> tuple[FloatArray, FloatArray]:
    """The shared variance times ψ, up to `max_share` of the total, and the own variance left."""
    total = shared + own
    if max_share is None:
        if np.any(psi * shared > total * (1 + ROUNDING_ALLOWANCE)):
            largest_psi = 1 / np.max(shared / np.maximum(total, TINY_VARIANCE))
            rounded_down = np.floor(largest_psi * 100) / 100
            raise InputError(
                f"psi={psi:g} takes a shared fraction of the variance past 1. Use psi of at most "
                f"{rounded_down:g}, or give the variances themselves."
            )
        max_share = 1
    new_shared = np.minimum(psi * shared, total * max_share)
    return new_shared, total - new_shared


def _evaluate(variance: Variance, states: FloatArray, actions: IntArray) -> FloatArray:
    if callable(variance):
        values = _as_variance("A noise variance", variance(states, actions))
        return values.reshape(len(states), -1)
    return np.asarray(variance, dtype=float)


def _as_variance(name: str, values: ArrayLike) -> FloatArray:
    variance = as_floats(name, values)
    if variance.min() < 0:
        raise InputError(f"{name} cannot be negative, but is {variance.min():g}.")
    return variance
