"""The suite's tasks. They are fixed: any change to one is a new version of the suite."""

from dataclasses import dataclass, field
from typing import Any

from clustered_mdp.common.arrays import BoolArray, FloatArray

VERSION = 1
# In the task with poor overlap, the behaviour policy treats where the state is above this.
TREATMENT_THRESHOLD = 0.5


def _where_high(states: FloatArray) -> BoolArray:
    return states[:, 0] > TREATMENT_THRESHOLD


@dataclass(frozen=True)
class Task:
    """A scenario, and the size of the data that an agent gets from it.

    Attributes:
        options: the rest of a study's `base`.
        best: the highest return there is, where no optimum can be computed.
    """

    scenario: str
    n_clusters: int
    cluster_size: int
    options: dict[str, Any] = field(default_factory=dict)
    gamma: float = 0.9
    best: float | None = None

    @property
    def base(self) -> dict[str, Any]:
        """The task as a study's `base`."""
        return {"n_clusters": self.n_clusters, "cluster_size": self.cluster_size} | self.options


# docs/benchmarking.md says what each task tries.
TASKS = {
    "synthetic": Task("synthetic", n_clusters=15, cluster_size=5, options={"horizon": 5}),
    "ihs": Task("ihs", n_clusters=20, cluster_size=10, options={"horizon": 14, "psi": 9}),
    "independent": Task("independent", n_clusters=10, cluster_size=10, options={"horizon": 10}),
    "nonpolynomial": Task("nonpolynomial", n_clusters=10, cluster_size=10, options={"horizon": 10}),
    "multistate": Task("multistate", n_clusters=10, cluster_size=10, options={"horizon": 10}),
    "lasting": Task("lasting", n_clusters=20, cluster_size=10, options={"horizon": 30}),
    "three-stage": Task("three-stage", n_clusters=10, cluster_size=20, gamma=1),
    "poor-overlap": Task(
        "heteroscedastic",
        n_clusters=10,
        cluster_size=10,
        options={"horizon": 10, "behaviour": _where_high, "epsilon": 0.06},
    ),
    "cartpole": Task(
        "CartPole-v1",
        n_clusters=45,
        cluster_size=10,
        options={"reward_shared": 1},
        gamma=0.99,
        best=500,
    ),
    "icu-sepsis": Task(
        "icu-sepsis", n_clusters=100, cluster_size=50, options={"behaviour": "clinicians"}, gamma=1
    ),
}
# The agents that the suite runs unless it is given others.
AGENTS: dict[str, Any] = {
    "GFQI": {},
    "GFQI independent": {"agent": "GFQI", "correlation": "independence"},
    "FQI": {},
    "CQL correlated": {"agent": "CQL", "correlation": "exchangeable"},
    "CQL": {},
    "DQN correlated": {"agent": "DQN", "correlation": "exchangeable"},
    "DQN": {},
}
