"""Clustered Markov decision processes: scenarios, environments, datasets and true values.

Importing this package registers `ClusteredMDP-v0` and `ClusteredMDPSubject-v0` with Gymnasium.
"""

from typing import TYPE_CHECKING

import gymnasium

from clustered_mdp.common.exceptions import (
    ClusteredMDPWarning,
    DataWarning,
    FewClustersWarning,
    FitWarning,
    InputError,
    WithheldWarning,
)
from clustered_mdp.common.imports import forward, lazy_exports

if TYPE_CHECKING:
    from clustered_mdp.collection import collect
    from clustered_mdp.data.dataset import ClusteredDataset
    from clustered_mdp.envs.clustering import clustered
    from clustered_mdp.envs.original import from_original, to_original
    from clustered_mdp.envs.vector import SubjectView
    from clustered_mdp.scenarios.finite import FiniteScenario
    from clustered_mdp.scenarios.interference import Carryover, Spillover
    from clustered_mdp.scenarios.noise import Noise, Normal
    from clustered_mdp.scenarios.scenario import Scenario
    from clustered_mdp.scenarios.traits import Trait, Trend
    from clustered_mdp.tables.example import example_table
    from clustered_mdp.values.exact import exact_value, optimal_policy
    from clustered_mdp.values.monte_carlo import monte_carlo_value
    from clustered_mdp.values.regret import regret

__version__ = "0.3.0"

__all__ = [
    "Carryover",
    "ClusteredDataset",
    "ClusteredMDPWarning",
    "DataWarning",
    "FewClustersWarning",
    "FiniteScenario",
    "FitWarning",
    "InputError",
    "Noise",
    "Normal",
    "Scenario",
    "Spillover",
    "SubjectView",
    "Trait",
    "Trend",
    "WithheldWarning",
    "clustered",
    "collect",
    "exact_value",
    "example_table",
    "from_original",
    "monte_carlo_value",
    "optimal_policy",
    "regret",
    "to_original",
]

# Each name is imported on first use, so that importing the package loads neither pandas nor SciPy.
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "collection": ["collect"],
        "data.dataset": ["ClusteredDataset"],
        "envs.clustering": ["clustered"],
        "envs.original": ["from_original", "to_original"],
        "envs.vector": ["SubjectView"],
        "scenarios.finite": ["FiniteScenario"],
        "scenarios.interference": ["Carryover", "Spillover"],
        "scenarios.noise": ["Noise", "Normal"],
        "scenarios.scenario": ["Scenario"],
        "scenarios.traits": ["Trait", "Trend"],
        "tables.example": ["example_table"],
        "values.exact": ["exact_value", "optimal_policy"],
        "values.monte_carlo": ["monte_carlo_value"],
        "values.regret": ["regret"],
    },
)

# Where earlier releases had these classes. Users' pickles still look there.
forward(old="clustered_mdp.blocks", new="clustered_mdp.data.blocks")
forward(old="clustered_mdp.dataset", new="clustered_mdp.data.dataset")
forward(old="clustered_mdp.schema", new="clustered_mdp.data.schema")
forward(old="clustered_mdp.scenarios.lasting", new="clustered_mdp.scenarios.traits")

gymnasium.register(
    "ClusteredMDP-v0",
    entry_point="clustered_mdp.envs.single:ClusterEnv",
    vector_entry_point="clustered_mdp.envs.vector:ClusterVectorEnv",
)
gymnasium.register("ClusteredMDPSubject-v0", entry_point="clustered_mdp.envs.single:SubjectEnv")
