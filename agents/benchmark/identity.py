"""What an object is, for deciding whether a stored result still applies, and for sending it away.

Installed code is known by its name and version. Ours and the user's are known by their contents.
The user's travels by value, so that a worker needs no copy of their files.
"""

import functools
import hashlib
import io
import os
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

import clustered_mdp
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.world import World

_OURS = ("agents", "clustered_mdp")
_CachedFunction = type(functools.cache(len))


@functools.cache
def our_code() -> str:
    """A digest of our own source, but for what only shows results."""
    digest, root = hashlib.sha256(), Path(clustered_mdp.__file__).parent.parent
    for package in _OURS:
        for file in sorted((root / package).rglob("*.py")):
            if {file.parent.name, file.stem}.isdisjoint(("cli", "report", "figure")):
                digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{clustered_mdp.__version__}+{digest.hexdigest()[:12]}"


def _is_local(module_name: str) -> bool:
    if module_name.partition(".")[0] in _OURS:
        return False
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if file is None:
        return module_name == "__main__" or module_name not in sys.modules
    return not ("-packages" in file or file.startswith(sysconfig.get_path("stdlib")))


def _version(module_name: str) -> str:
    top = module_name.partition(".")[0]
    return str(getattr(clustered_mdp if top in _OURS else sys.modules.get(top), "__version__", ""))


def _names_used(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    """cloudpickle sends a cached function by its name, even from a module that goes by value."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CachedFunction) and _is_local(value.__module__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


class Identity:
    """`digest` changes with anything that could change what `value` computes."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._local_modules: set[str] = set()
        self._seen: dict[int, Any] = {}
        self.digest = hashlib.sha256(repr(self._describe(value)).encode()).hexdigest()

    def pickled(self) -> bytes:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[n] for n in (self._local_modules - registered) & sys.modules.keys()]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(stream := io.BytesIO()).dump(self._value)
            return stream.getvalue()
        except Exception as error:
            raise InputError(
                f"An agent or scenario cannot be sent to a worker ({error}). Create such "
                "resources inside its fit method."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    def _describe(self, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, np.ndarray | np.generic):
            return self._describe(value.tolist())
        if isinstance(value, str | bytes | int | float | complex | range | os.PathLike | None):
            return value
        if isinstance(value, list | tuple):
            return [self._describe(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self._describe(item)) for item in value)
        if isinstance(value, Mapping):
            return [(repr(key), self._describe(value[key])) for key in sorted(value, key=repr)]
        if id(value) in self._seen:
            return "seen"
        self._seen[id(value)] = value  # holding it keeps its id from being reused
        return self._describe(self._parts(value))

    def _parts(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, World) and is_dataclass(value):  # without what it has cached
            return type(value), [getattr(value, each.name) for each in fields(value)]
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, staticmethod | classmethod | property):
            return getattr(value, "__func__", None) or getattr(value, "fget", None)
        if isinstance(value, FunctionType | type | ModuleType):
            return self._code_parts(value)
        if wrapped := getattr(value, "__wrapped__", None):  # such as a cached function
            return wrapped
        try:  # what pickle would keep of it
            reduced = value.__reduce_ex__(4)
            return type(value), reduced if isinstance(reduced, str) else reduced[1:3]
        except Exception:
            return type(value), getattr(value, "__name__", None)

    def _code_parts(self, value: Any) -> Any:
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__ or "builtins"
        name = getattr(value, "__qualname__", "")
        if not _is_local(module):
            return module, name, _version(module)
        self._local_modules.add(module)
        if isinstance(value, FunctionType):
            scope = value.__globals__
            used = {key: scope[key] for key in _names_used(value.__code__) if key in scope}
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__code__, value.__defaults__, value.__kwdefaults__, closure, used
        members = {
            key: member
            for key, member in vars(value).items()
            if isinstance(member, FunctionType) or not key.startswith(("__", "_abc"))
        }
        return name, getattr(value, "__bases__", ()), members
