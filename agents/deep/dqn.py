"""d3rlpy's DQN, double DQN and conservative Q-learning, with an optional working correlation."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

from agents.deep.base import DeepAgent
from agents.deep.schedule import effective_horizon
from agents.deep.tensors import CPU, outputs
from agents.estimating.correlation import Structure, WorkingCorrelation, working_correlation
from agents.estimating.states import is_one_hot
from clustered_mdp.common.arrays import Array, FloatArray, IntArray
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.dataset import ClusteredDataset

# The defaults that depend on the data. The first were the best of ten settings on `synthetic` and
# `ihs`, on seeds that are never reported.
LAYERS: tuple[int, ...] = (16, 16)
WIDE_LAYERS = (64, 64)  # for one-hot states, and for long episodes, where action gaps are small
SHORT_HORIZON = 10  # that of γ = 0.9. Beyond it, a slow target would take thousands of steps.
TARGET_INTERVAL = 20
TARGET_INTERVAL_WITH_ENDINGS = 60  # Q has far to grow there, and a fast target lets it run away
DECAY_TIMES_ROWS = 20  # a prior of fixed strength, whose share of the loss falls with the rows
MAX_DECAY = 0.007


@dataclass(eq=False, repr=False)
class DQN(DeepAgent):
    """d3rlpy's DQN, with the paper's layers for ihs and settings that learn quickly.

    Args:
        n_steps: gradient steps, over which the learning rate falls to zero along a cosine. By
            default 1,000, or more if the effective horizon or the size of the data calls for it.
        hidden_units: by default (16, 16). It is (64, 64) for one-hot states, and where episodes
            can end and the effective horizon is over 10 steps. The paper has (16, 16) for ihs and
            (8, 8, 8) for synthetic.
        target_update_interval: by default 20, or 60 where episodes can end within a shorter
            horizon and the states are not one-hot.
        device: where torch trains it, such as "cuda:0". The fitted policy acts on the CPU.
        correlation: "independence" is d3rlpy's own Huber loss, or the squared loss for one-hot
            states. With "exchangeable", "nested" or a `WorkingCorrelation`, batches hold whole
            blocks and the loss is δᵀC⁻¹δ. `Exchangeable(0, "fixed")` gives that loss with no
            correlation.
        layer_norm: normalise the hidden layers, which bounds Q beyond the data. By default it is
            on where episodes can end, as Q then has far to grow.
        weight_decay: by default none for the plain loss, which did worse with it. For the other
            it is 20 over the number of transitions, and at most 0.007.

    Attributes:
        converged_: false if Q left the range that the rewards allow, or if the Bellman backups were
            fewer than the effective horizon.
        n_steps_: the gradient steps that it took.
        learning_curve_: a table by `step`, of the training `loss` and the mean `value`, maxₐ Q.
        rho_: the correlation of TD errors within a block, as last estimated.
    """

    hidden_units: Sequence[int] | None = None
    learning_rate: float = 0.003
    batch_size: int = 256
    target_update_interval: int | None = None
    _: KW_ONLY
    correlation: Structure | WorkingCorrelation = "independence"
    layer_norm: bool | None = None
    weight_decay: float | None = None

    # What a fit makes of the settings that are left unset.
    _layers = LAYERS
    _normalised = False
    _decay = 0.0
    _interval = TARGET_INTERVAL

    def _correlation(self) -> WorkingCorrelation | None:
        plain = isinstance(self.correlation, str) and self.correlation == "independence"
        return None if plain else working_correlation(self.correlation, "anova")

    def _fit(self, data: ClusteredDataset) -> None:
        self._normalised = data.ends_early if self.layer_norm is None else bool(self.layer_norm)
        is_table = is_one_hot(data.states)
        is_long = effective_horizon(data, self.gamma) > SHORT_HORIZON
        is_demanding = is_table or (data.ends_early and is_long)
        usual_layers = WIDE_LAYERS if is_demanding else LAYERS
        self._layers = usual_layers if self.hidden_units is None else tuple(self.hidden_units)
        can_go_slowly = data.ends_early and not is_demanding
        self._interval = TARGET_INTERVAL_WITH_ENDINGS if can_go_slowly else TARGET_INTERVAL
        if self.target_update_interval is not None:
            self._interval = whole_number("target_update_interval", self.target_update_interval)
        usual_decay = min(MAX_DECAY, DECAY_TIMES_ROWS / len(data)) if self._correlation() else 0.0
        self._decay = usual_decay if self.weight_decay is None else self.weight_decay
        super()._fit(data)

    def _settings(self, d3rlpy: Any) -> dict[str, Any]:
        decay = d3rlpy.optimizers.CosineAnnealingLRFactory(T_max=self.n_steps_)
        encoder = d3rlpy.models.VectorEncoderFactory(
            list(self._layers), use_layer_norm=self._normalised
        )
        return {
            "gamma": self.gamma,
            "batch_size": self.batch_size,
            "learning_rate": self.learning_rate,
            "target_update_interval": int(self._interval),
            "encoder_factory": encoder,
            "optim_factory": d3rlpy.optimizers.AdamFactory(
                lr_scheduler_factory=decay, weight_decay=self._decay
            ),
        }

    def _config(self, d3rlpy: Any) -> Any:
        return d3rlpy.algos.DQNConfig(**self._settings(d3rlpy))

    def _build(self, n_variables: int, n_actions: int, device: str = CPU) -> Any:
        algo = super()._build(n_variables, n_actions, device)
        from agents.deep.learners import EXTENDED

        algo.impl.__class__ = EXTENDED[type(algo.impl)]  # d3rlpy builds it, and takes no other
        algo.impl.q_function_optim.param_groups[0]["fused"] = True  # far faster on small networks
        return algo

    def _network_values(self, inputs: Array, n_actions: int) -> Array:
        return outputs(self.algo_.impl.q_function[0], inputs)

    def _model_to_json(self) -> dict[str, Any]:
        return super()._model_to_json() | {"layers": self._layers, "normalised": self._normalised}

    def _model_from_json(self, model: dict[str, Any]) -> None:
        layers = stored_array("layers", model["layers"], (None,), int, positive=True)
        self._layers = tuple(layers.tolist())
        self._normalised = bool(stored_array("normalised", model["normalised"], (), bool))
        super()._model_from_json(model)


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


# d3rlpy's discrete BCQ as a baseline for benchmarks, trained exactly as `CQL` is.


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
