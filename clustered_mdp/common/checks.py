"""Size limits, and the checks and phrases that error messages share."""

import difflib
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError

LIMITS = {
    "rows": 100_000_000,
    "columns": 10_000,
    "bytes of text": 4 * 2**30,
    "state variables": 1_000,
    "categories": 500,
    "actions": 100,
    "coefficients": 4_000,
    "design entries": 1_000_000_000,
}


class Usual(int):
    """A default that the user left as it was, so that the data or the scenario may replace it."""


def within_limit(kind: str, count: int, remedy: str) -> None:
    """Refuse a size past its limit. Call this before allocating."""
    if count > LIMITS[kind]:
        raise InputError(f"{count:,} {kind} is past the limit of {LIMITS[kind]:,}. {remedy}")


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(name: str, value: Any, *, allow_one: bool = False) -> float:
    if not isinstance(value, Real) or not (0 <= float(value) < 1 or (allow_one and value == 1)):
        top = "at most 1" if allow_one else "below 1"
        raise InputError(f"{name} must be at least 0 and {top}, not {value!r}.")
    return float(value)


def unknown(kind: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = {str(each).casefold(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    guess = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    listed = ", ".join(list(names.values())[:30]) + (", ..." if len(names) > 30 else "")
    return InputError(f"There is no {kind} {name!r}.{guess} Choose from: {listed}.")


def option(name: str, value: object) -> str:
    """An option as Python and the command line spell it, since a message serves both."""
    flag = "--" + name.replace("_", "-")
    return f"{name}={value!r} ({flag if value is True else f'{flag} {value}'})"


def as_floats(name: str, values: Any) -> Array:
    """Finite floats, or an error that names the first row that is not."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}).") from None
    if not np.isfinite(array).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]
        raise InputError(f"{name} has NaN or infinity in row {row}. Fill it in or drop the row.")
    return array


def as_states(values: Any, dim: int | None = None, name: str = "states") -> Array:
    """States as (N, d). A flat array is N states of one variable."""
    states = as_floats(name, values)
    if states.ndim == 1 and dim in (None, 1):
        states = states[:, None]
    if states.ndim != 2 or states.shape[1] != (dim or max(states.shape[1], 1)):
        raise InputError(f"{name} must have shape (N, {dim or 'd'}), not {states.shape}.")
    return states


def as_integers(name: str, values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iub":
        floats = as_floats(name, array)
        if (fractional := np.flatnonzero(floats != np.round(floats))).size:
            row = fractional[0]
            raise InputError(f"{name} must be whole numbers, but row {row} is {floats.flat[row]}.")
        array = floats
    return array.astype(np.int64, copy=False)


def as_actions(values: Any, n_actions: int, count: int) -> Array:
    """`count` action indices as a flat array, from any shape of integers or whole floats."""
    actions = as_integers("actions", values).reshape(-1)
    if len(actions) != count:
        raise InputError(f"Expected {count} actions, one per state, but got {len(actions)}.")
    # Read as unsigned, a negative number is huge: one pass checks both ends.
    if count and actions.view(np.uint64).max() >= n_actions:
        bad = actions[(actions < 0) | (actions >= n_actions)][0]
        raise InputError(f"Actions must be numbered 0 to {n_actions - 1}, but one is {bad}.")
    return actions
