from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import TRIAL, make, rebuilt, simulate

import agents
from agents import FQI, GFQI, Exchangeable, diagnose, evaluate
from agents.estimating.jackknife import critical_value
from clustered_mdp import ClusteredDataset, Noise, Scenario, collect, exact_value, optimal_policy

NOISE = Scenario(
    transition=lambda s, a: 0.5 * s,
    reward=lambda s, a: 0 * a,
    state_noise=Noise(0.25, 0.25),
    reward_noise=Noise(1, 1),
)


def always_one(states):
    return np.ones(len(states), int)


@pytest.mark.parametrize("over", ["clusters", "blocks"])
def test_the_jackknife_equals_refitting_when_the_policy_stays_put(over):
    data = simulate(psi=5, sizes=[3, 9, 5, 6, 12, 4, 7, 8])
    data = rebuilt(data, rewards=data.rewards + 20 * data.actions)
    agent, states = GFQI(0.9, 1, "constant", Exchangeable(0.4, "fixed")), [15, 22]
    units = data.clusters if over == "clusters" else data.blocks.index
    refits = [
        np.diff(agent.fit(data.subset(units != u)).q_values(states))[:, 0] for u in set(units)
    ]
    se = np.sqrt((len(refits) - 1) * np.var(refits, axis=0))
    table = agent.fit(data).contrast(states, level=0.9, over=over)
    np.testing.assert_allclose(table["se"], se, rtol=1e-5)
    np.testing.assert_allclose(
        table["upper"] - table["estimate"], stats.t.ppf(0.95, len(refits) - 1) * se, rtol=1e-5
    )


def test_the_summary_gives_differences_from_the_first_action(trial):
    data = ClusteredDataset.from_frame(trial, **TRIAL)
    agent = GFQI(degree=2).fit(data)
    table = agent.summary()
    assert list(table.loc["text - call"].index) == [
        "intercept",
        "steps",
        "mood=low",
        "steps^2",
        "steps * mood=low",
    ]
    at_mean = agent.contrast([data.states.mean(axis=0)], "text", "call").iloc[0]
    np.testing.assert_allclose(table.loc["text - call", "intercept"], at_mean)


@pytest.mark.slow
def test_the_default_agents_intervals_cover_with_five_clusters():
    truth, covered = np.diff(optimal_policy("ihs", 0.9).q_values([15, 23]))[:, 0], []
    for seed in range(200):
        data = simulate(n=5, seed=seed, sizes=10, horizon=14, psi=9)
        agent = GFQI().fit(data)
        table, value = agent.contrast([15, 23]), evaluate(always_one, data)
        true_value = exact_value(always_one, "ihs").discounted
        covered.append(
            [
                *(table["lower"].le(truth) & table["upper"].ge(truth)),
                value.lower < true_value < value.upper,
            ]
        )
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.04)


def test_evaluation_finds_the_true_values():
    data = simulate("nonpolynomial", n=800)
    policy = optimal_policy("nonpolynomial")
    result, truth = evaluate(policy, data), exact_value(policy, "nonpolynomial").discounted
    assert abs(result.estimate - truth) < 3 * result.se < 0.6
    assert not result.cross_fitted
    for name, other in (("behaviour", None), ("always 1", always_one)):
        row = result.differences.loc[name]
        gain = truth - exact_value(other, "nonpolynomial").discounted
        assert abs(row["estimate"] - gain) < 3 * row["se"] < 0.4


def test_the_behaviours_value_needs_no_probabilities():
    def behaviour(states):
        return np.where(states > 0, [0.2, 0.8], [0.7, 0.3])

    data = collect(make("independent", horizon=10), 2000, 0, policy=behaviour)
    found = evaluate(always_one, replace(data, probabilities=None)).differences.loc[
        "behaviour", "value"
    ]
    assert found == pytest.approx(exact_value(behaviour, "independent").discounted, abs=0.15)


@pytest.mark.slow
def test_pure_noise_shows_no_gain_once_cross_fitted():
    gains = []
    for seed in range(80):
        agent = GFQI(degree=2).fit(data := simulate(NOISE, 5, seed))
        gains.append(
            [
                evaluate(agent, data, cross_fit=c).differences.loc["behaviour", "estimate"]
                for c in (None, False)
            ]
        )
    honest, naive = np.mean(gains, axis=0) / stats.sem(gains)
    assert abs(honest) < 2.5 < 6 < naive


def test_a_saved_policy_knows_its_own_table_in_any_order(trial, tmp_path):
    GFQI().fit(ClusteredDataset.from_frame(trial, **TRIAL)).save(tmp_path / "policy.json")
    policy = agents.load(tmp_path)
    assert evaluate(policy, trial[::-1]).cross_fitted
    other = trial[trial["mood"] == "low"].assign(sleep=lambda t: t["sleep"] + 1)
    with pytest.warns(UserWarning, match="withheld"):  # many rows are now before a gap
        assert not evaluate(policy, other).cross_fitted
    with pytest.raises(ValueError, match="same columns, categories and baseline"):
        evaluate(policy, ClusteredDataset.from_frame(trial, **TRIAL, baseline="none"))


def test_evaluation_gives_unavailable_subjects_the_baseline():
    data, rng = simulate(NOISE, 100), np.random.default_rng(0)
    available, then = rng.random((2, len(data))) < 0.25
    actions = data.actions * available
    data = rebuilt(data, actions=actions, rewards=actions, available=available, next_available=then)
    result = evaluate(always_one, data)
    assert result.estimate == pytest.approx(2.5, abs=0.15)
    assert result.differences["value"].tolist()[:2] == pytest.approx([1.25, 0], abs=0.15)


def test_an_action_never_taken_cannot_be_valued():
    data = simulate()
    with pytest.raises(ValueError, match="never taken"):
        evaluate(always_one, rebuilt(data, actions=0 * data.actions))


@pytest.mark.parametrize("n", [1, 3])
def test_too_few_clusters_give_no_interval_and_say_so(n):
    agent = GFQI().fit(data := simulate(n=n, horizon=20))
    with pytest.warns(UserWarning, match="Too few clusters"):
        table = agent.contrast([19])
    with pytest.warns(UserWarning, match="Too few clusters"):
        result = evaluate(agent, data)
    assert table.notna().iloc[0].tolist() == [True, False, False, False]
    assert np.isnan(result.lower) and result.estimate == pytest.approx(194, abs=5)
    assert agent.contrast([19], over="blocks").notna().all(axis=None)


def flagged(data, agent=None):
    table = diagnose((agent or GFQI()).fit(data), data)
    return set(table.index[~table["ok"]])


@pytest.mark.slow
def test_sound_data_rarely_raise_a_flag():
    assert sum(bool(flagged(simulate(seed=seed, psi=5, horizon=14))) for seed in range(40)) <= 4
    data = simulate(n=60, psi=9)
    for agent in (GFQI(), FQI()):
        assert 2.5 < diagnose(agent.fit(data), data).loc["precision", "value"] < 9


@pytest.mark.slow
def test_each_diagnostic_catches_its_own_trouble():
    data, rng = simulate("linear", n=40, horizon=12), np.random.default_rng(0)
    traits = rebuilt(data, rewards=data.rewards + rng.normal(size=320)[data.subjects])
    for lasting in (simulate(n=20, psi=9, horizon=14, persistence=0.7), traits):
        assert flagged(lasting, GFQI(lasting="none")) == {"persistence"}
        assert not flagged(lasting)
    assert flagged(simulate(n=2, horizon=14)) == {"clusters", "too few clusters"}
    by_block = rng.integers(2, size=480)[data.blocks.index]
    assert not flagged(rebuilt(data, actions=by_block))  # which is a design
    strays = np.arange(len(data)) % 97 == 0
    assert "action variation" in flagged(rebuilt(data, actions=by_block ^ strays))
    assert "drift" in flagged(rebuilt(data, next_states=data.next_states + 0.5))
    narrow = collect(make("linear"), 50, 0, policy=lambda s: s[:, 0] > 0, epsilon=0.02)
    assert "overlap" in flagged(narrow) & flagged(replace(narrow, probabilities=None))
    hidden = rng.normal(size=480)[data.blocks.index]  # raises both treatment and reward
    actions = hidden + rng.normal(size=len(data)) > 0
    assert "agreement with FQI" in flagged(
        rebuilt(data, actions=actions, rewards=data.rewards + 2 * hidden)
    )


def test_very_unequal_clusters_get_a_higher_critical_value():
    """For the mean of independent rows the interval should be all but exact."""
    sizes, rng = np.array([150, 60, 8, 8, 5, 5, 3, 3]), np.random.default_rng(1)
    sums = rng.normal(size=(20_000, 8)) * np.sqrt(sizes)
    left_out = (sums.sum(axis=1, keepdims=True) - sums) / (sizes.sum() - sizes)
    ratios = np.abs(sums.sum(axis=1) / sizes.sum()) / np.sqrt(7 * left_out.var(axis=1))
    assert 0.945 < np.mean(ratios < critical_value(sizes, "clusters", 0.95)) < 0.955
    assert np.mean(ratios < stats.t.ppf(0.975, 7)) < 0.945


def test_a_summary_of_pure_noise_shows_no_huge_ratios():
    tables = [GFQI().fit(simulate(NOISE, 30, seed)).summary() for seed in range(5)]
    assert max((table["estimate"] / table["se"]).abs().max() for table in tables) < 4.5
