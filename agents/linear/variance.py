"""The variance model: log σ(S, A), linear in those terms that the TD errors call for.

Noise in σ is costly here. Dividing two subjects' errors by different σ stops their shared noise
from cancelling. So a term enters only past a strict test, and σ is fitted by the Gaussian
likelihood under C, which knows that cost.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, special

from agents.linear.correlation import WorkingCorrelation
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.blocks import Blocks

LEVEL = 0.002  # the chance that constant variance is taken for something else
WORTHWHILE = 0.002  # the least score statistic per row. Below it, precision gains under 1%.
MOST_TERMS = 12


def _candidates(states: Array, arms: Array) -> Iterator[Array]:
    """Each arm; each variable, its square and its magnitude; and each variable on each arm."""
    center, scale, varying = standardisation(states)
    indicators = arms == np.arange(arms.max() + 1)[:, None]
    term = np.empty(len(arms))  # one array serves all, since fresh memory is slow to touch
    yield from (np.multiply(1.0, indicator, out=term) for indicator in indicators)
    for j in varying:
        z = np.clip((states[:, j] - center[j]) / scale[j], -2.5, 2.5)
        yield from (shape(z, out=term) for shape in (np.positive, np.square, np.abs))
        yield from (np.multiply(z, indicator, out=term) for indicator in indicators)


def _strongest(states: Array, arms: Array, excess: Array, blocks: Blocks) -> Array | None:
    """The term with the largest score statistic, if it passes. The test allows heavy tails."""
    best, largest, tried = None, 0.0, 0
    by_block, products = len(blocks.sizes) >= 20, np.empty(len(excess))
    for term in _candidates(states, arms):
        term -= term.mean()
        np.multiply(term, excess, out=products)
        scores = blocks.sums(products) if by_block else products
        total = scores.sum()
        spread = scores @ scores - total**2 / len(scores)
        tried += 1
        if spread > 1e-12 and total**2 / spread > largest * (1 + 1e-9):
            best, largest = term.copy(), total**2 / spread
    critical = special.stdtrit(max(len(scores) - 1, 1), 1 - LEVEL / 2 / tried)
    return best if largest > max(critical**2, WORTHWHILE * len(excess)) else None


def _excess(errors: Array, correlation: WorkingCorrelation, blocks: Blocks) -> tuple[Array, float]:
    """Each row's score for its log σ, and eᵀC⁻¹e / N."""
    products = errors * correlation.solve(errors[None], blocks)[0]
    scale = max(float(products.mean()), 1e-300)
    return products / scale - 1, scale


def standard_deviations(
    errors: Array, states: Array, arms: Array, correlation: WorkingCorrelation, blocks: Blocks
) -> Array | None:
    """(N,) σ up to a factor, or None where the variance looks constant."""

    def loss(theta: Array, terms: Array) -> tuple[float, Array]:
        excess, scale = _excess(errors * np.exp(-theta @ terms), correlation, blocks)
        return np.log(scale) / 2, -terms @ excess / len(errors)

    if errors @ errors < 1e-16 * len(errors):
        return None
    terms, theta, sigma = np.empty((0, len(errors))), np.empty(0), np.ones(len(errors))
    while len(terms) < MOST_TERMS:
        term = _strongest(states, arms, _excess(errors / sigma, correlation, blocks)[0], blocks)
        if term is None:
            break
        terms, theta = np.vstack([terms, term]), np.append(theta, 0)
        limits = [(-5, 5)] * len(theta)
        theta = optimize.minimize(loss, theta, (terms,), jac=True, bounds=limits, tol=1e-7).x
        sigma = np.exp(np.clip(theta @ terms, -3, 3))
        correlation = correlation.estimate(errors / sigma, blocks, 0)
    return sigma if len(terms) else None
