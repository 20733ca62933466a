"""`simulate_trials`: run trials of several sizes through the study runner, and analyse each."""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from agents.benchmark.runner import Runner
from agents.benchmark.study import Study
from agents.inference.examination import examine
from agents.inference.policies import ready_dataset
from agents.inference.scale import Scale
from agents.learner import USUAL_GAMMA
from agents.linear.learners import GFQI
from agents.personal.choices import Clip
from agents.planning.analysis import Analyst, Randomisation
from agents.planning.arguments import MIN_CLUSTERS, count, named, proportion, share_available
from agents.planning.exploring import Exploration, with_varying_effects
from agents.planning.forecast import MEASURED, Forecast, tabulated
from clustered_mdp.common.checks import within_limit
from clustered_mdp.common.exceptions import (
    ClusteredMDPWarning,
    InputError,
    WithheldWarning,
    ignoring,
)
from clustered_mdp.common.files import PathLike
from clustered_mdp.common.words import counted, with_interval
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World

PAIR = 2  # the smallest cluster in which a subject has a mate

LIMITS_OF_A_PILOT = (
    "The simulator takes the pilot's estimates for the truth, and these figures leave out their "
    "error. It has no carry-over, spill-over or dropout, {}. A real trial may do worse."
)
SAME_EFFECTS = "and its effects are the same in every cluster"
VARYING_EFFECTS = "and its effects vary between subjects or clusters as the pilot's seem to"
NO_GAIN_IN_THE_PILOT = (
    "The pilot itself does not show that any policy gains. The simulated gain may be nothing but "
    "the pilot's noise, which a large enough simulated trial always finds. Do not size a trial by "
    "these chances alone."
)


# The world in which trials are simulated: a scenario, or a simulator that is fitted to a pilot.


@dataclass(frozen=True, eq=False)
class Source:
    """A world, with the design that a trial in it has unless the user gives another.

    Attributes:
        description: a sentence on where the world comes from.
        n_decisions: the decision points of one subject.
        n_clusters: those of the pilot, if there is one.
    """

    world: World
    description: str
    cluster_size: int | None = None
    n_decisions: int | None = None
    availability: float = 1.0
    cautions: tuple[str, ...] = ()
    n_clusters: int | None = None


def source_of_scenario(scenario: Any) -> Source:
    world = scenario_of(scenario)
    description = f"They come from the scenario {world.name!r}."
    return Source(world, description, n_decisions=world.stages or world.horizon)


def source_of_pilot(
    pilot: Any, columns: dict[str, Any], degree: int, gamma: float, explores: bool
) -> Source:
    data = _dataset(pilot, columns)
    if data.n_stages or data.terminals.any() or data.allowed.varies:
        raise InputError(
            "A simulator that is fitted to a pilot has no stages, no endings and no rules on which "
            f"actions are allowed, but this pilot has. Write a {named('scenario')} for it."
        )
    world = Scenario.from_dataset(data, degree)
    personal = None
    if explores:
        with ignoring(ClusteredMDPWarning):  # the pilot's verdict is given below
            personal = GFQI(gamma, personalise="auto").fit(data).declaration().personal
    if personal:
        world = with_varying_effects(world, personal)
    limits = LIMITS_OF_A_PILOT.format(VARYING_EFFECTS if personal else SAME_EFFECTS)
    n_subjects = int(data.subject_index.max()) + 1
    evidence, shows_gain = _evidence(data, gamma)
    return Source(
        world,
        description=(
            f"They come from a simulator that was fitted to a pilot of "
            f"{counted(n_subjects, 'subject')} in {counted(data.n_clusters, 'cluster')}. {evidence}"
        ),
        cluster_size=round(n_subjects / data.n_clusters),
        n_decisions=round(len(data) / n_subjects),
        availability=1.0 if data.available is None else float(data.available.mean()),
        cautions=(limits,) if shows_gain or personal else (NO_GAIN_IN_THE_PILOT, limits),
        n_clusters=data.n_clusters,
    )


def _dataset(pilot: Any, columns: dict[str, Any]) -> ClusteredDataset:
    ready = ready_dataset(pilot, columns)
    if ready is not None:
        return ready
    # A pilot is a slice of a longer process, however short. The reader says if a column is lacking.
    defaults: dict[str, Any] = {"action": "", "reward": "", "horizon": "endless"}
    return ClusteredDataset.from_frame(pilot, **defaults | columns)


def _evidence(data: ClusteredDataset, gamma: float) -> tuple[str, bool]:
    """What the pilot shows by itself, and whether that is a gain."""
    with ignoring(WithheldWarning):  # the sentence gives the verdict
        examination = examine(GFQI(gamma).fit(data), data, over="clusters")
    sentence = f'The verdict on the pilot itself is "{examination.verdict}"'
    if examination.evaluation and not np.isnan(examination.evaluation.se):
        scale = Scale.of(data, gamma)
        gain = examination.evaluation.differences.loc["behaviour"]
        sentence += f", with a gain of {with_interval(gain, scale.factor, 2, scale.unit)}"
    return f"{sentence}.", examination.verdict == "gain"


# The trials


@dataclass(frozen=True)
class _Design:
    """What all the simulated trials share. `simulate_trials` describes it."""

    cluster_size: int
    n_decisions: int
    availability: float
    probability: float

    # A scenario's subjects are always available. So a simulated cluster holds as many as are
    # expected to be, for as long as gives the expected number of available decisions.

    @property
    def simulated_size(self) -> int:
        expected = math.ceil(self.cluster_size * self.availability)
        return max(expected, min(self.cluster_size, PAIR))

    @property
    def simulated_horizon(self) -> int:
        n_available = self.cluster_size * self.n_decisions * self.availability
        return max(round(n_available / self.simulated_size), 1)


def simulate_trials(
    *,
    n_clusters: int | Iterable[int],
    pilot: Any = None,
    scenario: Any = None,
    cluster_size: int | None = None,
    days: int | None = None,
    per_day: int = 1,
    probability: float | None = None,
    availability: float | None = None,
    degree: int | None = None,
    gamma: float | None = None,
    seeds: int = 100,
    out: PathLike | None = None,
    workers: int | None = None,
    explore: bool = False,
    clip: tuple[float, float] | None = None,
    **columns: Any,
) -> Forecast:
    """What a trial of each size would give: the chance of a gain, the regret and the spill-over.

    Each subject is randomised anew at each decision point, and each trial is analysed as the `fit`
    command would analyse it.

    Args:
        n_clusters: the sizes to try.
        pilot: a DataFrame or a file, with `columns` as for `ClusteredDataset.from_frame`, or a
            dataset. A simulator is fitted to it.
        scenario: in place of a pilot, a built-in name, a saved file or a scenario.
        cluster_size, days, per_day, availability: as for `plan`. By default they are the pilot's
            averages. A decision point is one step of the pilot or the scenario.
        probability: of any action but the first. By default all actions are equally likely.
        degree: of the polynomials that are fitted to a pilot. By default 1, since each further
            term takes more of the pilot's noise for an effect.
        gamma: the discount. By default 1 for a study that ends, and 0.9 otherwise.
        seeds: how many trials to simulate of each size.
        out: a folder that keeps each finished trial, so that a run can be resumed or extended.
        workers: local processes. By default there is one per core.
        explore, clip: also simulate each trial as `recommend` would run it with these, from a
            policy that is fitted to a simulated pilot. With a scenario, that is as large as the
            trial.
    """
    listed = n_clusters if isinstance(n_clusters, Iterable) else [n_clusters]
    sizes = sorted({count("n_clusters", size, MIN_CLUSTERS) for size in listed})
    if not sizes:
        raise InputError(f"Give the sizes to try as {named('n_clusters')}, such as 10, 20 and 40.")
    seeds = count("seeds", seeds)
    if clip is not None and not explore:
        raise InputError(f"{named('clip')} is for a trial that explores. Add {named('explore')}.")
    bounds = Clip.of(clip) if explore else None
    source = _source(pilot, scenario, columns, degree, gamma, explore)
    design = _design(source, cluster_size, days, per_day, probability, availability)
    n_rows = sizes[-1] * design.simulated_size * design.simulated_horizon
    within_limit("rows", n_rows, "Simulate smaller trials.")
    if gamma is None:
        gamma = 1.0 if source.world.stages else USUAL_GAMMA

    randomisation = Randomisation(design.probability, source.world.n_actions)
    analyst: dict[str, Any] = {"agent": Analyst}
    if bounds:
        analyst["exploration"] = _exploration(source, design, randomisation, bounds)
    study = Study(
        agents={"GFQI": analyst, "randomising": {"agent": "behaviour", "seeds": 1}},
        scenario=source.world,
        base={
            "cluster_size": design.simulated_size,
            "horizon": design.simulated_horizon,
            "behaviour": randomisation,
        },
        sweep={"n_clusters": sizes},
        seeds=seeds,
        gamma=gamma,
    )
    with TemporaryDirectory() if out is None else nullcontext(out) as folder:
        cells = pd.DataFrame(Runner(workers).cells(study, Path(folder)))
    cells = cells.reindex(columns=["agent", "n_clusters", *MEASURED])
    trials = cells[cells["agent"] == "GFQI"]
    errors = trials["error"].dropna()
    if len(errors) == len(trials):
        raise InputError(f"No simulated trial could be analysed. {errors.iloc[0]}")

    randomising = cells[cells["agent"] == "randomising"].iloc[0]  # the same at every size
    return Forecast(
        table=tabulated(trials, design.cluster_size, explore),
        regret_of_randomising=float(randomising["regret"]),
        summary=_summary(source, design, seeds),
        cautions=(*source.cautions, *_cautions(design, errors)),
    )


def _exploration(
    source: Source, design: _Design, randomisation: Randomisation, clip: Clip
) -> Exploration:
    size = None
    if source.n_clusters and source.cluster_size and source.n_decisions:
        if source.n_clusters < MIN_CLUSTERS:
            raise InputError(
                f"Exploring needs intervals, and so a pilot of {MIN_CLUSTERS} clusters."
            )
        own = _Design(
            source.cluster_size, source.n_decisions, source.availability, design.probability
        )
        size = (source.n_clusters, own.simulated_size, own.simulated_horizon)
    return Exploration(source.world, randomisation, clip, size)


def _source(
    pilot: Any,
    scenario: Any,
    columns: dict[str, Any],
    degree: int | None,
    gamma: float | None,
    explores: bool,
) -> Source:
    if (pilot is None) == (scenario is None):
        raise InputError(f"Give either a {named('pilot')} or a {named('scenario')} to simulate.")
    if pilot is not None:
        discount = USUAL_GAMMA if gamma is None else gamma
        return source_of_pilot(pilot, columns, 1 if degree is None else degree, discount, explores)
    unused = [*columns] if degree is None else [*columns, "degree"]
    if unused:
        raise InputError(f"A scenario takes no {named(unused[0])}. Leave it out, or give a pilot.")
    return source_of_scenario(scenario)


def _design(
    source: Source,
    cluster_size: int | None,
    days: int | None,
    per_day: int,
    probability: float | None,
    availability: float | None,
) -> _Design:
    world = source.world
    if world.stages and (days, availability) != (None, None):
        raise InputError(
            f"The scenario has {counted(world.stages, 'stage')}, each with one decision. Leave out "
            f"{named('days')} and {named('availability')}."
        )
    if days is None and per_day != 1:
        raise InputError(f"{named('per_day')} needs the trial's length too, as {named('days')}.")
    n_decisions = source.n_decisions
    if days is not None:
        n_decisions = count("days", days) * count("per_day", per_day)
    if n_decisions is None:
        raise InputError(f"Give the trial's length, as {named('days')}.")

    if cluster_size is None:
        cluster_size = source.cluster_size
    if cluster_size is None:
        raise InputError(f"Give the {named('cluster_size')}, which is 1 for independent subjects.")
    if probability is None:
        probability = 1 - 1 / world.n_actions
    return _Design(
        cluster_size=count("cluster_size", cluster_size),
        n_decisions=n_decisions,
        availability=share_available(source.availability if availability is None else availability),
        probability=proportion("probability", probability, example="0.5"),
    )


def _summary(source: Source, design: _Design, seeds: int) -> str:
    return (
        f"Each size was simulated {counted(seeds, 'time')}. The trials have clusters of "
        f"{design.cluster_size}, {counted(design.n_decisions, 'decision point')}, an availability "
        f"of {design.availability:.0%} and a probability of treatment of "
        f"{design.probability:.2g}. {source.description} Regret is in reward for each "
        f"{'episode' if source.world.ends else 'available decision'}."
    )


def _cautions(design: _Design, errors: pd.Series) -> Iterator[str]:
    if design.availability < 1:
        yield (
            f"Simulated subjects are always available. Clusters of {design.simulated_size} over "
            f"{counted(design.simulated_horizon, 'step')} stand in for yours, since they have "
            "about as many available decisions."
        )
    if len(errors):
        yield (
            f"The analysis failed in {counted(len(errors), 'trial')}, which count as showing no "
            f"gain and have no regret. The first error was {errors.iloc[0]}"
        )
