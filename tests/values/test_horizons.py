"""A finite scenario's exact values stop at its horizon, as simulated ones do."""

import numpy as np
import pytest

from clustered_mdp import FiniteScenario, exact_value, monte_carlo_value, optimal_policy, regret


def corridor(horizon):
    """Action 1 walks to a prize of 10, four steps away. Action 0 waits. Each step costs 1."""
    waits = np.eye(5)
    walks = np.eye(5, k=1)
    rewards = np.full((5, 2), -1.0)
    rewards[3, 1] += 10
    return FiniteScenario(
        transitions=np.stack([waits, walks], axis=1),
        rewards=rewards,
        initial=[1, 0, 0, 0, 0],
        terminal=np.arange(5) == 4,
        horizon=horizon,
    )


def waiting(states):
    return np.zeros(len(states))


def test_a_policy_that_never_ends_is_cut_off():
    value = exact_value(waiting, corridor(200), gamma=0.99)
    assert value.average == -200
    assert value.discounted == pytest.approx(-(1 - 0.99**200) / 0.01)
    assert regret(waiting, corridor(200)) == 206


@pytest.mark.parametrize("horizon", [3, 6, 50])
def test_exact_values_agree_with_simulation(horizon):
    exact = exact_value(None, corridor(horizon))
    simulated = monte_carlo_value(None, corridor(horizon), n_subjects=10_000)
    assert exact.average == pytest.approx(simulated.average, abs=4 * simulated.average_se + 1e-9)
    error = abs(exact.discounted - simulated.discounted)
    assert error <= 4 * simulated.discounted_se + 1e-9


@pytest.mark.parametrize(("horizon", "best"), [(3, 2), (4, 6)])
def test_the_optimum_gives_up_a_prize_that_is_out_of_reach(horizon, best):
    far = corridor(horizon)
    transitions = far.transitions.copy()
    transitions[0, 0] = np.eye(5)[4]  # At the start, action 0 now leaves with a reward of 2.
    rewards = far.rewards.copy()
    rewards[0, 0] = 2
    scenario = FiniteScenario(
        transitions=transitions,
        rewards=rewards,
        initial=far.initial,
        terminal=far.terminal,
        horizon=horizon,
    )
    assert exact_value(optimal_policy(scenario), scenario).average == best
    assert regret(waiting, scenario) == best - 2
