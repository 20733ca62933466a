"""The suite's tasks. They are fixed: any change to one is a new version of the suite."""

from dataclasses import dataclass, field
from typing import Any

from clustered_mdp.common.arrays import Array

VERSION = 1


def _where_high(states: Array) -> Array:
    return states[:, 0] > 0.5


@dataclass(frozen=True)
class Task:
    scenario: str
    n_clusters: int
    cluster_size: int
    options: dict[str, Any] = field(default_factory=dict)
    gamma: float = 0.9
    best: float | None = None  # the highest return there is, where no optimum can be computed

    @property
    def base(self) -> dict[str, Any]:
        return {"n_clusters": self.n_clusters, "cluster_size": self.cluster_size} | self.options


TASKS = {
    "synthetic": Task("synthetic", 15, 5, {"horizon": 5}),
    "ihs": Task("ihs", 20, 10, {"horizon": 14, "psi": 9}),
    "independent": Task("independent", 10, 10, {"horizon": 10}),
    "nonpolynomial": Task("nonpolynomial", 10, 10, {"horizon": 10}),
    "multistate": Task("multistate", 10, 10, {"horizon": 10}),
    "lasting": Task("lasting", 20, 10, {"horizon": 30}),
    "three-stage": Task("three-stage", 10, 20, gamma=1),
    "poor-overlap": Task(
        "heteroscedastic", 10, 10, {"horizon": 10, "behaviour": _where_high, "epsilon": 0.06}
    ),
    "cartpole": Task("CartPole-v1", 45, 10, {"reward_shared": 1}, gamma=0.99, best=500),
    "icu-sepsis": Task("icu-sepsis", 100, 50, {"behaviour": "clinicians"}, gamma=1),
}
_CORRELATED = {"correlation": "exchangeable"}
AGENTS: dict[str, Any] = {
    "GFQI": {},
    "GFQI independent": {"agent": "GFQI", "correlation": "independence"},
    "FQI": {},
    "CQL correlated": {"agent": "CQL"} | _CORRELATED,
    "CQL": {},
    "DQN correlated": {"agent": "DQN"} | _CORRELATED,
    "DQN": {},
}
