"""Imports that wait until they are needed: old names and optional extras."""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any


def moved(new: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__` that finds classes in `new`, imported on first use."""

    def get_class(name: str) -> Any:
        # Tools ask every module for names such as __file__, and that must import nothing.
        if not name.removeprefix("_")[:1].isupper():
            raise AttributeError(name)
        return getattr(importlib.import_module(new), name)

    return get_class


def forward(old: str, new: str) -> None:
    """Keep the module name `old` importable, so that pickles find its classes in `new`."""
    stand_in = ModuleType(old)
    stand_in.__getattr__ = moved(new)  # type: ignore[method-assign]
    sys.modules[old] = stand_in


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which `extra` installs it.

    `purpose` starts the message, as in "Writing Parquet needs pyarrow".
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {error.name or module}, which comes with the extra '{extra}'. "
            f'In the clustered-mdp folder, run: pip install ".[{extra}]"',
            name=error.name,
        ) from None
