"""A mistake in a study's file or in a flag is an InputError, which commands show as a message."""

import shlex

import pandas as pd
import pytest
from support import STORED, needs

from agents.benchmark import load_results, plot, run
from agents.cli import app
from clustered_mdp import InputError

RESULTS = STORED / "v1" / "results.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rollouts = 3", "rollouts must be a table"),
        ("seeds = 9_000_000_000_000_000_000", "Use fewer seeds"),
        ("base.cluster_size = [1, [2]]", "one per cluster"),
        ("base.state_own = []", "one per state variable"),
        ("base.state_shared = '0.5'", "one per state variable"),
        ("sweep.psi = [{ low = 1 }]", "psi must be one number"),
        ("scenario = 'CartPole-v1'\nbase.reward_shared = [1, 2]", "must be one number"),
        pytest.param(
            "agents.x = { agent = 'd3rlpy.algos:DQNConfig', batch_size = 'large' }",
            "DQNConfig cannot take",
            marks=needs("d3rlpy"),
        ),
    ],
)
def test_a_value_of_the_wrong_form_is_refused_before_any_work(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(f"{text}\nagents.FQI = {{}}")
    with pytest.raises(InputError, match=message):
        run(tmp_path / "study.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("benchmark demo --only FQI --metric regrets", "Did you mean 'regret'"),
        ("plot results.csv --out figure.pgn", "no figure format 'pgn'"),
        ("plot no_scenario.csv", "no column 'scenario'"),
        ("fit --options null.toml", "null character"),
    ],
)
def test_a_bad_flag_or_file_is_refused_and_writes_nothing(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.read_csv(RESULTS)
    table.to_csv("results.csv", index=False)
    table.drop(columns="scenario").to_csv("no_scenario.csv", index=False)
    (tmp_path / "null.toml").write_text(r'out = "a\u0000b"')
    before = set(tmp_path.iterdir())
    with pytest.raises(InputError, match=message):
        app(shlex.split(line))
    assert set(tmp_path.iterdir()) == before


@needs("distributed")
def test_a_malformed_schedulers_address_is_refused(tmp_path):
    (tmp_path / "study.toml").write_text("seeds = 1\nagents.FQI = {}")
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        run(tmp_path / "study.toml", tmp_path / "out", scheduler="tcp://127.0.0.1:port")


def test_a_logarithmic_axis_needs_something_positive():
    results = load_results(RESULTS).assign(value=-1)
    with pytest.raises(InputError, match="--log"):
        plot(results, "value", log=True)
