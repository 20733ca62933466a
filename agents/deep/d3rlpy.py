"""d3rlpy's discrete algorithms behind our `fit` and `predict`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from agents.deep.base import DeepAgent
from agents.deep.tensors import networks, outputs
from agents.linear.correlation import WorkingCorrelation, working_correlation
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import Usual
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.stored import stored_array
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
        if (algo := self.config.create()).get_action_type() == d3rlpy.ActionSpace.CONTINUOUS:
            raise InputError(f"{type(algo).__name__} has continuous actions. Use a discrete one.")
        if self.config.observation_scaler or self.config.reward_scaler:
            raise InputError("States and rewards are standardised already. Remove the scalers.")
        return replace(self.config, gamma=self.gamma)

    def _fit(self, data: ClusteredDataset) -> None:
        if data.available is not None and not data.available.all():
            raise InputError("D3RLPy cannot respect availability. Use DQN, DoubleDQN, CQL or GFQI.")
        super()._fit(data)

    def _troubles(
        self, data: ClusteredDataset, taken: Array
    ) -> Iterator[tuple[str, type[Warning]]]:
        with suppress(NotImplementedError):  # behaviour cloning has no Q-values
            yield from super()._troubles(data, taken)

    def predict(self, states: Any, available: Any = None) -> Array:
        """The algorithm's own choice, which for some (BCQ, SAC, BC) is not the largest Q."""
        actions = self.algo_.predict(self._inputs(checked := self._checked(states)))
        if (barred := ~self._allowed(checked, None)[np.arange(len(actions)), actions]).any():
            actions[barred] = self._allowed(checked[barred], None).argmax(axis=1)
            with suppress(NotImplementedError):
                actions[barred] = super().predict(checked[barred])
        return actions if available is None else np.where(available, actions, 0)

    def _networks(self) -> list[Any]:
        return networks(self.algo_.impl.modules)

    def _to_json(self) -> dict[str, Any]:
        content, described = super()._to_json(), import_d3rlpy().base.LearnableConfigWithShape
        content["parameters"]["config"] = described((1,), 1, self.config).serialize_to_dict()[
            "config"
        ]
        return content

    def _from_json(self, model: dict[str, Any]) -> None:
        content = {"observation_shape": [1], "action_size": 1, "config": self.config}
        self.config = (
            import_d3rlpy().base.LearnableConfigWithShape.deserialize_from_dict(content).config
        )
        super()._from_json(model)


@dataclass(eq=False, repr=False)
class DQN(DeepAgent):
    """d3rlpy's DQN, with the paper's layers for the ihs study and settings that learn quickly.

    Args:
        n_steps: gradient steps, over which the learning rate falls to zero along a cosine.
        hidden_units: the paper has (16, 16) for ihs and (8, 8, 8) for synthetic.
        target_update_interval: by default 20, or 60 where episodes can end.
        correlation: "independence" is d3rlpy's own Huber loss. With "exchangeable", "nested" or a
            `WorkingCorrelation`, batches hold whole blocks and the loss is δᵀC⁻¹δ.
            `Exchangeable(0, "fixed")` gives that loss with no correlation.
        layer_norm: normalise the hidden layers, which bounds Q beyond the data. By default it is
            on where episodes can end, as Q then has far to grow.
        weight_decay: by default none for the plain loss, which did worse with it. For the other
            it is 20 over the number of transitions, and at most 0.007.

    Attributes:
        converged_: false if Q left the range that the rewards allow.
        rho_: the correlation of TD errors within a block, as last estimated.
    """

    hidden_units: Sequence[int] = (16, 16)
    learning_rate: float = 0.003
    batch_size: int = 256
    target_update_interval: int = Usual(20)
    _: KW_ONLY
    correlation: Any = "independence"
    layer_norm: bool | None = None
    weight_decay: float | None = None

    _normalised, _decay, _slower = False, 0.0, 1

    def _correlation(self) -> WorkingCorrelation | None:
        plain = isinstance(self.correlation, str) and self.correlation == "independence"
        return None if plain else working_correlation(self.correlation, "anova")

    def _fit(self, data: ClusteredDataset) -> None:
        self._normalised = data.ends_early if self.layer_norm is None else bool(self.layer_norm)
        self._slower = (
            3 if data.ends_early and isinstance(self.target_update_interval, Usual) else 1
        )
        usual = min(0.007, 20 / len(data)) if self._correlation() else 0.0
        self._decay = usual if self.weight_decay is None else self.weight_decay
        super()._fit(data)

    def _settings(self, d3rlpy: Any) -> dict[str, Any]:
        decay = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=self.n_steps)
        encoder = d3rlpy.models.VectorEncoderFactory(
            list(self.hidden_units), use_layer_norm=self._normalised
        )
        return {
            "gamma": self.gamma,
            "batch_size": self.batch_size,
            "learning_rate": self.learning_rate,
            "target_update_interval": int(self.target_update_interval) * self._slower,
            "encoder_factory": encoder,
            "optim_factory": d3rlpy.optimizers.AdamFactory(
                lr_scheduler_factory=decay, weight_decay=self._decay
            ),
        }

    def _config(self, d3rlpy: Any) -> Any:
        return d3rlpy.algos.DQNConfig(**self._settings(d3rlpy))

    def _build(self, state_dim: int, n_actions: int) -> Any:
        algo = super()._build(state_dim, n_actions)
        from agents.deep.learners import EXTENDED

        algo.impl.__class__ = EXTENDED[type(algo.impl)]  # d3rlpy builds it, and takes no other
        algo.impl.q_function_optim.param_groups[0]["fused"] = True  # far faster on small networks
        return algo

    def _network_values(self, inputs: Array, n_actions: int) -> Array:
        return outputs(self.algo_.impl.q_function[0], inputs)

    def _to_json(self) -> dict[str, Any]:
        content = super()._to_json()
        content["model"]["normalised"] = self._normalised
        return content

    def _from_json(self, model: dict[str, Any]) -> None:
        self._normalised = bool(
            stored_array("normalised", model.get("normalised", False), (), bool)
        )
        super()._from_json(model)


class DoubleDQN(DQN):
    """d3rlpy's double DQN, with the arguments of `DQN`."""

    def _config(self, d3rlpy: Any) -> Any:
        return d3rlpy.algos.DoubleDQNConfig(**self._settings(d3rlpy))


@dataclass(eq=False, repr=False)
class CQL(DQN):
    """d3rlpy's discrete conservative Q-learning. `alpha` weighs the conservative penalty."""

    alpha: float = 0.02

    def _config(self, d3rlpy: Any) -> Any:
        return d3rlpy.algos.DiscreteCQLConfig(alpha=self.alpha, **self._settings(d3rlpy))
