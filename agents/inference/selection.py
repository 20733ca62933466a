"""Several learners on one dataset, ranked by their cross-fitted values, with no simulator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from agents.estimating.jackknife import Over
from agents.inference import crossfit
from agents.inference.checks.data import data_warnings
from agents.inference.checks.value import UNSTABLE_VALUE
from agents.inference.values.footing import Footing
from agents.inference.verdict import warn_if_withheld
from agents.learner import Learner, declaration_of, discount, refitted
from agents.nuisance import rollout
from agents.specification.trial import Options, specify
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError, WithheldWarning, warn
from clustered_mdp.data.dataset import ClusteredDataset


def ranking(
    candidates: Mapping[str, Any] | Sequence[Any],
    data: ClusteredDataset,
    gamma: float | None,
    *,
    folds: int,
    level: float,
    over: Over,
    correlation: Any,
    options: Options,
) -> pd.DataFrame:
    """The table that `select` describes."""
    named = _by_name(candidates)
    if gamma is None:
        gamma = declaration_of(next(iter(named.values()))).gamma
    gamma = discount(gamma, data)
    trial = specify(data, gamma, options)
    footing = Footing.of(data, trial, gamma, correlation, over)
    t = footing.critical_value(level)

    fold = crossfit.folds_of_units(data, footing.units, whole_number("folds", folds, least=2))
    choices = []
    for learner in named.values():
        choices += footing.choices(crossfit.held_out_policies(learner, data, fold[footing.units]))
    values = footing.estimator.values(choices)
    findings = data_warnings(data, trial.lasting)
    if values.unstable:
        findings.append(UNSTABLE_VALUE)
    warn_if_withheld(findings)

    n_folds = fold.max() + 1
    by_fold = {
        name: values.policies[i * n_folds : (i + 1) * n_folds] for i, name in enumerate(named)
    }
    overall = {name: crossfit.combined(each, fold) for name, each in by_fold.items()}
    screening = Screening.of(named, trial.credited(data))
    _warn_of_harm([name for name in named if screening.is_harmful(name)])

    def rank(name: str) -> tuple[bool, bool, float]:
        return screening.is_harmful(name), screening.lags(name), -overall[name].value

    ranked = sorted(named, key=rank)
    rows = {}
    for name in ranked:
        value = (overall[name] * data.sign).interval(t)
        pairs = zip(by_fold[name], by_fold[ranked[0]], strict=True)
        gain = crossfit.combined([own - best for own, best in pairs], fold)
        rows[name] = {"value": value["estimate"], "value_se": value["se"]} | gain.interval(t)
        if name in screening.comparisons:
            rows[name]["simulated"] = screening.comparisons[name].own * data.sign
    return pd.DataFrame(rows).T.rename_axis("candidate")


def _warn_of_harm(names: list[str]) -> None:
    if names:
        warn(
            f"Do not rely on {' or '.join(names)}. In a simulation from the logged transitions, "
            "such a candidate may be far worse than the behaviour, so it is ranked last.",
            WithheldWarning,
        )


def _by_name(candidates: Mapping[str, Any] | Sequence[Any]) -> Mapping[str, Any]:
    if isinstance(candidates, Mapping):
        named = candidates
    else:
        named = {repr(each): each for each in candidates}
    if not named or len(named) < len(candidates):
        raise InputError("select takes some candidates that differ, and then a ClusteredDataset.")
    for name, candidate in named.items():
        if not isinstance(candidate, Learner):
            raise InputError(
                f"The candidate {name!r} has no fit. For a fixed policy, use evaluate."
            )
    return named


# The rollout check among several candidates: which of them fall far behind in simulation?
#
# Where actions add up over many steps, a cross-fitted value rests on a model of Q that a policy may
# have outrun. The simulation needs no such model. It is too coarse to rank close rivals, so it only
# sets aside those that lose much, against the behaviour or against another candidate.


@dataclass(frozen=True)
class Screening:
    """Only our own agents are simulated, and only where the check applies.

    Attributes:
        comparisons: each one's simulated episodes against the behaviour's, by its name.
        rivals: those that a candidate must keep up with.
    """

    comparisons: dict[str, rollout.RolloutResult]
    rivals: tuple[rollout.RolloutResult, ...] = ()

    @staticmethod
    def of(candidates: Mapping[str, Any], data: ClusteredDataset) -> "Screening":
        """A candidate that is not fitted on these data is judged as it would be."""
        if not rollout.applies_to(data):
            return Screening({})
        rollouts = rollout.RolloutModel(data)
        comparisons = {}
        for name, candidate in candidates.items():
            declared = declaration_of(candidate)
            if declared.is_known:
                fitted = candidate if declared.is_fitted_on(data) else refitted(candidate, data)
                comparisons[name] = rollouts.compare(fitted.predict)
        # A table has fitted the very noise of the empirical model, so it is no yardstick there.
        if rollout.is_finite(data):
            return Screening(comparisons)
        rivals = tuple(each for each in comparisons.values() if each.passes)
        return Screening(comparisons, rivals)

    def is_harmful(self, name: str) -> bool:
        """Whether it may be far worse than the behaviour."""
        return name in self.comparisons and not self.comparisons[name].passes

    def lags(self, name: str) -> bool:
        """Whether it is far behind the behaviour or another candidate."""
        if name not in self.comparisons:
            return False
        own = self.comparisons[name]
        return not own.passes or any(own.is_far_behind(rival) for rival in self.rivals)
