"""Rows in which nothing was decided, such as a SMART's responders. Their outcomes still count.

Such a row may lack an action, a probability and whatever was measured for the others alone. It is
known by the user's rules, or because some value of a state variable always goes with one action,
or with none.
"""

from dataclasses import replace

import numpy as np

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.words import counted
from clustered_mdp.data.allowed import ANY, NO_DECISION, AllowedActions
from clustered_mdp.data.horizon import FEW_STAGES, MAX_STAGES_OF_A_SMART
from clustered_mdp.data.schema import column_positions
from clustered_mdp.data.structural_zeros import Assignments
from clustered_mdp.tables.actions import BLANK, Actions
from clustered_mdp.tables.restrictions import parse_restrictions, stated_actions
from clustered_mdp.tables.rows import ParsedRows
from clustered_mdp.tables.states import UNSEEN, History, StateColumn, describe, encode

# A variable that a design branches on is known for nearly everyone. One with more blanks is rather
# measured in one branch only.
MAX_UNKNOWN_SHARE = 0.1
MIN_ROWS_OF_A_BRANCH = 5  # in fewer, a variable may be blank throughout by accident


def with_branches(parsed: ParsedRows, may_add_action: bool) -> ParsedRows:
    """The rows, with whatever is blank for want of a decision filled in.

    A fitted policy's actions are fixed, so for its tables `may_add_action` is False.
    """
    if list(parsed.request.allowed) == [ANY]:
        return parsed
    if parsed.request.allowed:
        parsed = _with_stated(parsed, may_add_action)
    stages = parsed.outcomes.stages
    if stages is not None and stages.max() <= FEW_STAGES + 1:  # the last may be a closing row
        for stage in range(2, stages.max() + 1):
            parsed = _with_inferred(parsed, stages == stage, may_add_action)
    return parsed


def with_previous_action(parsed: ParsedRows) -> ParsedRows:
    """Add the previous action to the state of a trial that branches, as a wide table has it.

    A SMART's later options, and its outcome, depend on the treatment so far.
    """
    request = parsed.request
    actions = parsed.actions
    stages = parsed.outcomes.stages
    if stages is None or request.action in request.lag or list(request.allowed) == [ANY]:
        return parsed
    n_stages = stages[(actions.taken >= 0) & ~parsed.outcomes.closing].max(initial=0)
    if not 1 < n_stages <= MAX_STAGES_OF_A_SMART:
        return parsed

    previous = parsed.panel.previous_in_episode(parsed.outcomes.terminals)
    variable = describe(parsed.table, request.action, lagged=True, categorical=True)
    history = History(previous=previous, stages=stages)
    column = StateColumn.read(parsed.table, variable, history)
    column = column.with_fill_value(parsed.panel.ticks, stages).imputed(history, keep_missing=False)
    # The doses stay last, as a schema has them.
    columns = sorted([*parsed.state_columns, column], key=lambda each: each.variable.is_dose)
    request = replace(request, lag=[*request.lag, request.action])
    lagged = replace(parsed, request=request, state_columns=columns)

    is_stated = any(NO_DECISION in rule.labels for rule in parse_restrictions(request.allowed))
    later = range(2, n_stages + 1)
    if not (is_stated or any(_branches_at(lagged, stages, stage) for stage in later)):
        return parsed
    parsed.table.note(f"The trial branches, so the previous {request.action} joins the state.")
    return lagged


def _branches_at(parsed: ParsedRows, stages: IntArray, stage: int) -> bool:
    """Whether the options depend on the state, other than that an action is kept once taken."""
    taken = parsed.actions.taken
    at_stage = stages == stage
    if _inferred(parsed, at_stage, without_previous_action=True).varies:
        return True
    at_first_stage = taken[stages == 1]
    has_new_options = not np.isin(taken[at_stage], at_first_stage[at_first_stage >= 0]).all()
    return has_new_options and _inferred(parsed, at_stage).varies


def has_outcome(parsed: ParsedRows) -> BoolArray:
    """(N,) the rows, other than closing ones, of subjects who had not dropped out."""
    outcomes = parsed.outcomes
    panel = parsed.panel
    measured = panel.placed & ~np.isnan(outcomes.rewards)
    if outcomes.final_only:
        completed = np.bincount(panel.subjects, measured & (outcomes.terminals == 1)) > 0
        measured &= completed[panel.subjects]
    return measured & ~outcomes.closing


def _with_stated(parsed: ParsedRows, may_add_action: bool) -> ParsedRows:
    request = parsed.request
    actions = parsed.actions
    columns = _marked(parsed.state_columns)
    variables = [column.variable for column in columns]
    labels = _with_no_decision(actions.labels)
    allowed = stated_actions(
        request.allowed, variables, labels, request.is_study, strict=may_add_action
    )
    states = encode(columns, np.arange(len(parsed.table)), parsed.outcomes.stages)
    open_rows = parsed.panel.placed & ~parsed.outcomes.closing & (actions.available != 0)

    for restriction in parse_restrictions(request.allowed) if may_add_action else ():
        alone = stated_actions([restriction.text], variables, labels, request.is_study, strict=True)
        if not (alone.situation_of(states[open_rows]) < len(alone.masks)).any():
            raise InputError(
                f"No row meets the condition of {option('allowed', restriction.text)}. Check its "
                "values, or leave it out."
            )
    parsed = _settled(parsed, allowed, states, open_rows, may_add_action)
    taken = parsed.actions.taken
    is_allowed = allowed.at(states)[np.arange(len(taken)), np.maximum(taken, 0)]
    barred = open_rows & (taken >= 0) & ~is_allowed
    return replace(parsed, actions=replace(parsed.actions, barred=barred))


def _with_inferred(parsed: ParsedRows, at_stage: BoolArray, may_add_action: bool) -> ParsedRows:
    actions = parsed.actions
    open_rows = at_stage & ~parsed.outcomes.closing & (actions.available == 1)
    blanks = [actions.taken == BLANK, *(column.missing for column in parsed.state_columns)]
    if parsed.probabilities is not None:
        blanks.append(np.isnan(parsed.probabilities))
    if not any((blank & open_rows).any() for blank in blanks):
        return parsed
    allowed = _inferred(parsed, at_stage)
    if not allowed.varies:
        return parsed
    states = encode(
        _marked(parsed.state_columns), np.arange(len(open_rows)), parsed.outcomes.stages
    )
    # Only a rule may overwrite an action, or stand in for one that is missing.
    is_as_found = allowed.at(states)[np.arange(len(states)), _with_blanks_numbered(actions)]
    return _settled(parsed, allowed, states, open_rows & is_as_found, may_add_action)


def _inferred(
    parsed: ParsedRows, at_stage: BoolArray, without_previous_action: bool = False
) -> AllowedActions:
    """The branches at one stage, where a blank counts as an action."""
    actions = parsed.actions
    rows = at_stage & (actions.available == 1) & has_outcome(parsed) & (actions.taken != UNSEEN)
    most_unknown = MAX_UNKNOWN_SHARE * rows.sum()
    columns = _marked(parsed.state_columns)
    positions = column_positions([column.variable for column in columns])
    candidates = []
    complete = rows.copy()
    for column, own_positions in zip(columns, positions, strict=True):
        if without_previous_action and column.variable.column == parsed.request.action:
            continue
        unknown = rows & column.filled & column.variable.is_current
        if unknown.sum() <= most_unknown:
            candidates.append(own_positions)
            complete &= ~unknown

    labels = _with_no_decision(actions.labels)
    used = np.flatnonzero(complete)
    groups = [parsed.table[name] for name in parsed.request.group_columns]
    assignments = Assignments(
        encode(columns, used, parsed.outcomes.stages),
        _with_blanks_numbered(actions)[used],
        len(labels),
        candidates,
        groupings=lambda: [number_groups(column.text.codes[used]) for column in groups],
        no_decision=labels.index(NO_DECISION),
    )
    return assignments.allowed(np.arange(len(used)), by_stage=False)


def _with_blanks_numbered(actions: Actions) -> IntArray:
    no_decision = _with_no_decision(actions.labels).index(NO_DECISION)
    return np.where(actions.taken < 0, no_decision, actions.taken)


def _with_no_decision(labels: list[str]) -> list[str]:
    return labels if NO_DECISION in labels else [*labels, NO_DECISION]


def _marked(columns: list[StateColumn]) -> list[StateColumn]:
    """The columns with every blank marked, so that all the rows can be encoded."""
    marked = []
    for column in columns:
        unknown = column.filled | column.missing
        variable = replace(column.variable, marked=bool(unknown.any()))
        values = np.nan_to_num(column.values) if variable.marked else column.values
        marked.append(StateColumn(variable, values, unknown))
    return marked


def _settled(
    parsed: ParsedRows,
    allowed: AllowedActions,
    states: FloatArray,
    open_rows: BoolArray,
    may_add_action: bool,
) -> ParsedRows:
    """Fill in those of the open rows for which the table allows one action."""
    forced = open_rows & ~allowed.is_decision(states)
    if not forced.any():
        return parsed
    situations = allowed.situation_of(states)
    only_action = allowed.table.argmax(axis=1)[situations]
    actions = parsed.actions
    labels = _with_no_decision(actions.labels)
    undecided = forced & (only_action == labels.index(NO_DECISION))
    taken = np.where(undecided | (forced & (actions.taken == BLANK)), only_action, actions.taken)
    if not (undecided.any() and may_add_action):
        labels = actions.labels
    taken[taken >= len(labels)] = UNSEEN
    if undecided.any():
        n_rows = counted(int(undecided.sum()), "row")
        parsed.table.note(
            f"Nothing was decided in {n_rows}, so {parsed.request.action} is {NO_DECISION!r} "
            "there. Their outcomes count."
        )
    probabilities = parsed.probabilities
    return replace(
        parsed,
        actions=replace(actions, labels=labels, taken=taken),
        state_columns=[_filled(column, situations, forced) for column in parsed.state_columns],
        probabilities=None if probabilities is None else np.where(forced, 1, probabilities),
    )


def _filled(column: StateColumn, situations: IntArray, forced: BoolArray) -> StateColumn:
    """Fill in a variable in the branches in which it is never measured."""
    if column.variable.fill is None:
        return column
    sizes = np.bincount(situations, forced)
    n_known = np.bincount(situations, forced & ~column.missing)
    unmeasured = forced & ((sizes >= MIN_ROWS_OF_A_BRANCH) & (n_known == 0))[situations]
    values = np.where(unmeasured, column.variable.fill, column.values)
    return StateColumn(column.variable, values, column.filled | unmeasured)
