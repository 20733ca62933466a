import inspect
import json
import sys

import pytest
import typer
from support import python

import agents
from agents.cli import app, main

HEARTSTEPS = "--days 42 --per-day 5 --probability .4 --availability .5 --effect .1"
SIMULATED = "--scenario linear --cluster-size 4 --days 6 --seeds 1"


@pytest.fixture
def plan(tmp_path, monkeypatch, capsys, cells_run):
    monkeypatch.chdir(tmp_path)

    def call(flags):
        monkeypatch.setattr(sys, "argv", ["clustered-mdp", "plan", *flags.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        printed = capsys.readouterr()
        return printed.err if stop.value.code else printed.out

    return call


def test_the_formula_gives_34_subjects_and_loads_nothing_heavy():
    code = f"""
import atexit, sys
heavy = {{"pandas", "matplotlib", "sklearn", "scipy.stats"}}
atexit.register(lambda: print(heavy & set(sys.modules), file=sys.stderr))
sys.argv = "clustered-mdp plan {HEARTSTEPS} --json".split()
from agents.cli import main
main()
"""
    done = python(code)
    assert (json.loads(done.stdout)["subjects"], done.stderr) == (34, "set()\n")


@pytest.mark.parametrize("function", ["plan", "simulate_trials"])
def test_each_argument_has_a_flag_of_its_name(function):
    flags = {flag for p in typer.main.get_command(app).commands["plan"].params for flag in p.opts}
    arguments = set(inspect.signature(getattr(agents, function)).parameters) - {"columns"}
    assert {"--" + name.replace("_", "-") for name in arguments} <= flags


@pytest.mark.slow
def test_a_simulation_prints_its_table_and_draws_it(plan, tmp_path):
    found = json.loads(plan(f"{SIMULATED} --n-clusters 8,4 --out trial --json"))
    assert [row["subjects"] for row in found["table"]] == [16, 32]
    assert (tmp_path / "trial" / "plan.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "trial" / "plan.png").write_text("mine")
    assert "would be lost" in plan(f"{SIMULATED} --n-clusters 4 --out trial")
    assert f"{found['table'][0]['regret']:.3g}" in plan(f"{SIMULATED} --n-clusters 4")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--effect .1", "Give the trial's length"),
        ("--days 9 --effect nan", "--effect) must be"),
        (f"{HEARTSTEPS} --seeds 5", "--seeds) is for a simulation"),
        (f"{HEARTSTEPS} --cluster site", "--cluster) is for a simulation"),
        (f"{HEARTSTEPS} --n-clusters 5,6", "takes one number"),
        (f"{SIMULATED} --n-clusters ten", "takes whole numbers"),
        (f"{SIMULATED} --n-clusters 5 --icc .1", "--icc) is for the formula"),
        (SIMULATED, "Give the sizes to try"),
    ],
)
def test_flags_that_do_not_fit_together_are_refused(plan, flags, message):
    assert message in plan(flags)
