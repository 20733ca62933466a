"""The suite, studies in other worlds, and choosing without a simulator."""

import os
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import simulate

import agents
from agents import FQI, GFQI
from agents.benchmark import Study, plot, plot_suite, run, suite, summarise
from agents.benchmark.identity import Identity
from agents.benchmark.leaderboard import tabulated
from clustered_mdp import clustered, optimal_policy


def test_scores_run_from_random_to_the_best_known(tmp_path):
    class Oracle:
        def fit(self, data):
            self.predict = optimal_policy("three-stage" if data.n_stages else "synthetic").predict

    entrants = {"oracle": Oracle, "behaviour": {}, "broken": {"agent": "FQI", "degree": "high"}}
    table = suite(tmp_path, entrants, seeds=2, tasks=["synthetic", "three-stage"], workers=1)
    np.testing.assert_allclose(
        table[["IQM", "synthetic", "three-stage"]], [[1] * 3, [0] * 3, [0] * 3], atol=1e-9
    )
    assert table.loc["broken", "failed"] == 4
    assert "1.00" in [text.get_text() for text in plot_suite(table).axes[1].texts]


def test_the_bootstrap_keeps_each_tasks_share():
    cells = pd.MultiIndex.from_product([list("abcd"), range(5)], names=["task", "seed"]).to_frame()
    steady = cells.assign(agent="x", score=np.repeat([0, 0.2, 0.6, 5], 5)).reset_index(drop=True)
    assert tabulated(steady).iloc[0, :3].tolist() == pytest.approx([0.4] * 3)
    noisy = steady.assign(score=np.random.default_rng(0).random(20))
    found = tabulated(noisy).iloc[0]
    assert found["lower"] < found["IQM"] == stats.trim_mean(noisy["score"], 0.25) < found["upper"]


def test_a_study_scores_by_return_where_no_optimum_is_known(tmp_path):
    env = clustered("CartPole-v1", 10, reward_shared=1, horizon=60)
    study = Study(
        scenario=env,
        agents={"GFQI": {"degree": 2}, "behaviour": {}},
        seeds=1,
        base={"n_clusters": 20},
    )
    results = run(study, tmp_path, workers=1)
    assert results["regret"].isna().all() and results["cluster_size"].eq(10).all()
    ours, random = summarise(results)["mean"]
    assert 15 < random < 30 < ours <= 60 and "return" in plot(results).axes[0].get_ylabel()


@pytest.mark.slow
def test_a_lone_worker_may_die(tmp_path):
    study = Study(agents={"fatal": lambda: os._exit(1), "FQI": {}}, seeds=1)
    assert run(study, tmp_path, workers=1)["error"].notna().tolist() == [True, False]


def test_identity_looks_inside_a_cached_helper():
    def agent(answer):
        helper = cache(lambda: answer)
        return lambda: helper()

    assert Identity(agent(1)).digest == Identity(agent(1)).digest != Identity(agent(2)).digest


@pytest.mark.slow
def test_select_ranks_by_cross_fitted_value_with_paired_intervals():
    class Never:
        def fit(self, data):
            pass

        def predict(self, states):
            return np.zeros(len(states), int)

    data = simulate("nonpolynomial", 30, sizes=10, horizon=10)
    table = agents.select(
        {"never": Never(), "line": FQI(degree=1), "default": GFQI()}, data, folds=10
    )
    assert table.index[0] == "default" and table.loc["never", "upper"] < 0
    assert table.loc["default", "value"] == pytest.approx(agents.evaluate(GFQI(), data).estimate)
    assert table.loc["line", "se"] < table.loc["line", "value_se"]
