"""`Study`: a scenario, the settings to sweep, seeds and agents."""

import itertools
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib import resources
from pathlib import Path
from typing import Any

import gymnasium as gym

from clustered_mdp.common.checks import fraction, unknown, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike
from clustered_mdp.envs.base import USUAL_HORIZON, simulation_of
from clustered_mdp.scenarios.presets import OPTIONS

DEFAULTS = {"n_clusters": 5, "cluster_size": 5, "horizon": USUAL_HORIZON}
SETTINGS = ("scenario", *DEFAULTS, *OPTIONS, "behaviour", "epsilon")


@dataclass(frozen=True, kw_only=True)
class Study:
    """The Python twin of a study's TOML file, with the same names.

    Args:
        agents: by label, a built-in name, `"module:factory"`, an agent, a factory or a d3rlpy
            config; or a dict with that under "agent", and its settings. In the dict, "seeds" and
            "base_seeds" limit it to the first so many seeds, everywhere and at the base setting.
        scenario: a name, a saved file, a scenario, a Gymnasium id, the result of `clustered`, or
            `"module:name"`.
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
        for name in {*self.base, *self.sweep, *self.cross} - set(SETTINGS):
            raise unknown("setting", name, SETTINGS)
        for name, values in {**self.sweep, **self.cross}.items():
            if not isinstance(values, list | tuple | range) or not values:
                raise InputError(f"To vary {name}, give a list of values, not {values!r}.")
        for name in self.sweep.keys() & self.cross.keys():
            raise InputError(f"{name} is in both sweep and cross. Keep it in one.")
        if not self.agents:
            raise InputError("A study needs at least one agent.")
        if not 0 < len(seeds := seed_list(self)) == len(set(seeds)):
            raise InputError("seeds must be a count, or a list of different whole numbers.")

    @staticmethod
    def load(source: PathLike) -> "Study":
        """Read a TOML file, or a built-in study by its name, such as "demo"."""
        folder = resources.files("agents.benchmark") / "presets"
        presets = {each.name.removesuffix(".toml"): each for each in folder.iterdir()}
        file = Path(source) if Path(source).is_file() else presets.get(str(source))
        if file is None:
            raise unknown("study file or built-in study", str(source), sorted(presets))
        try:
            content = tomllib.loads(file.read_bytes().decode("utf-8-sig"))
        except ValueError as error:
            raise InputError(f"{source} is not valid TOML in UTF-8: {error}.") from None
        keys = [each.name for each in fields(Study) if each.name != "folder"]
        for key in content.keys() - keys:
            raise unknown("study key", key, keys)
        content.setdefault("agents", {})
        return Study(**content, folder=Path(source).parent)


def seed_list(study: Study) -> list[int]:
    if isinstance(study.seeds, list | tuple | range):
        return [whole_number("Each seed", seed, 0) for seed in study.seeds]
    return list(range(whole_number("seeds", study.seeds)))


def _own_sizes(scenario: Any) -> dict[str, int]:
    """An environment brings its own."""
    if not isinstance(scenario, gym.Env):
        return {}
    simulation, horizon = simulation_of(scenario)
    return {"cluster_size": simulation.cluster_size, "horizon": horizon}


def settings(study: Study) -> list[tuple[dict[str, Any], list[str], bool]]:
    """Each distinct setting, the sweeps that it lies on, and whether it is a base setting."""
    found: list[tuple[dict[str, Any], list[str], bool]] = []
    for crossed in itertools.product(*study.cross.values()):
        base = {"scenario": study.scenario, **DEFAULTS, **_own_sizes(study.scenario), **study.base}
        base |= dict(zip(study.cross, crossed, strict=True))
        varied = [base | {name: value} for name, values in study.sweep.items() for value in values]
        for setting in varied or [base]:
            if all(setting != other for other, _, _ in found):
                sweeps = [
                    name
                    for name, values in study.sweep.items()
                    if any(base | {name: value} == setting for value in values)
                ]
                found.append((setting, sweeps, setting == base))
    return found
