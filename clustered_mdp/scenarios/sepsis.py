"""ICU-Sepsis, by Choudhary, Gupta and Thomas: their model of patients, in simulated hospitals."""

import importlib.util
from functools import cache
from pathlib import Path

import numpy as np

from clustered_mdp.common.imports import require
from clustered_mdp.scenarios.finite import FiniteScenario

NAME = "icu-sepsis"

# The model's last three states end an episode: death, survival, and what follows either.
N_TERMINAL_STATES = 3
SURVIVAL_STATE = -2
# The correlation of the draws behind a hospital's transitions. The model has no hospitals, so this
# is our choice of a mild one, and no estimate.
HOSPITAL_CORRELATION = 0.1
# Long enough that an episode is hardly ever cut short. A run stops once all episodes have ended.
HORIZON = 500


@cache
def scenario() -> FiniteScenario:
    """The model as a finite scenario, with a reward of 1 for survival."""
    with np.load(_package_folder() / "envs" / "assets" / "dynamics.npz") as tables:
        transitions = tables["tx_mat"]
        n_states = len(transitions)
        reward_on_reaching = np.zeros(n_states)
        reward_on_reaching[SURVIVAL_STATE] = 1
        return FiniteScenario(
            name=NAME,
            transitions=transitions,
            rewards=np.broadcast_to(reward_on_reaching, transitions.shape),
            initial=tables["d_0"],
            terminal=np.arange(n_states) >= n_states - N_TERMINAL_STATES,
            features=tables["state_cluster_centers"],
            shared=HOSPITAL_CORRELATION,
            behaviours={"clinicians": tables["expert_policy"]},
            horizon=HORIZON,
        )


def _package_folder() -> Path:
    """Where the package is. Importing it would register environments and print, so we do not."""
    spec = importlib.util.find_spec("icu_sepsis")
    # Without the package, `require` raises an error that says how to install it.
    init_file = spec.origin if spec else require("icu_sepsis", "sepsis", "ICU-Sepsis").__file__
    return Path(str(init_file)).parent
