"""The variance model: log σ(S, A), linear in those terms that the TD errors call for.

Noise in σ is costly here. Dividing two subjects' errors by different σ stops their shared noise
from cancelling. So a term enters only past a strict test, and σ is fitted by the Gaussian
likelihood under C, which knows that cost.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import optimize, special

from agents.estimating.correlation import WorkingCorrelation
from agents.estimating.linalg import TINY
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.blocks import Blocks

LEVEL = 0.002  # the probability that constant variance is taken for something else
WORTHWHILE = 0.002  # the least score statistic per row. Below it, precision gains under 1%.
MAX_TERMS = 12
MIN_BLOCKS = 20  # with fewer, the test takes rows as independent
# Limits that keep a few rows from taking all the weight.
FARTHEST = 2.5  # standard deviations of a state variable
LARGEST_COEFFICIENT = 5
LARGEST_LOG_SIGMA = 3
TOLERANCE = 1e-7
NO_NOISE = 1e-16  # in the mean squared error
NO_SPREAD = 1e-12
TIE = 1e-9  # the first of two equal terms wins, whatever the rounding


def standard_deviations(
    errors: FloatArray,
    states: FloatArray,
    arms: IntArray,
    correlation: WorkingCorrelation,
    blocks: Blocks,
) -> FloatArray | None:
    """(N,) σ up to a factor, or None where the variance looks constant."""

    def loss_and_gradient(theta: FloatArray, terms: FloatArray) -> tuple[float, FloatArray]:
        scores, scale = _scores(errors * np.exp(-theta @ terms), correlation, blocks)
        return np.log(scale) / 2, -terms @ scores / len(errors)

    if errors @ errors < NO_NOISE * len(errors):
        return None
    terms = np.empty((0, len(errors)))
    theta = np.empty(0)
    sigma: FloatArray | None = None
    while len(terms) < MAX_TERMS:
        scores, _ = _scores(errors if sigma is None else errors / sigma, correlation, blocks)
        term = _strongest(states, arms, scores, blocks)
        if term is None:
            break
        terms = np.vstack([terms, term])
        bounds = [(-LARGEST_COEFFICIENT, LARGEST_COEFFICIENT)] * len(terms)
        theta = optimize.minimize(
            loss_and_gradient, np.append(theta, 0), (terms,), jac=True, bounds=bounds, tol=TOLERANCE
        ).x
        sigma = np.exp(np.clip(theta @ terms, -LARGEST_LOG_SIGMA, LARGEST_LOG_SIGMA))
        correlation = correlation.estimate(errors / sigma, blocks, 0)
    return sigma


def _scores(
    errors: FloatArray, correlation: WorkingCorrelation, blocks: Blocks
) -> tuple[FloatArray, float]:
    """Each row's score for its log σ, and eᵀC⁻¹e / N."""
    products = errors * correlation.solve(errors[None], blocks)[0]
    scale = max(float(products.mean()), TINY)
    return products / scale - 1, scale


def _candidates(states: FloatArray, arms: IntArray) -> Iterator[FloatArray]:
    """Each arm; each variable, its square and its magnitude; and each variable on each arm."""
    center, scale, varying = standardisation(states)
    indicators = arms == np.arange(arms.max() + 1)[:, None]
    term = np.empty(len(arms))  # one array serves all, since fresh memory is slow to touch
    for indicator in indicators:
        yield np.multiply(1.0, indicator, out=term)
    for j in varying:
        z = states[:, j] - center[j]
        z /= scale[j]
        z.clip(-FARTHEST, FARTHEST, out=z)
        for shape in (np.positive, np.square, np.abs):
            yield shape(z, out=term)
        for indicator in indicators:
            yield np.multiply(z, indicator, out=term)


def _strongest(
    states: FloatArray, arms: IntArray, scores: FloatArray, blocks: Blocks
) -> FloatArray | None:
    """The term with the largest score statistic, if it passes. The test allows heavy tails."""
    by_block = len(blocks.sizes) >= MIN_BLOCKS
    n_independent = len(blocks.sizes) if by_block else len(scores)
    best = 0
    largest = 0.0
    for position, term in enumerate(_candidates(states, arms)):
        term -= term.mean()
        products = np.multiply(term, scores, out=term)
        parts = blocks.sums(products) if by_block else products
        total = parts.sum()
        variance = parts @ parts - total**2 / n_independent
        if variance > NO_SPREAD and total**2 / variance > largest * (1 + TIE):
            best = position
            largest = total**2 / variance
    n_tried = position + 1
    critical = special.stdtrit(max(n_independent - 1, 1), 1 - LEVEL / 2 / n_tried)
    if largest <= max(critical**2, WORTHWHILE * len(scores)):
        return None
    term = next(islice(_candidates(states, arms), best, None))
    return term - term.mean()
