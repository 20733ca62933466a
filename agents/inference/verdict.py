"""The one verdict on a policy: "gain", "no clear gain" or "withheld", and why."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from agents.linear.lasting.plan import CONFOUNDED, Lasting
from clustered_mdp.common.checks import option
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.reach import beyond, reachable
from clustered_mdp.data.sampling import sample_rows

GAIN, UNCLEAR, WITHHELD = "gain", "no clear gain", "withheld"
SKIPPED = "The policy was not evaluated. Leave out --no-evaluate."


def _less_ambition(data: ClusteredDataset) -> str:
    ending = (
        "" if data.n_stages else f" If the study has an end, pass {option('horizon', 'study')}."
    )
    return f"Try {option('degree', 1)} or a lower gamma, or add data.{ending}"


def of_fit(agent: Any, data: ClusteredDataset) -> Iterator[str]:
    """The causes that an agent's fit on these data gives."""
    if not getattr(agent, "converged_", True):
        yield f"The fit found no stable solution. {_less_ambition(data)}"
    elif hasattr(agent, "model_"):
        states = data.states[sample_rows(len(data), 5000)]
        values = agent.model_.q_values(states).max(axis=1)
        if (
            share := beyond(values, states, reachable(data, agent.model_.gamma), 0.25).mean()
        ) > 0.1:
            yield (
                f"In {share:.0%} of states the fit expects a return that the rewards cannot reach. "
                + _less_ambition(data)
            )


def of_data(data: ClusteredDataset, lasting: Lasting) -> Iterator[str]:
    yield from data.intake.doubts if data.intake else ()
    if CONFOUNDED in lasting.caution:
        yield CONFOUNDED


def of_value(value: float, se: float, data: ClusteredDataset, gamma: float) -> Iterator[str]:
    """A value may pass the limit by chance, where the best policy nearly reaches it."""
    low, high = reachable(data, gamma)[0]
    slack = min(2 * np.nan_to_num(se), 0.1 * (high - low)) + 1e-6 * (abs(low) + abs(high)) + 1e-9
    if not low - slack <= value <= high + slack:
        yield (
            "The policy's estimated value is one that the rewards cannot reach, so it rests on "
            f"states or actions beyond the data. {_less_ambition(data)}"
        )


def verdict(lower: float, causes: list[str]) -> str:
    """From the lower bound of the gain over the behaviour."""
    return WITHHELD if causes else GAIN if lower > 0 else UNCLEAR


def warn_if_withheld(causes: list[str]) -> None:
    if causes:
        warnings.warn(f"The verdict is withheld. {' '.join(causes)}", stacklevel=3)
