"""A budget: the largest share of decisions that may leave the baseline.

Estimand: the best policy for one decision among those that keep to the budget.
Equation: take the best action where its gain over the baseline is above a threshold. The
    threshold is the gains' 1 − budget quantile, or 0 if that is higher.
Assumptions: future decisions meet states like those in which the threshold was set.
Source: Luedtke and van der Laan (2016), on optimal treatment in resource-limited settings.
"""

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import fraction
from clustered_mdp.common.findings import Finding

ROUNDING = 1e-9  # so that 0.29 of 100 decisions is 29, though the product falls just short
MIN_SPENT_SHARE = 0.9  # of a budget. Ties in a finely measured state leave less than the rest.


def checked_budget(budget: object) -> float | None:
    return None if budget is None else fraction("budget", budget, allow_one=True)


def most_departures(budget: float, n_decisions: int) -> int:
    return int(budget * n_decisions + ROUNDING)


def is_decision(q: FloatArray) -> BoolArray:
    return np.isfinite(q).sum(axis=1) > 1


def baselines(q: FloatArray) -> IntArray:
    """(n,) the first action that each state allows, given Q-values with −∞ for the others."""
    return np.isfinite(q).argmax(axis=1)


def gains_over_baseline(q: FloatArray) -> FloatArray:
    """(n,) what the best action gains."""
    return q.max(axis=1) - q[np.arange(len(q)), baselines(q)]


def gain_threshold(q: FloatArray, budget: float) -> float:
    """The gain that at most this share of the decisions exceed, given their (n, K) Q-values.

    A state that allows one action is no decision. Decisions with equal gains get the same action,
    so ties may leave some of the budget unspent.
    """
    q = q[is_decision(q)]
    n_departures = most_departures(budget, len(q))
    if n_departures >= len(q):
        return 0.0
    if budget == 0:  # a new state may gain more than any of these
        return float(np.finfo(float).max)
    largest_first = np.sort(gains_over_baseline(q))[::-1]
    return float(largest_first[n_departures])


def unspent(q: FloatArray, actions: IntArray, budget: float, stages: IntArray) -> list[Finding]:
    """A caution if these (n,) actions leave a part of the budget that others would gain from.

    A budget may hold for each of the (n,) `stages`, so none is taken to pass its rest to another.
    """
    decisions = is_decision(q)
    if not decisions.any():
        return []
    q = q[decisions]
    spent = float(np.mean(actions[decisions] != baselines(q)))
    gains = gains_over_baseline(q) > 0
    would_gain = float(np.mean(gains))
    allowances = [most_departures(budget, count) for count in np.bincount(stages[decisions])]
    spendable = np.minimum(allowances, np.bincount(stages[decisions], gains)).sum() / len(q)
    if spent >= MIN_SPENT_SHARE * spendable:
        return []
    message = (
        f"The policy leaves the baseline in {spent:.0%} of decisions, under a budget of "
        f"{budget:.0%}, though {would_gain:.0%} would gain. It cannot tell the next in line apart, "
        "and together they are too many for the budget."
    )
    remedy = (
        "Draw lots among them for the rest, raise the budget, or add a state variable that varies "
        "among them."
    )
    return [Finding("unspent-budget", "caution", message, remedy, spent)]


def within_budget(q: FloatArray, threshold: float) -> IntArray:
    """(n,) the best action where it gains more than the threshold, and elsewhere the baseline."""
    return np.where(gains_over_baseline(q) > threshold, q.argmax(axis=1), baselines(q))
