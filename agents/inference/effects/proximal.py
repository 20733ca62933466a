"""`effects`: what one decision does to the reward, by weighted and centred least squares.

This is Boruvka, Almirall, Witkiewitz and Murphy's estimator, with a working correlation in blocks
and Mancl and DeRouen's standard errors. It needs no Markov state and no policy.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from agents.estimating import jackknife
from agents.estimating.arms import arm_weights
from agents.estimating.basis import graded_basis
from agents.estimating.correlation import INDEPENDENCE, WorkingCorrelation, working_correlation
from agents.estimating.design import Chunk, Design
from agents.estimating.equation import ByUnit, Sums, total
from agents.estimating.linalg import independent_features
from agents.estimating.products import Columns
from agents.estimating.weights import Weights
from agents.nuisance.periods import periods_of
from agents.nuisance.propensity import has_choice, recorded_propensities
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.schema import STAGE, state_variables
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.transitions import transitions

MOST_PERIODS = 60


class NothingToCompare(InputError):
    """No two actions were ever open at once."""


def _later_rewards(data: ClusteredDataset, delay: int) -> Iterator[Array]:
    """(N,) for each delay from 0: NaN if it is unknown, and 0 if the episode has ended early."""
    yield data.rewards
    subjects = number_groups(*[data.cluster_index] * (data.schema is None), data.subjects)
    early = data.terminals & (data.stages < data.n_stages - 1 if data.n_stages else True)
    ended, keys = early, subjects * (np.ptp(data.times) + delay + 1) + data.times
    for steps in range(1, delay + 1):
        rows = pd.Index(keys).get_indexer(keys + steps)
        later = np.where(ended, 0, np.append(data.rewards, np.nan)[rows])
        yield (
            np.where(data.stages + steps < data.n_stages, later, np.nan) if data.n_stages else later
        )
        ended = ended | np.append(early, False)[rows]


def with_final_outcomes(data: ClusteredDataset) -> ClusteredDataset:
    """The decisions of subjects who reached the end, each with the last reward for its own."""
    subjects = number_groups(data.cluster_index, data.subjects)
    finals = np.full(subjects.max() + 1, np.nan)
    finals[subjects[data.terminals]] = data.rewards[data.terminals]
    return replace(data, rewards=finals[subjects], dropouts=None).subset(
        ~np.isnan(finals[subjects])
    )


def _periods(data: ClusteredDataset, brief: bool) -> Array:
    """Periods get levels where stages are few, or unknown chances change with time."""
    if brief:
        return number_groups(data.times)
    periods = periods_of(data.times)
    periods = number_groups(periods * MOST_PERIODS // max(periods.max() + 1, MOST_PERIODS))
    counts = np.zeros((periods.max() + 1, data.actions.max() + 1))
    np.add.at(counts, (periods, data.actions), 1)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / len(data)
    chance = special.chdtrc(counts[1:, 1:].size, ((counts - expected) ** 2 / expected).sum())
    return periods * (data.probabilities is None and chance < 0.05)


def _regression(
    data: ClusteredDataset,
    moderators: list[int],
    correlation: WorkingCorrelation,
    over: str,
    brief: bool,
) -> tuple[Array, Array, Array]:
    """Estimates and standard errors, (K − 1, 1 + moderators), and the sizes of the units."""
    chances, periods = data.probabilities, _periods(data, brief)
    inverse = np.ones(len(data)) if chances is None else 1 / chances
    centre = np.bincount(data.actions) / (
        1 if chances is None else np.bincount(data.actions, inverse)
    )
    centre = centre / centre.sum()
    weights = inverse * (1 if chances is None else centre[data.actions])
    basis, count = graded_basis(data.states, 0, 1), (len(centre) - 1) * (1 + len(moderators))
    units = jackknife.units(data, over, len(basis.orders) + periods.max() + count)
    design = Design.of(data, basis, units)

    def regressors(chunk: Chunk) -> Array:
        centred = (arm_weights(data.actions[chunk.rows], len(centre)) - centre[:, None])[1:]
        by = np.vstack([chunk.features[0], data.states[chunk.rows][:, moderators].T])
        levels = arm_weights(periods[chunk.rows], periods.max() + 1)[1:]
        return np.vstack([chunk.features, levels, (centred[:, None] * by).reshape(count, -1)])

    def terms(chunk: Chunk) -> tuple[Array, dict[str, Columns]]:
        x = regressors(chunk)
        return within.solve(x * weights[chunk.rows], chunk), {
            "x": x,
            "y": design.rewards[chunk.rows],
        }

    within, errors = Weights(INDEPENDENCE), design.rewards.copy()
    plain = total(design, terms)
    free, beta = independent_features(plain["x"]), np.zeros(len(plain["y"]))
    beta[free] = Sums(plain["x"], plain["x"], plain["y"]).only(free).root(0)
    for chunk in design.chunks():
        errors[chunk.rows] -= beta @ regressors(chunk)
    within = Weights(correlation).estimated(errors, design, len(free))
    sums = ByUnit(design, terms, units)
    whole, *own = (Sums(s["x"], s["x"], s["y"]).only(free) for s in (sums.total, *sums))
    found = np.full((2, len(beta)), np.nan)
    found[0, free] = root = whole.root(0)
    if sums.count > 1:
        found[1, free] = np.linalg.norm(
            np.vstack([jackknife.shifts(whole, each, root, 0) for each in own]), axis=0
        )
    estimate, se = found[:, -count:].reshape(2, len(centre) - 1, -1) * design.reward_scale
    return estimate, se, np.bincount(units)


def _comparisons(data: ClusteredDataset) -> Iterator[Array]:
    """The rows in which the same actions were open."""
    kinds = np.zeros(len(data), int)
    if data.n_stages:
        kinds = np.unique(data.possible, axis=0, return_inverse=True)[1].ravel()[data.stages]
    order = pd.unique(kinds[np.argsort(data.times, kind="stable")]) if data.n_stages else [0]
    return (has_choice(data) & (kinds == kind) for kind in order)


def of_dataset(
    data: ClusteredDataset,
    moderators: Sequence[int] = (),
    delay: int = 0,
    correlation: Any = "exchangeable",
    level: float = 0.95,
    over: str = "clusters",
) -> pd.DataFrame:
    data, found, used = data.with_dropouts(), {}, 0
    data, labels = replace(data, probabilities=recorded_propensities(data)[0]), data.action_labels
    plain = replace(
        data, n_stages=0, available=None, next_available=None, terminals=data.terminals & False
    )
    settings = working_correlation(correlation, "anova"), over, data.is_brief
    for steps, rewards in enumerate(_later_rewards(data, delay)):
        when = f", {steps} step{'s' * (steps > 1)} later" * (steps > 0)
        for rows in (each & ~np.isnan(rewards) for each in _comparisons(data)):
            if len(taken := np.unique(data.actions[rows])) < 2:
                continue
            part = replace(
                plain, rewards=data.sign * rewards, actions=np.searchsorted(taken, data.actions)
            ).subset(rows)
            used += len(part) * (steps == 0)
            for by in ([], list(moderators))[: 1 + bool(moderators)]:
                estimate, se, sizes = _regression(part, by, *settings)
                t = jackknife.critical_value(sizes, over, level)
                names = [": intercept" * bool(by), *(f": {data.state_names[j]}" for j in by)]
                for i, j in np.ndindex(estimate.shape):
                    term = f"{labels[taken[i + 1]]} vs {labels[taken[0]]}{when}{names[j]}"
                    term += f" (from stage {data.stages[rows].min() + 1})" * (term in found)
                    found[term] = estimate[i, j] + np.array([0, 0, -t, t]) * se[i, j]
                    found[term][1] = se[i, j] + 0 * t
    if not found:
        raise NothingToCompare(
            "Only one action was taken where there was a choice, so none can be compared."
        )
    table = pd.DataFrame(found, ["estimate", "se", "lower", "upper"]).T.rename_axis("term")
    table.attrs = {"rows": used, "randomised": data.probabilities is not None}
    return table


def _read(
    table: pd.DataFrame | PathLike, moderators: list[str], columns: dict[str, Any]
) -> ClusteredDataset:
    request = Request(**columns)
    request.horizon = request.horizon or "endless"  # no effect depends on what follows the table
    lags = [f"previous {name}" for name in request.lag] + [STAGE] * (request.horizon == "study")
    more = [name for name in moderators if name not in lags]
    data = ClusteredDataset(
        **transitions(table, replace(request, state=[*request.state, *more]), every=True)
    )
    for doubt in data.intake.doubts if data.intake else ():
        warnings.warn(doubt, stacklevel=3)
    return data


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
    if not isinstance(table, ClusteredDataset):
        table = (
            _read(table, names, columns)
            if columns or isinstance(table, pd.DataFrame)
            else ClusteredDataset.load(table)
        )
    elif columns:
        raise InputError(f"A dataset has its columns already. Leave out {', '.join(columns)}.")
    variables = {v.name: v.state_names for v in state_variables(table.schema, table.state_names)}
    for name in set(names) - variables.keys():
        raise unknown("moderator among the states", name, variables)
    moderators = [table.state_names.index(each) for name in names for each in variables[name]]
    return of_dataset(table, moderators, whole_number("delay", delay, 0), correlation, level, over)
