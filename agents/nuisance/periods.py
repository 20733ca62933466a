"""Calendar periods, and the test that something differs between them."""

import numpy as np
from scipy import special

from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.groups import less_means, number_groups
from clustered_mdp.data.series import SMALLEST_CORRELATION, TINY

# Each period gets a level of its own, so it needs some rows, and many periods would be slow.
MIN_ROWS = 10
MAX_PERIODS = 400
MAX_LEVELS = 60  # of periods, where each is a regressor of its own
MIN_DEGREES_OF_FREEDOM = 4  # with fewer, an F test has next to no power
# Periods that explain less than this share of the variance do no harm.
SMALLEST_SHARE = SMALLEST_CORRELATION / 4


def periods_of(times: IntArray) -> IntArray:
    """(N,) each time's period. Times with few rows are joined to their neighbours."""
    index = number_groups(times)
    sizes = np.bincount(index)
    fewest = max(MIN_ROWS, len(times) // MAX_PERIODS)
    rows_before = np.cumsum(sizes) - sizes
    rows_before = np.minimum(rows_before, max(len(times) - fewest, 0))  # the last period is full
    return number_groups(rows_before // fewest)[index]


def pooled(index: IntArray, most: int) -> IntArray:
    """Ordered groups, with neighbours joined if there are more than `most`."""
    return number_groups(index * most // max(index.max() + 1, most))


def differs_by_period(x: FloatArray, periods: IntArray, degrees_used: int, level: float) -> bool:
    """Whether any column of the (n, k) x does, by analysis of variance or by a test of trend."""
    between_degrees = periods.max()
    within_degrees = len(periods) - between_degrees - 1 - degrees_used
    if between_degrees < 1 or within_degrees < MIN_DEGREES_OF_FREEDOM or not x.size:
        return False
    x = x - x.mean(axis=0)
    within = (less_means(periods, x) ** 2).sum(axis=0)
    between = (x**2).sum(axis=0) - within
    centred_periods = periods - periods.mean()
    trend = (centred_periods @ x) ** 2 / (centred_periods @ centred_periods)

    noise = within / within_degrees + TINY
    p_values = np.array(
        [
            special.fdtrc(between_degrees, within_degrees, between / between_degrees / noise),
            special.fdtrc(1, within_degrees, trend / noise),
        ]
    )
    is_significant = p_values < level / p_values.size
    return bool((is_significant & (between > SMALLEST_SHARE * within)).any())
