"""How sure a fit is: the jackknife, contrasts, policy values and diagnostics."""

from clustered_mdp.common.imports import moved

__getattr__ = moved(
    "agents.stored.pickles"
)  # in release 0.1 this was a module, and pickles name it
