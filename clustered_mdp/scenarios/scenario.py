"""`Scenario`: the dynamics that environments, collection and the exact solver all read.

This module holds the fields and their checks. `cohort` simulates them, `storage` saves them, and
`values.grid` says which of them rule out an exact solution.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from clustered_mdp.common.amounts import ActionBounds
from clustered_mdp.common.arrays import Array, FloatArray, IntArray
from clustered_mdp.common.checks import as_floats, as_states, fraction, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, reading
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.interference import Carryover, Spillover
from clustered_mdp.scenarios.noise import Noise, Normal, variances
from clustered_mdp.scenarios.traits import (
    Trait,
    Trend,
    as_loading,
    effect_of_each_action,
    stack_loadings,
)
from clustered_mdp.scenarios.world import (
    AdditiveWorld,
    Bounds,
    Dropout,
    InitialLaw,
    MeanFunction,
    TerminalRule,
)

if TYPE_CHECKING:
    from clustered_mdp.data.dataset import ClusteredDataset

# A new scenario is tried on a state for each action, and on this many more. Their number is then
# unlikely to equal that of the state variables, which would hide a transposed result.
EXTRA_TRIAL_STATES = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(AdditiveWorld):
    """S′ = transition(S, A) + state noise, and R = reward(S, A) + reward noise.

    Args:
        transition: (N, d) states and (N,) actions to the (N, d) mean of the next state.
        reward: the same arguments to the (N,) mean reward.
        n_actions: actions are numbered 0 to `n_actions` − 1.
        initial: a `Normal`, or a function of a generator and a count that returns (count, d).
        state_noise, reward_noise: the variance that a block shares, and each subject's own.
        bounds: (low, high), numbers or one per state variable, to which states are clipped.
        persistence: the correlation of a cluster's shared effects from one time to the next.
            Above 0 the process is no longer Markov in the state, which GFQI assumes.
        traits: unobserved subject and cluster effects.
        trend: what the calendar adds in every cluster.
        carryover: what the subject's unrecorded treatment history adds.
        spillover: what the treatment of their cluster mates adds.
        dropout: the probability of leaving a dataset after a step. A number, one per action, or a
            function as for `collect`. Environments and true values are as if no one left.
        stages: the number of decisions, in a study that ends. `transition` and `reward` may then
            ask for `stage`, which counts from 1. Policies see it as one more state variable.
        terminal: (N, d) next states to (N,) whether the subject's episode ends on reaching them.
        action_bounds: (low, high), for continuous actions in place of `n_actions`. The functions
            then get (N, k) amounts. Traits, a trend, carry-over and spill-over need discrete ones.
        name: shown in benchmark results.
    """

    transition: MeanFunction
    reward: MeanFunction
    n_actions: int = 2
    initial: InitialLaw = field(default_factory=Normal)
    state_noise: Noise = field(default_factory=Noise)
    reward_noise: Noise = field(default_factory=Noise)
    bounds: Bounds | None = None
    persistence: float = 0.0
    traits: Sequence[Trait] = ()
    trend: Trend | None = None
    carryover: Carryover | None = None
    spillover: Spillover | None = None
    dropout: Dropout | None = None
    stages: int | None = None
    terminal: TerminalRule | None = None
    action_bounds: Any = None
    name: str = "custom"
    state_dim: int = field(init=False)

    def __post_init__(self) -> None:
        self._check_settings()
        if self.stages is not None:
            # The first stage is a scenario of its own, and making it runs the checks below.
            first_stage = self.at(1)
            self._set_fields(state_dim=first_stage.state_dim, traits=first_stage.traits)
            return
        trial_states = self._draw_trial_states()
        self._set_fields(state_dim=trial_states.shape[1])
        self._check_functions(trial_states)
        self._set_fields(traits=_as_traits(self.traits))
        if not self.action_bounds:
            self._check_unobserved()
        self._check_dropout()

    @property
    def ends(self) -> bool:
        """Whether episodes end, after the last stage or in a terminal state."""
        return bool(self.stages or self.terminal)

    @property
    def effect_changes(self) -> bool:
        """Whether a trend moves the effect of an action."""
        return self.trend is not None and bool(np.any(self.trend.effect))

    @property
    def hides_state(self) -> bool:
        """Whether the best action depends on more than the state, or the state is not Markov."""
        if self.carryover or self.effect_changes:
            return True
        if self.trend and np.any(self.trend.state):
            return True
        return any(np.any(trait.state) or np.any(trait.initial) for trait in self.traits)

    def start(self, sizes: IntArray, rng: np.random.Generator) -> Cohort:
        """Draw new subjects, in clusters of these sizes."""
        return Cohort(self, sizes, rng)

    def at(self, stage: int) -> "Scenario":
        """The dynamics of one stage, counted from 1, as if they held for ever."""
        if not self.stages:
            return self
        if not _depends_on_stage(self):
            stage = 1  # all stages then share one object, and whatever is cached for it
        return _stage_scenario(self, min(stage, self.stages))

    # These three import their modules late, because simulating needs neither of them.

    @staticmethod
    def from_dataset(data: "ClusteredDataset", degree: int = 2) -> "Scenario":
        """A simulator fitted to data: polynomial means, variance components and any traits."""
        from clustered_mdp.scenarios.fitted import fit_fields

        return Scenario(**fit_fields(data, degree))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a scenario made by `from_dataset` as JSON."""
        from clustered_mdp.scenarios.storage import write_scenario

        write_scenario(self, path, overwrite=overwrite)

    @staticmethod
    def load(path: PathLike) -> "Scenario":
        """Open a file written by `save`."""
        from clustered_mdp.scenarios.storage import read_fields

        fields = read_fields(path)
        with reading(path, "a scenario"):
            return Scenario(**fields)

    def _check_settings(self) -> None:
        if self.action_bounds is None:
            n_actions = whole_number("n_actions", self.n_actions)
            within_limit("actions", n_actions, "Merge some actions.")
        else:
            self._take_amounts()
        fraction("persistence", self.persistence, allow_one=True)
        if self.bounds is not None and np.any(np.greater(*self.bounds)):
            raise InputError(f"bounds must be (low, high), not {self.bounds}.")
        if self.stages is not None:
            whole_number("stages", self.stages)
        _check_kind("trend", self.trend, Trend)
        _check_kind("carryover", self.carryover, Carryover)
        _check_kind("spillover", self.spillover, Spillover)

    def _take_amounts(self) -> None:
        if self.n_actions not in (0, Scenario.n_actions):
            raise InputError("Give n_actions or action_bounds, not both.")
        for name in ("traits", "trend", "carryover", "spillover"):
            if getattr(self, name):
                raise InputError(f"With continuous actions, a scenario can have no {name}.")
        self._set_fields(n_actions=0, action_bounds=ActionBounds.of(self.action_bounds))

    def _draw_trial_states(self) -> FloatArray:
        drawn = self.initial(np.random.default_rng(0), self.n_actions + EXTRA_TRIAL_STATES)
        states = as_states(drawn, name="initial(rng, n)")
        if self.bounds is None:
            return states
        return np.clip(states, *self.bounds)

    def _check_functions(self, states: FloatArray) -> None:
        """Try the user's functions, to find a wrong shape that broadcasting could hide later."""
        n_states = self.n_actions + EXTRA_TRIAL_STATES
        actions: Array = np.arange(n_states) % max(self.n_actions, 1)
        if self.action_bounds:
            actions = np.linspace(self.action_bounds.low, self.action_bounds.high, n_states)
        _check_mean("transition", self.transition, states, actions, width=self.state_dim)
        _check_noise("transition", self.state_noise, states, actions, width=self.state_dim)
        _check_mean("reward", self.reward, states, actions, width=1)
        _check_noise("reward", self.reward_noise, states, actions, width=1)
        if self.terminal and np.shape(self.terminal(states)) not in ((n_states,), (n_states, 1)):
            raise InputError("terminal(states) must return True or False for each state.")

    def _check_unobserved(self) -> None:
        """Check that each loading fits the numbers of state variables and actions."""
        stack_loadings(self.traits, self.state_dim, self.n_actions)
        if self.carryover:
            as_loading("the carry-over's state", self.carryover.state, self.state_dim)
            effect_of_each_action("the carry-over's", self.carryover.effect, self.n_actions)
        if self.trend is None:
            return
        self.trend.effects_at(0, self.n_actions)
        state_level, _ = self.trend.at(0)
        if np.shape(state_level) not in ((), (1,), (self.state_dim,)):
            raise InputError(
                f"Give the trend's state one level per time, or exactly {self.state_dim}."
            )

    def _check_dropout(self) -> None:
        if self.dropout is None or callable(self.dropout):
            return
        for probability in as_loading("the dropout", self.dropout, self.n_actions or 1).tolist():
            fraction("dropout", probability, allow_one=True)


def _check_kind(name: str, given: object, kind: type) -> None:
    if given is not None and not isinstance(given, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {given!r}.")


def _check_mean(
    name: str, function: MeanFunction, states: FloatArray, actions: IntArray, width: int
) -> None:
    means = as_floats(f"{name}(states, actions)", function(states, actions))
    is_matrix = means.shape == (len(actions), width)
    is_flat_column = width == 1 and means.shape == (len(actions),)
    if not is_matrix and not is_flat_column:
        raise InputError(
            f"{name}(states, actions) must return {width} value(s) per state, but "
            f"returned shape {means.shape} for states of shape {states.shape}."
        )


def _check_noise(
    name: str, noise: Noise, states: FloatArray, actions: IntArray, width: int
) -> None:
    for variance in variances(noise, states, actions):
        if variance.ndim > 0 and variance.shape[-1] not in (1, width):
            raise InputError(f"Give the {name}'s noise one variance, or exactly {width}.")


def _as_traits(given: object) -> tuple[Trait, ...]:
    """A tuple of traits, from a sequence of them or from a single one."""
    traits = tuple(np.atleast_1d(np.array(given, dtype=object)))
    if not all(isinstance(trait, Trait) for trait in traits):
        raise InputError(f"traits must be a list of Trait, not {given!r}.")
    return traits


def _asks_for_stage(function: MeanFunction) -> bool:
    return "stage" in inspect.signature(function).parameters


def with_stage(function: MeanFunction, stage: int) -> MeanFunction:
    return partial(function, stage=stage) if _asks_for_stage(function) else function


# Every step needs the next two, and reading a signature or checking a new scenario is slow.


@lru_cache(maxsize=64)
def _depends_on_stage(scenario: Scenario) -> bool:
    return _asks_for_stage(scenario.transition) or _asks_for_stage(scenario.reward)


@lru_cache(maxsize=1024)
def _stage_scenario(scenario: Scenario, stage: int) -> Scenario:
    return replace(
        scenario,
        stages=None,
        transition=with_stage(scenario.transition, stage),
        reward=with_stage(scenario.reward, stage),
    )
