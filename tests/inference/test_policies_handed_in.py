"""Inference takes nothing on trust from a policy that it does not know."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor
from support import STORED, needs, rebuilt, simulate

import agents
from agents import GFQI, Exchangeable, Nested, diagnose, effects, evaluate, select
from agents.inference import examination
from agents.report import write_report
from clustered_mdp import ClusteredDataset
from clustered_mdp.common.exceptions import DataWarning, InputError, WithheldWarning


class TreePerAction:
    """A user's learner: no parent class, no get_params, and a fit that returns nothing."""

    def fit(self, data):
        taken = [data.actions == action for action in range(data.n_actions)]
        tree = DecisionTreeRegressor
        self.trees = [tree().fit(data.states[rows], data.rewards[rows]) for rows in taken]

    def predict(self, states):
        return np.argmax([tree.predict(states) for tree in self.trees], axis=0)


class Contrary(GFQI):
    def predict(self, states, available=None):
        return 1 - super().predict(states, available)


def pure_noise(seed):
    data = simulate(n=20, seed=seed)
    return replace(data, rewards=np.random.default_rng(seed).normal(size=len(data)))


def codes(evaluation):
    return [finding.code for finding in evaluation.findings if finding.severity == "withhold"]


@pytest.mark.slow
def test_a_learner_that_may_have_seen_the_data_gets_no_verdict_until_told():
    verdicts = []
    for seed in range(6):
        data = pure_noise(seed)
        learner = TreePerAction()
        learner.fit(data)
        for policy in (learner, learner.predict):
            with pytest.warns(WithheldWarning, match="cross_fit=True"):
                assert codes(evaluate(policy, data)) == ["unknown-training-data"]
        assert evaluate(learner, data, cross_fit=False).differences["lower"]["behaviour"] > 0
        verdicts.append(evaluate(learner, data, cross_fit=True).verdict)
    assert verdicts == ["no clear gain"] * 6


def test_cross_fitting_a_users_learner_finds_a_real_gain():
    data = pure_noise(0)
    data = replace(data, rewards=data.rewards + 3 * data.actions)
    found = evaluate(TreePerAction(), data, cross_fit=True)
    assert found.cross_fitted and found.verdict == "gain"


def test_cross_fitting_says_what_it_needs():
    data = simulate()
    with pytest.raises(InputError, match="needs a fit"):
        evaluate(lambda states: states[:, 0] > 0, data, cross_fit=True)
    with pytest.raises(InputError, match=r"calls fit\(data\)"):
        evaluate(SVC(), data, cross_fit=True)


def test_our_agent_is_cross_fitted_if_it_saw_any_of_the_data():
    data = simulate(n=12)
    agent = GFQI().fit(data.subset(data.cluster_index < 8))
    assert evaluate(agent, data.subset(data.cluster_index >= 4)).cross_fitted
    assert not evaluate(agent, data.subset(data.cluster_index >= 8)).cross_fitted
    assert not evaluate(agent, simulate(n=12, seed=1)).cross_fitted


@pytest.mark.slow
def test_a_subclass_is_judged_by_its_own_actions(tmp_path):
    data = simulate("synthetic", n=20)
    contrary = Contrary().fit(data)
    assert evaluate(contrary, data).differences["upper"]["behaviour"] < 0
    ranking = select({"contrary": Contrary(), "plain": GFQI()}, data)
    assert ranking.index[0] == "plain" and ranking["upper"]["contrary"] < 0
    with pytest.raises(InputError, match="acts by code of its own"):
        contrary.save(tmp_path / "policy.json")
    contrary.note = "mine"
    twin = pickle.loads(pickle.dumps(contrary))
    assert twin.note == "mine"
    np.testing.assert_array_equal(twin.predict(data.states), contrary.predict(data.states))


def test_foreign_attributes_mean_nothing():
    data = simulate()
    classifier = SVC(gamma=0.1).fit(data.states, data.actions)
    classifier.model_ = classifier.fit_ = classifier.schema_ = classifier.converged_ = 0
    found = evaluate(classifier, data, cross_fit=False)
    assert found.gamma == 0.9 and not found.causes


@pytest.mark.parametrize("correlation", [Exchangeable(0.3, "fixed"), Nested()], ids=str)
def test_a_saved_correlation_still_works(correlation, tmp_path):
    data = simulate()
    data = rebuilt(data, subclusters=data.subjects % 2)
    agent = GFQI(degree=1, correlation=correlation).fit(data)
    agent.save(tmp_path / "policy.json")
    loaded = agents.load(tmp_path / "policy.json")
    assert loaded.correlation == correlation
    assert evaluate(loaded, data).estimate == pytest.approx(evaluate(agent, data).estimate)


def test_so_does_one_that_release_0_2_saved():
    agent = agents.load(STORED / "v2" / "fixed_correlation.json")
    assert agent.correlation == Exchangeable(0.3, "fixed")
    assert evaluate(agent, simulate()).cross_fitted


def test_rows_without_subjects_are_said_to_be_unlinked():
    with pytest.warns(DataWarning, match="Give subjects="):
        data = rebuilt(simulate(), subjects=None)
    assert "unlinked-rows" in [finding.code for finding in evaluate(GFQI(), data).findings]
    with pytest.raises(InputError, match="Give subjects="):
        effects(data, delay=1)


def test_parameters_tell_different_agents_apart():
    assert GFQI(degree=2).get_params() != GFQI(degree=2, lasting="auto").get_params()


def test_a_bug_is_not_taken_for_a_withheld_verdict(monkeypatch):
    def broken(*arguments, **options):
        raise ValueError("a bug")

    monkeypatch.setattr(examination.Evaluation, "of", broken)
    data = simulate()
    with pytest.raises(ValueError, match="a bug"):
        examination.examine(GFQI().fit(data), data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent",
    [
        GFQI(phi_star="kernel"),
        pytest.param(agents.CQL(n_steps=30, target_update_interval=2), marks=needs("d3rlpy")),
    ],
    ids=str,
)
def test_any_of_our_agents_is_diagnosed_reported_and_pickled(agent, tmp_path):
    data = simulate()
    agent.fit(data)
    assert {"convergence", "persistence", "range", "overlap"} <= set(diagnose(agent, data)["code"])
    write_report(agent, data, tmp_path / "report.html")
    assert "Who gains from each action" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pickled = pickle.dumps(agent)
    assert pickled.count(b"agents.") == 1  # the one entry point, and none of our other modules
    twin = pickle.loads(pickled)
    assert twin.get_params() == agent.get_params()
    np.testing.assert_array_equal(twin.q_values(data.states), agent.q_values(data.states))


def withheld(policy, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = evaluate(policy, data, **options)
    assert found.verdict == "withheld" and len(found.causes) == len(codes(found))
    return codes(found)


def never(states):
    return np.zeros(len(states), int)


def test_too_few_clusters_withhold():
    assert withheld(never, simulate(n=3)) == ["too-few-clusters"]


def test_actions_set_by_the_calendar_withhold():
    data = simulate(n=12)
    data = replace(data, actions=(data.times >= 4).astype(int), probabilities=None)
    assert "confounded-with-periods" in withheld(never, data)


def test_a_fit_that_did_not_converge_withholds():
    data = simulate()
    agent = GFQI().fit(data)
    agent.converged_ = False
    assert withheld(agent, data) == ["convergence"]


def test_a_fit_beyond_the_return_bounds_withholds():
    data = simulate()
    agent = GFQI().fit(data)
    agent.model_ = replace(agent.model_, coefficients=1e3 * agent.model_.coefficients)
    assert withheld(agent, data) == ["range"]


def growing(factor, rewards):
    """Action 1 multiplies the state, and action 0 draws it anew."""
    rng = np.random.default_rng(0)
    states = rng.uniform(0, 1, 2000)
    actions = rng.integers(2, size=2000)
    next_states = np.where(actions, factor * states + 0.5, rng.uniform(0, 1, 2000))
    return ClusteredDataset.from_transitions(
        states,
        actions,
        rewards(states),
        next_states,
        clusters=np.arange(2000) % 20,
        times=0 * actions,
    )


def test_a_policy_that_runs_off_the_data_withholds():
    def always(states):
        return np.ones(len(states), int)

    assert withheld(always, growing(1.5, np.sqrt), lasting="none") == ["unstable-value"]
    assert "value-out-of-range" in withheld(always, growing(0.9, np.positive), lasting="none")
