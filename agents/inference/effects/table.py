"""`effects`: which comparisons the data allow, and the table of their estimates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from agents.estimating.correlation import working_correlation
from agents.inference.effects.comparison import Comparison, open_together
from agents.inference.effects.estimates import Estimates, as_frame
from agents.inference.effects.options import Options
from agents.inference.effects.outcomes import later_rewards
from agents.inference.effects.proximal import excursion_effects
from agents.nuisance.propensity import recorded_propensities
from clustered_mdp.common.checks import unknown, whole_number
from clustered_mdp.common.exceptions import DataWarning, InputError, warn
from clustered_mdp.common.files import PathLike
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
    Where cluster mates were given different actions, the last rows are the indirect effects.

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
    delay = whole_number("delay", delay, 0)
    return of_dataset(data, moderators, delay, correlation, level, over, indirect=True)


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
    indirect: bool = False,
) -> pd.DataFrame:
    data = data.with_dropouts()
    data = replace(data, probabilities=recorded_propensities(data).probabilities)
    structure = working_correlation(correlation, "anova")
    options = Options(moderators=tuple(moderators), correlation=structure, level=level, over=over)
    comparisons = [(rows, Comparison.of(data, rows)) for rows in open_together(data)]
    if not comparisons:
        raise NothingToCompare(
            "Only one action was taken where there was a choice, so none can be compared."
        )
    if indirect:
        comparisons = [(rows, each.with_mates()) for rows, each in comparisons]
    found = Estimates()
    for steps, rewards in enumerate(later_rewards(data, delay)):
        when = f", {counted(steps, 'step')} later" if steps else ""
        for rows, comparison in comparisons:
            if part := comparison.on(data.sign * rewards[rows]):
                part = part.with_periods() if data.is_brief else part.with_confounding_periods()
                where = f" (from stage {data.stages[rows].min() + 1})" if data.n_stages else ""
                found.add(part, excursion_effects, options, when, where)
    table = as_frame(found.direct | found.indirect)
    table.attrs = {
        "rows": sum(len(each.data) for _, each in comparisons),
        "randomised": data.probabilities is not None,
        "confounded": found.confounded,
    }
    return table
