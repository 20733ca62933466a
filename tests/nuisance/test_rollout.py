import warnings
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents import FQI, GFQI, diagnose, evaluate
from agents.linear import selection
from agents.nuisance import rollout
from agents.nuisance.neighbours import NeighbourModel
from clustered_mdp import ClusteredDataset, collect
from clustered_mdp.common.exceptions import FitWarning, WithheldWarning
from clustered_mdp.scenarios.presets import PRESETS

N_SUBJECTS, N_STEPS = 40, 40
RETENTION = 0.98


def simulate(reward, policy=None, seed=0, noise=0.1, retention=RETENTION):
    """A level that keeps most of its past, and that each action raises or lowers by 1."""
    rng = np.random.default_rng(seed)
    levels = [rng.normal(size=N_SUBJECTS)]
    actions = []
    for _ in range(N_STEPS):
        at_random = rng.integers(2, size=N_SUBJECTS)
        actions.append(at_random if policy is None else policy(levels[-1][:, None]))
        shocks = 0.1 * rng.normal(size=N_SUBJECTS)
        levels.append(retention * levels[-1] + 2 * actions[-1] - 1 + shocks)
    states = np.concatenate(levels[:-1])
    taken = np.concatenate(actions)
    subjects = np.tile(np.arange(N_SUBJECTS), N_STEPS)
    return ClusteredDataset.from_transitions(
        states=states[:, None],
        actions=taken,
        rewards=reward(states, taken) + noise * rng.normal(size=len(states)),
        next_states=np.concatenate(levels[1:])[:, None],
        clusters=subjects // 4,
        subjects=subjects,
        times=np.repeat(np.arange(N_STEPS), N_SUBJECTS),
        n_actions=2,
    )


def bowl(levels, actions):
    return -np.abs(levels)


def cliff(levels, actions):
    """Raising the level pays a little, until an overdose that random actions never reach."""
    return 0.02 * actions - 10.0 * (levels > 18)


def towards_zero(states):
    return (states[:, 0] < 0).astype(int)


def near_six(states):
    return (states[:, 0] < 6).astype(int)


def always(states):
    return np.ones(len(states), int)


@cache
def logged(reward):
    return simulate(reward)


def true_return(reward, policy):
    return simulate(reward, policy, seed=1, noise=0).rewards.sum() / N_SUBJECTS


@pytest.mark.parametrize("policy", [towards_zero, near_six])
def test_simulated_returns_are_near_the_true_ones(policy):
    found = rollout.Rollouts(logged(bowl)).compare(policy)
    assert found.own == pytest.approx(true_return(bowl, policy), rel=0.1)
    assert found.behaviour == pytest.approx(logged(bowl).rewards.sum() / N_SUBJECTS, rel=0.15)
    assert found.outside < 0.02


def test_a_policy_that_loses_within_the_data_fails_and_one_that_gains_passes():
    (loses,) = rollout.findings(near_six, logged(bowl))
    (gains,) = rollout.findings(towards_zero, logged(bowl))
    assert (loses.code, loses.severity, gains.severity) == ("rollout", "withhold", "ok")
    assert "total reward" in loses.message


@pytest.mark.parametrize("retention", [0.5, RETENTION])
def test_displacement_is_the_geometric_sum_of_an_actions_effects(retention):
    data = simulate(bowl, retention=retention)
    farthest = (1 - retention**N_STEPS) / (1 - retention)
    assert rollout.displacement(data) == pytest.approx(farthest / data.states.std(), rel=0.05)


@pytest.mark.parametrize("agent", [GFQI(), FQI(degree=1), agents.PolicyTree()], ids=repr)
def test_a_policy_that_leaves_the_data_warns_and_has_its_verdict_withheld(agent):
    data = logged(cliff)
    assert data.rewards.min() > -1  # the data show no overdose
    with pytest.warns(WithheldWarning, match="far worse.*do not cover.*Try another kind"):
        agent.fit(data)
    assert true_return(cliff, agent.predict) < true_return(cliff, None) - 50
    assert diagnose(agent, data).loc["rollout", "severity"] == "withhold"


def test_the_check_alone_stops_a_gain_whether_or_not_the_agent_is_fitted(tmp_path):
    data = logged(cliff)
    with pytest.warns(WithheldWarning):
        fitted = FQI(degree=0).fit(data)
    fitted.save(tmp_path / "policy.json")
    loaded = agents.load(tmp_path / "policy.json")
    assert loaded.doubts_ == fitted.doubts_
    for agent in (FQI(degree=0), fitted, loaded):
        with pytest.warns(WithheldWarning):
            value = evaluate(agent, data, gamma=0.5, carryover="none", spillover="none")
        assert value.differences.loc["behaviour", "lower"] > 0
        assert [each.code for each in value.findings if each.severity == "withhold"] == ["rollout"]


def test_a_sound_fit_is_quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("error", WithheldWarning)
        agent = GFQI().fit(logged(bowl))
    assert true_return(bowl, agent.predict) > true_return(bowl, None)
    assert diagnose(agent, logged(bowl)).loc["rollout", "ok"]


def test_only_the_default_gfqi_falls_back_to_a_fit_that_passes(monkeypatch):
    sound_fit = selection.fit

    def reversed_fit(*arguments):
        fit = sound_fit(*arguments)
        return replace(fit, q=replace(fit.q, coefficients=-fit.q.coefficients))

    monkeypatch.setattr(selection, "fit", reversed_fit)
    with pytest.warns(FitWarning, match="far worse.*fell back"):
        agent = GFQI().fit(logged(bowl))
    assert not agent.doubts_
    assert true_return(bowl, agent.predict) > true_return(bowl, None)
    with pytest.warns(WithheldWarning):
        baseline = FQI().fit(logged(bowl))
    assert true_return(bowl, baseline.predict) < true_return(bowl, None)


def test_row_order_and_units_do_not_change_the_result():
    data = logged(bowl)
    other = data.subset(np.random.default_rng(0).permutation(len(data)))
    other = replace(
        other,
        states=50 * other.states + 7,
        next_states=50 * other.next_states + 7,
        rewards=other.rewards / 1000,
    )
    expected = rollout.Rollouts(data).compare(near_six).penalised_gain
    found = rollout.Rollouts(other).compare(lambda states: near_six((states - 7) / 50))
    assert found.penalised_gain == pytest.approx(expected)


def test_a_policy_is_asked_only_about_logged_codes_and_within_the_logged_range():
    data = logged(bowl)
    codes = data.subjects[:, None] % 3
    data = replace(
        data,
        states=np.hstack([data.states, codes]),
        next_states=np.hstack([data.next_states, codes]),
    )
    asked = []

    def recording(states):
        asked.append(states)
        return always(states)

    NeighbourModel(data).simulate(recording, 20, N_STEPS)
    levels, codes = np.vstack(asked).T
    assert set(codes) == {0, 1, 2}
    assert levels.max() == data.next_states[:, 0].max()


def test_an_action_that_was_never_taken_is_outside_the_data():
    data = replace(logged(bowl), n_actions=3)
    assert rollout.Rollouts(data).compare(lambda states: 2 * always(states)).outside == 1


@pytest.mark.parametrize("dose", [False, True])
def test_the_check_is_not_made_on_the_built_in_scenarios(dose):
    for name in PRESETS:
        env = gym.make("ClusteredMDP-v0", scenario=name, cluster_size=10, horizon=30, dose=dose)
        assert not rollout.applies_to(collect(env, 10, seed=0)), name


def test_the_noisy_effect_of_a_rare_action_does_not_count_towards_the_displacement():
    data = simulate(bowl, retention=0.5)
    is_rare = np.arange(len(data)) == 0
    with_outlier = replace(
        data,
        n_actions=3,
        actions=np.where(is_rare, 2, data.actions),
        next_states=data.next_states + 20 * is_rare[:, None],
    )
    assert rollout.displacement(with_outlier) == pytest.approx(rollout.displacement(data), rel=0.01)
