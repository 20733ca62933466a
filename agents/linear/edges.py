"""Where a box's edges lie best: change points in the TD errors.

An edge is found at a faster rate than any coefficient, so those are held fixed while it moves. It
goes to its posterior median, which is steadier than the point of highest likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from agents.estimating.grown import Box, Condition, at_stage
from agents.linear.boxes import Bins
from clustered_mdp.common.arrays import FloatArray

REACH = 2  # bins that a threshold on one variable may move at a time
# A score's weights and threshold depend on each other, so they are moved in turn, several times.
SWEEPS = 3
MAX_TURN = 0.3  # at a time, for a weight, with both the score and its variable standardised


class Evidence(NamedTuple):
    """If a row's fitted value rises by h, the log likelihood gains h·slope − h²·bend."""

    slope: FloatArray  # V⁻¹δ over the errors' variance
    bend: FloatArray  # half the diagonal of V⁻¹, over that variance


def with_edges_moved(
    box: Box, heights: FloatArray, states: FloatArray, evidence: Evidence, bins: Bins
) -> Box:
    """`heights` holds the box's (N,) coefficient in each row's arm."""
    in_scope = at_stage(states, box.stage)
    fitted = box.holds(states)
    for i, condition in enumerate(box.conditions):
        near = in_scope
        if not condition.others:
            nearest = np.searchsorted(bins.cuts[condition.variable], condition.threshold)
            index = bins.index[condition.variable]
            near = in_scope & (index >= nearest - REACH) & (index <= nearest + REACH)
        rows = np.flatnonzero(near)
        if_above, if_below = (
            _with(box, i, condition._replace(threshold=threshold)).holds(states[rows])
            for threshold in (-np.inf, np.inf)
        )
        rises = (np.array([if_above, if_below], float) - fitted[rows]) * heights[rows]
        gains = rises * evidence.slope[rows] - rises**2 * evidence.bend[rows]
        matters = if_above != if_below
        gains_if_below = (gains[1] - gains[0])[matters]
        box = _with(box, i, _moved(condition, states[rows[matters]], gains_if_below))
    return box


def _with(box: Box, position: int, condition: Condition) -> Box:
    conditions = list(box.conditions)
    conditions[position] = condition
    return replace(box, conditions=tuple(conditions))


def _moved(condition: Condition, states: FloatArray, gains_if_below: FloatArray) -> Condition:
    if not len(states):
        return condition
    for _ in range(SWEEPS if condition.others else 1):
        for position in range(len(condition.others)):
            condition = _turned(condition, position, states, gains_if_below)
        threshold = _posterior_median(condition.values(states), gains_if_below)
        if threshold is not None:
            condition = condition._replace(threshold=threshold)
    return condition


def _turned(
    condition: Condition, position: int, states: FloatArray, gains_if_below: FloatArray
) -> Condition:
    """With one weight of the score changed, about the mean of its variable."""
    variable, weight = condition.others[position]
    center = states[:, variable].mean()
    lever = states[:, variable] - center
    distance = condition.threshold - condition.values(states)
    can_cross = np.abs(distance) * lever.std() < MAX_TURN * distance.std() * np.abs(lever)
    # A row changes sides as the change of the weight passes its distance over its lever.
    lever = lever[can_cross]
    gains = -np.sign(lever) * gains_if_below[can_cross]
    change = _posterior_median(distance[can_cross] / lever, gains) or 0.0
    others = list(condition.others)
    others[position] = (variable, weight + change)
    threshold = float(condition.threshold + change * center)
    return condition._replace(threshold=threshold, others=tuple(others))


def _posterior_median(points: FloatArray, gains: FloatArray) -> float | None:
    """Among the gaps between the points, given what the log likelihood gains on passing each."""
    order = np.argsort(points)
    points = points[order]
    gaps = np.flatnonzero(points[1:] > points[:-1])
    if not len(gaps):
        return None
    log_likelihood = gains[order].cumsum()[gaps]
    cumulative = np.exp(log_likelihood - log_likelihood.max()).cumsum()
    gap = gaps[np.searchsorted(cumulative, cumulative[-1] / 2)]
    return float(points[gap] + points[gap + 1]) / 2
