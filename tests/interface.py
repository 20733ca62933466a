"""The public interface as plain data.

At a release, `PYTHONPATH=scripts python tests/interface.py` prints its record. It holds every
member without an underscore, since users call what they find, whether or not a page names it.
"""

import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
import typer
from manual import PACKAGES
from support import make, simulate

QUICK_GAMMA = 0.5  # a short horizon, so that the boosted trees need few rounds


def _arguments(function):
    """Each as "name", "name=default" or, if it can only be given by name, "*name"."""
    if inspect.isclass(function) and issubclass(function, Exception):
        return []
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "*..."}
    return [
        marks.get(p.kind.name, "") + p.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(PACKAGES)]
    for member in sorted({m for base in ours for m in vars(base) if not m.startswith("_")}):
        value = getattr(kind, member)
        yield f"{name}.{member}", _arguments(value) if inspect.isfunction(value) else []


def _names():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value = getattr(package, name)
            yield f"{package.__name__}.{name}", _arguments(value)
            if inspect.isclass(value):
                yield from _members(f"{package.__name__}.{name}", value)


def _fitted_attributes():
    import agents

    data = simulate()
    # A table needs states that repeat.
    finite = dataclasses.replace(
        data, states=data.states.round(), next_states=data.next_states.round()
    )
    fitted = [agents.GFQI().fit(data)]
    for kind in (agents.PolicyTree, agents.TabularFQI, agents.TreeFQI):
        fitted.append(kind(gamma=QUICK_GAMMA).fit(finite))
    for agent in fitted:
        for name in vars(agent):
            if name.endswith("_"):
                yield f"a fitted {type(agent).__name__}: {name}", []


def _results():
    """The attributes of what the public functions return."""
    import clustered_mdp
    from agents.inference.evaluation import Evaluation
    from agents.planning.forecast import Forecast
    from agents.planning.size import Plan
    from clustered_mdp.common.findings import Finding

    value = clustered_mdp.exact_value(None, make())
    for kind in (Evaluation, type(value), Finding, Plan, Forecast):
        for field in dataclasses.fields(kind):
            yield f"{kind.__name__}: {field.name}", []


def _commands():
    from agents.cli import app

    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield (
            f"clustered-mdp {name}".strip(),
            [
                p.name if p.param_type_name == "argument" else f"*{flag}={p.default!r}"
                for p in command.params
                for flag in (*p.opts, *p.secondary_opts)
            ],
        )


def _environments():
    from clustered_mdp.envs.base import Simulation
    from clustered_mdp.scenarios.presets import OPTIONS, PRESETS

    yield from ((name, []) for name in gym.registry if name.startswith("ClusteredMDP"))
    yield from ((f"scenario {name}", []) for name in PRESETS)
    named = [a for a in _arguments(Simulation) if "=" in a] + [f"{o}=None" for o in OPTIONS]
    yield "environment options", [f"*{each}" for each in named]


def interface():
    parts = (_names, _fitted_attributes, _results, _commands, _environments)
    return dict(each for part in parts for each in part())


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{\n" + ",\n".join(lines) + "\n}")  # noqa: T201
