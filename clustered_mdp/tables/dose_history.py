"""Each row's doses, from the actions on the subject's earlier rows.

A time with no row counts as untreated, and so does an action that is blank or unknown. The doses
start again at 0 after a row that ends an episode.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.data.doses import fading_means, treatments
from clustered_mdp.data.schema import Variable, dose_variables
from clustered_mdp.tables.actions import BLANK, read_availability
from clustered_mdp.tables.given_once import fill_arms
from clustered_mdp.tables.panel import Panel
from clustered_mdp.tables.read import Table

# A dose is uncertain while unknown actions could add more than this to it, on its scale of 0 to 1.
NEGLIGIBLE_DOSE = 0.01


class DoseHistory(NamedTuple):
    """The doses of a table's N rows.

    Attributes:
        doses: each variable's (N,) values, with NaN if the row has no subject or time.
        uncertain: (N,) whether a recent action of the subject is unknown.
    """

    doses: dict[Variable, FloatArray]
    uncertain: BoolArray

    def of_rows(self, rows: BoolArray) -> "DoseHistory":
        doses = {variable: values[rows] for variable, values in self.doses.items()}
        return DoseHistory(doses, self.uncertain[rows])


def read_doses(
    table: Table,
    panel: Panel,
    action: str,
    labels: Sequence[str],
    available: str | None,
    terminal: str | None,
) -> DoseHistory:
    """The doses before each row's decision. They never depend on the row's own action.

    Args:
        action, available, terminal: the names of columns.
        labels: the actions' labels, with the baseline first.
    """
    taken = np.full(len(table), BLANK)
    if action in table.columns:  # a wide table's actions may all be yet to come
        if available is None:  # with availability, a blank means the baseline
            fill_arms(table, action, panel.subjects, first_rows=panel.is_first)
        taken = table[action].matched(labels)
    is_unknown = (taken < 0) & (read_availability(table, available) != 0)

    rows = np.flatnonzero(panel.placed)
    episodes = _number_episodes(table, panel, terminal)[rows]
    times = panel.ticks[rows]
    variables = dose_variables(action, labels)
    doses = np.full((len(table), len(variables)), np.nan)
    doses[rows] = fading_means(treatments(taken[rows], len(labels)), episodes, times)

    uncertain = np.zeros(len(table), bool)
    unknown_doses = fading_means(is_unknown[rows].astype(float), episodes, times)
    uncertain[rows] = unknown_doses.max(axis=1) > NEGLIGIBLE_DOSE
    return DoseHistory(dict(zip(variables, doses.T, strict=True)), uncertain)


def _number_episodes(table: Table, panel: Panel, terminal: str | None) -> IntArray:
    """(N,) a number for each run of a subject's rows up to one that ends an episode."""
    if terminal is None or terminal not in table.columns:
        return panel.subjects
    follows_an_end = table[terminal].flags()[panel.before] == 1
    starts = panel.placed & (panel.is_first | follows_an_end)
    order = np.lexsort((panel.ticks, panel.subjects))
    episodes = np.empty(len(table), np.int64)
    episodes[order] = np.cumsum(starts[order])
    return episodes
