"""The default analysis of a fixed set of datasets, to see what a change to the code has moved.

`python scripts/snapshot.py BEFORE.csv` records it. After a change, `python scripts/snapshot.py
AFTER.csv BEFORE.csv` records it again, and prints the rows that differ.
"""

import sys
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
import random_trials
from common import gather

from agents import GFQI, effects, evaluate
from agents.benchmark.simulator import Simulator
from agents.benchmark.tasks import SECOND_TASKS
from clustered_mdp import ClusteredDataset, collect
from clustered_mdp.scenarios.presets import PRESETS

TRIAL_SEEDS = range(12)
TASKS = ("cartpole", "mountain-car", "frozen-lake", "thresholds", "poor-overlap")
TOLERANCE = 1e-4  # well above the solver's own, and below anything that a reader would see


def dataset(source: str, name: Any) -> tuple[ClusteredDataset, float]:
    """With its discount."""
    if source == "preset":
        data = collect(gym.make("ClusteredMDP-v0", scenario=name, horizon=15), 15, seed=0)
        return data, 1.0 if data.n_stages else 0.9
    if source == "task":
        task = SECOND_TASKS[name]
        return Simulator(task.base | {"scenario": task.world}, task.gamma, None).data(
            50
        ), task.gamma
    trial = random_trials.draw_trial(name, source)
    return random_trials.run(trial, name), trial.gamma


def analysis(source: str, name: Any) -> list[dict[str, Any]]:
    data, gamma = dataset(source, name)
    agent = GFQI(gamma).fit(data)
    found = evaluate(agent, data)
    gain = found.differences.loc["behaviour"]
    codes = sorted({finding.code for finding in found.findings if finding.severity != "ok"})
    primary = effects(data)
    row = {
        "dataset": f"{source[:8]} {name}",
        "q": agent.predict_value(data.states, agent.predict(data.states)).mean(),
        "degree": agent.degree_,
        **{end: gain[end] for end in ("estimate", "lower", "upper")},
        "verdict": found.verdict,
        "findings": " ".join(codes) or "none",
        "design": primary.attrs["design"],
        "effect": primary["estimate"].iloc[0],
    }
    return [row]


def main() -> None:
    cases: list[tuple[str, Any]] = [("preset", name) for name in PRESETS]
    cases += [("task", name) for name in TASKS]
    for population in (random_trials.STANDARD, random_trials.OTHER_DESIGNS):
        cases += [(population, seed) for seed in TRIAL_SEEDS]
    after = gather(analysis, cases).set_index("dataset")
    after.to_csv(sys.argv[1])
    for path in sys.argv[2:]:
        before = pd.read_csv(path, index_col="dataset")
        numbers = after.select_dtypes(float)
        is_close = np.isclose(numbers, before[numbers.columns], TOLERANCE, TOLERANCE, True)
        after[numbers.columns] = numbers.mask(is_close, before)
        print(before.compare(after, result_names=("before", "after")).to_string(na_rep=""))


if __name__ == "__main__":
    main()
