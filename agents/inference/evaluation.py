"""`evaluate`: what logged data say a policy is worth, alone and against the alternatives."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from agents.base import Agent, discount
from agents.inference import crossfit, jackknife
from agents.inference import verdict as verdicts
from agents.inference.rules import Rule
from agents.inference.valuation import Valuation, interval
from agents.inference.values import UNSTABLE, Valued, Values
from agents.linear.arms import Arms
from agents.linear.estimators import LinearAgent, plans_for
from agents.linear.lasting.plan import Lasting
from clustered_mdp import formats
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.transitions import transitions

FEWEST_EFFECTIVE = 20  # episodes, for a doubly robust value to be worth showing


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The expected return from a subject's first state: discounted, or the total over a study.

    Values keep the reward's own sign. A positive gain is an improvement, also when minimising.

    Attributes:
        estimate, se, lower, upper: the policy's value. Too few clusters leave the last three NaN.
        differences: a row for "behaviour" and for each "always <action>", with that alternative's
            own `value`, and `estimate`, `se`, `lower` and `upper` of the policy's gain over it.
        cross_fitted: whether the policy was learned anew without the clusters that judged it.
        lasting: what was found to last in the data, and what was done about it.
        verdict: "gain" or "no clear gain" over the behaviour, or else "withheld".
        causes: why it is withheld, each with its remedy.
        doubly_robust: for a study, the "value" and the "gain" over the behaviour by that method,
            if its `effective_size`, in episodes, is at least 20.
        caution: says so if the two methods disagree, and is otherwise empty.
    """

    estimate: float
    se: float
    lower: float
    upper: float
    differences: pd.DataFrame
    gamma: float
    cross_fitted: bool
    lasting: Lasting = field(default_factory=Lasting)
    verdict: str = verdicts.UNCLEAR
    causes: tuple[str, ...] = ()
    doubly_robust: pd.DataFrame | None = None
    effective_size: float | None = None
    caution: str = ""


def _check_compatible(agent: Agent, data: ClusteredDataset) -> None:
    ours, theirs = (
        (agent.state_names_, agent.action_labels_),
        (data.state_names, data.action_labels),
    )
    if agent.n_stages_ != data.n_stages:
        kinds = [
            f"a study of {n} stages" if n else "an endless process"
            for n in (agent.n_stages_, data.n_stages)
        ]
        raise InputError(
            f"The policy is for {kinds[0]}, but the data are of {kinds[1]}. Give both the same "
            "horizon."
        )
    if agent.schema_ and data.schema and ours != theirs:
        raise InputError(
            f"The policy has states {ours[0]} and actions {ours[1]}, but the data have {theirs[0]} "
            f"and {theirs[1]}. Read the table with the same columns, categories and baseline."
        )


def dataset_for(policy: Policy, data: Any, **reading: str | None) -> ClusteredDataset:
    """A dataset, a saved one, or a table read with the columns that the policy was fitted on."""
    if isinstance(data, ClusteredDataset):
        return data
    schema = getattr(policy, "schema_", None)
    if isinstance(data, str | os.PathLike) and (schema is None or formats.detect(data)):
        return ClusteredDataset.load(data)
    if schema is None:
        raise InputError("This policy knows no table's columns. Pass a ClusteredDataset.")
    return ClusteredDataset(**transitions(data, Request.like(schema, **reading), schema))


def _held_out(policy: Policy, data: ClusteredDataset, cross_fit: bool | None) -> bool:
    fitted = isinstance(policy, Agent) and hasattr(policy, "n_actions_")
    if fitted:
        _check_compatible(policy, data)
    if cross_fit is None:
        return isinstance(policy, Agent) and (not fitted or policy.fingerprint == data.fingerprint)
    if cross_fit and not hasattr(policy, "get_params"):
        raise InputError("Cross-fitting learns the policy anew, so it needs fit and get_params.")
    return cross_fit


def _beyond_rounding(gain: Valued, noise: float) -> Valued:
    """Between two policies that always agree, the gain is exactly 0."""
    return (
        gain
        if abs(gain.value) + np.abs(gain.influence).max() > noise
        else Valued(0.0, 0 * gain.influence)
    )


def _robust(
    found: Values, own: Valued, data: ClusteredDataset, fold: Array | None, units: Array, t: float
) -> dict[str, Any]:
    """The fields of an `Evaluation` that concern the doubly robust value."""
    if found.importance is None:
        return {}
    rows = np.flatnonzero(data.terminals)
    weights = found.importance[0 if fold is None else fold[units[rows]], rows]
    size = float(weights.sum() ** 2 / (weights @ weights + 1e-300))
    if size < FEWEST_EFFECTIVE:
        return {"effective_size": size}
    robust, extra = crossfit.combined(found.robust, fold)
    table = {
        "value": interval(robust, t, extra, data.sign),
        "gain": interval(robust - found.behaviour, t, extra),
    }
    apart, caution = interval(robust - own, 1.3 * t, 0.25 * (own - found.behaviour).variance), ""
    if apart["lower"] > 0 or apart["upper"] < 0:
        caution = (
            "The model's value and the doubly robust one differ by more than chance. The state may "
            "miss something, such as the previous action. In a randomised trial, trust the latter."
        )
    return {"doubly_robust": pd.DataFrame(table).T, "effective_size": size, "caution": caution}


def evaluate(
    policy: Policy,
    data: ClusteredDataset | pd.DataFrame | PathLike,
    gamma: float | None = None,
    *,
    level: float = 0.95,
    over: str = "clusters",
    cross_fit: bool | None = None,
    correlation: Any = None,
    lasting: str | None = None,
) -> Evaluation:
    """A policy's value by fitted Q-evaluation, with jackknife intervals and a verdict.

    It warns if the verdict is withheld.

    Args:
        policy: an agent, any object with `predict`, a function of states, or a rule in words such
            as "send if steps < 5000, else none".
        data: a dataset, a saved one, or a table with the columns that the policy was fitted on.
        gamma: by default the policy's own, or else 1 for a study that ends and 0.9 otherwise.
        over: "clusters" or "blocks", as for `contrast`.
        cross_fit: by default, on for one of our agents if it was fitted on exactly these data, or
            not yet at all. Turn it on if its data overlap with these in part.
        correlation: by default the agent's own, or "exchangeable".
        lasting: as for `GFQI`. By default "auto", whatever the policy, unless it names a method.
    """
    data = dataset_for(policy, data)
    policy = Rule.parse(policy).on(data) if isinstance(policy, str) else policy
    usual = getattr(policy, "gamma", 1.0 if data.n_stages else 0.9)
    gamma = discount(usual if gamma is None else gamma, data)
    cross_fit, linear = _held_out(policy, data, cross_fit), isinstance(policy, LinearAgent)
    if correlation is None:
        correlation = policy.correlation if linear else "exchangeable"
    if lasting is None:
        lasting = policy.lasting if linear and policy.lasting != "none" else "auto"

    chosen = plans_for(policy, data, gamma, lasting)
    footing = Valuation.of(data, chosen.safe, over, level)
    units, t, problem = footing.units, footing.t, footing.problem
    fold = crossfit.folds_of_units(data, units) if cross_fit else None
    choices = footing.choices([policy]) if fold is None else footing.held_out(policy, fold)
    if cross_fit and not problem and crossfit.picks_one_action(choices, len(Arms.of(data).actions)):
        t = jackknife.critical_value(np.bincount(units), over, (1 + level) / 2)
    found = footing.values(choices, gamma, correlation)
    own, extra = crossfit.combined(found.policies, fold)
    noise = 1e-7 * np.abs(data.rewards).max() + 1e-9 * abs(own.value)
    rows = {
        name: {"value": data.sign * other.value}
        | interval(_beyond_rounding(own - other, noise), t, extra * (extra > noise**2))
        for name, other in {"behaviour": found.behaviour, **found.fixed}.items()
    }
    value: dict[str, Any] = interval(own, t, extra, data.sign)
    causes = [
        *verdicts.of_data(data, chosen.lasting),
        *(verdicts.of_fit(policy, data) if cross_fit else ()),
        *([UNSTABLE] if found.unstable else verdicts.of_value(own.value, value["se"], data, gamma)),
    ]
    verdicts.warn_if_withheld(causes)
    causes += [problem] if problem else []  # that has had its own warning
    return Evaluation(
        **value,
        differences=pd.DataFrame(rows).T.rename_axis("against"),
        gamma=gamma,
        cross_fitted=cross_fit,
        lasting=chosen.lasting,
        verdict=verdicts.verdict(rows["behaviour"]["lower"], causes),
        causes=tuple(causes),
        **_robust(found, own, data, fold, units, t),
    )
