"""What `personalise` adds to a fit: the choice of levels, the model, and what a user is told."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd

from agents.estimating.decisions import Decision, yes_or_no
from agents.learner import td_errors
from agents.nuisance.missing import recorded_rewards
from agents.nuisance.propensity import has_choice
from agents.personal import worth
from agents.personal.components import CLEAR, LEVELS, Components
from agents.personal.deviations import LEVELS_OF, Deviations, Personalise
from agents.personal.evidence import Evidence
from agents.specification.trial import TrialDesign
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import option, unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.stored import stored_array, stored_record
from clustered_mdp.common.words import number
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_groups, sample_rows
from clustered_mdp.policies import QValues

WOULD_PAY = "Would personalising pay?"
BY_WHAT = "Who has effects of their own?"
NOT_BY_CHANCE = "Actions follow each subject's past, so a subject's level would pass for an effect."
ROWS_TESTED = 100_000  # of whole clusters, which show any variation that is worth acting on
STATES_COMPARED = 2000
COLUMNS = ["sd", "lower", "upper"]


@dataclass(eq=False)
class Personalisation:
    """`model` is None if one policy serves all. Intervals are worked out when first asked for."""

    model: Deviations | None = None
    advice: Finding | None = None
    decisions: tuple[Decision, ...] = ()
    components: Components | None = None
    stored_intervals: FloatArray | None = None

    @staticmethod
    def of(
        choice: Personalise,
        q_values: QValues,
        gamma: float,
        data: ClusteredDataset,
        trial: TrialDesign,
        is_correlated: bool,
        keeps_units: bool,
    ) -> "Personalisation":
        if choice not in get_args(Personalise):
            raise unknown("choice of personalise", choice, get_args(Personalise))
        rows = np.ones(len(data), bool)
        if choice == "none" and len(data) > ROWS_TESTED:
            rows = sample_groups(data, data.cluster_index, ROWS_TESTED)
        evidence, rows = evidence_in(data, q_values, gamma, trial, rows)
        if data.n_actions < 2 or not len(evidence):
            return Personalisation()
        has_periods = "periods" in trial.lasting.found
        if has_periods:
            evidence = replace(evidence, errors=evidence.errors - evidence.period_levels)
        rho = evidence.correlation() if is_correlated else 0.0

        decisions: tuple[Decision, ...] = ()
        if choice in ("none", "auto"):
            states = data.states[sample_rows(len(data), STATES_COMPARED)]
            decision, advice = _on_paying(worth.variations(evidence, rho), q_values(states, None))
            if advice and not trial.assignment.has_random_part:
                decision = Decision(WOULD_PAY, "no", NOT_BY_CHANCE, decision.option)
                advice = None
            decisions = (decision,)
            if choice == "none" or advice is None:
                return Personalisation(advice=advice, decisions=decisions)
        else:
            _require_variation(evidence, choice)

        components = Components.of(evidence, rho, evidence.regressors)
        if choice == "auto":
            choice, decision = _chosen(components, evidence)
            decisions += (decision,)
        model = Deviations.of(choice, components, rho, shares_in(data), has_periods)
        model = replace(model, largest_error=float(np.abs(evidence.errors).max()))
        if keeps_units:
            model = model.keeping(evidence, data.clusters[rows], data.subjects[rows])
        return Personalisation(model, None, decisions, components)

    @cached_property
    def _intervals(self) -> FloatArray:
        """(2, K − 1, 3)."""
        if self.components is None:
            assert self.stored_intervals is not None
            return self.stored_intervals
        actions = range(1, self.components.information.shape[1])
        return np.array([[self.components.interval(x, a) for a in actions] for x in LEVELS])

    def table(self, labels: list[str]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([LEVELS, labels[1:]], names=["level", "action"])
        return pd.DataFrame(self._intervals.reshape(-1, len(COLUMNS)), index, COLUMNS).dropna()

    def to_json(self) -> dict[str, Any]:
        content = {"advice": self.advice and vars(self.advice)}
        if self.model is None:
            return content
        # JSON has no NaN, and a standard deviation is never negative.
        return content | {
            "model": self.model.to_json(),
            "intervals": np.nan_to_num(self._intervals, nan=-1),
        }

    @staticmethod
    def from_json(content: dict[str, Any], n_actions: int) -> "Personalisation":
        advice = content.get("advice") and stored_record("advice", content["advice"], Finding)
        if "model" not in content:
            return Personalisation(advice=advice)
        shape = (len(LEVELS), n_actions - 1, len(COLUMNS))
        intervals = stored_array("intervals", content["intervals"], shape)
        model = Deviations.from_json(content["model"], n_actions)
        return Personalisation(model, stored_intervals=np.where(intervals < 0, np.nan, intervals))


def shares_in(data: ClusteredDataset) -> FloatArray:
    actions = data.actions[has_choice(data)] if has_choice(data).any() else data.actions
    return np.bincount(actions, minlength=data.n_actions) / len(actions)


def evidence_in(
    data: ClusteredDataset, q_values: QValues, gamma: float, trial: TrialDesign, rows: BoolArray
) -> tuple[Evidence, BoolArray]:
    """That of those rows whose outcome was seen, and which these are."""
    rows = rows & ~data.blank_rewards
    if not rows.any():
        rows = np.ones(len(data), bool)
    seen = replace(data, rewards=recorded_rewards(data)) if data.blank_rewards.any() else data
    errors = td_errors(q_values, seen if rows.all() else seen.subset(rows), gamma)
    is_finite = np.isfinite(errors)
    rows[rows] = is_finite
    recorded = trial.assignment.recorded.probabilities
    evidence = Evidence.of(
        data.cluster_index[rows],
        data.subject_index[rows],
        data.times[rows],
        errors[is_finite],
        data.actions[rows],
        shares_in(data),
        None if recorded is None else recorded[rows],
    )
    return evidence, rows


def _on_paying(found: list[worth.Variation], q: FloatArray) -> tuple[Decision, Finding | None]:
    """Effects that vary pay only if they would change decisions."""
    setting = 'personalise="auto"'
    if not found:
        return Decision(
            WOULD_PAY, "no", "Too few subjects or clusters had several actions.", setting
        ), None
    second, best = np.sort(q, axis=1)[:, -2:].T
    gaps = (best - second)[np.isfinite(second)]
    clear = [each for each in found if each.p_value < worth.LEVEL]
    gains = [worth.expected_gain(each, gaps) for each in clear]
    pays = bool(clear) and max(gains) > worth.WORTH_MENTIONING * gaps.mean() / 2

    tests = " and ".join(f"p = {each.p_value:.2g} by {each.level}" for each in found)
    evidence = f"Score tests of effects that vary give {tests}, against a level of {worth.LEVEL}."
    if clear and not pays:
        evidence += " They vary too little to change many decisions."
    decision = Decision(WOULD_PAY, yes_or_no(pays), evidence, setting)
    if not pays:
        return decision, None
    largest = clear[int(np.argmax(gains))]
    message = (
        f"The effect varies by {largest.level}, with a standard deviation of about "
        f"{number(largest.sd, 2)}. A policy for each might gain about {number(max(gains), 1)} more "
        "for each decision."
    )
    return decision, Finding(
        worth.ADVICE, "ok", message, f"Try {option('personalise', 'auto')}.", max(gains)
    )


def _require_variation(evidence: Evidence, choice: str) -> None:
    for level in LEVELS_OF[choice]:
        if not worth.can_vary(evidence, level):
            raise InputError(
                f"Too few {level}s had several actions, so their own effects cannot be told from "
                f"their levels. Pass {option('personalise', 'auto')}, which uses what can be seen."
            )


def _chosen(components: Components, evidence: Evidence) -> tuple[Any, Decision]:
    levels = [level for level in LEVELS if worth.can_vary(evidence, level)]
    ratios = {level: components.likelihood_ratio(level) for level in levels}
    is_both = len(ratios) == len(LEVELS) and min(ratios.values()) > CLEAR
    choice = "both" if is_both else max(ratios, key=lambda level: ratios[level])
    listed = " and ".join(f"{ratio:.1f} by {level}" for level, ratio in ratios.items())
    evidence_text = f"The likelihood-ratio statistics are {listed}, and it takes {CLEAR:.1f}."
    return choice, Decision(BY_WHAT, choice, evidence_text, f'personalise="{choice}"')
