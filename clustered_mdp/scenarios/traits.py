"""What acts on a scenario unobserved: subject and cluster effects, and a calendar trend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import FloatArray
from clustered_mdp.common.checks import as_floats, fraction, unknown
from clustered_mdp.common.exceptions import InputError

Owner: TypeAlias = Literal["subject", "cluster"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Trait:
    """A standard normal number that no one observes. Each loading is what a trait of 1 adds.

    Args:
        of: "subject" or "cluster".
        state: to the next state, at every step. A number, or one per state variable.
        reward: to the reward, at every step.
        effect: to the reward of each action but the first. A number, or one per such action.
        initial: to the first state.
        persistence: its correlation from one step to the next. Below 1 it fades and is renewed.
    """

    of: Owner = "subject"
    state: ArrayLike = 0.0
    reward: float = 0.0
    effect: ArrayLike = 0.0
    initial: ArrayLike = 0.0
    persistence: float = 1.0

    def __post_init__(self) -> None:
        if self.of not in get_args(Owner):
            raise unknown("owner of a trait", self.of, get_args(Owner))
        fraction("A trait's persistence", self.persistence, allow_one=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trend:
    """What the calendar adds in every cluster: a level for each time. The last one goes on.

    Args:
        reward: (T,) levels of the reward.
        state: (T,) or (T, d) levels of the next state.
        effect: (T,) or (T, K − 1) levels of the reward of each action but the first.
    """

    reward: ArrayLike = (0.0,)
    state: ArrayLike = (0.0,)
    effect: ArrayLike = (0.0,)

    def __post_init__(self) -> None:
        _check_levels("reward", self.reward, allowed_ndims=(1,))
        _check_levels("state", self.state, allowed_ndims=(1, 2))
        _check_levels("effect", self.effect, allowed_ndims=(1, 2))

    def at(self, time: int) -> tuple[FloatArray, float]:
        """The level of the next state and the level of the reward, at a time counted from 0."""
        state_levels = np.asarray(self.state, dtype=float)
        reward_levels = np.asarray(self.reward, dtype=float)
        state_level = state_levels[min(time, len(state_levels) - 1)]
        reward_level = reward_levels[min(time, len(reward_levels) - 1)]
        return state_level, reward_level

    def effects_at(self, time: int, n_actions: int) -> FloatArray:
        """(K,) what each action's reward gains at a time counted from 0."""
        levels = np.asarray(self.effect, dtype=float)
        return effect_of_each_action("a trend's", levels[min(time, len(levels) - 1)], n_actions)


class Loadings(NamedTuple):
    """What one unit of each of a scenario's traits adds."""

    state: FloatArray  # (traits, d) to the next state
    initial: FloatArray  # (traits, d) to the first state
    reward: FloatArray  # (traits, K) to the reward under each action, with that action's effect


def stack_loadings(traits: Sequence[Trait], state_dim: int, n_actions: int) -> Loadings:
    """The traits' loadings as matrices. A loading of the wrong length is refused."""
    state = _stack("state", [trait.state for trait in traits], width=state_dim)
    initial = _stack("initial", [trait.initial for trait in traits], width=state_dim)
    reward = _stack("reward", [trait.reward for trait in traits], width=1)
    effects = np.zeros((len(traits), n_actions))  # the first action is the baseline
    effects[:, 1:] = _stack("effect", [trait.effect for trait in traits], width=n_actions - 1)
    return Loadings(state=state, initial=initial, reward=effects + reward)


def as_loading(name: str, loading: ArrayLike, width: int) -> FloatArray:
    """A loading as (width,). A single number fills it, and any other length is refused."""
    row = as_floats(name.capitalize(), loading)
    if row.shape not in ((), (1,), (width,)):
        raise InputError(f"Give {name} as one number, or exactly {width}.")
    return np.broadcast_to(row, width)


def effect_of_each_action(owner: str, effect: ArrayLike, n_actions: int) -> FloatArray:
    """(K,) an effect that is given for each action but the first, which is the baseline."""
    return np.append(0, as_loading(f"{owner} effect", effect, width=n_actions - 1))


def _stack(name: str, loadings: Sequence[ArrayLike], width: int) -> FloatArray:
    """One kind of loading as (traits, width). A single number fills its row."""
    matrix = np.empty((len(loadings), width))
    for index, loading in enumerate(loadings):
        matrix[index] = as_loading(f"a trait's {name}", loading, width)
    return matrix


def _check_levels(name: str, values: ArrayLike, allowed_ndims: tuple[int, ...]) -> None:
    levels = as_floats(f"A trend's {name}", values)
    if levels.ndim not in allowed_ndims or len(levels) == 0:
        raise InputError(
            f"A trend's {name} is a level for each time, such as np.linspace(0, 2, 30)."
        )
