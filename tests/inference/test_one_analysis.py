"""Each thing is decided once, recorded, and reported alike everywhere."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import simulate

import agents
from agents import FQI, GFQI, TreeFQI, diagnose, evaluate
from agents.inference.values.bias_bounds import WIDENED
from agents.inference.wording import headline
from agents.nuisance.rollout import RolloutModel
from agents.report import write_report
from agents.specification.assignment import Assignment
from clustered_mdp import ClusteredDataset

pytestmark = pytest.mark.filterwarnings(
    "ignore::clustered_mdp.common.exceptions.ClusteredMDPWarning"
)

COLUMNS = ["question", "choice", "evidence", "option"]
N_STATES = 40
GAMMA = 0.9


def choices(decisions):
    return dict(zip(decisions["question"], decisions["choice"], strict=True))


def coded_states(seed):
    """States are codes that mean nothing, and are drawn anew at each step."""
    rng = np.random.default_rng(seed)
    effects = rng.choice([-1.0, 1.0], N_STATES)
    subjects, times = np.divmod(np.arange(8000), 20)
    states = rng.integers(N_STATES, size=len(subjects) + 1)
    actions = rng.integers(2, size=len(subjects))
    rewards = effects[states[:-1]] * actions + rng.normal(size=len(subjects))
    keys = {"clusters": subjects // 20, "subjects": subjects, "times": times}
    data = ClusteredDataset.from_transitions(
        states[:-1, None], actions, rewards, states[1:, None], **keys
    )
    return data, effects


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_table_is_valued_as_a_table_whoever_made_the_policy(seed):
    data, effects = coded_states(seed)
    agent = GFQI(GAMMA).fit(data)
    treats = agent.predict(np.arange(N_STATES)[:, None])
    truth = np.mean(effects * (treats - 0.5)) / (1 - GAMMA)
    for policy in (agent, lambda states: treats[states[:, 0].astype(int)]):
        found = evaluate(policy, data)
        gain = found.differences.loc["behaviour"]
        assert choices(found.decisions)["Which model values the policy?"] == "a table"
        assert abs(gain["estimate"] - truth) < 3 * gain["se"] < 0.2 * truth
        assert "carry-over" not in {finding.code for finding in found.findings}


@pytest.mark.slow
@pytest.mark.parametrize("learner", [GFQI, FQI, TreeFQI])
def test_evaluate_and_diagnose_give_one_list(learner):
    data = simulate("lasting", n=10, horizon=12)
    agent = learner().fit(data)
    findings = evaluate(agent, data).findings
    table = diagnose(agent, data)
    assert table.index.is_unique
    assert list(table["message"]) == [finding.text for finding in findings]
    assert {"heterogeneity", "overlap", "model-free"} <= set(table["code"])


@pytest.mark.slow
def test_the_rollout_check_runs_once(monkeypatch, tmp_path):
    calls = []
    finding = RolloutModel.finding
    monkeypatch.setattr(RolloutModel, "finding", lambda *given: calls.append(1) or finding(*given))
    data = simulate("CartPole-v1", n=8, sizes=4, horizon=50)
    write_report(GFQI().fit(data), data, tmp_path / "report.html")
    assert len(calls) == 1


@pytest.mark.slow
def test_decisions_are_tables_that_a_saved_policy_keeps(tmp_path):
    data = simulate("lasting", n=20, sizes=10, horizon=30)
    agent = GFQI().fit(data)
    found = evaluate(agent, data)
    assert list(agent.decisions_) == list(found.decisions) == COLUMNS
    for table in (agent.decisions_, found.decisions):
        assert choices(table)["Are there subject effects?"] == "yes"
    agent.save(tmp_path / "policy.json")
    assert "decisions" in json.loads((tmp_path / "policy.json").read_text())
    pd.testing.assert_frame_equal(
        agents.load(tmp_path / "policy.json").decisions_, agent.decisions_
    )


def test_an_interval_is_lopsided_only_by_a_recorded_decision():
    n_widened = 0
    for seed in range(8):
        found = evaluate("1 if state_0 > 0, else 0", simulate("synthetic", n=15, seed=seed))
        gain = found.differences.loc["behaviour"]
        is_lopsided = not np.isclose(gain["lower"] + gain["upper"], 2 * gain["estimate"])
        widened = found.decisions.loc[found.decisions["question"] == WIDENED, "choice"]
        assert is_lopsided == widened.str.contains("policy over behaviour").any()
        n_widened += is_lopsided
    assert 0 < n_widened < 8


def test_no_check_follows_the_level_of_the_intervals():
    data = simulate("three-stage", n=20, sizes=10, horizon=3)
    agent = GFQI(1).fit(data)
    assert evaluate(agent, data, level=0.2).findings == evaluate(agent, data, level=0.999).findings


@pytest.mark.slow
def test_a_cohort_is_not_called_randomised():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x1": rng.normal(size=2000), "x2": rng.normal(size=2000)})
    for stage in "12":
        table[f"a{stage}"] = (table[f"x{stage}"] + rng.logistic(size=2000) > 0).astype(int)
    table["y"] = table["a2"] * np.sin(3 * table["x2"]) + rng.normal(size=2000)
    data = ClusteredDataset.from_frame(
        table, no_cluster="independent", state="x1/x2", action="a1/a2", reward="y"
    )
    assert Assignment(data).kind == "observational"
    found = evaluate(GFQI(1).fit(data), data)
    assert choices(found.decisions)["How were the actions assigned?"] == "observational"
    assert not any("were randomised" in finding.text for finding in found.findings)


def test_both_answers_are_given_where_a_test_changes_the_answer():
    data = simulate("rivals", n=60, sizes=5, horizon=30)
    always = "0 if state_0 < 1000, else 1"
    [finding] = [each for each in evaluate(always, data).findings if each.code == "both-answers"]
    assert finding.severity == "caution"
    for options in ({}, {"spillover": "none"}):
        gain = evaluate(always, data, **options).differences.loc["behaviour", "estimate"]
        assert f"{gain * (1 - GAMMA):.3g} (" in finding.message


def test_no_fixed_choice_is_called_best_on_noise():
    data = simulate(n=15)
    data = replace(data, rewards=np.random.default_rng(0).normal(size=len(data)))
    found = evaluate(GFQI().fit(data), data)
    assert "No fixed choice is clearly best" in headline(found.verdict, found, data, learned=True)


def cautions(found):
    return {finding.code for finding in found.findings if finding.severity != "ok"}


def test_a_value_says_what_it_was_told_to_leave_out():
    data = simulate("lasting", n=20, sizes=10, horizon=30)
    agent = GFQI().fit(data)
    assert not cautions(evaluate(agent, data)) & {"in-sample", "heterogeneity"}
    assert "in-sample" in cautions(evaluate(agent, data, cross_fit=False))
    assert "heterogeneity" in cautions(evaluate(agent, data, lasting="none"))


def test_a_policy_that_randomises_switches_arms():
    data = simulate(n=12)
    data = replace(data, actions=data.subject_index % 2, probabilities=None)
    assert "untried-switching" not in cautions(evaluate(lambda s: np.ones(len(s)), data))
    mixture = evaluate(lambda s: np.tile([0.6, 0.4], (len(s), 1)), data)
    [finding] = [each for each in mixture.findings if each.code == "untried-switching"]
    assert finding.statistic == pytest.approx(1 - 0.6**8 - 0.4**8)
