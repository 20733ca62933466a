"""`Scenario`: the dynamics that environments, collection and the exact solver all read."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, as_states, fraction, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, reading
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.lasting import Trait, Trend, loadings
from clustered_mdp.scenarios.noise import Noise, Normal, variances
from clustered_mdp.scenarios.world import World

if TYPE_CHECKING:
    from clustered_mdp.data.dataset import ClusteredDataset


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario(World):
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
        traits: what lasts in subjects and clusters, unobserved.
        trend: what the calendar adds in every cluster.
        stages: the number of decisions, in a study that ends. `transition` and `reward` may then
            ask for `stage`, which counts from 1. Policies see it as one more state variable.
        terminal: (N, d) next states to (N,) whether the subject's episode ends on reaching them.
        name: shown in benchmark results.
    """

    transition: Callable[..., Array]
    reward: Callable[..., Array]
    n_actions: int = 2
    initial: Callable[[np.random.Generator, int], Array] = field(default_factory=Normal)
    state_noise: Noise = field(default_factory=Noise)
    reward_noise: Noise = field(default_factory=Noise)
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    persistence: float = 0.0
    traits: Sequence[Trait] = ()
    trend: Trend | None = None
    stages: int | None = None
    terminal: Callable[[Array], Array] | None = None
    name: str = "custom"
    state_dim: int = field(init=False)

    def __post_init__(self) -> None:
        within_limit("actions", whole_number("n_actions", self.n_actions), "Merge some actions.")
        fraction("persistence", self.persistence, allow_one=True)
        if self.bounds is not None and np.any(np.greater(*self.bounds)):
            raise InputError(f"bounds must be (low, high), not {self.bounds}.")
        if self.stages is not None:
            whole_number("stages", self.stages)
            for name in ("state_dim", "traits"):
                object.__setattr__(self, name, getattr(self.at(1), name))
            return
        # A trial run finds a wrong shape now, where broadcasting could hide it later.
        count = self.n_actions + 16
        states = as_states(self.initial(np.random.default_rng(0), count), name="initial(rng, n)")
        states = states if self.bounds is None else np.clip(states, *self.bounds)
        actions = np.arange(count) % self.n_actions
        object.__setattr__(self, "state_dim", states.shape[1])
        for name, noise, width in (
            ("transition", self.state_noise, self.state_dim),
            ("reward", self.reward_noise, 1),
        ):
            means = as_floats(f"{name}(states, actions)", getattr(self, name)(states, actions))
            if means.shape != (count, width) and (width > 1 or means.shape != (count,)):
                raise InputError(
                    f"{name}(states, actions) must return {width} value(s) per state, but "
                    f"returned shape {means.shape} for states of shape {states.shape}."
                )
            if any(
                v.shape[-1:] not in ((), (1,), (width,)) for v in variances(noise, states, actions)
            ):
                raise InputError(f"Give the {name}'s noise one variance, or exactly {width}.")
        if self.terminal and np.shape(self.terminal(states)) not in ((count,), (count, 1)):
            raise InputError("terminal(states) must return True or False for each state.")
        if not all(
            isinstance(each, Trait) for each in np.atleast_1d(np.array(self.traits, object))
        ):
            raise InputError(f"traits must be a list of Trait, not {self.traits!r}.")
        object.__setattr__(self, "traits", tuple(np.atleast_1d(np.array(self.traits, object))))
        self._check_lasting()

    def _check_lasting(self) -> None:
        dim = self.state_dim
        for name, width in (
            ("state", dim),
            ("initial", dim),
            ("reward", 1),
            ("effect", self.n_actions - 1),
        ):
            loadings(self.traits, name, width)
        if self.trend is not None and not isinstance(self.trend, Trend):
            raise InputError(f"trend must be a Trend, not {self.trend!r}.")
        if self.trend and np.shape(self.trend.at(0)[0]) not in ((), (1,), (dim,)):
            raise InputError(f"Give the trend's state one level per time, or exactly {dim}.")

    @property
    def ends(self) -> bool:
        return bool(self.stages or self.terminal)

    def start(self, sizes: Array, rng: np.random.Generator) -> Cohort:
        return Cohort(self, sizes, rng)

    def at(self, stage: int) -> "Scenario":
        """The dynamics of one stage, as if they held for ever."""
        if not self.stages:
            return self
        return _at(self, min(stage, self.stages) if _asking(self) else 1)

    @property
    def hides_state(self) -> bool:
        """Whether a trait or the trend moves the state, which then says something of them."""
        moves = [x for trait in self.traits for x in (trait.state, trait.initial)]
        return any(np.any(x) for x in [*moves, self.trend.state if self.trend else 0])

    @staticmethod
    def from_dataset(data: "ClusteredDataset", degree: int = 2) -> "Scenario":
        """A simulator fitted to data: polynomial means, variance components and any traits."""
        from clustered_mdp.scenarios import fitted

        return Scenario(**fitted.fit(data, degree))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a scenario made by `from_dataset` as JSON."""
        from clustered_mdp.scenarios import fitted

        fitted.save(vars(self), path, overwrite)

    @staticmethod
    def load(path: PathLike) -> "Scenario":
        """Open a file written by `save`."""
        from clustered_mdp.scenarios import fitted

        content = fitted.load(path)
        with reading(path, "a scenario"):
            return Scenario(**content)


@lru_cache(maxsize=64)
def _asking(scenario: Scenario) -> list[str]:
    """Those of its functions that take the stage."""
    names = ("transition", "reward")
    return [n for n in names if "stage" in inspect.signature(getattr(scenario, n)).parameters]


@lru_cache(maxsize=1024)
def _at(scenario: Scenario, stage: int) -> Scenario:
    told: dict[str, Any] = {
        n: partial(getattr(scenario, n), stage=stage) for n in _asking(scenario)
    }
    return replace(scenario, stages=None, **told)
