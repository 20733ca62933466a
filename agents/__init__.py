"""Learners for clustered data: GFQI, AGTD and FQI, d3rlpy's agents, inference and benchmarks."""

from typing import TYPE_CHECKING

from clustered_mdp.common.imports import forward, lazy_exports

if TYPE_CHECKING:
    from agents.candidates.selection import select
    from agents.deep.adapter import D3RLPy
    from agents.deep.dqn import CQL, DQN, DoubleDQN
    from agents.deep.sb3 import to_sb3
    from agents.estimating.correlation import Exchangeable, Nested, WorkingCorrelation
    from agents.inference.effects.table import effects
    from agents.inference.evaluation import evaluate
    from agents.inference.examination import diagnose
    from agents.linear.learners import AGTD, FQI, GFQI
    from agents.loading import load
    from agents.planning.simulation import simulate_trials
    from agents.planning.size import plan
    from agents.recommendation import recommend
    from agents.trees.policy_tree import PolicyTree
    from agents.trees.tabular_fqi import TabularFQI
    from agents.trees.tree_fqi import TreeFQI

__all__ = [
    "AGTD",
    "CQL",
    "DQN",
    "FQI",
    "GFQI",
    "D3RLPy",
    "DoubleDQN",
    "Exchangeable",
    "Nested",
    "PolicyTree",
    "TabularFQI",
    "TreeFQI",
    "WorkingCorrelation",
    "diagnose",
    "effects",
    "evaluate",
    "load",
    "plan",
    "recommend",
    "select",
    "simulate_trials",
    "to_sb3",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "deep.adapter": ["D3RLPy"],
        "deep.dqn": ["CQL", "DQN", "DoubleDQN"],
        "deep.sb3": ["to_sb3"],
        "estimating.correlation": ["Exchangeable", "Nested", "WorkingCorrelation"],
        "inference.examination": ["diagnose"],
        "linear.learners": ["AGTD", "FQI", "GFQI"],
        "inference.effects.table": ["effects"],
        "inference.evaluation": ["evaluate"],
        "candidates.selection": ["select"],
        "loading": ["load"],
        "planning.simulation": ["simulate_trials"],
        "planning.size": ["plan"],
        "recommendation": ["recommend"],
        "trees.policy_tree": ["PolicyTree"],
        "trees.tabular_fqi": ["TabularFQI"],
        "trees.tree_fqi": ["TreeFQI"],
    },
)

# Where releases 0.1 and 0.2 had their classes. Agents that were pickled then still look there.
_OLD_MODULES = (
    *("basis", "design", "estimators", "fitting", "solver", "adapters", "adapters.d3rlpy"),
    *("deep.d3rlpy", "inference.contrasts", "linear.arms", "linear.basis", "linear.design"),
    *("linear.estimators", "linear.stages", "linear.transformers", "linear.weights"),
    *("linear.lasting", "linear.lasting.behaviour", "linear.lasting.memory"),
    *("linear.lasting.plan", "linear.lasting.protection", "linear.fitting", "linear.solver"),
)
for _name in _OLD_MODULES:
    forward(f"agents.{_name}", "agents.stored.pickles")
forward("agents.nuisance.specification", "agents.specification.trial")
for _name in ("correlation", "linear.correlation"):
    forward(f"agents.{_name}", "agents.estimating.correlation")
