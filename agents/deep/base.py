"""What the neural agents share: standardising, masking, training, checking and saving."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from agents.base import Agent
from agents.deep.tensors import private_torch
from agents.estimating.correlation import WorkingCorrelation
from agents.learner import Declaration
from clustered_mdp.common.arrays import Array, BoolArray, FloatArray
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.exceptions import warn
from clustered_mdp.common.findings import Finding
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.allowed import AllowedActions
from clustered_mdp.data.columns import check_stages
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.return_bounds import DIVERGED, ReturnBounds, sample_states
from clustered_mdp.formats.d3rlpy import import_d3rlpy

AGAINST_DIVERGENCE = "Lower the learning rate or gamma, or update the target less often."


@dataclass(eq=False, repr=False)
class DeepAgent(Agent):
    """Trains with states and rewards standardised, as d3rlpy's Huber loss is not free of scale.

    `algo_` works in the standardised units, and `q_values` in the original ones.
    """

    gamma: float = 0.9
    n_steps: int = 1000
    seed: int = 0

    @abstractmethod
    def _config(self, d3rlpy: Any) -> Any: ...

    def _correlation(self) -> WorkingCorrelation | None:
        """None for d3rlpy's own loss."""
        return None

    def _build(self, n_variables: int, n_actions: int) -> Any:
        algo = self._config(import_d3rlpy()).create(device="cpu:0")
        with private_torch(self.seed):
            algo.create_impl((n_variables + self._flagged,), n_actions)
        return algo

    # Fitting

    def _fit(self, data: ClusteredDataset) -> None:
        whole_number("n_steps", self.n_steps)
        import_d3rlpy()
        from agents.deep.training import train

        self._learn_units(data)
        self._allowed = data.allowed
        next_allowed = data.allowed.at(data.next_states, data.next_available)
        arrays = {
            "observations": self._inputs(data.states, data.available),
            "actions": data.actions,
            "rewards": (data.rewards - self._reward_center) / self._reward_scale,
            "next_observations": self._inputs(data.next_states, data.next_available),
            "terminals": data.terminals,
            "barred": np.where(next_allowed, 0, -np.inf),
        }
        self.algo_ = self._build(data.states.shape[1], data.n_actions)
        with private_torch(self.seed):
            correlation = train(
                self.algo_, arrays, data.blocks, self._correlation(), self.n_steps, self.seed
            )
        self.rho_ = 0.0 if correlation is None else float(getattr(correlation, "rho", np.nan))
        self.converged_ = not self._has_diverged(data)

    def _learn_units(self, data: ClusteredDataset) -> None:
        # The network is told of availability only if someone lacks it.
        self._flagged = False
        if data.available is not None and data.next_available is not None:
            self._flagged = not (data.available & data.next_available).all()
        self._center, self._scale, _ = standardisation(data.states)
        # Where episodes can end, shifting the rewards would change the best policy.
        self._reward_center = 0.0 if data.terminals.any() else float(data.rewards.mean())
        spread = np.sqrt(np.mean((data.rewards - self._reward_center) ** 2))
        self._reward_scale = float(spread) or 1.0

    def _has_diverged(self, data: ClusteredDataset) -> bool:
        if not self._has_q_values():
            return False
        states = sample_states(data)
        values = self._q_values(states, None).max(axis=1)
        share = ReturnBounds.of(data, self.gamma).outside(values, states, DIVERGED).mean()
        if share <= DIVERGED.share:
            return False
        warn(
            f"{type(self).__name__} diverged: in {share:.0%} of states, Q is beyond what the "
            f"rewards can reach. Do not rely on the policy. {AGAINST_DIVERGENCE}",
            ConvergenceWarning,
        )
        return True

    # Acting

    def _inputs(self, states: FloatArray, available: BoolArray | None = None) -> Array:
        columns: list[Array] = [(states - self._center) / self._scale]
        if self._flagged:
            columns.append(np.zeros(len(states)) if available is None else ~available)
        return np.column_stack(columns).astype(np.float32)

    def _network_values(self, inputs: Array, n_actions: int) -> Array:
        q = [self.algo_.predict_value(inputs, np.full(len(inputs), a)) for a in range(n_actions)]
        return np.column_stack(q)

    def _q_values(self, states: FloatArray, available: BoolArray | None) -> FloatArray:
        if self._allowed.columns:
            check_stages(states, getattr(self, "n_stages_", 0))
        allowed = self._allowed.at(states, available)
        standardised = self._network_values(self._inputs(states, available), allowed.shape[1])
        q = standardised.astype(float) * self._reward_scale
        if self._reward_center:
            q += self._reward_center / (1 - self.gamma)
        return np.where(allowed, q, -np.inf)

    def declaration(self) -> Declaration:
        declared = super().declaration()
        if declared.training is None:
            return declared
        convergence = Finding("convergence", "ok", "Training showed no sign of divergence.")
        if not self.converged_:
            convergence = Finding(
                "convergence", "withhold", "Training diverged.", AGAINST_DIVERGENCE
            )
        return replace(declared, convergence=convergence)

    # Saving

    def _networks(self) -> list[Any]:
        return [self.algo_.impl.q_function]

    def _weights(self) -> list[Any]:
        return [tensor for network in self._networks() for tensor in network.state_dict().values()]

    def _model_to_json(self) -> dict[str, Any]:
        return {
            "center": self._center,
            "scale": self._scale,
            "reward": [self._reward_center, self._reward_scale],
            "allowed": self._allowed.to_json(),
            "flags": [self._flagged, self.converged_],
            "rho": None if np.isnan(self.rho_) else self.rho_,
            "weights": [tensor.cpu().numpy() for tensor in self._weights()],
        }

    def _model_from_json(self, model: dict[str, Any]) -> None:
        self._center = stored_array("center", model["center"], (len(self.state_names_),))
        self._scale = stored_array("scale", model["scale"], self._center.shape, positive=True)
        self._reward_center, scale = stored_array("reward", model["reward"], (2,)).tolist()
        self._reward_scale = float(stored_array("reward's scale", scale, (), positive=True))
        self._flagged, self.converged_ = stored_array("flags", model["flags"], (2,), bool).tolist()
        self._allowed = AllowedActions.from_json(model["allowed"], self.n_actions_)
        self.rho_ = np.nan if model["rho"] is None else float(stored_array("rho", model["rho"], ()))
        self.algo_ = self._build(len(self._center), self.n_actions_)
        for tensor, weights in zip(self._weights(), model["weights"], strict=True):
            tensor.copy_(tensor.new_tensor(stored_array("weights", weights, tuple(tensor.shape))))
