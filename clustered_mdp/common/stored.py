"""Checks on the fields of our own files.

Their messages are fragments, such as "its scale has shape (2,), not (3,)". Call them inside
`files.reading`, which sets the fragment in a sentence that names the file.
"""

import math
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError

# A bad field is quoted up to this many characters: enough to recognise it, if it is a long list.
MAX_QUOTED_VALUE = 40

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
    if not isinstance(values, list | tuple) or not all(isinstance(text, str) for text in values):
        raise InputError(f"its {name} must be a list of texts")
    return list(values)


def _matches(value: Any, annotation: Any) -> bool:
    """Say whether a plain value is of the annotated type. A float must also be finite."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Literal:
        return value in arguments
    if origin in (UnionType, Union):  # `Literal[...] | None` gives the second.
        return any(_matches(value, alternative) for alternative in arguments)
    if origin is dict:
        _, item_type = arguments
        return isinstance(value, dict) and all(_matches(item, item_type) for item in value.values())
    if origin is not None:  # A list or a tuple, whose items are all of one type.
        item_type = arguments[0]
        return isinstance(value, origin) and all(_matches(item, item_type) for item in value)
    if annotation is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is annotation


def check_fields(record: Any) -> None:
    """Refuse a dataclass of plain values unless each field is of its annotated type."""
    for name, annotation in get_type_hints(type(record)).items():
        value = getattr(record, name)
        if not _matches(value, annotation):
            raise InputError(f"its {name} cannot be {str(value)[:MAX_QUOTED_VALUE]}")
