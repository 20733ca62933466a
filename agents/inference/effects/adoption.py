"""Effects under staggered adoption, as in a stepped wedge: an action, once begun, is kept.

Estimand: the mean effect on the rows after adoption, in all and by the time since adoption. It
    covers those who were seen before they adopted, in periods when others had yet to.
Equation: levels for subjects (or clusters) and periods, and the controls, are fitted to the rows
    before adoption. The effect is the mean of what later rows show beyond that prediction. No
    adopter serves as a control, so an effect that grows with time cannot bias it.
Assumptions: without the action, early and late adopters would have moved in parallel, and nobody
    responds before adopting. The states do not respond to the action.
Source: the imputation estimator of Borusyak, Jaravel and Spiess (2024), solved as one equation as
    in Gardner (2022).
"""

from dataclasses import replace
from functools import partial

import numpy as np

from agents.estimating.regression import Regression
from agents.inference.effects.comparison import Comparison, NothingToCompare, available
from agents.inference.effects.estimates import Estimates
from agents.inference.effects.fixed_effects import FixedEffects, holders_of, without_history
from agents.inference.effects.options import EffectOptions
from agents.nuisance.periods import pooled
from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.groups import first_times, number_groups
from clustered_mdp.common.words import counted
from clustered_mdp.data.dataset import ClusteredDataset

MAX_SPANS = 8  # of the time since adoption. Each is a row of the table, and a regression.


def adoption_effects(
    data: ClusteredDataset, origin: int, options: EffectOptions
) -> tuple[Estimates, Estimates]:
    """In all, and by the time since leaving the action `origin`."""
    label = data.action_labels[origin]
    everyone = Comparison.of(without_history(data, options), available(data), options.strata)
    everyone = everyone.with_mates(options).with_periods()
    waiting = everyone.data.actions == everyone.labels.index(label)
    holders = holders_of(everyone.data)
    times = everyone.data.times
    since = times - first_times(holders, np.where(waiting, times.max(), times))

    comparable = _comparable(everyone, holders, waiting)
    estimator = partial(_imputed, origin=label)
    overall = Estimates(rows=int(comparable.sum()))
    overall.add(everyone.subset(comparable), estimator, options)

    if not overall.adjusted:
        everyone = replace(everyone, mates=None)
    by_time = Estimates()
    after = np.flatnonzero(comparable & ~waiting)
    spans = pooled(since[after], MAX_SPANS)
    for span in range(spans.max() + 1):
        own = after[spans == span]
        rows = comparable & waiting
        rows[own] = True
        when = _since_adoption(since[own].min(), since[own].max())
        by_time.add(everyone.subset(rows), estimator, replace(options, moderators=()), when)
    return overall, by_time


def _imputed(comparison: Comparison, options: EffectOptions, origin: str) -> Regression:
    action = comparison.labels.index(origin)
    return FixedEffects.of(comparison, options, comparison.data.actions == action, action).fit()


def _comparable(comparison: Comparison, holders: IntArray, waiting: BoolArray) -> BoolArray:
    """(N,) the rows whose holder and whose period were both seen without the action."""
    was_seen_waiting = np.bincount(holders, waiting) > 0
    periods = comparison.periods
    cells = number_groups(periods, comparison.data.cluster_index)
    _, examples = np.unique(cells[waiting], return_index=True)
    n_waiting = np.bincount(periods[waiting][examples], minlength=periods.max() + 1)
    # The jackknife cannot see the noise of a lone control, so it serves only if there is no other.
    for fewest in (2, 1):
        rows = was_seen_waiting[holders] & (waiting | (n_waiting[periods] >= fewest))
        if (rows & ~waiting).any():
            return rows
    raise NothingToCompare(
        "Everyone who changed action did so when nobody was left to compare with, so the action "
        "cannot be told from the calendar. It takes some who begin later, or never."
    )


def _since_adoption(first: int, last: int) -> str:
    if last == 0:
        return ", at adoption"
    start = f"{first} to " if first < last else ""
    return f", {start}{counted(last, 'step')} after adoption"
