"""Causal effects of the actions, which need no Markov state and no policy."""
