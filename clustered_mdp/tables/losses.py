"""The account of the rows that give no transition, and the doubts that it raises."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.tables.cells import MISSING
from clustered_mdp.tables.outcomes import Outcomes
from clustered_mdp.tables.panel import Panel
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request

LAST, GAP = "the subject's last row", "a gap before the subject's next row"
NO_LAG, CLOSING = "no previous row to lag from", "a closing row, with no decision"
LARGE, FEWEST, LEVEL = 1 / 3, 5, 0.001
SHORT = 6  # times
_CODES = (-9, -99, -999, -9999, -88, -888, -77, 99, 999, 9999, 99999, 888, 777)


@dataclass(frozen=True, eq=False)
class Account:
    reasons: list[str]
    why: Array  # each row's first reason to be left out, or −1

    @staticmethod
    def of(reasons: dict[str, Array], count: int) -> "Account":
        why = np.full(count, -1, np.int8)
        for number, applies in reversed(list(enumerate(reasons.values()))):
            why[applies] = number
        found = Account(list(reasons), why)
        if why.min() >= 0:
            listed = "; ".join(f"{reason}: {n:,}" for reason, n in found.counts().items())
            raise InputError(
                f"No row gives a transition ({listed}). Check the subject, time and step. If the "
                f"study ends with its last time, pass {option('horizon', 'study')}."
            )
        return found

    def counts(self, rows: Array | slice = slice(None)) -> dict[str, int]:
        numbers = np.bincount(self.why[rows] + 1, minlength=len(self.reasons) + 1)[1:]
        return {reason: int(n) for reason, n in zip(self.reasons, numbers, strict=True) if n}

    def because(self, *reasons: str) -> Array:
        return np.append(np.isin(self.reasons, reasons), False)[self.why]

    def cause(self, rows: Array, table: Table, r: Request) -> str:
        """The commonest reason among these lost rows, and its remedy."""
        counts = self.counts(rows)
        reason = max(counts, key=counts.__getitem__)
        return f"The main cause is: {reason}. {_remedy(reason, table, r)}"


def _remedy(reason: str, table: Table, r: Request) -> str:
    if reason == GAP:
        return (
            f"To take the visits in their order, pass {option('step', 'visit')}, and "
            f"{option('horizon', 'study')} if they end with the study."
        )
    if "state missing" in reason:
        return f"Keep such rows with {option('keep_missing', True)}."
    if reason == "action missing":
        cells = table[r.action].cells[table[r.action].blank].dropna().astype(str).str.strip()
        if spelt := [t for t in cells.value_counts().index if t and t.casefold() in MISSING]:
            return (
                f"{spelt[0]!r} may not be a missing value. If it is an action, pass "
                f"{option('baseline', spelt[0])}."
            )
        return f"If there was no choice there, name the column {option('available', 'COLUMN')}."
    if reason == "reward missing" and r.horizon != "study":
        return (
            f"If it is measured at some stages only, pass {option('horizon', 'study')}. Otherwise "
            f"fill it in, or leave those rows out on purpose with {option('where', 'CONDITION')}."
        )
    return f"Fill it in, or leave those rows out on purpose with {option('where', 'CONDITION')}."


def _wholly_lost(groups: Array, kept: Array, lost: Array) -> Array:
    """The lost rows of groups that have several of them, and keep none."""
    return (
        lost
        & (groups >= 0)
        & (np.bincount(groups + 1, kept) == 0)[groups + 1]
        & (np.bincount(groups + 1, lost) >= FEWEST)[groups + 1]
    )


def _by_action(actions: Array, times: Array, lost: Array, names: list[str]) -> str:
    """By Mantel and Haenszel's test, within times."""
    sizes = np.bincount(times)
    rate, scores, excess = np.bincount(times, lost) / sizes, [], []
    for action in range(len(names)):
        share = np.bincount(times, actions == action) / sizes
        spread = sizes * share * (1 - share)
        surplus = (lost - rate[times]) @ (actions == action)
        scores.append(abs(surplus) / np.sqrt(spread @ (rate * (1 - rate)) + 1))
        excess.append(abs(surplus) / (spread.sum() + 1))
    if not any(
        z > special.ndtri(1 - LEVEL / len(names)) and x > 0.05
        for z, x in zip(scores, excess, strict=True)
    ):
        return ""
    totals, gone = (np.bincount(actions, x, len(names)) for x in (None, lost))
    return ", ".join(
        f"{g:,.0f} of {n:,} under {x}" for x, g, n in zip(names, gone, totals, strict=True)
    )


def of_losses(
    account: Account,
    table: Table,
    r: Request,
    panel: Panel,
    actions: Array,
    names: list[str],
    cuts: Array,
) -> Iterator[str]:
    """`actions` is −1 where there was no choice. `cuts` marks the rows before filtered ones."""
    kept = account.why < 0
    if not (lost := ~kept & ~account.because(LAST, NO_LAG, CLOSING)).any():
        return
    if (share := lost.sum() / (lost.sum() + kept.sum())) > LARGE:
        yield f"{share:.0%} of the rows that should count are lost. {account.cause(lost, table, r)}"
    times = np.where(panel.placed, number_groups(panel.ticks), -1)
    groups = {r.time: times, r.action: np.maximum(actions, -1)}
    groups |= (
        {r.cluster: table[r.cluster].text[0]} if r.cluster and [r.cluster] != r.subject else {}
    )
    for name, index in groups.items():
        # A gap that the filter was asked to make does no harm, nor does a holiday.
        gone = _wholly_lost(index, kept, lost) & ~(account.because(GAP) & cuts)
        gone &= ~account.because(GAP) | (gone.sum() > 0.05 * kept.sum())
        if gone.any() and share <= LARGE:
            value = str(table[name].cells.iloc[gone.argmax()]).removesuffix(".0")
            yield f"Every row with {name} {value} is lost. {account.cause(gone, table, r)}"
    rows = (kept | lost) & (actions >= 0) & panel.placed
    if rows.any() and (
        text := _by_action(actions[rows], number_groups(times[rows]), lost[rows], names)
    ):
        yield (
            f"Losses differ by action: {text}. The rows that are left may not compare like with "
            "like, and no option can mend that. Recover the missing values, or impute them under "
            "several assumptions."
        )


def of_a_short_study(r: Request, panel: Panel, found: Outcomes, actions: Array) -> Iterator[str]:
    """A table with a few times, or one outcome, that was not declared to be endless."""
    if r.horizon is not None:
        return
    longest = int(np.quantile(np.bincount(number_groups(panel.subjects[panel.placed])), 0.95))
    if r.terminal:  # right as it is, unless the stage matters and the agent cannot know it
        rows = panel.placed & (actions >= 0)
        times = number_groups(panel.ticks[rows])
        complete = number_groups(times, actions[rows]).max() + 1 == (times.max() + 1) * (
            actions.max() + 1
        )
        if times.max() >= SHORT or (r.time in r.state and complete):
            return
    if longest <= SHORT or found.at_the_end:
        yield (
            f"Subjects have about {longest} rows{' and one outcome' * found.at_the_end}, yet the "
            f"table is read as a slice of an endless process. If the study ends there, pass "
            f"{option('horizon', 'study')}. If not, pass {option('horizon', 'endless')}."
        )


def of_a_thin_end(r: Request, found: Outcomes) -> Iterator[str]:
    """A study's total counts its last stages in full, however few subjects they have."""
    if found.stages is None or (found.ends == 1).sum() >= 0.1 * np.bincount(found.stages)[1:].max():
        return
    yield (
        f"Hardly any subject stays until the last {r.time}, so totals over the study rest on a "
        f"few. End it earlier with {option('where', f'{r.time} <= LAST')}, or mark each subject's "
        f"own end with {option('terminal', 'COLUMN')}."
    )


def of_codes(name: str, values: Array) -> Iterator[str]:
    """A value such as −999, far from all the others, is most likely a code for missing."""
    for code in {np.nanmin(values, initial=0), np.nanmax(values, initial=0)} & set(_CODES):
        rest = values[(values != code) & ~np.isnan(values)]
        if len(rest) and np.abs(rest - code).min() > 1.5 * np.ptp(rest) > 0:
            yield (
                f"{name} is {code:g} in {np.count_nonzero(values == code):,} rows, far from all "
                "its "
                f"other values. If that means missing, pass {option('missing', f'{code:g}')}."
            )
