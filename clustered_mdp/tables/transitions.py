"""From a table to a dataset's fields, with every row that gives no transition accounted for."""

import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.data.accounting import RowAccounting, uncoded_findings
from clustered_mdp.data.schema import Schema
from clustered_mdp.tables import actions, losses, shaping, states
from clustered_mdp.tables.clock import parse_step
from clustered_mdp.tables.conditions import names_in
from clustered_mdp.tables.filtered import Filtered
from clustered_mdp.tables.losses import CLOSING, GAP, LAST, NO_LAG, Account
from clustered_mdp.tables.outcomes import Outcomes, outcomes
from clustered_mdp.tables.panel import Panel, labels, link
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.states import History, StateColumn


def _opened(source: pd.DataFrame | PathLike, r: Request, again: bool) -> tuple[Table, Filtered]:
    """The table with one row per subject and time, and what the filter took out."""
    wanted = r.wanted(again)
    columns = shaping.unstacked(wanted, r.wide) if r.wide else wanted
    table = Table(source, columns, r.missing, r.decimal, r.encoding, r.sheet)
    if r.wide:
        shaping.stack(table, wanted, r.wide, at_the_end=[r.reward])
    filtering = r.where if set(names_in(r.where)) <= table.columns.keys() else None
    shaping.complete_keys(table, r.subject, list(filter(None, [r.cluster, r.subcluster])))
    return table, Filtered.apply(table, filtering, r.date_order)


def _variables(
    table: Table, r: Request, panel: Panel, found: Outcomes, known: Schema | None, lenient: bool
) -> list[StateColumn]:
    if known:
        variables = list(known.variables)
    else:
        coded = [*r.categorical, *[r.action] * (r.horizon == "study")]
        roles = [(name, False) for name in r.state] + [(name, True) for name in r.lag]
        variables = [states.describe(table, n, lagged, n in coded) for n, lagged in roles]
    for name in {r.action, *(each.column for each in variables if each.categories)}:
        for typo in table[name].likely_typos():
            warnings.warn(typo, stacklevel=5)
    history = History(panel.previous_in_episode(found.ends), panel.before, found.stages)
    every = r.keep_missing or lenient
    read = [StateColumn.read(table, variable, history) for variable in variables]
    if not known and (every or found.stages is not None):
        read = [each.with_fill_value(panel.ticks, found.stages) for each in read]
    return [each.imputed(history, every) for each in read]


@dataclass(frozen=True, eq=False)
class _Rows:
    """What each row of a table holds."""

    table: Table
    r: Request
    panel: Panel
    found: Outcomes
    variables: list[StateColumn]
    actions: Array
    names: list[str]
    available: Array
    chances: Array | None

    @staticmethod
    def of(table: Table, r: Request, known: Schema | None, lenient: bool) -> "_Rows":
        step, study = known.step if known else parse_step(r.step), r.horizon == "study"
        panel = link(table, r.subject, r.time, r.cluster, step, r.date_order, study)
        several = bool(table[r.action].blank.mean() > 0.6) and not (r.available or r.wide)
        for name in [*(() if r.wide else r.state), *[r.action] * several]:
            shaping.once_per_subject(table, name, panel.subjects, allowed=panel.before < 0)
        available = np.ones(len(table)) if r.available is None else table[r.available].flags()
        taken, names = actions.numbered(table, r, available, known.action_labels if known else None)
        found = outcomes(table, r, panel, taken, known)
        variables = _variables(table, r, panel, found, known, lenient)
        chances = actions.probabilities(table, r, taken, names, available)
        return _Rows(table, r, panel, found, variables, taken, names, available, chances)

    def reasons(self, following: Array) -> dict[str, Array]:
        """Why a row gives no transition, given the row that follows each."""
        table, r, panel, found, taken = self.table, self.r, self.panel, self.found, self.actions
        none = np.zeros(len(table), bool)
        incomplete = np.any([none, *(np.isnan(each.values) for each in self.variables)], axis=0)
        unseen = np.any([none, *(each.unseen for each in self.variables)], axis=0)
        lagging = any(e.variable.lagged and e.variable.fill is None for e in self.variables)
        groups = [name for name in (r.cluster, r.subcluster) if name is not None]
        return {
            "subject or time missing": ~panel.placed,
            **{f"{name} missing": table[name].text[0] < 0 for name in groups},
            CLOSING: found.closing,
            "a time outside the study": none if found.stages is None else found.stages == 0,
            LAST: panel.is_last & (following < 0),
            GAP: following < 0,
            NO_LAG: (panel.previous_in_episode(found.ends) < 0) & lagging,
            "state missing": incomplete,
            "a category that the policy has not seen": unseen | unseen[following],
            "an action that the policy has not seen": taken == states.UNSEEN,
            "action missing": taken < 0,
            "reward missing": np.isnan(found.rewards),
            "next state missing": incomplete[following],
            "terminal flag missing": np.isnan(found.ends),
            "probability missing": none if self.chances is None else np.isnan(self.chances),
            "availability missing, now or next": np.isnan(
                self.available + self.available[following]
            ),
            "treated while unavailable": (self.available == 0) & (taken > 0),
        }

    def columns(self, variables: list[StateColumn], rows: Array, after: Array) -> dict[str, Any]:
        table, r, panel, stages = self.table, self.r, self.panel, self.found.stages
        subjects = labels(table, panel.key, rows, panel.subjects)
        if r.cluster is not None:
            clusters = labels(table, [r.cluster], rows)
        else:
            clusters = subjects if r.no_cluster == "independent" else np.zeros(len(rows), int)
        rewards = self.found.rewards[rows] * (-1 if r.minimise else 1)
        return {
            "subjects": subjects,
            "clusters": clusters,
            "subclusters": None if r.subcluster is None else labels(table, [r.subcluster], rows),
            "times": panel.ticks[rows],
            "states": states.encode(variables, rows, stages),
            "actions": self.actions[rows],
            "rewards": rewards - actions.costs(r.cost, self.names)[self.actions[rows]],
            "next_states": states.encode(variables, after, stages),
            "terminals": self.found.ends[rows] == 1,
            "probabilities": None if self.chances is None else self.chances[rows],
            "available": None if r.available is None else self.available[rows] == 1,
            "next_available": None if r.available is None else self.available[after] == 1,
            "n_actions": len(self.names),
        }

    def doubts(self, account: Account, filtered: Filtered) -> list[str]:
        table, r, chosen = self.table, self.r, np.where(self.available == 0, -1, self.actions)
        numbers = {e.variable.column: e.values for e in self.variables if not e.variable.categories}
        numbers[r.reward] = self.found.rewards
        cuts = filtered.cuts(self.panel.key, r)
        return [
            *losses.of_a_short_study(
                r, self.panel, self.found, np.where(self.found.closing, -1, self.actions)
            ),
            *losses.of_a_thin_end(r, self.found),
            *losses.of_losses(account, table, r, self.panel, chosen, self.names, cuts),
            *(doubt for name, values in numbers.items() for doubt in losses.of_codes(name, values)),
        ]

    def schema(self, variables: list[StateColumn], known: Schema | None) -> Schema:
        r, panel, stages = self.r, self.panel, self.found.stages
        same = {each.name for each in fields(Request)} & {each.name for each in fields(Schema)}
        given = {name: getattr(r, name) for name in same}
        given = {name: tuple(x) if isinstance(x, list) else x for name, x in given.items()}
        given |= {"subject": panel.key, "step": panel.step, "action_labels": tuple(self.names)}
        if stages is not None:
            row = int(np.argmax(stages > 0))
            given["start"] = int(panel.ticks[row] - stages[row] + 1)
            given["n_stages"] = int(stages[~self.found.closing & (self.actions >= 0)].max())
            if known and given["n_stages"] != known.n_stages:
                raise InputError(
                    f"The policy is for a study of {known.n_stages} stages, and this table has "
                    f"{given['n_stages']}. Use a table of the same study."
                )
        return Schema(**given, variables=tuple(each.variable for each in variables))


def transitions(
    source: pd.DataFrame | PathLike, r: Request, known: Schema | None = None, every: bool = False
) -> dict[str, Any]:
    """With a `known` schema, the step, categories and actions are its own, and not inferred.

    With `every`, a row needs only its action and its reward. It is its own next state.
    """
    if not (r.state or r.lag or r.horizon == "study" or every):
        raise InputError("Name at least one state or lag column.")
    table, filtered = _opened(source, r, known is not None)
    read, own = _Rows.of(table, r, known, every), np.arange(len(table))
    # An episode's end cuts the links: nothing follows it, and nothing lags across it.
    following = own if every else np.where(read.found.ends == 1, own, read.panel.following)
    account = Account.of(read.reasons(following), len(table))
    rows = np.flatnonzero(account.why < 0)
    left = own[:0]  # a study's rows that are whole, but for what follows them
    if read.found.stages is not None:
        whole = ~np.any(list(read.reasons(own).values()), axis=0)
        left = np.flatnonzero(whole & (account.why >= 0))
    seen = np.concatenate([rows, following[rows], left])
    variables = read.variables if known else [each.as_seen_in(seen) for each in read.variables]
    schema, excluded = read.schema(variables, known), filtered.count
    left_out = ({"excluded by the filter": excluded} if excluded else {}) | account.counts()
    doubts = uncoded_findings(read.doubts(account, filtered))
    return read.columns(variables, rows, following[rows]) | {
        "schema": schema,
        "intake": RowAccounting(len(table) + excluded, left_out, table.notes, doubts),
        "n_stages": schema.n_stages,
        "dropouts": read.columns(variables, left, left) if len(left) else None,
    }
