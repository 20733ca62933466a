"""Any of d3rlpy's discrete algorithms behind our `fit` and `predict`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from agents.base import open_actions
from agents.deep.base import DeepAgent
from agents.deep.tensors import networks
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.formats.d3rlpy import import_d3rlpy


def check_config(config: Any) -> None:
    d3rlpy = import_d3rlpy()
    if not isinstance(config, d3rlpy.base.LearnableConfig):
        raise InputError("Pass config= a d3rlpy config, such as d3rlpy.algos.DQNConfig().")
    algo = config.create(device="cpu:0")
    if not isinstance(algo, d3rlpy.algos.QLearningAlgoBase):
        raise InputError(
            f"{type(algo).__name__} acts on a history, and a policy here sees one state. Use DQN, "
            "DoubleDQN, NFQ, DiscreteCQL, DiscreteBCQ, DiscreteSAC or DiscreteBC."
        )


@dataclass(eq=False, repr=False)
class D3RLPy(DeepAgent):
    """Any discrete d3rlpy algorithm, as in `D3RLPy(config=d3rlpy.algos.DiscreteBCQConfig())`.

    `gamma` replaces the config's own. Leave its scalers unset, because the data are standardised.
    """

    config: Any = None

    def _config(self, d3rlpy: Any) -> Any:
        check_config(self.config)
        algo = self.config.create()
        if algo.get_action_type() == d3rlpy.ActionSpace.CONTINUOUS:
            raise InputError(f"{type(algo).__name__} has continuous actions. Use a discrete one.")
        if self.config.observation_scaler or self.config.reward_scaler:
            raise InputError("States and rewards are standardised already. Remove the scalers.")
        return replace(self.config, gamma=self.gamma)

    def _fit(self, data: ClusteredDataset) -> None:
        if data.available is not None and not data.available.all():
            raise InputError("D3RLPy cannot respect availability. Use DQN, DoubleDQN, CQL or GFQI.")
        super()._fit(data)

    def _has_q_values(self) -> bool:
        """Behaviour cloning has none."""
        try:
            self._network_values(self._inputs(self._center[None]), 1)
        except NotImplementedError:
            return False
        return True

    def _actions(self, states: FloatArray, available: ArrayLike | None) -> IntArray:
        """The algorithm's own choice, which for some (BCQ, SAC, BC) is not the largest Q."""
        allowed = open_actions(self._allowed, states, available)
        actions = self.algo_.predict(self._inputs(states))
        is_allowed = allowed[np.arange(len(actions)), actions]
        if is_allowed.all():
            return actions
        preferences = self.q_values(states, available) if self._has_q_values() else allowed
        return np.where(is_allowed, actions, preferences.argmax(axis=1))

    def _networks(self) -> list[Any]:
        return networks(self.algo_.impl.modules)

    def _parameters_to_json(self) -> dict[str, Any]:
        described = import_d3rlpy().base.LearnableConfigWithShape((1,), 1, self.config)
        return super()._parameters_to_json() | {"config": described.serialize_to_dict()["config"]}

    def _model_from_json(self, model: dict[str, Any]) -> None:
        if isinstance(self.config, dict):
            content = {"observation_shape": [1], "action_size": 1, "config": self.config}
            described = import_d3rlpy().base.LearnableConfigWithShape.deserialize_from_dict(content)
            self.config = described.config
        super()._model_from_json(model)
