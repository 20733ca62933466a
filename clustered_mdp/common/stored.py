"""Checks on the fields of our own files.

Their messages are fragments, such as "its scale has shape (2,), not (3,)". Call them inside
`files.reading`, which sets the fragment in a sentence that names the file.
"""

import json
from typing import Any, TypeVar

import msgspec
import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError

Record = TypeVar("Record")

# NumPy's dtype kinds that may stand for each type. JSON does not tell 1 from 1.0.
_DTYPE_KINDS: dict[type, str] = {float: "if", int: "i", bool: "b"}


def _has_shape(array: Array, shape: tuple[int | None, ...]) -> bool:
    if array.ndim != len(shape):
        return False
    lengths = zip(shape, array.shape, strict=True)
    return all(expected is None or expected == actual for expected, actual in lengths)


def stored_array(
    name: str,
    values: Any,
    shape: tuple[int | None, ...],
    kind: type = float,
    below: float | None = None,
    positive: bool = False,
) -> Array:
    """Return a field as an array, if it has the right shape, type and range.

    Args:
        shape: the length of each axis. None allows any length.
        kind: float, int or bool.
        below: if given, every value must be at least 0 and below this.
        positive: whether every value must be above 0.
    """
    array = np.array(values)
    if not _has_shape(array, shape):
        raise InputError(f"its {name} has shape {array.shape}, not {shape}")
    if array.size and (array.dtype.kind not in _DTYPE_KINDS[kind] or not np.isfinite(array).all()):
        raise InputError(f"its {name} must hold only finite values of type {kind.__name__}")

    not_positive = positive and (array <= 0).any()
    outside_bounds = below is not None and ((array < 0) | (array >= below)).any()
    if not_positive or outside_bounds:
        raise InputError(f"its {name} holds a number that is out of range")
    return array.astype(kind)


def stored_texts(name: str, values: Any) -> list[str]:
    """Return a field as a list of strings, if it is one."""
    return stored_record(name, values, list[str])


def stored_record(name: str, content: Any, kind: type[Record]) -> Record:
    """Return plain values as a dataclass, or a tuple of them, if each is of its annotated type."""
    try:
        json.dumps(content, allow_nan=False)  # msgspec would take NaN for a number
        return msgspec.convert(content, kind)
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"its {name} cannot be read: {error}") from None
