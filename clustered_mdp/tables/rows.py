"""What each row of a table holds: its place in the panel, its action, outcome and state."""

from dataclasses import dataclass

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.exceptions import DataWarning, warn
from clustered_mdp.data.schema import Schema, Variable
from clustered_mdp.tables.actions import Actions, read_actions, read_probabilities
from clustered_mdp.tables.clock import parse_step
from clustered_mdp.tables.given_once import fill_within_subjects
from clustered_mdp.tables.outcomes import Outcomes, read_outcomes
from clustered_mdp.tables.panel import Panel, link
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request
from clustered_mdp.tables.states import History, StateColumn, describe

# An action on each subject's first row alone is an arm that holds throughout. With two rows each,
# it is rather one decision and a closing row, so more than half of the cells must be blank.
BLANK_SHARE_OF_AN_ARM = 0.6


@dataclass(frozen=True, eq=False)
class ParsedRows:
    """All N rows of a table, whether or not they give a transition.

    Attributes:
        probabilities: (N,) those of the actions taken, or None if the table records none.
    """

    table: Table
    request: Request
    panel: Panel
    actions: Actions
    outcomes: Outcomes
    state_columns: list[StateColumn]
    probabilities: FloatArray | None


def parse_rows(
    table: Table, request: Request, known: Schema | None, keep_missing: bool
) -> ParsedRows:
    """Read every row. With a `known` schema, its step, actions and variables are used."""
    panel = link(
        table,
        request.subject,
        request.time,
        cluster=request.cluster,
        step=known.step if known else parse_step(request.step),
        date_order=request.date_order,
        study=request.is_study,
    )
    if not request.stages_per_row:
        _fill_from_first_rows(table, request, panel)
    actions = read_actions(table, request, known.action_labels if known else None)
    outcomes = read_outcomes(table, request, panel, actions.taken, known)
    history = History(
        previous=panel.previous_in_episode(outcomes.terminals),
        before=panel.before,
        stages=outcomes.stages,
    )

    variables = list(known.variables) if known else _describe_variables(table, request)
    _warn_of_typos(table, request, variables)
    columns = [StateColumn.read(table, variable, history) for variable in variables]
    if not known and (keep_missing or request.is_study):
        columns = [column.with_fill_value(panel.ticks, history.stages) for column in columns]

    return ParsedRows(
        table=table,
        request=request,
        panel=panel,
        actions=actions,
        outcomes=outcomes,
        state_columns=[column.imputed(history, keep_missing) for column in columns],
        probabilities=read_probabilities(table, request, actions),
    )


def _fill_from_first_rows(table: Table, request: Request, panel: Panel) -> None:
    """A baseline covariate, or the arm of a trial, may be on each subject's first row alone."""
    names = list(request.state)
    mostly_blank = table[request.action].blank.mean() > BLANK_SHARE_OF_AN_ARM
    if mostly_blank and not request.available:  # with availability, a blank means the baseline
        names.append(request.action)
    first_rows = panel.is_first
    for name in names:
        fill_within_subjects(table, name, panel.subjects, given_in=first_rows)


def _describe_variables(table: Table, request: Request) -> list[Variable]:
    """The state variables that the request asks for, in the order in which the state has them."""
    categorical = set(request.categorical)
    if request.is_study:  # as a lag, an action is a label even if it is written as a number
        categorical.add(request.action)
    current = [
        describe(table, name, lagged=False, categorical=name in categorical)
        for name in request.state
    ]
    lags = [
        describe(table, name, lagged=True, categorical=name in categorical) for name in request.lag
    ]
    return current + lags


def _warn_of_typos(table: Table, request: Request, variables: list[Variable]) -> None:
    labelled = [variable.column for variable in variables if variable.categories]
    for name in dict.fromkeys([request.action, *labelled]):
        for message in table[name].likely_typos():
            warn(message, DataWarning)
