"""Checks that a fit is stable, that its values can be reached, and that its policy does no harm."""

from dataclasses import replace
from typing import Any

import numpy as np

from agents.inference.valuation import Valuation
from agents.learner import Declaration, Learner, refitted
from agents.nuisance import rollout
from clustered_mdp.adapters import owner_of
from clustered_mdp.common.checks import option
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.return_bounds import (
    DIVERGED,
    MEANINGLESS,
    WORTH_A_CAUTION,
    ReturnBounds,
    Tolerance,
    sample_states,
)
from clustered_mdp.policies import Policy

UNSTABLE_VALUE = Finding(
    "unstable-value",
    "withhold",
    "The policy leads to states that the data do not cover, so its value is unstable.",
    "Lower gamma (--gamma), or add data.",
)
# Where a policy nearly reaches a bound, its estimate may pass it by this many standard errors.
CHANCE_OVERSHOOT = 2


def convergence(declared: Declaration, data: ClusteredDataset) -> list[Finding]:
    finding = declared.convergence
    if finding is None:
        return []
    if finding.severity != "ok" and not finding.remedy:
        return [replace(finding, remedy=_simpler_fit(declared, data))]
    return [finding]


def q_range(declared: Declaration, data: ClusteredDataset) -> list[Finding]:
    if declared.q_values is None or declared.gamma is None:
        return []
    states = sample_states(data)
    values = declared.q_values(states, None).max(axis=1)
    bounds = ReturnBounds.of(data, declared.gamma)
    far_outside = float(bounds.outside(values, states, MEANINGLESS).mean())
    outside = float(bounds.outside(values, states, WORTH_A_CAUTION).mean())
    if outside <= WORTH_A_CAUTION.share:
        message = "The model expects only returns that the rewards can reach."
        return [Finding("range", "ok", message, statistic=outside)]
    message = (
        f"In {outside:.0%} of states the model expects a return that the rewards cannot reach."
    )
    if far_outside > MEANINGLESS.share:
        return [Finding("range", "withhold", message, _simpler_fit(declared, data), outside)]
    message += " It extrapolates there, so its values are too extreme."
    return [Finding("range", "caution", message, statistic=outside)]


def harm(policy: Policy, declared: Declaration, data: ClusteredDataset) -> list[Finding]:
    """The rollout check on one of our agents. One that is not fitted is judged as it would be."""
    agent = owner_of(policy)
    if not declared.is_known or not isinstance(agent, Learner) or not rollout.applies_to(data):
        return []
    fitted: Any = agent if declared.training else refitted(agent, data)
    return rollout.findings(fitted.predict, data)


def value_range(valuation: Valuation, declared: Declaration, gamma: float) -> list[Finding]:
    if valuation.values.unstable:
        return [UNSTABLE_VALUE]
    data = valuation.setting.data
    value = valuation.value.value
    se = valuation.value.interval(valuation.t)["se"]
    bounds = ReturnBounds(ReturnBounds.of(data, gamma).limits[:1])
    width = float(np.ptp(bounds.limits))
    margin = min(CHANCE_OVERSHOOT * np.nan_to_num(se) / width, DIVERGED.margin) if width else 0
    if not bounds.outside(np.array([value]), data.states[:1], Tolerance(margin, 0)).any():
        return []
    message = (
        "The policy's estimated value is one that the rewards cannot reach, so it rests on states "
        "or actions beyond the data."
    )
    return [Finding("value-out-of-range", "withhold", message, _simpler_fit(declared, data), value)]


def _simpler_fit(declared: Declaration, data: ClusteredDataset) -> str:
    """Only what has not been done already."""
    ways = [declared.simpler] if declared.simpler else []
    ways += ["more data"] if data.n_stages else ["a lower gamma", "more data"]
    remedy = f"Try {', or '.join(ways)}."
    if not data.episodes_end:
        remedy += f" If the study has an end, pass {option('horizon', 'study')}."
    return remedy
