"""The agents of a study: ours, d3rlpy's configs and the user's own, all as one kind of factory."""

import importlib
import inspect
import sys
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sklearn.base import clone

from agents.base import Agent
from agents.deep.d3rlpy import D3RLPy, check_config
from agents.loading import DEEP, LINEAR
from clustered_mdp.common.checks import unknown, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.formats.d3rlpy import import_d3rlpy

BEHAVIOUR = "behaviour"


@dataclass(frozen=True)
class Entrant:
    """One agent of a study. `recipe` is None for the behaviour policy, which learns nothing."""

    label: str
    recipe: Any
    parameters: dict[str, Any]
    seeds: int | None
    base_seeds: int | None


def build(recipe: Any, parameters: dict[str, Any], offered: dict[str, Any]) -> Any:
    """A fresh agent. It gets those of the `offered` arguments (gamma, seed...) that it names."""
    if isinstance(recipe, Agent):
        return clone(recipe).set_params(**_named_by(type(recipe), offered))
    if hasattr(recipe, "fit") and not inspect.isclass(recipe):
        return deepcopy(recipe)
    return recipe(**_named_by(recipe, offered) | parameters)


def _named_by(factory: Callable[..., Any], offered: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in offered.items() if k in inspect.signature(factory).parameters}


def _import(reference: str, folder: Path) -> Any:
    """`module:name`, looked for beside the study's file, then here, then among packages."""
    module, _, name = reference.partition(":")
    if module.partition(".")[0] == "d3rlpy":
        import_d3rlpy()
    search_path = sys.path.copy()
    sys.path[:0] = [str(folder), str(Path.cwd())]
    try:
        importlib.invalidate_caches()
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(
            f"Cannot load {reference!r} ({type(error).__name__}: {error}). Write module:name, "
            "and put module.py beside the study's file."
        ) from error
    finally:
        sys.path[:] = search_path


def resolve(value: Any, folder: Path) -> Any:
    """The object that `module:name` stands for. Anything else stands for itself."""
    named = isinstance(value, str) and ":" in value and not (folder / value).is_file()
    return _import(value, folder) if named else value


def _is_d3rlpy_config(recipe: Any) -> bool:
    kind = recipe if inspect.isclass(recipe) else type(recipe)
    return any(base.__name__ == "LearnableConfig" for base in kind.__mro__)


def _wrap_config(config: Any, parameters: dict[str, Any]) -> Agent:
    steps = {"n_steps": parameters.pop("n_steps")} if "n_steps" in parameters else {}
    for name in parameters.keys() - config.__dataclass_fields__:
        raise unknown("setting of the d3rlpy config", name, config.__dataclass_fields__)
    if callable(config):
        config = config.from_dict(config().to_dict() | parameters)
    elif parameters:
        raise InputError(f"Set {', '.join(parameters)} in the d3rlpy config itself.")
    check_config(config)
    return D3RLPy(config=config, **steps)


def entrant(label: str, entry: Any, folder: Path) -> Entrant:
    """Read one entry of a study's `agents`, and refuse now what could only fail later."""
    parameters = dict(entry) if isinstance(entry, Mapping) else {"agent": entry}
    recipe = resolve(parameters.pop("agent", label), folder)
    seeds, base_seeds = (
        whole_number(f"{label}'s {key}", parameters.pop(key), 0) if key in parameters else None
        for key in ("seeds", "base_seeds")
    )
    if recipe in (BEHAVIOUR, "behavior"):
        recipe = None
    elif isinstance(recipe, str):
        if recipe not in LINEAR | DEEP:
            raise unknown("agent", recipe, [*LINEAR, *DEEP, BEHAVIOUR, "module:factory"])
        if recipe in DEEP:
            import_d3rlpy()
        recipe = (LINEAR | DEEP)[recipe]()
    elif _is_d3rlpy_config(recipe):
        recipe, parameters = _wrap_config(recipe, parameters), {}
    elif not (callable(recipe) or hasattr(recipe, "fit")):
        raise InputError(f"The agent {label!r} must be a name, a factory or an object with fit.")
    if isinstance(recipe, Agent):
        settable = [name for name in recipe.get_params() if name not in ("gamma", "seed")]
        for name in parameters.keys() - settable:
            raise unknown(f"setting of {label}", name, settable)
        recipe, parameters = clone(recipe).set_params(**parameters), {}
    elif parameters and not callable(recipe):
        raise InputError(f"The agent {label!r} takes no settings, but has {', '.join(parameters)}.")
    return Entrant(label, recipe, parameters, seeds, base_seeds)
