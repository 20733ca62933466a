"""`Study`: a scenario, the settings to sweep, seeds, agents and evaluators."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from agents.benchmark import record
from agents.benchmark.entrants import settable_by_label
from agents.benchmark.results import SETTING_NAMES
from agents.benchmark.settings import Design, UnsaidScenario, agents_setting, check_names
from clustered_mdp.common.checks import (
    fraction,
    refuse_unknown,
    unknown,
    whole_number,
    within_limit,
)
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, parse_toml

USUAL_SCENARIO = UnsaidScenario("synthetic")


@dataclass(frozen=True, kw_only=True)
class Study:
    """The Python twin of a benchmark's TOML file, with the same names.

    A setting is `gamma`, `n_clusters`, `data`, any option of the environment or of `clustered`, or
    a setting of the agents. "GFQI.degree" is that of one agent, and "env.gravity" always goes to
    someone else's environment. `cluster_size` may also be a list with one size per cluster, or
    `{"low": 2, "high": 20}` to draw sizes uniformly. `behaviour`, `epsilon` and `dropout` are as
    for `collect`, and a behaviour may be a saved policy or `{"mixture": [...], "by": "cluster"}`.
    With `online_steps`, each agent is scored by `online_regret` over so many steps on new clusters.

    Args:
        agents: by label, a built-in name, `"module:factory"`, an agent, a factory or a d3rlpy
            config; or a dict with that under "agent", and its settings. In the dict, "seeds" and
            "base_seeds" limit it to the first so many seeds, everywhere and at the base setting.
            "tune" lists settings, of which the best on three other seeds serves everywhere.
        scenario: a name, a saved file, a scenario, a Gymnasium id, the result of `clustered`, or
            `"module:name"` of any of these or of a function that makes an environment.
        base: the settings that hold unless they are varied.
        sweep: settings that vary one at a time, while the others stay at `base`. Each has a list of
            values, or a dict of them by their labels.
        cross: settings, the scenario among them, whose every value meets all of the above.
        seeds: how many, or a list of them.
        gamma: it replaces that of our agents and of d3rlpy's configs. It may be 1 where the
            scenario ends.
        rollouts: `n_clusters`, `cluster_size`, `horizon` and `burn_in` of a simulated evaluation,
            in place of the exact one.
        folder: where modules, scenarios, policies and datasets are looked for.
        data: a dataset or its file, which every seed then gets. By default the scenario is the
            one that it came from.
        evaluators: a list, or a dict by label, of "evaluate", "unclustered", "FQE", a function
            `f(policy, data, gamma)` or its `"module:name"`; or a dict with that under "evaluator",
            and its settings. Each estimates every fitted policy's value from the data.
        reference: the "best" value or policy, which scores 1, and the value that scores "zero".
            By default they are the optimum and uniformly random actions.
    """

    agents: Mapping[str, Any]
    scenario: Any = USUAL_SCENARIO
    base: Mapping[str, Any] = field(default_factory=dict)
    sweep: Mapping[str, Sequence[Any] | Mapping[str, Any]] = field(default_factory=dict)
    cross: Mapping[str, Sequence[Any] | Mapping[str, Any]] = field(default_factory=dict)
    seeds: int | Sequence[int] = 20
    gamma: float = 0.9
    rollouts: Mapping[str, int] | None = None
    folder: PathLike = "."
    data: Any = None
    evaluators: Sequence[Any] | Mapping[str, Any] = ()
    reference: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fraction("gamma", self.gamma, allow_one=True)
        for part in ("agents", "base", "sweep", "cross", "reference"):
            if not isinstance(getattr(self, part), Mapping):
                raise InputError(f"A study's {part} must be a table of names and values.")
        if not isinstance(self.rollouts, Mapping | None):
            raise InputError("A study's rollouts must be a table of names and values.")
        if not isinstance(self.evaluators, list | tuple | Mapping):
            raise InputError('A study\'s evaluators must be a list, such as ["evaluate"].')
        refuse_unknown("reference", self.reference, ["best", "zero"])
        design = design_of(self)
        if not set(design.names) <= {*SETTING_NAMES, "gamma"}:
            check_names(design, settable_by_label(self.agents, Path(self.folder)))
        if not self.agents:
            raise InputError("A study needs at least one agent.")
        seeds = seed_list(self)
        if not seeds or len(set(seeds)) < len(seeds):
            raise InputError("seeds must be a count, or a list of different whole numbers.")

    @staticmethod
    def load(source: PathLike) -> "Study":
        """Read a TOML file, a built-in name such as "demo", or the `Study` of a results' folder."""
        is_built_in = str(source) in _presets()
        if (Path(source) / record.STUDY_FILE).is_file() and not is_built_in:
            return Study(**record.read(Path(source)))
        content = parse_toml(_study_file(source).read_bytes(), source)
        keys = [entry.name for entry in fields(Study) if entry.name != "folder"]
        refuse_unknown("study key", content, keys)
        content.setdefault("agents", {})
        return Study(**content, folder=Path(source).parent)


def _presets() -> dict[str, Traversable]:
    folder = resources.files("agents.benchmark") / "presets"
    return {file.name.removesuffix(".toml"): file for file in folder.iterdir()}


def _study_file(source: PathLike) -> Traversable:
    if Path(source).is_file():
        return Path(source)
    if str(source) not in _presets():
        raise unknown("study file or built-in study", str(source), sorted(_presets()))
    return _presets()[str(source)]


def seed_list(study: Study) -> list[int]:
    """Return the study's seeds. A count n stands for 0 to n − 1."""
    if isinstance(study.seeds, list | tuple | range):
        return [whole_number("Each seed", seed, least=0) for seed in study.seeds]
    count = whole_number("seeds", study.seeds)
    within_limit("rows", count, "Use fewer seeds.")
    return list(range(count))


def design_of(study: Study) -> Design:
    """Return the study's settings, with those that have keys of their own among them."""
    base = {"scenario": study.scenario, "gamma": study.gamma}
    if study.data is not None:
        base["data"] = study.data
    return Design.of({**base, **study.base}, study.sweep, study.cross, list(study.agents))


def sets_any(study: Study, label: str) -> bool:
    """Say whether any of the study's settings is one of this agent's."""
    names = [name for name in design_of(study).names if name not in (*SETTING_NAMES, "gamma")]
    if not names:
        return False
    (settable,) = settable_by_label({label: study.agents[label]}, Path(study.folder)).values()
    return any(agents_setting(name, label, settable) for name in names)
