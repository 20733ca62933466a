"""d3rlpy's discrete BCQ as a baseline for benchmarks, trained exactly as `CQL` is."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from agents.deep.dqn import DQN
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError


@dataclass(eq=False, repr=False)
class BCQ(DQN):
    """Batch-constrained Q-learning, with the networks and the schedule of `DQN`.

    Args:
        action_flexibility: an action is open if a model of the behaviour gives it more than this
            share of the likeliest action's probability.
        beta: the penalty on that model's logits, which draws it towards equal probabilities.
    """

    action_flexibility: float = 0.3
    beta: float = 0.5

    def _config(self, d3rlpy: Any) -> Any:
        return d3rlpy.algos.DiscreteBCQConfig(
            action_flexibility=self.action_flexibility, beta=self.beta, **self._settings(d3rlpy)
        )

    def _actions(self, states: FloatArray, available: ArrayLike | None) -> IntArray:
        """The open action with the largest Q."""
        if available is not None:
            raise InputError("BCQ cannot respect availability. Use CQL.")
        return self.algo_.predict(self._inputs(states))

    def __reduce__(self) -> tuple[Any, ...]:
        """It has no public name or policy file, so it travels to a worker as a plain object."""
        return object.__new__, (type(self),), vars(self)
