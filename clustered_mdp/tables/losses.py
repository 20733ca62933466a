"""Row accounting: why each row that gives no transition is left out."""

from dataclasses import dataclass

import numpy as np

from clustered_mdp.common.arrays import BoolArray, IntArray
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.tables.rows import ParsedRows
from clustered_mdp.tables.states import UNSEEN

# The reasons that the data warnings treat specially. Users read them, and saved datasets hold them.
CLOSING_ROW = "a closing row, with no decision"
LAST_ROW = "the subject's last row"
GAP = "a gap before the subject's next row"
NO_LAG = "no previous row to lag from"
STATE_MISSING = "state missing"
NEXT_STATE_MISSING = "next state missing"
ACTION_MISSING = "action missing"
REWARD_MISSING = "reward missing"
NOT_ALLOWED = "an action that the rules do not allow"

BY_DESIGN = (CLOSING_ROW, LAST_ROW, NO_LAG)  # even a complete table loses these rows
_KEPT = -1


def reasons_to_leave_out(parsed: ParsedRows, following: IntArray) -> dict[str, BoolArray]:
    """For each reason, the (N,) rows that it applies to. A row is counted under its first.

    `following` links each row to the one that holds its next state, or is −1.
    """
    table = parsed.table
    panel = parsed.panel
    actions = parsed.actions
    outcomes = parsed.outcomes

    state_missing = np.zeros(len(table), bool)
    unseen_category = np.zeros(len(table), bool)
    for column in parsed.state_columns:
        state_missing |= column.missing
        unseen_category |= column.unseen
    variables = [column.variable for column in parsed.state_columns]
    needs_previous_row = any(variable.lagged and variable.fill is None for variable in variables)
    availability_missing = np.isnan(actions.available)

    reasons = {"subject or time missing": ~panel.placed}
    for name in parsed.request.group_columns:
        reasons[_group_missing(name)] = table[name].text[0] < 0
    reasons[CLOSING_ROW] = outcomes.closing
    if outcomes.stages is not None:
        reasons["a time outside the study"] = outcomes.stages == 0
    reasons[LAST_ROW] = panel.is_last & (following < 0)
    reasons[GAP] = following < 0
    if needs_previous_row:
        reasons[NO_LAG] = panel.previous_in_episode(outcomes.terminals) < 0
    reasons |= {
        STATE_MISSING: state_missing,
        "a category that the policy has not seen": unseen_category | unseen_category[following],
        "an action that the policy has not seen": actions.taken == UNSEEN,
        ACTION_MISSING: actions.taken < 0,
        REWARD_MISSING: np.isnan(outcomes.rewards),
        NEXT_STATE_MISSING: state_missing[following],
        "terminal flag missing": np.isnan(outcomes.terminals),
    }
    if parsed.probabilities is not None:
        reasons["probability missing"] = np.isnan(parsed.probabilities)
    reasons |= {
        "availability missing, now or next": availability_missing | availability_missing[following],
        "treated while unavailable": actions.treated_while_unavailable,
    }
    if actions.barred is not None:
        reasons[NOT_ALLOWED] = actions.barred
    return reasons


def _group_missing(name: str) -> str:
    """The reason for a blank cluster, kept apart from ours if its column is called "state"."""
    reason = f"{name} missing"
    if reason in (STATE_MISSING, NEXT_STATE_MISSING, ACTION_MISSING, REWARD_MISSING):
        return f"{name} (the column) missing"
    return reason


@dataclass(frozen=True, eq=False)
class Losses:
    """Which of a table's N rows are left out, and why.

    Attributes:
        reasons: in their order of precedence.
        first_reason: (N,) the position of the row's first reason, or −1 if it is kept.
    """

    reasons: list[str]
    first_reason: IntArray

    @property
    def kept(self) -> BoolArray:
        """The rows that give a transition."""
        return self.first_reason == _KEPT

    def because(self, *reasons: str) -> BoolArray:
        """The rows that are counted under any of these reasons."""
        is_asked_for = np.append(np.isin(self.reasons, reasons), False)  # −1 picks the False
        return is_asked_for[self.first_reason]

    def counts(self, among: BoolArray | None = None) -> dict[str, int]:
        """The number of rows for each reason that occurs, in the table or `among` some rows."""
        positions = self.first_reason if among is None else self.first_reason[among]
        counts = np.bincount(positions[positions != _KEPT], minlength=len(self.reasons))
        return {
            reason: int(count) for reason, count in zip(self.reasons, counts, strict=True) if count
        }


def count_losses(parsed: ParsedRows, following: IntArray) -> Losses:
    """Find each row's first reason to be left out, and refuse a table that keeps no row."""
    reasons = reasons_to_leave_out(parsed, following)
    first_reason = np.full(len(following), _KEPT, np.int8)
    for position, applies in reversed(list(enumerate(reasons.values()))):
        first_reason[applies] = position  # earlier reasons overwrite later ones
    losses = Losses(list(reasons), first_reason)
    if not losses.kept.any():
        listed = "; ".join(f"{reason}: {count:,}" for reason, count in losses.counts().items())
        raise InputError(
            f"No row gives a transition ({listed}). Check the subject, time and step. If the "
            f"study ends with its last time, pass {option('horizon', 'study')}."
        )
    return losses
