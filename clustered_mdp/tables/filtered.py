"""The rows that a filter took out, and the gaps that they leave."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.groups import number_groups
from clustered_mdp.tables.clock import parse_step, positions
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.shaping import keep_where


@dataclass(frozen=True, eq=False)
class Filtered:
    whole: Table
    met: Array

    @staticmethod
    def apply(table: Table, where: str | None, date_order: str | None) -> "Filtered":
        whole = copy.copy(table)
        whole.notes = []  # what is read of the excluded rows is no news to the user
        met = keep_where(table, where, date_order) if where else np.ones(len(table), bool)
        return Filtered(whole, met)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~self.met))

    def cuts(self, key: tuple[str, ...], r: Request) -> Array:
        """For each kept row, whether the filter took every row of its subject's next time."""
        if not self.count:
            return ~self.met
        try:
            with warnings.catch_warnings(action="ignore"):
                when = positions(self.whole, r.time, parse_step(r.step), r.date_order)[0]
        except ValueError:  # rows may be excluded because their time cannot be read
            return ~self.met[self.met]
        subjects = number_groups(*(self.whole[name].text[0] for name in key))
        subjects[np.isnan(when)] = -1
        moments = number_groups(subjects, np.nan_to_num(when))  # in order of subject, then time
        owners, emptied = np.empty(moments.max() + 1, int), np.bincount(moments, self.met) == 0
        owners[moments] = subjects
        return np.append(emptied[1:] & (np.diff(owners) == 0), False)[moments[self.met]]
