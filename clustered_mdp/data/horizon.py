"""The stages of a study that ends. The stage is its last state variable, counted from 1."""

from clustered_mdp.common.arrays import FloatArray, IntArray

# Up to this many stages, each has rows enough that nothing about it is inferred from the others.
FEW_STAGES = 6
# Sequentially randomised trials have two or three stages, whose codes need not share treatments.
MAX_STAGES_OF_A_SMART = 3


def stage_of(states: FloatArray) -> IntArray:
    """(n,) the stage of each state, counted from 0."""
    return states[:, -1].astype(int) - 1
