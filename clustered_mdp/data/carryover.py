"""Do errors carry over from one time to the next? Score tests that allow for shared noise."""

import numpy as np
from scipy import special

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import group_sums
from clustered_mdp.data.series import Series

SMALLEST = 0.02  # correlations below it do no harm


def score(products: Array, blocks: Array) -> Array:
    """(k,) sums over their standard errors, for terms that are uncorrelated between blocks."""
    sums = group_sums(blocks, products)
    return sums.sum(axis=0) / np.sqrt((sums**2).sum(axis=0) + 1e-12)


def passes(scores: Array, level: float) -> Array:
    return scores > special.ndtri(1 - level / max(scores.size, 1))


def carries_over(errors: Array, series: Series, blocks: Array, level: float) -> bool:
    """Whether any of the (n, k) errors go with their own past: all of it, or the recent part."""
    scores, sizes = [], []
    for weights in (np.ones(len(series.lags)), 0.5**series.lags):
        products = errors * (series.past(weights) @ errors)
        scores.append(score(products, blocks))
        sizes.append(products.sum(axis=0) / (weights.sum() * np.mean(errors**2, axis=0) + 1e-12))
    return bool((passes(np.array(scores), level) & (np.array(sizes) > SMALLEST)).any())
