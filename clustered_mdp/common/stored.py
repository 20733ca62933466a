"""Checks on the fields of our own files. `files.reading` turns their errors into one message."""

import math
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError


def stored_array(
    name: str,
    values: Any,
    shape: tuple[int | None, ...],
    kind: type = float,
    below: float | None = None,
    positive: bool = False,
) -> Array:
    """A field of one of our files, if it has the right type and shape. None allows any length."""
    array, kinds = np.array(values), {float: "if", int: "i", bool: "b"}[kind]
    if array.ndim != len(shape) or any(
        n not in (None, m) for n, m in zip(shape, array.shape, strict=True)
    ):
        raise InputError(f"its {name} has shape {array.shape}, not {shape}")
    if array.size and (array.dtype.kind not in kinds or not np.isfinite(array).all()):
        raise InputError(f"its {name} must hold only finite values of type {kind.__name__}")
    if (positive and (array <= 0).any()) or (
        below is not None and ((array < 0) | (array >= below)).any()
    ):
        raise InputError(f"its {name} holds a number that is out of range")
    return array.astype(kind)


def stored_texts(name: str, values: Any) -> list[str]:
    if not isinstance(values, list | tuple) or not all(isinstance(each, str) for each in values):
        raise InputError(f"its {name} must be a list of texts")
    return list(values)


def _is_a(value: Any, kind: Any) -> bool:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return value in parts
    if origin is UnionType:
        return any(_is_a(value, part) for part in parts)
    if origin is dict:
        return isinstance(value, dict) and all(_is_a(each, parts[1]) for each in value.values())
    if origin is not None:
        return isinstance(value, origin) and all(_is_a(each, parts[0]) for each in value)
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    return type(value) is kind


def check_fields(record: Any) -> None:
    """Hold a dataclass of plain values to its annotations."""
    for name, kind in get_type_hints(type(record)).items():
        if not _is_a(value := getattr(record, name), kind):
            raise InputError(f"its {name} cannot be {str(value)[:40]}")
