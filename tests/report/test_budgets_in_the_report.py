from dataclasses import replace

import pytest
from support import simulate

from agents import GFQI, PolicyTree
from agents.report import write_report
from clustered_mdp.scenarios.presets import PRESETS


@pytest.mark.slow
@pytest.mark.parametrize("agent", [GFQI(1, budget=0.3), PolicyTree(1, depth=1, budget=0.3)])
def test_a_budget_gets_its_curve_and_is_not_set_against_treating_everyone(agent, tmp_path):
    data = simulate(replace(PRESETS["quitting"], dropout=None, stages=1), n=10, sizes=30, horizon=1)
    write_report(agent.fit(data), data, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "at most 30% of decisions, and over always 0 it gains" in page
    assert "The best fixed choice is" not in page
    assert "The gain against the budget" in page
