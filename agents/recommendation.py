"""`recommend`: a policy's action for each row of a table, in the table's own terms."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from agents.base import Agent, require_fit
from agents.linear.estimators import LinearAgent
from agents.loading import load
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.reach import beyond
from clustered_mdp.data.schema import Schema, Variable, state_variables
from clustered_mdp.tables import shaping
from clustered_mdp.tables.cells import Column
from clustered_mdp.tables.conditions import names_in
from clustered_mdp.tables.delimited import Wanted
from clustered_mdp.tables.panel import link
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.states import Values, encode
from clustered_mdp.tables.write import write_table


def _opened(
    table: pd.DataFrame | PathLike,
    variables: Sequence[Variable],
    schema: Schema | None,
    *reading: Any,
) -> tuple[Table, list[str]]:
    """The table, and its key columns. They are required only to find lags and stages."""
    required = [variable.column for variable in variables]
    numeric = [variable.column for variable in variables if variable.categories is None]
    if schema is None:
        keys = ["cluster", "subject", "time"]
        return Table(table, Wanted(required, keys, numeric), (), *reading), keys
    required += [schema.available] if schema.available else []
    required += [schema.time] if schema.n_stages else []
    if any(v.lagged for v in variables) or (schema.n_stages and schema.step.counts_own_visits):
        required += [*schema.subject, schema.time]
    keys = [name for name in (schema.cluster, *schema.subject, schema.time) if name is not None]
    wanted = Wanted(
        required, [*keys, *filter(None, [schema.terminal]), *names_in(schema.where)], numeric
    )
    if schema.time != shaping.VISIT:
        found = Table(table, wanted, schema.missing, *reading)
        if set(schema.subject) <= found.columns.keys():
            shaping.complete_keys(
                found, schema.subject, [n for n in keys[:1] if n in found.columns]
            )
        return found, keys
    # In a wide table, whatever concerns later stages or actions may be yet to come.
    needed = [v.column for v in variables if not v.lagged]
    columns = shaping.unstacked(
        Wanted(needed, wanted.required + wanted.optional, numeric), schema.n_stages, True
    )
    shaping.stack(found := Table(table, columns, schema.missing, *reading), wanted, schema.n_stages)
    return found, keys


def _set_apart(table: Table, schema: Schema, date_order: str | None) -> list[str]:
    """One more key, so that a duplicate row which the fit's filter excludes is no one's history."""
    if schema.where is None or not set(names_in(schema.where)) <= table.columns.keys():
        return []
    keys = number_groups(*(table[name].text[0] for name in (*schema.subject, schema.time)))
    excluded = ~shaping.meets(table, schema.where, date_order)
    numbers = np.cumsum(apart := excluded & (np.bincount(keys)[keys] > 1)) * apart
    table.columns["(copy)"] = Column("(copy)", pd.Series(numbers, table.rows))
    return ["(copy)"]


def _in_time(table: Table, schema: Schema, date_order: str | None) -> tuple[Any, Any, Any]:
    """Each row's previous row, its row before however long ago, and its stage. None if unknown."""
    lagging, keyed = (
        any(v.lagged for v in schema.variables),
        set(schema.subject) <= table.columns.keys(),
    )
    given_once = keyed and any(
        table[v.column].blank.mean() >= 0.4 for v in schema.variables if v.column in table.columns
    )
    linked = keyed and (
        lagging or schema.keep_missing or schema.step.counts_own_visits or given_once
    )
    if schema.time not in table.columns or not (linked or schema.n_stages):
        return None, None, None
    if not linked:
        table.columns[shaping.ROW] = Column(
            shaping.ROW, pd.Series(np.arange(len(table)), table.rows)
        )
    cluster = schema.cluster if linked and schema.cluster in table.columns else None
    key = schema.subject if linked else [shaping.ROW]
    key = [*key, *_set_apart(table, schema, date_order)] if linked else key
    panel = link(table, key, schema.time, cluster, schema.step, date_order)
    for variable in schema.variables if schema.time != shaping.VISIT else ():
        if not variable.lagged:
            shaping.once_per_subject(table, variable.column, panel.subjects, panel.before < 0)
    ends = (
        table[schema.terminal].flags() if schema.terminal in table.columns else np.zeros(len(table))
    )
    stages = np.where(panel.placed, panel.ticks - schema.start + 1, 0) if schema.n_stages else None
    return panel.previous_in_episode(ends), panel.before, stages


def _answers(agent: Agent, states: Array, available: Array) -> tuple[dict[str, Array], Array]:
    """The columns of a recommendation, and whether the rewards can reach its Q-value."""
    q, chosen = agent.q_values(states, available), agent.predict(states, available)
    sign = -1 if agent.schema_ and agent.schema_.minimise else 1
    answers = {"recommended": np.array(agent.action_labels_, object)[chosen]}
    for label, column in zip(agent.action_labels_, q.T, strict=True):
        answers[f"q_{label}"] = np.where(column > -np.inf, sign * column, np.nan)
    gains = np.full((3, len(q)), np.nan)
    gains[0] = q[np.arange(len(q)), chosen] - q[np.arange(len(q)), np.isfinite(q).argmax(axis=1)]
    if isinstance(agent, LinearAgent) and len(q):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Too few")  # the bounds are then blank
            gains[1:] = agent.gains(states, chosen)[["lower", "upper"]].T
        gains[:, available == 0] = 0
    answers |= dict(zip(("gain", "gain_lower", "gain_upper"), gains, strict=True))
    if agent.reach_ is None:
        return answers, np.zeros(len(q), bool)
    return answers, beyond(q.max(axis=1), states, agent.reach_, 0.02)


def recommend(
    policy: Agent | PathLike,
    table: pd.DataFrame | PathLike,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """One row for each of the table's: its keys, `recommended`, `q_<label>` and `flags`.

    Then come the `gain` of that action over the baseline, and its 95% bounds `gain_lower` and
    `gain_upper`. A wide table gets a row for each stage.
    A state outside the training range is flagged. A missing state or an unseen category is
    flagged, and gets no recommendation. The index counts rows as the source does.

    Args:
        policy: a fitted agent, or a saved one's path.
        table: a DataFrame or a file, with the policy's state columns. Lags also need the subject
            and time, and a study's stages the time. A policy that was not fitted on a table expects
            state_0, state_1, ...
        out: also write a .csv, .tsv, .parquet or .xlsx file, in which text stays text.
        decimal, date_order, encoding, sheet: as for `ClusteredDataset.from_frame`.
    """
    agent = policy if isinstance(policy, Agent) else load(policy)
    require_fit(agent)
    for doubt in agent.doubts_:
        warnings.warn(f"Do not rely on this policy. {doubt}", stacklevel=2)
    schema = agent.schema_
    variables = schema.variables if schema else state_variables(None, agent.state_names_)
    source, keys = _opened(table, variables, schema, decimal, encoding, sheet)
    previous, before, stages = _in_time(source, schema, date_order) if schema else (None,) * 3
    every = bool(schema and schema.keep_missing)
    read = [Values.read(source, v, previous).completed(before, stages, every) for v in variables]
    available = np.ones(len(source))
    if schema and schema.available:
        available = source[schema.available].flags()

    flags = {"availability missing": np.isnan(available)}
    if stages is not None:
        flags["a time outside the study"] = (stages < 1) | (stages > agent.n_stages_)
    for each in read:
        flags[f"{each.variable.name} missing"] = np.isnan(each.values)
        flags[f"unseen category of {each.variable.name}"] = each.unseen
    rows = np.flatnonzero(~np.any(list(flags.values()), axis=0))
    states = encode(read, rows, stages)

    def spread(values: Array, blank: Any) -> Array:
        column = np.full(len(source), blank, values.dtype)
        column[rows] = values
        return column

    outside = (states < agent.state_range_[0]) | (states > agent.state_range_[1])
    for name, column in zip(agent.state_names_, outside.T, strict=True):
        flags[f"{name} outside the training range"] = spread(column, False)
    for each in read:
        expected = stages is not None and np.isin(stages, each.variable.absent)
        flags[f"{each.variable.name} unknown, and filled in"] = each.filled & np.logical_not(
            expected
        )
    found, unreachable = _answers(agent, states, available[rows])
    flags |= {
        "a value that the rewards cannot reach": spread(unreachable, False),
        "unavailable": available == 0,
    }
    notes = np.full(len(source), "", object)
    for text, applies in flags.items():
        notes[applies] = np.where(notes[applies] == "", text, notes[applies] + f"; {text}")

    answers = {name: spread(x, None if x.dtype == object else np.nan) for name, x in found.items()}
    gains = {name: answers.pop(name) for name in ("gain", "gain_lower", "gain_upper")}
    answers |= {"flags": notes} | gains
    shown = {
        "stage"
        if name == shaping.VISIT
        else f"{name} (input)"
        if name in (*answers, "row")
        else name: source[name].cells.to_numpy()
        for name in keys
        if name in source.columns and name != shaping.ROW
    }
    result = pd.DataFrame(shown | answers, index=source.rows)
    if out is not None:
        write_table(
            result.set_axis(source.rows.to_flat_index()).reset_index(names="row"), out, overwrite
        )
    return result
