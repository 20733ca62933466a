"""Learners for clustered data: GFQI, AGTD and FQI, d3rlpy's agents, inference and benchmarks."""

import lazy_loader

from clustered_mdp.common.imports import forward

# The public names are in __init__.pyi. Each is imported on first use, which keeps start-up quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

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
