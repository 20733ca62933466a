"""Does dropout follow the action? Values assume that no one leaves, so the user must know.

The test is Mantel and Haenszel's (1959), of leaving after a step, stratified by time on study.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.findings import LEVEL, Finding
from clustered_mdp.common.groups import first_times, last_times
from clustered_mdp.common.words import number

MIN_EXPECTED_EXITS = 5  # under each of two actions, for the normal approximation to hold


class RiskComparison(NamedTuple):
    p_value: float
    risk_ratio: float


def dropout_by_action(
    subjects: IntArray, times: IntArray, actions: IntArray, counts: BoolArray, labels: list[str]
) -> list[Finding]:
    """From all of the subjects' rows. Only those that `counts` marks were decisions at risk."""
    at_risk = counts & (times < times.max())
    leaves = (times == last_times(subjects, times))[at_risk]
    if not leaves.any() or len(labels) < 2:
        return []
    strata = np.unique((times - first_times(subjects, times))[at_risk], return_inverse=True)[1]
    comparisons = {
        label: _against_baseline(actions[at_risk], action, leaves, strata)
        for action, label in enumerate(labels)
        if action > 0
    }
    label = min(comparisons, key=lambda each: comparisons[each].p_value)
    p_value, ratio = comparisons[label]
    if p_value * len(comparisons) >= LEVEL:
        return []
    worse, better = (label, labels[0]) if ratio > 1 else (labels[0], label)
    ratio = max(ratio, 1 / ratio)
    message = (
        f"Dropout follows the action: subjects leave {number(ratio, 2)} times as often after "
        f"{worse!r} as after {better!r}. The value assumes that no one leaves."
    )
    remedy = "If losing a subject is a harm, count it in the reward."
    return [Finding("dropout-follows-action", "caution", message, remedy, ratio)]


def _against_baseline(
    actions: IntArray, action: int, leaves: BoolArray, strata: IntArray
) -> RiskComparison:
    n_treated = np.bincount(strata, actions == action)
    n_untreated = np.bincount(strata, actions == 0)
    treated_exits = np.bincount(strata, leaves & (actions == action))
    untreated_exits = np.bincount(strata, leaves & (actions == 0))
    n = np.maximum(n_treated + n_untreated, 1)
    exits = treated_exits + untreated_exits

    expected = exits * n_treated / n
    variance = np.sum(expected * (n_untreated / n) * (n - exits) / np.maximum(n - 1, 1))
    if variance < MIN_EXPECTED_EXITS / 2:
        return RiskComparison(1.0, 1.0)
    z = np.sum(treated_exits - expected) / np.sqrt(variance)
    # Strata in which everyone leaves mark the planned end, and say nothing of the ratio.
    informative = exits < n
    numerator = np.sum((treated_exits * n_untreated / n)[informative])
    denominator = np.sum((untreated_exits * n_treated / n)[informative])
    ratio = max(numerator, 0.5) / max(denominator, 0.5)  # half an exit stands in for none
    return RiskComparison(float(2 * special.ndtr(-abs(z))), float(ratio))
