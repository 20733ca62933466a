"""What the neural agents share: standardising, masking, training, checking and saving."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from agents.base import Agent
from agents.deep.tensors import private_torch
from agents.linear.correlation import WorkingCorrelation
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.columns import check_stages
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.reach import beyond, reachable
from clustered_mdp.data.sampling import sample_rows
from clustered_mdp.formats.d3rlpy import import_d3rlpy


@dataclass(eq=False, repr=False)
class DeepAgent(Agent):
    """Trains with states and rewards standardised, as d3rlpy's Huber loss is not free of scale.

    `algo_` works in the standardised units, and `q_values` in the original ones.
    """

    gamma: float = 0.9
    n_steps: int = 1000
    seed: int = 0

    # What release 0.1 stored has none of these.
    _possible = None  # (stages or 1, K)
    _flagged = False  # whether the network is told of availability
    converged_, rho_ = True, np.nan

    @abstractmethod
    def _config(self, d3rlpy: Any) -> Any: ...

    def _correlation(self) -> WorkingCorrelation | None:
        return None

    def _build(self, state_dim: int, n_actions: int) -> Any:
        d3rlpy = import_d3rlpy()
        algo = self._config(d3rlpy).create(device="cpu:0")
        with private_torch(self.seed):
            algo.create_impl((state_dim + self._flagged,), n_actions)
        return algo

    def _fit(self, data: ClusteredDataset) -> None:
        whole_number("n_steps", self.n_steps)
        import_d3rlpy()
        from agents.deep.training import train

        self._flagged = (
            data.available is not None and not (data.available & data.next_available).all()
        )
        taken = np.bincount(data.actions, minlength=data.n_actions) > 0
        self._possible = data.possible if data.n_stages else taken[None]
        self._center, self._scale, _ = standardisation(data.states)
        # Where episodes can end, shifting the rewards would change the best policy.
        self._reward_center = 0.0 if data.terminals.any() else float(data.rewards.mean())
        self._reward_scale = (
            float(np.sqrt(np.mean((data.rewards - self._reward_center) ** 2))) or 1.0
        )
        arrays = {
            "observations": self._inputs(data.states, data.available),
            "actions": data.actions,
            "rewards": (data.rewards - self._reward_center) / self._reward_scale,
            "next_observations": self._inputs(data.next_states, data.next_available),
            "terminals": data.terminals,
            "barred": np.where(self._allowed(data.next_states, data.next_available), 0, -np.inf),
        }
        self.algo_ = self._build(data.states.shape[1], data.n_actions)
        with private_torch(self.seed):
            found = train(
                self.algo_, arrays, data.blocks, self._correlation(), self.n_steps, self.seed
            )
        self.rho_ = float(getattr(found, "rho", np.nan if found else 0))
        for message, category in self._troubles(data, taken):
            warnings.warn(message, category, stacklevel=3)

    def _troubles(
        self, data: ClusteredDataset, taken: Array
    ) -> Iterator[tuple[str, type[Warning]]]:
        if never := [
            label for label, seen in zip(data.action_labels, taken, strict=True) if not seen
        ]:
            yield (
                f"Action {', '.join(never)} was never taken in these data, so the policy never "
                "chooses it.",
                UserWarning,
            )
        states = data.states[sample_rows(len(data), 5000)]
        values = self._q_values(states, None).max(axis=1)
        share = np.mean(
            beyond(values, states, reachable(data, self.gamma), 0.1) | ~np.isfinite(values)
        )
        self.converged_ = bool(share <= 0.05)
        if not self.converged_:
            message = (
                f"{type(self).__name__} diverged: in {share:.0%} of states, Q is beyond what the "
                "rewards can reach. Do not rely on the policy. Lower the learning rate or gamma, "
                "or update the target less often."
            )
            yield message, ConvergenceWarning

    def _inputs(self, states: Array, available: Array | None = None) -> Array:
        idle = np.zeros(len(states)) if available is None else ~available
        columns = [(states - self._center) / self._scale, *[idle] * self._flagged]
        return np.column_stack(columns).astype(np.float32)

    def _allowed(self, states: Array, available: Array | None) -> Array:
        """(N, K)."""
        possible = np.ones((1, self.n_actions_), bool) if self._possible is None else self._possible
        allowed = possible[
            states[:, -1].astype(int) - 1 if len(possible) > 1 else [0] * len(states)
        ]
        baseline = np.arange(allowed.shape[1]) == 0
        return allowed if available is None else np.where(available[:, None], allowed, baseline)

    def _network_values(self, inputs: Array, n_actions: int) -> Array:
        q = [self.algo_.predict_value(inputs, np.full(len(inputs), a)) for a in range(n_actions)]
        return np.column_stack(q)

    def _q_values(self, states: Array, available: Array | None) -> Array:
        if self._possible is not None and len(self._possible) > 1:
            check_stages(states, len(self._possible))
        allowed = self._allowed(states, available)
        q = self._network_values(self._inputs(states, available), allowed.shape[1]).astype(float)
        offset = self._reward_center and self._reward_center / (1 - self.gamma)
        return np.where(allowed, q * self._reward_scale + offset, -np.inf)

    def _networks(self) -> list[Any]:
        return [self.algo_.impl.q_function]

    def _to_json(self) -> dict[str, Any]:
        model = {
            "center": self._center,
            "scale": self._scale,
            "reward": [self._reward_center, self._reward_scale],
            "possible": self._possible,
            "flags": [self._flagged, self.converged_],
            "rho": None if np.isnan(self.rho_) else self.rho_,
            "weights": [x for network in self._networks() for x in network.state_dict().values()],
        }
        parameters = self.get_params(deep=False)
        if not isinstance(correlation := parameters.get("correlation", ""), str):
            parameters["correlation"] = f"custom {correlation!r}"
        return {"parameters": parameters, "model": model}

    def _from_json(self, model: dict[str, Any]) -> None:
        self._center = stored_array("center", model["center"], (len(self.state_names_),))
        self._scale = stored_array("scale", model["scale"], self._center.shape, positive=True)
        self._reward_center, scale = stored_array("reward", model["reward"], (2,)).tolist()
        self._reward_scale = float(stored_array("reward's scale", scale, (), positive=True))
        flags = stored_array("flags", model.get("flags", [False, True]), (2,), bool)
        self._flagged, self.converged_ = flags.tolist()
        if model.get("possible") is not None:
            shape = (self.n_stages_ or 1, self.n_actions_)
            self._possible = stored_array("possible", model["possible"], shape, bool)
        if model.get("rho") is not None:
            self.rho_ = float(stored_array("rho", model["rho"], ()))
        self.algo_ = self._build(len(self._center), self.n_actions_)
        places = [x for network in self._networks() for x in network.state_dict().values()]
        for place, weights in zip(places, model["weights"], strict=True):
            place.copy_(place.new_tensor(stored_array("weights", weights, tuple(place.shape))))
