"""A table's actions: their numbers and labels, their chances and their costs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import LIMITS, option, unknown
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data import chances
from clustered_mdp.tables.cells import Column, category_keys
from clustered_mdp.tables.read import Table
from clustered_mdp.tables.request import Request

_CONTROL = re.compile(r"(?i)0|n|f|no|false|none|nothing|off|control|placebo|usual.*|no[ _-].*")


def _labels(column: Column) -> tuple[Array, list[str]]:
    codes, texts = column.text
    fractional = np.array([key[1] % 1 != 0 for key in category_keys(texts[:1000])])
    many = len(texts) > 3 * LIMITS["actions"]
    codes, names = (codes, texts) if many else column.categories()
    if len(names) > LIMITS["actions"] or (
        fractional.any() and len(names) > min(12, len(codes) / 4)
    ):
        raise column.error(
            int(np.argmax(codes >= 0)),
            f"is one of {len(names):,} different values, so the action looks continuous. Actions "
            f"must be discrete, and at most {LIMITS['actions']}. Cut the column into a few levels.",
        )
    return codes, names


def _number(label: object, names: list[str], kind: str) -> int:
    if (place := int(Column("", pd.Series([label])).matched(names)[0])) < 0:
        raise unknown(kind, label, names)
    return place


def _baseline(table: Table, r: Request, codes: Array, names: list[str], available: Array) -> int:
    if r.baseline is not None:
        return _number(r.baseline, names, f"baseline among the actions of {r.action!r}")
    if len(idle := codes[(available == 0) & (codes >= 0)]):
        first = int(np.bincount(idle).argmax())
        table.note(f"The baseline is {names[first]!r}, as for most unavailable subjects.")
        return first
    if not (available == 0).any():
        return 0
    if len(likely := [i for i, name in enumerate(names) if _CONTROL.fullmatch(name)]) != 1:
        raise InputError(
            f"{r.action} is blank while subjects are unavailable, and any of {', '.join(names)} "
            "could be what they then get. Name it, as in "
            f"{option('baseline', names[0] if names else 0)}."
        )
    return likely[0]


def numbered(
    table: Table, r: Request, available: Array, known: Sequence[str] | None
) -> tuple[Array, list[str]]:
    """Each row's action number (−1 if missing), and the labels with the baseline first."""
    if known:
        actions, names = table[r.action].matched(known), list(known)
    else:
        if r.baseline is not None:  # it is a label, even if it is spelt like a missing value
            table.columns[r.action] = replace(table[r.action], labels=(str(r.baseline),))
        codes, names = _labels(table[r.action])
        first = _baseline(table, r, codes, names, available)
        order = [first, *(i for i in range(len(names)) if i != first)]
        actions, names = np.append(np.argsort(order), -1)[codes], [names[i] for i in order if names]
    if (idle := (available == 0) & (actions == -1)).any():
        table.note(f"A blank {r.action} while unavailable is the baseline, {names[0]!r}.")
    return np.where(idle, 0, actions), names


def costs(given: Sequence[str], names: list[str]) -> Array:
    """Each action's cost, from the likes of "drug=2"."""
    found = np.zeros(len(names))
    for text in given:
        label, _, amount = text.rpartition("=")
        if not label or not np.isfinite(value := pd.to_numeric(amount, errors="coerce")):
            raise InputError(
                f"A cost is an action and a number, such as {option('cost', f'{names[-1]}=0.5')}, "
                f"not {text!r}."
            )
        found[_number(label.strip(), names, "action with the name")] = value
    return found


def probabilities(
    table: Table, r: Request, actions: Array, names: list[str], available: Array
) -> Array | None:
    """The chance of each action taken, whichever chance the column holds."""
    name = r.probability or r.treatment_probability
    if name is None or name not in table.columns:
        return None
    given, assumed = table.numbers(name), None if r.probability else 1
    if assumed and len(names) > 2:
        raise InputError(
            f"A treatment probability needs two actions, and there are {len(names)}. Give the "
            f"chance of the action taken, with {option('probability', name)}."
        )
    used = (available == 1) & (actions >= 0) & ~np.isnan(given)
    if (bad := used & ((given < 0) | (given > 1))).any():
        raise table[name].error(bad.argmax(), "cannot be a probability, which is from 0 to 1.")
    of = chances.whose(actions[used], given[used], assumed) if len(names) == 2 else assumed
    if of != assumed:
        kind = "the action taken" if of is None else f"action {names[of]!r}"
        table.note(f"{name} fits the actions only as the chance of {kind}, and is read as that.")
    taken = chances.of_action_taken(actions, given, of)
    if (bad := used & (taken == 0)).any():
        problem = "leaves no chance for the action taken, whose probability must be above 0."
        raise table[name].error(bad.argmax(), problem)
    return np.where(available == 0, 1.0, taken)
