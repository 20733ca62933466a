"""The contract that every agent keeps: `fit`, `q_values`, `predict` and `predict_value`."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_actions, as_states, fraction, option, whole_number
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, write_json
from clustered_mdp.common.stored import stored_array, stored_texts
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.reach import reachable
from clustered_mdp.data.schema import Schema


class Agent(BaseEstimator, ABC):
    """A greedy policy in a Q-function learned from a `ClusteredDataset`.

    Attributes:
        n_actions_, action_labels_, state_names_: what it was fitted on.
        state_range_: (2, d), the lowest and highest states that it saw.
        schema_: the source table's columns, if there was a table.
        n_stages_: of the study that it is for, or 0. The stage is then the last state variable.
        reach_: (stages or 1, 2), the lowest and highest return that the rewards allow.
        doubts_: why its table should not be relied on, if there is any reason.
    """

    gamma: float
    n_stages_: int = 0  # these three are absent from what release 0.1 stored
    reach_: Array | None = None
    doubts_: tuple[str, ...] = ()
    _saved_fingerprint: str
    reward_scaler = None  # d3rlpy's evaluators ask for it. Q-values are in the reward's own units.

    @abstractmethod
    def _fit(self, data: ClusteredDataset) -> None: ...

    @abstractmethod
    def _q_values(self, states: Array, available: Array | None) -> Array: ...

    @abstractmethod
    def _to_json(self) -> dict[str, Any]:
        """The entries `parameters` and `model` of a saved policy."""

    @abstractmethod
    def _from_json(self, model: dict[str, Any]) -> None: ...

    def fit(self, data: Any, clusters: ArrayLike | None = None) -> Self:
        """Learn from a `ClusteredDataset`, or from a d3rlpy buffer and one cluster per episode.

        An agent with no working correlation needs no clusters.
        """
        if hasattr(data, "episodes"):
            if clusters is None and getattr(self, "correlation", "independence") == "independence":
                clusters = np.arange(len(data.episodes))
            data = ClusteredDataset.from_d3rlpy(data, clusters)
        elif not isinstance(data, ClusteredDataset):
            raise InputError(
                f"fit takes a ClusteredDataset or a d3rlpy buffer, not {type(data).__name__}. "
                "For a table, call ClusteredDataset.from_frame first."
            )
        elif clusters is not None:
            raise InputError("A ClusteredDataset has its own clusters. Leave out clusters=.")
        discount(self.gamma, data)
        self._fit(data)
        self._data: ClusteredDataset | None = data
        self.schema_ = data.schema
        self.n_actions_, self.action_labels_ = data.n_actions, data.action_labels
        self.state_names_ = data.state_names
        self.state_range_ = np.array([data.states.min(axis=0), data.states.max(axis=0)])
        self.n_stages_, self.reach_ = data.n_stages, reachable(data, self.gamma)
        self.doubts_ = data.intake.doubts if data.intake else ()
        for doubt in self.doubts_:
            warnings.warn(f"Do not rely on this policy. {doubt}", stacklevel=2)
        return self

    def q_values(self, states: ArrayLike, available: ArrayLike | None = None) -> Array:
        """(N, d) -> (N, n_actions). An action that is not allowed, or was never taken, has −∞.

        Where `available` is False, only action 0 is allowed.
        """
        checked = self._checked(states)
        flags = None if available is None else as_actions(available, 2, len(checked)) > 0
        q = self._q_values(checked, flags)
        if flags is not None:
            q[~flags, 1:] = -np.inf
        return q

    def predict(self, states: ArrayLike, available: ArrayLike | None = None) -> Array:
        """(N, d) -> (N,) greedy actions."""
        return self.q_values(states, available).argmax(axis=1)

    def predict_value(self, states: ArrayLike, actions: ArrayLike) -> Array:
        """(N, d), (N,) -> (N,) values of Q(s, a)."""
        q = self.q_values(states)
        return q[np.arange(len(q)), as_actions(actions, self.n_actions_, len(q))]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the policy as JSON, which `agents.load` opens."""
        require_fit(self)
        content = {
            "agent": next(
                c.__name__ for c in type(self).__mro__ if c.__module__.startswith("agents.")
            ),
            "actions": self.action_labels_,
            "states": self.state_names_,
            "state_range": self.state_range_,
            "stages": self.n_stages_,
            "reach": self.reach_,
            "doubts": self.doubts_,
            "table": self.schema_ and asdict(self.schema_),
            "data_fingerprint": self.fingerprint,
        }
        write_json(path, "policy", content | self._to_json(), overwrite)

    @property
    def impl(self) -> Any:
        """What d3rlpy's `DiscreteFQE` calls to get this policy's actions."""
        from agents.deep.tensors import TensorPolicy

        require_fit(self)
        return TensorPolicy(self.predict)

    def __dir__(self) -> list[str]:
        """Without `impl`, so that introspection loads no torch."""
        return [name for name in super().__dir__() if name != "impl"]

    @property
    def fingerprint(self) -> str:
        """That of the data which it was fitted on."""
        return self._saved_fingerprint if self._data is None else self._data.fingerprint

    def _checked(self, states: ArrayLike) -> Array:
        require_fit(self)
        return as_states(states, len(self.state_names_))


def discount(gamma: Any, data: ClusteredDataset) -> float:
    if np.ndim(gamma) == 0 and gamma == 1 and not data.episodes_end:
        raise InputError(
            "gamma must be below 1 unless every episode ends. If the study's last time is the "
            f"end, read the table with {option('horizon', 'study')}."
        )
    return fraction("gamma", gamma, allow_one=True)


def require_fit(agent: Agent) -> None:
    if not hasattr(agent, "n_actions_"):
        raise NotFittedError(f"This {type(agent).__name__} is not fitted. Call fit(data) first.")


def restored(kind: type[Agent], content: dict[str, Any]) -> Agent:
    """The agent that `save` wrote this content for."""
    agent = kind(**content["parameters"])
    agent._data, agent._saved_fingerprint = None, str(content["data_fingerprint"])
    agent.schema_ = content["table"] and Schema.from_json(content["table"])
    fraction("gamma", agent.gamma, allow_one=True)
    labels, names = (stored_texts(name, content[name]) for name in ("actions", "states"))
    agent.n_actions_, agent.action_labels_, agent.state_names_ = len(labels), labels, names
    agent.state_range_ = stored_array("state_range", content["state_range"], (2, len(names)))
    agent.n_stages_ = whole_number("stages", content.get("stages", 0), least=0)
    agent.doubts_ = tuple(stored_texts("doubts", content.get("doubts", [])))
    if content.get("reach") is not None:
        agent.reach_ = stored_array("reach", content["reach"], (agent.n_stages_ or 1, 2))
    if (table := agent.schema_) and (table.state_names, list(table.action_labels)) != (
        names,
        labels,
    ):
        raise InputError("its table's columns are not its states and actions")
    agent._from_json(content["model"])
    agent.predict(agent.state_range_)  # parts that do not fit together fail here, not in use
    return agent
