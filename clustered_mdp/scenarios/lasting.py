"""What lasts in a scenario: traits of subjects and clusters, and a trend that all share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, fraction, unknown
from clustered_mdp.common.exceptions import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class Trait:
    """A standard normal number that no one observes. Each loading is what one unit of it adds.

    Args:
        of: "subject" or "cluster".
        state: to the next state, at every step. A number, or one per state variable.
        reward: to the reward, at every step.
        effect: to the reward of each action but the first. A number, or one per such action.
        initial: to the first state.
        persistence: its correlation from one step to the next. Below 1 it fades and is renewed.
    """

    of: str = "subject"
    state: ArrayLike = 0.0
    reward: float = 0.0
    effect: ArrayLike = 0.0
    initial: ArrayLike = 0.0
    persistence: float = 1.0

    def __post_init__(self) -> None:
        if self.of not in ("subject", "cluster"):
            raise unknown("owner of a trait", self.of, ["subject", "cluster"])
        fraction("A trait's persistence", self.persistence, allow_one=True)


@dataclass(frozen=True, eq=False, kw_only=True)
class Trend:
    """What the calendar adds in every cluster: a level for each time. The last one goes on.

    Args:
        reward: (T,) levels of the reward.
        state: (T,) or (T, d) levels of the next state.
    """

    reward: ArrayLike = (0.0,)
    state: ArrayLike = (0.0,)

    def __post_init__(self) -> None:
        for name, dims in (("reward", (1,)), ("state", (1, 2))):
            levels = as_floats(f"A trend's {name}", getattr(self, name))
            if levels.ndim not in dims or not len(levels):
                raise InputError(
                    f"A trend's {name} is a level for each time, such as np.linspace(0, 2, 30)."
                )

    def at(self, time: int) -> tuple[Array, float]:
        """The levels of the next state and of the reward."""
        state, reward = (np.asarray(x, dtype=float) for x in (self.state, self.reward))
        return state[min(time, len(state) - 1)], reward[min(time, len(reward) - 1)]


def loadings(traits: Sequence[Trait], name: str, width: int) -> Array:
    """(traits, width): one kind of loading."""
    rows = [as_floats(f"A trait's {name}", getattr(trait, name)) for trait in traits]
    if any(row.shape not in ((), (1,), (width,)) for row in rows):
        raise InputError(f"Give a trait's {name} as one number, or exactly {width}.")
    return np.array([np.broadcast_to(row, width) for row in rows]).reshape(len(traits), width)
