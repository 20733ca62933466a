"""From an estimator's coefficients to the named rows of a table."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from agents.estimating import jackknife
from agents.estimating.regression import Regression
from agents.inference.effects.comparison import Comparison
from agents.inference.effects.indirect import actions_cluster
from agents.inference.effects.options import Options
from clustered_mdp.common.arrays import BoolArray, IntArray

Estimator: TypeAlias = Callable[[Comparison, Options], Regression]
"""For each action but the first its intercept and slopes, and then the mates' effects, if any."""
Intervals: TypeAlias = dict[str, dict[str, float]]

# Comparing mates with each other mixes a spill-over into the direct effect. Adjusting for it gives
# up the precision of that comparison, so it is done where a test at this level finds one.
LEVEL_OF_SPILLOVER = 0.05


@dataclass
class Estimates:
    """Rows by name, gathered over comparisons.

    Attributes:
        adjusted: whether any direct effect was adjusted for a clear spill-over.
        if_adjusted: the first direct effect, as it would be if it were.
        rows: how many decisions the effects now rest on.
        confounded: whether a confounder that mates share would look like a spill-over.
    """

    direct: Intervals = field(default_factory=dict)
    indirect: Intervals = field(default_factory=dict)
    adjusted: bool = False
    if_adjusted: Intervals = field(default_factory=dict)
    rows: int = 0
    confounded: bool = False

    def add(
        self,
        comparison: Comparison,
        estimator: Estimator,
        options: Options,
        when: str = "",
        where: str = "",
    ) -> None:
        """`when` follows the actions in each name. So does `where`, if the name is taken."""
        labels = comparison.labels
        names = [f"{label} vs {labels[0]}{when}" for label in labels[1:]]
        suffix = where if self.direct.keys() & names else ""
        overall = replace(options, moderators=())
        found = _estimate(comparison, estimator, overall)
        if comparison.mates and not self._add_indirect(comparison, found, names, suffix, options):
            comparison = replace(comparison, mates=None)
            found = _estimate(comparison, estimator, overall)
        self.direct |= intervals([name + suffix for name in names], found, options)
        if options.moderators:
            state_names = comparison.data.state_names
            slopes = ["intercept", *(state_names[j] for j in options.moderators)]
            terms = [f"{name}: {slope}{suffix}" for name in names for slope in slopes]
            self.direct |= intervals(terms, _estimate(comparison, estimator, options), options)

    def _add_indirect(
        self,
        comparison: Comparison,
        found: Regression,
        names: list[str],
        suffix: str,
        options: Options,
    ) -> bool:
        """Whether the spill-over is clear."""
        of_mates = found.last(len(names))
        if np.isnan(of_mates.coefficients).any():  # the mates' actions follow from one's own
            return False
        self.indirect |= intervals(
            [f"{name}, indirect{suffix}" for name in names], of_mates, options
        )
        if comparison.data.probabilities is None and not self.confounded:
            self.confounded = actions_cluster(comparison.data)
        if len(found.sizes) < jackknife.FEWEST_UNITS:
            return False
        critical = special.stdtrit(len(found.sizes) - 1, 1 - LEVEL_OF_SPILLOVER / 2 / len(names))
        is_clear = bool((np.abs(of_mates.coefficients) > critical * of_mates.standard_errors).any())
        self.adjusted |= is_clear
        if not (self.direct or is_clear):
            self.if_adjusted = intervals(names[:1], found, options)
        return is_clear


def _estimate(comparison: Comparison, estimator: Estimator, options: Options) -> Regression:
    """With NaN for the ratio of an action with no events, and the error of one in one unit."""
    found = estimator(comparison, options)
    data = comparison.data
    units = data.cluster_index if options.over == "clusters" else data.blocks.index
    by_action = [units[data.actions == action] for action in range(len(comparison.labels))]
    in_one_unit = np.array([np.ptp(each) == 0 for each in by_action])
    has_no_events = np.bincount(data.actions, data.rewards) == 0

    def coefficients_of(actions: BoolArray) -> IntArray:
        return np.flatnonzero(np.repeat(actions[1:] | actions[0], 1 + len(options.moderators)))

    found.shifts[:, coefficients_of(in_one_unit)] = np.nan
    if options.scale == "log-ratio":
        found.coefficients[coefficients_of(has_no_events)] = np.nan
        found.shifts[:, coefficients_of(has_no_events)] = np.nan
    return found


def intervals(names: list[str], found: Regression, options: Options) -> Intervals:
    """For the first coefficients, as many as there are names."""
    t = jackknife.critical_value(found.sizes, options.over, options.level)
    rows = zip(names, found.coefficients, found.standard_errors, strict=False)
    return {name: jackknife.interval(estimate, se, t) for name, estimate, se in rows}


def as_frame(rows: Intervals) -> pd.DataFrame:
    return pd.DataFrame(rows).T.rename_axis("term")
