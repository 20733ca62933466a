"""`Study`: a scenario, the settings to sweep, seeds and agents."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib import resources
from importlib.resources.abc import Traversable
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from clustered_mdp.common.checks import (
    fraction,
    refuse_unknown,
    unknown,
    whole_number,
    within_limit,
)
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, parse_toml
from clustered_mdp.envs.base import USUAL_HORIZON, simulation_of
from clustered_mdp.scenarios.presets import OPTIONS

# The base setting of the paper's synthetic study.
DEFAULT_SIZES = {"n_clusters": 5, "cluster_size": 5, "horizon": USUAL_HORIZON}
# All that a study can set or vary, in the order of the results' columns.
SETTING_NAMES = ("scenario", *DEFAULT_SIZES, *OPTIONS, "behaviour", "epsilon")


@dataclass(frozen=True, kw_only=True)
class Study:
    """The Python twin of a study's TOML file, with the same names.

    Args:
        agents: by label, a built-in name, `"module:factory"`, an agent, a factory or a d3rlpy
            config; or a dict with that under "agent", and its settings. In the dict, "seeds" and
            "base_seeds" limit it to the first so many seeds, everywhere and at the base setting.
        scenario: a name, a saved file, a scenario, a Gymnasium id, the result of `clustered`, or
            `"module:name"` of any of these or of a function that makes an environment.
        base: `n_clusters`, and any option of the environment. `cluster_size` may also be a list
            with one size per cluster, or `{"low": 2, "high": 20}` to draw sizes uniformly.
            `behaviour` and `epsilon` are the `policy` and `epsilon` of `collect`.
        sweep: settings that vary one at a time, while the others stay at `base`.
        cross: settings, the scenario among them, whose every value meets all of the above.
        seeds: how many, or a list of them.
        gamma: it may be 1 where the scenario ends.
        rollouts: `n_clusters`, `cluster_size`, `horizon` and `burn_in` of a simulated evaluation,
            in place of the exact one.
        folder: where modules and scenario files are looked for.
    """

    agents: Mapping[str, Any]
    scenario: Any = "synthetic"
    base: Mapping[str, Any] = field(default_factory=dict)
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    cross: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    seeds: int | Sequence[int] = 20
    gamma: float = 0.9
    rollouts: Mapping[str, int] | None = None
    folder: PathLike = "."

    def __post_init__(self) -> None:
        fraction("gamma", self.gamma, allow_one=True)
        for part in ("agents", "base", "sweep", "cross"):
            if not isinstance(getattr(self, part), Mapping):
                raise InputError(f"A study's {part} must be a table of names and values.")
        if not isinstance(self.rollouts, Mapping | None):
            raise InputError("A study's rollouts must be a table of names and values.")
        refuse_unknown("setting", [*self.base, *self.sweep, *self.cross], SETTING_NAMES)
        for name, value in self.base.items():
            _check_form(name, value)
        for name, values in {**self.sweep, **self.cross}.items():
            if not isinstance(values, list | tuple | range) or not values:
                raise InputError(f"To vary {name}, give a list of values, not {values!r}.")
            for value in values:
                _check_form(name, value)
        for name in self.sweep:
            if name in self.cross:
                raise InputError(f"{name} is in both sweep and cross. Keep it in one.")
        if not self.agents:
            raise InputError("A study needs at least one agent.")
        seeds = seed_list(self)
        if not seeds or len(set(seeds)) < len(seeds):
            raise InputError("seeds must be a count, or a list of different whole numbers.")

    @staticmethod
    def load(source: PathLike) -> "Study":
        """Read a TOML file, or a built-in study by its name, such as "demo"."""
        content = parse_toml(_study_file(source).read_bytes(), source)
        keys = [entry.name for entry in fields(Study) if entry.name != "folder"]
        refuse_unknown("study key", content, keys)
        content.setdefault("agents", {})
        return Study(**content, folder=Path(source).parent)


def _is_list_of_numbers(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, Real) for item in value)


def _check_form(name: str, value: Any) -> None:
    """Refuse a list, table or text where numbers belong. The environment checks the numbers."""
    if not isinstance(value, list | tuple | Mapping | str):
        return
    if name == "cluster_size":
        allowed = isinstance(value, Mapping | str) or _is_list_of_numbers(value)
        expected = "a number, a list with one per cluster, or a table of low and high"
    elif name in ("state_shared", "state_own"):
        allowed = _is_list_of_numbers(value)
        expected = "a number, or a list with one per state variable"
    elif name in ("reward_shared", "reward_own", "psi", "persistence"):
        allowed = _is_list_of_numbers(value) and len(value) == 1
        expected = "one number"
    else:
        return
    if not allowed:
        raise InputError(f"{name} must be {expected}, not {value!r}.")


def _study_file(source: PathLike) -> Traversable:
    if Path(source).is_file():
        return Path(source)
    folder = resources.files("agents.benchmark") / "presets"
    presets = {file.name.removesuffix(".toml"): file for file in folder.iterdir()}
    if str(source) not in presets:
        raise unknown("study file or built-in study", str(source), sorted(presets))
    return presets[str(source)]


def seed_list(study: Study) -> list[int]:
    """Return the study's seeds. A count n stands for 0 to n − 1."""
    if isinstance(study.seeds, list | tuple | range):
        return [whole_number("Each seed", seed, least=0) for seed in study.seeds]
    count = whole_number("seeds", study.seeds)
    within_limit("rows", count, "Use fewer seeds.")
    return list(range(count))


class Setting(NamedTuple):
    """One point of a study's design.

    Attributes:
        values: the scenario, the sizes and any other of `SETTING_NAMES`.
        sweeps: the names of the sweeps that pass through this point.
        is_base: whether no sweep has moved it from the base.
    """

    values: dict[str, Any]
    sweeps: list[str]
    is_base: bool


def _default_sizes(scenario: Any) -> dict[str, int]:
    """Return the sizes that `base` may leave out. An environment brings its own."""
    if not isinstance(scenario, gym.Env):
        return DEFAULT_SIZES
    simulation, horizon = simulation_of(scenario)
    return DEFAULT_SIZES | {"cluster_size": simulation.cluster_size, "horizon": horizon}


def _settings_around(base: dict[str, Any], sweep: Mapping[str, Sequence[Any]]) -> list[Setting]:
    """Vary one name at a time. A point where sweeps meet comes once for each of them."""
    if not sweep:
        return [Setting(base, sweeps=[], is_base=True)]
    points_by_sweep = {}
    for name, values in sweep.items():
        points_by_sweep[name] = [base | {name: value} for value in values]

    around = []
    for point in itertools.chain.from_iterable(points_by_sweep.values()):
        sweeps = [name for name, points in points_by_sweep.items() if point in points]
        around.append(Setting(point, sweeps, is_base=point == base))
    return around


def settings(study: Study) -> list[Setting]:
    """Return each distinct setting: every sweep, at every combination of the crossed values."""
    base = {"scenario": study.scenario, **_default_sizes(study.scenario), **study.base}
    distinct: list[Setting] = []
    for combination in itertools.product(*study.cross.values()):
        crossed = dict(zip(study.cross, combination, strict=True))
        for setting in _settings_around(base | crossed, study.sweep):
            if all(setting.values != earlier.values for earlier in distinct):
                distinct.append(setting)
    return distinct
