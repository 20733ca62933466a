"""Checks on the numbers that describe a trial. Each refusal names the argument and its flag."""

import math
from collections.abc import Callable
from numbers import Real

from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError

# `effects` and `evaluate` give no interval with fewer. Their own constant is slow to import.
MIN_CLUSTERS = 4
# No trial can be planned on a rarer event than this, and far smaller shares would underflow.
SMALLEST_SHARE = 1e-9


def named(name: str) -> str:
    """An argument in both spellings, such as "per_day (--per-day)"."""
    return f"{name} (--{name.replace('_', '-')})"


def checked(name: str, value: object, is_valid: Callable[[float], bool], expected: str) -> float:
    """Return `value` as a float, if it is a finite number that `is_valid`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and is_valid(number):
            return number
    raise InputError(f"{named(name)} must be {expected}, not {value!r}.")


def proportion(name: str, value: object, example: str) -> float:
    """Return `value` as a float, if it lies clearly between 0 and 1."""
    expected = f"clearly above 0 and below 1, such as {example}"
    return checked(name, value, lambda x: min(x, 1 - x) >= SMALLEST_SHARE, expected)


def share_available(value: object) -> float:
    expected = "clearly above 0 and at most 1, such as 0.7"
    return checked("availability", value, lambda x: SMALLEST_SHARE <= x <= 1, expected)


def count(name: str, value: object, least: int = 1) -> int:
    return whole_number(named(name), value, least)
