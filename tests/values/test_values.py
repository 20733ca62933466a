"""True values, regret, and scenarios that are fitted to data."""

from dataclasses import replace

import numpy as np
import pytest
from support import STORED, make, simulate

from clustered_mdp import (
    InputError,
    Noise,
    Normal,
    Scenario,
    exact_value,
    monte_carlo_value,
    optimal_policy,
    regret,
)
from clustered_mdp.scenarios.presets import PRESETS
from clustered_mdp.values.reference import reference_policy


@pytest.mark.parametrize(
    ("scenario", "best", "random", "switches"),
    [
        ("synthetic", 0.281, 0, [-2.4, 0]),
        ("ihs", 19.437, 19.389, [19.2]),
        ("ihs-released", 19.449, 19.388, [19.2]),
    ],
)
def test_the_known_optima(scenario, best, random, switches):
    policy = optimal_policy(make(scenario))
    assert exact_value(policy, scenario).average == pytest.approx(best, abs=0.001)
    assert regret(None, make(scenario)) == pytest.approx(best - random, abs=0.001)
    assert regret(policy, scenario) == pytest.approx(0, abs=1e-6)
    low, high = (-2.6, 2.6) if scenario == "synthetic" else (5, 35)
    states = np.linspace(low, high, 2001)
    actions = optimal_policy(scenario, gamma=0.9).predict(states)
    assert states[1:][np.diff(actions) != 0] == pytest.approx(switches, abs=0.15)


@pytest.mark.parametrize(
    "initial", [Normal(2, 1), lambda rng, n: 2 + np.sign(rng.normal(size=(n, 1)))]
)
def test_values_equal_the_closed_form_of_an_autoregression(initial):
    scenario = Scenario(
        transition=lambda s, a: 0.5 * s,
        reward=lambda s, a: s[:, 0] ** 2,
        initial=initial,
        state_noise=Noise(0.25, 0.5),
    )
    value = exact_value(None, scenario, gamma=0.8)  # E S² is 1 + (5 − 1) / 4ᵗ
    assert value.average == pytest.approx(1, rel=0.003)
    assert value.discounted == pytest.approx(1 / 0.2 + 4 / (1 - 0.8 / 4), rel=0.003)


@pytest.mark.parametrize("scenario", ["synthetic", "ihs", "heavy-tailed"])
def test_monte_carlo_agrees_with_dynamic_programming(scenario):
    best = optimal_policy(scenario)
    exact = exact_value(best, scenario)
    simulated = monte_carlo_value(best, scenario, n_subjects=5000)
    assert abs(exact.average - simulated.average) < 3 * simulated.average_se
    assert abs(exact.discounted - simulated.discounted) < 3 * simulated.discounted_se


def test_common_random_numbers_sharpen_a_difference():
    def policy(states):
        return states[:, 0] > 17

    gap = monte_carlo_value(optimal_policy("ihs"), "ihs", minus=policy)
    assert abs(gap.average - regret(policy, "ihs")) < 3 * gap.average_se
    assert gap.average_se < monte_carlo_value(policy, "ihs").average_se / 3


@pytest.mark.slow
def test_the_reference_policy_is_near_optimal_where_that_can_be_checked():
    assert regret(reference_policy(PRESETS["nonpolynomial"], 0.99), "nonpolynomial") < 0.001


@pytest.mark.parametrize(
    "scenario",
    [
        PRESETS["multistate"],
        replace(PRESETS["synthetic"], persistence=0.5),
        replace(PRESETS["synthetic"], state_noise=Noise()),
        replace(PRESETS["synthetic"], transition=lambda s, a: s + a[:, None]),
    ],
)
def test_no_exact_value_is_claimed_where_the_grid_cannot_give_one(scenario):
    with pytest.raises(ValueError, match="Use monte_carlo_value"):
        exact_value(None, scenario)


@pytest.mark.slow
def test_regret_says_what_it_is_against_when_there_is_no_exact_optimum():
    with pytest.warns(UserWarning, match="reference policy"):
        assert regret(None, make(persistence=0.5)) == pytest.approx(0.048, abs=0.01)


@pytest.mark.parametrize("gamma", [-1, 1, 1.5])
def test_a_simulated_regret_refuses_an_impossible_discount(gamma):
    with pytest.raises(InputError, match="gamma must be at least 0 and below 1"):
        regret(None, "multistate", gamma)


def test_a_fitted_scenario_recovers_the_truth_and_survives_saving(tmp_path):
    truth = PRESETS["ihs"]
    fitted = Scenario.from_dataset(simulate(n=400, psi=5, horizon=14))
    states = np.repeat([[12.0], [19], [26]], 2, axis=0)
    actions = np.tile([0, 1], 3)
    assert fitted.reward(states, actions)[:, 0] == pytest.approx(
        truth.reward(states, actions), abs=0.07
    )
    assert fitted.transition(states, actions)[:, 0] == pytest.approx(
        truth.transition(states, actions), abs=0.2
    )
    assert fitted.state_noise.shared[0] == pytest.approx(11.5 * 0.35, rel=0.06)
    assert fitted.state_noise.own[0] == pytest.approx(11.5 * 0.65, rel=0.06)
    assert fitted.reward_noise.shared[0] == pytest.approx(2.2 * 0.45, rel=0.06)
    assert fitted.reward_noise.own[0] == pytest.approx(2.2 * 0.55, rel=0.06)
    assert fitted.initial.mean[0] == pytest.approx(14.4, rel=0.06)
    assert fitted.initial.variance[0] == pytest.approx(4.2**2, rel=0.06)
    assert regret(optimal_policy(fitted), "ihs") < 0.001
    fitted.save(tmp_path / "world.json")
    again = simulate(str(tmp_path / "world.json"), psi=2)
    np.testing.assert_allclose(again.rewards, simulate(fitted, psi=2).rewards, rtol=1e-12)
    with pytest.raises(ValueError, match="files hold no code"):
        truth.save(tmp_path / "ihs.json")


def test_a_fitted_scenario_of_several_variables():
    fitted = Scenario.from_dataset(simulate("multistate", n=300))
    states = np.random.default_rng(0).normal(size=(30, 3))
    actions = np.arange(30) % 3
    expected = PRESETS["multistate"].transition(states, actions)
    np.testing.assert_allclose(fitted.transition(states, actions), expected, atol=0.15)
    assert fitted.state_noise.shared == pytest.approx([0.3] * 3, rel=0.1)


def test_a_scenario_of_format_version_1_still_opens():
    scenario = Scenario.load(STORED / "v1" / "scenario.json")
    assert scenario.reward(np.array([[19.0], [19.0]]), np.array([0, 1])).ravel() == pytest.approx(
        [19.38, 19.37], abs=0.1
    )
    assert len(simulate(scenario, psi=2)) == 512


def test_a_fitted_scenario_recovers_subject_and_cluster_effects(tmp_path):
    Scenario.from_dataset(simulate("lasting", 300, sizes=10, horizon=20), 1).save(tmp_path / "s")
    fitted = Scenario.load(tmp_path / "s")
    for owner, expected in (("subject", [[0.25, 0.4], [0.4, 1]]), ("cluster", [[0, 0], [0, 0.25]])):
        traits = [trait for trait in fitted.traits if trait.of == owner]
        loadings = np.array([[trait.state[0], trait.reward] for trait in traits])
        np.testing.assert_allclose(loadings.T @ loadings, expected, atol=0.07)
    assert np.ravel(fitted.reward_noise.own) == pytest.approx(0.49, abs=0.05)
    slopes = np.diff(fitted.transition(np.array([[0.0], [1.0]]), np.zeros(2, int)), axis=0)
    assert slopes[0] == pytest.approx(0.4, abs=0.03)
    assert not Scenario.from_dataset(simulate(n=50)).traits


@pytest.mark.slow
def test_regret_under_traits_is_against_the_best_policy_of_the_observed_state():
    def treat_below(threshold):
        return lambda states: states[:, 0] < threshold

    thresholds = np.arange(-1.5, 1, 0.25)
    with pytest.warns(UserWarning, match="observed state"):
        regrets = [regret(treat_below(threshold), "lasting") for threshold in thresholds]
    assert abs(min(regrets)) < 0.002 < max(regrets)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        PRESETS["three-stage"],
        replace(PRESETS["three-stage"], terminal=lambda s: s[:, 0] > 1),
        replace(PRESETS["independent"], terminal=lambda s: s[:, 0] < -0.5),
    ],
)
def test_where_episodes_end_exact_values_agree_with_simulation(scenario):
    best = optimal_policy(scenario)
    for policy in (None, best):
        exact = exact_value(policy, scenario)
        simulated = monte_carlo_value(policy, scenario, n_subjects=20_000)
        assert exact.average == pytest.approx(simulated.average, abs=4 * simulated.average_se)
        assert exact.discounted == pytest.approx(
            simulated.discounted, abs=4 * simulated.discounted_se
        )
    assert 0 <= regret(reference_policy(scenario, 1), scenario) < 0.05 * regret(None, scenario)
