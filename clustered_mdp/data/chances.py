"""Other names for the contents of `clustered_mdp.data.probabilities`."""

from clustered_mdp.data import probabilities

CLEAR = probabilities.CLEAR_MISFIT
of_action_taken = probabilities.probabilities_of_taken
misfit = probabilities.calibration_misfit
whose = probabilities.described_action
