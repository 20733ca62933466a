"""Carry-over and spill-over: effects of an action that bypass its own subject's recorded state.

The paper assumes that there are none. Here the reward may also depend on some exposures, such as
a fading dose of the subject's earlier treatment, or the share of their cluster mates who are
treated. `exposures` defines them, `coefficients` estimates and tests their effects, and `credit`
moves those effects back to the actions that caused them.
"""
