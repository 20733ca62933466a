"""The check that rests on the randomisation alone."""

from dataclasses import replace

import numpy as np
import pytest
from support import make

from agents import evaluate
from clustered_mdp import collect
from clustered_mdp.common.exceptions import WithheldWarning


def trial(scenario, n=150, **options):
    return collect(make(scenario, horizon=25), n, 0, cluster_size=8, **options)


def always(states):
    return np.ones(len(states), int)


def leaning(states):
    treated = np.where(states[:, :1] > 0, 0.7, 0.3)
    return np.hstack([1 - treated, treated])


def assert_holds(row, truth):
    assert row["lower"] < truth < row["upper"] and row["se"] < abs(truth) / 2


@pytest.mark.slow
def test_own_and_cluster_gains_are_the_closed_forms():
    """Half more are treated, at each of 1 / (1 − γ) steps."""
    table = evaluate(always, trial("rivals")).model_free
    assert table.columns.tolist() == ["estimate", "se", "lower", "upper"]
    assert_holds(table.loc["own"], 5 * 0.3)
    assert_holds(table.loc["cluster"], 5 * (0.3 - 0.7))
    delayed = evaluate(always, trial("delayed-benefit")).model_free
    assert_holds(delayed.loc["own"], 5 * (-0.2 + 0.7 * 0.27 / 0.37))


@pytest.mark.slow
def test_estimated_propensities_give_much_the_same():
    data = trial("rebound", policy=leaning)
    recorded = evaluate(always, data).model_free.loc["own"]
    estimated = evaluate(always, replace(data, probabilities=None)).model_free.loc["own"]
    assert abs(estimated["estimate"] - recorded["estimate"]) < recorded["se"]


@pytest.mark.parametrize("name", ["rebound", "rivals"])
def test_it_overrules_a_model_that_ignores_the_mechanism(name):
    with pytest.warns(WithheldWarning, match="contradict"):
        found = evaluate(always, trial(name), lasting="none", carryover="none", spillover="none")
    assert found.differences["lower"]["behaviour"] > 0 and found.verdict == "withheld"


def test_it_catches_a_mechanism_that_no_test_names():
    """Treatment costs exactly nine steps later, which no fading dose mimics."""
    data = trial("quitting", n=100)
    key = data.subjects * 100 + data.times
    order = np.argsort(key)

    def earlier(steps):
        rows = order[np.searchsorted(key[order], key - steps)]
        return data.actions[rows] * (key[rows] == key - steps)

    harmed = replace(data, rewards=data.rewards - 1.5 * earlier(9))
    found = evaluate(always, harmed)
    assert found.model_free["estimate"]["own"] < 0 and found.verdict != "gain"


def test_without_randomisation_there_is_none():
    found = evaluate(always, trial("independent", n=20, policy=lambda states: states[:, 0] > 0))
    assert found.model_free is None
    assert any("no model-free check" in each.message for each in found.findings)
