"""The dynamics, written once: what a scenario is, the built-in ones, and how one is run."""
