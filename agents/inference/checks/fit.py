"""Checks of a learner's fit: is it stable, can its values be reached, and does it do no harm?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from agents.inference.analysis import PolicyAnalysis
from agents.learner import Learner, refitted, unspent_budget
from agents.nuisance import rollout
from clustered_mdp.adapters import owner_of
from clustered_mdp.common.checks import option
from clustered_mdp.common.findings import Finding
from clustered_mdp.data.return_bounds import (
    MEANINGLESS,
    WORTH_A_CAUTION,
    ReturnBounds,
    sample_states,
)


def convergence(analysis: PolicyAnalysis) -> list[Finding]:
    finding = analysis.declared.convergence
    if finding is None:
        return []
    return [finding if finding.severity == "ok" else _unreliable(finding, analysis)]


def learners_own(analysis: PolicyAnalysis) -> list[Finding]:
    check = analysis.declared.own_checks
    if check is None:
        return []
    trial = analysis.learners_trial
    return check(trial.credited(analysis.data), trial)


def q_range(analysis: PolicyAnalysis) -> list[Finding]:
    declared = analysis.declared
    if declared.q_values is None or declared.gamma is None:
        return []
    states = sample_states(analysis.data)
    values = declared.q_values(states, None).max(axis=1)
    bounds = ReturnBounds.of(analysis.data, declared.gamma)
    far_outside = float(bounds.outside(values, states, MEANINGLESS).mean())
    outside = float(bounds.outside(values, states, WORTH_A_CAUTION).mean())
    if outside <= WORTH_A_CAUTION.share:
        message = "The model expects only returns that the rewards can reach."
        return [Finding("range", "ok", message, statistic=outside)]
    message = (
        f"In {outside:.0%} of states the model expects a return that the rewards cannot reach."
    )
    if far_outside > MEANINGLESS.share:
        return [_unreliable(Finding("range", "withhold", message, statistic=outside), analysis)]
    message += " It extrapolates there, so its values are too extreme."
    return [Finding("range", "caution", message, statistic=outside)]


def rollouts(analysis: PolicyAnalysis) -> Sequence[Finding]:
    """On one of our agents. One that is not fitted is judged as it would be."""
    declared = analysis.declared
    if declared.rollout is not None and declared.is_fitted_on(analysis.data):
        return declared.rollout
    agent = owner_of(analysis.policy)
    data = analysis.trial.credited(analysis.data)
    if not declared.is_known or not isinstance(agent, Learner) or not rollout.applies_to(data):
        return []
    fitted: Any = agent if declared.training else refitted(agent, data)
    return rollout.findings(fitted.predict, data)


def budget(analysis: PolicyAnalysis) -> list[Finding]:
    return unspent_budget(analysis.policy, analysis.data)


def _unreliable(finding: Finding, analysis: PolicyAnalysis) -> Finding:
    """Fresh data value a policy rightly however it was found, so there this is only a caution."""
    finding = replace(finding, remedy=finding.remedy or simpler_fit(analysis))
    is_fresh = not (analysis.cross_fits or analysis.was_learned_here)
    return replace(finding, severity="caution") if is_fresh else finding


def simpler_fit(analysis: PolicyAnalysis) -> str:
    """A remedy, with only what has not been done already."""
    data = analysis.data
    ways = [analysis.declared.simpler] if analysis.declared.simpler else []
    ways += ["more data"] if data.n_stages else ["a lower gamma", "more data"]
    remedy = f"Try {', or '.join(ways)}."
    if not data.episodes_end:
        remedy += f" If the study has an end, pass {option('horizon', 'study')}."
    return remedy
