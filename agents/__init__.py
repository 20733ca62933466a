"""Learners for clustered data: GFQI, AGTD and FQI, d3rlpy's agents, inference and benchmarks."""

from typing import TYPE_CHECKING

from clustered_mdp.imports import lazy_exports

if TYPE_CHECKING:
    from agents.adapters.d3rlpy import CQL, DQN, D3RLPy, DoubleDQN
    from agents.adapters.sb3 import to_sb3
    from agents.correlation import Exchangeable, Nested, WorkingCorrelation
    from agents.diagnostics import diagnose
    from agents.estimators import AGTD, FQI, GFQI
    from agents.evaluation import evaluate
    from agents.loading import load
    from agents.recommendation import recommend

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
    "WorkingCorrelation",
    "diagnose",
    "evaluate",
    "load",
    "recommend",
    "to_sb3",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "adapters.d3rlpy": ["CQL", "DQN", "D3RLPy", "DoubleDQN"],
        "adapters.sb3": ["to_sb3"],
        "correlation": ["Exchangeable", "Nested", "WorkingCorrelation"],
        "diagnostics": ["diagnose"],
        "estimators": ["AGTD", "FQI", "GFQI"],
        "evaluation": ["evaluate"],
        "loading": ["load"],
        "recommendation": ["recommend"],
    },
)
