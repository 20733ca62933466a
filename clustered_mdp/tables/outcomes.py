"""Which decision each reward belongs to, and where episodes end."""

from dataclasses import dataclass, replace

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.schema import Schema
from clustered_mdp.tables.panel import Panel
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request

FEWEST = 10  # subjects, before a pattern in their rewards is taken for a layout


@dataclass(frozen=True, eq=False)
class Outcomes:
    rewards: Array
    ends: Array  # 1, 0, or NaN if unknown
    closing: Array  # rows that hold no decision, and only close the episode
    stages: Array | None = None  # of a study, from 1. It is 0 for a row outside it.
    at_the_end: bool = False  # whether there is one outcome for all of a subject's decisions


def _terminals(table: Table, name: str | None) -> Array:
    if name is None:
        return np.zeros(len(table))
    flags = table[name].flags()
    if np.isnan(flags).any() and not (flags == 0).any():
        table.note(f"{name} holds only yes and blanks, so a blank means no.")
        return np.nan_to_num(flags)
    return flags


def _is_repeated(rewards: Array, panel: Panel) -> bool:
    """Whether subjects differ in reward, and none ever changes."""
    later = np.flatnonzero((panel.before >= 0) & ~np.isnan(rewards + rewards[panel.before]))
    return (
        bool((rewards[later] == rewards[panel.before[later]]).all())
        and len(np.unique(panel.subjects[later])) >= FEWEST
        and np.ptp(rewards[later]) > 0
    )


def _one_outcome(table: Table, r: Request, panel: Panel, found: Outcomes) -> Outcomes:
    """An outcome that is blank until the end, or repeated until then, counts once."""
    rewards, last = found.rewards, panel.is_last | (found.ends == 1)
    if _is_repeated(rewards, panel):
        if r.reward in r.lag:
            raise InputError(
                f"{r.reward} is one final outcome, repeated on each row, so its lag would show "
                "the future. Leave it out of the lags."
            )
        table.note(
            f"{r.reward} is the same on all of a subject's rows, so it counts once, at the end."
        )
    elif np.isnan(rewards[~last]).all() and np.count_nonzero(~last) >= FEWEST:
        table.note(f"{r.reward} is given at the end only, so earlier rewards are 0.")
    else:
        return found
    ends = found.ends if r.terminal else 1.0 * (last & ~np.isnan(rewards))
    return replace(found, rewards=np.where(last, rewards, 0), ends=ends, at_the_end=True)


def _staged(
    table: Table, r: Request, panel: Panel, found: Outcomes, known: Schema | None
) -> Outcomes:
    """The last time ends every episode. A stage at which no one has a reward has none."""
    start = known.start if known else panel.ticks[panel.placed].min()
    stages = np.where(panel.placed, np.maximum(panel.ticks - start + 1, 0), 0)
    last = max(stages.max(), known.n_stages if known else 0)
    if (
        not known
        and max(
            np.mean(stages[panel.placed & (panel.before < 0)] == 1),
            np.mean(stages[panel.placed & panel.is_last] == last),
        )
        < 0.25
    ):
        raise InputError(
            f"Subjects begin and end at different times of {r.time}, so they share no stages. To "
            f"count each one's rows from their own first, pass {option('step', 'visit')}."
        )
    unmeasured = ~np.isin(stages, stages[~np.isnan(found.rewards)]) & (stages > 0) & (stages < last)
    if unmeasured.any():
        listed = ", ".join(map(str, np.unique(stages[unmeasured])[:10]))
        table.note(f"No one has {r.reward} at stage {listed}, so the reward there is 0.")
    unmeasured |= found.at_the_end & np.isnan(found.rewards) & (stages < last) & (found.ends == 0)
    rewards = np.where(unmeasured, 0, found.rewards)
    return replace(
        found, rewards=rewards, ends=np.where(stages == last, 1, found.ends), stages=stages
    )


def _closed(table: Table, r: Request, panel: Panel, found: Outcomes, actions: Array) -> Outcomes:
    """A last row with no decision, or none with an outcome, closes the decision before it."""
    final, rewards = (found.ends == 1) & (panel.previous >= 0), found.rewards.copy()
    closing = final & ((actions == -1) | r.next_reward)
    last = final if found.stages is None else final & (found.stages == found.stages.max())
    if idle := last.any() and np.isnan(rewards[last]).all():
        closing |= last
    elif not closing.any() or closing[last].mean() < 0.9:
        return found
    closed, ends = panel.previous[closing], found.ends.copy()
    ends[closed] = 1
    if not (idle or r.next_reward):
        rewards[closed] += rewards[closing]
        table.note(
            f"The last rows have no {r.action}, so their {r.reward} goes to the last decision."
        )
    return replace(found, rewards=rewards, ends=ends, closing=closing)


def outcomes(
    table: Table, r: Request, panel: Panel, actions: Array, known: Schema | None
) -> Outcomes:
    ends = _terminals(table, r.terminal)
    found = Outcomes(table.numbers(r.reward), ends, np.zeros(len(table), bool))
    found = _one_outcome(table, r, panel, found)
    if r.next_reward:
        following = np.where(ends == 1, -1, panel.following)
        found = replace(found, rewards=np.append(found.rewards, np.nan)[following])
    if r.horizon == "study":
        found = _staged(table, r, panel, found, known)
    return _closed(table, r, panel, found, actions)
