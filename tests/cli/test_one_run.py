"""A folder holds one run's files, whatever happens to the runs that write there."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from agents.cli import app

ROLES = "--cluster site --subject id --time day --state steps --action message --reward sleep"


@pytest.fixture
def command(trial, tmp_path):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    common = ["fit", str(tmp_path / "trial.csv"), *ROLES.split(), "--out", str(tmp_path / "fit")]
    return lambda gamma: [*common, "--no-evaluate", "--overwrite", "--gamma", str(gamma)]


def discounts(folder):
    """What each file that is there says of its run."""
    found = [json.loads((folder / "policy.json").read_text())["parameters"]["gamma"]]
    if (folder / "options.toml").exists():
        found.append(tomllib.loads((folder / "options.toml").read_text())["gamma"])
    if (folder / "report.html").exists():
        found.append(float((folder / "report.html").read_text().split("with discount ")[1][:3]))
    return found


@pytest.mark.slow
def test_runs_at_the_same_time(command, tmp_path):
    start = [sys.executable, "-m", "agents.cli"]
    runs = [subprocess.Popen([*start, *command(gamma)]) for gamma in (0.3, 0.5)]
    assert [run.wait() for run in runs] == [0, 0]
    assert discounts(tmp_path / "fit") in ([0.3] * 3, [0.5] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["policy.json", "options.toml", "report.html"])
def test_a_run_that_stops_before_each_file(command, name, tmp_path, monkeypatch):
    assert CliRunner().invoke(app, command(0.3)).exit_code == 0
    replace = Path.replace

    def stopping(draft, target):
        if target == tmp_path / "fit" / name:
            raise KeyboardInterrupt
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", stopping)
    assert CliRunner().invoke(app, command(0.5)).exit_code != 0
    assert len(set(discounts(tmp_path / "fit"))) == 1
