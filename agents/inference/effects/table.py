"""`effects`: which comparisons the data allow, and the table of their estimates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from agents.estimating import jackknife
from agents.estimating.correlation import working_correlation
from agents.inference.effects.outcomes import later_rewards
from agents.inference.effects.proximal import confounding_periods, excursion_effects
from agents.nuisance.propensity import has_choice, recorded_propensities
from clustered_mdp.common.arrays import BoolArray, FloatArray
from clustered_mdp.common.checks import unknown, whole_number
from clustered_mdp.common.exceptions import DataWarning, InputError, warn
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.words import counted
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import state_variables
from clustered_mdp.tables.request import Request, with_variables
from clustered_mdp.tables.transitions import transitions


class NothingToCompare(InputError):
    """No two actions were ever open at once."""


def effects(
    table: ClusteredDataset | pd.DataFrame | PathLike,
    *,
    moderator: str | Sequence[str] = (),
    delay: int = 0,
    correlation: Any = "exchangeable",
    level: float = 0.95,
    over: str = "clusters",
    **columns: Any,
) -> pd.DataFrame:
    """Each action's effect on the reward against the baseline: `estimate`, `se`, `lower`, `upper`.

    The first row is the overall effect now. Later decisions follow the study's own behaviour.
    Every available row with an action and a reward counts, and `attrs["rows"]` is their number.

    Args:
        table: a DataFrame or a file, with `columns` as for `ClusteredDataset.from_frame`, or a
            dataset. States and lags are controls, which only add precision in a randomised trial.
        moderator: variables by which the effect may vary. Each adds its slope, in its own units,
            beside an intercept at which all are 0 or in their first category.
        delay: also give the effects on the reward up to this many steps later.
        correlation, level, over: as for `evaluate`.
    """
    names = [moderator] if isinstance(moderator, str) else list(moderator)
    data = _dataset(table, names, columns)
    variables = {v.name: v.state_names for v in state_variables(data.schema, data.state_names)}
    moderators = []
    for name in names:
        if name not in variables:
            raise unknown("moderator among the states", name, variables)
        moderators += [data.state_names.index(column) for column in variables[name]]
    return of_dataset(data, moderators, whole_number("delay", delay, 0), correlation, level, over)


def _dataset(table: Any, moderators: list[str], columns: dict[str, Any]) -> ClusteredDataset:
    if isinstance(table, ClusteredDataset):
        if columns:
            raise InputError(f"A dataset has its columns already. Leave out {', '.join(columns)}.")
        return table
    if not columns and not isinstance(table, pd.DataFrame):
        return ClusteredDataset.load(table)
    request = Request(**with_variables(columns, moderators))
    request.horizon = request.horizon or "endless"  # no effect depends on what follows the table
    data = ClusteredDataset(**transitions(table, request, every=True))
    for data_warning in data.intake.doubts if data.intake else ():
        warn(data_warning, DataWarning)
    return data


def of_dataset(
    data: ClusteredDataset,
    moderators: Sequence[int] = (),
    delay: int = 0,
    correlation: Any = "exchangeable",
    level: float = 0.95,
    over: str = "clusters",
) -> pd.DataFrame:
    data = data.with_dropouts()
    data = replace(data, probabilities=recorded_propensities(data).probabilities)
    structure = working_correlation(correlation, "anova")
    moderator_sets = [[], list(moderators)] if moderators else [[]]
    rows_of_table = {}
    n_used = 0
    for steps, rewards in enumerate(later_rewards(data, delay)):
        when = f", {counted(steps, 'step')} later" if steps else ""
        for comparison in _comparisons(data):
            rows = comparison & ~np.isnan(rewards)
            labels = [data.action_labels[action] for action in np.unique(data.actions[rows])]
            if len(labels) < 2:
                continue
            part = _as_one_comparison(data, rewards, rows)
            periods = number_groups(part.times) if data.is_brief else confounding_periods(part)
            if steps == 0:
                n_used += len(part)
            for by in moderator_sets:
                found = excursion_effects(part, by, structure, over, periods)
                t = jackknife.critical_value(found.sizes, over, level)
                terms = _terms(labels, when, [data.state_names[j] for j in by])
                for term, estimate, se in zip(
                    terms, found.coefficients, found.standard_errors, strict=True
                ):
                    if term in rows_of_table:
                        term += f" (from stage {data.stages[rows].min() + 1})"
                    rows_of_table[term] = jackknife.interval(estimate, se, t)
    if not rows_of_table:
        raise NothingToCompare(
            "Only one action was taken where there was a choice, so none can be compared."
        )
    table = pd.DataFrame(rows_of_table).T.rename_axis("term")
    table.attrs = {"rows": n_used, "randomised": data.probabilities is not None}
    return table


def _comparisons(data: ClusteredDataset) -> Iterator[BoolArray]:
    """The rows in which the same actions were open, from the earliest on."""
    if not data.allowed.varies:
        yield has_choice(data)
        return
    kinds = number_groups(*data.allowed.at(data.states).T.astype(int))
    for kind in pd.unique(kinds[np.argsort(data.times, kind="stable")]):
        yield has_choice(data) & (kinds == kind)


def _as_one_comparison(
    data: ClusteredDataset, rewards: FloatArray, rows: BoolArray
) -> ClusteredDataset:
    """These rows as plain observations, with their actions numbered from 0."""
    plain = replace(
        data,
        rewards=data.sign * rewards,
        actions=np.searchsorted(np.unique(data.actions[rows]), data.actions),
        n_stages=0,
        available=None,
        next_available=None,
        terminals=np.zeros(len(data), bool),
    )
    return plain.subset(rows)


def _terms(labels: list[str], when: str, moderators: list[str]) -> list[str]:
    suffixes = [f": {name}" for name in ("intercept", *moderators)] if moderators else [""]
    return [f"{label} vs {labels[0]}{when}{suffix}" for label in labels[1:] for suffix in suffixes]
