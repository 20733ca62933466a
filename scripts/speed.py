"""Speed and memory, each as a ratio of two measurements in one run, on one thread."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import publish
from threadpoolctl import threadpool_limits

from agents import GFQI, evaluate
from clustered_mdp import ClusteredDataset, collect

# The work, what it is set beside, the two measurements, and the highest ratio allowed.
Line: TypeAlias = tuple[str, str, float, float, float | None]

IHS: dict[str, Any] = {"scenario": "ihs", "psi": 9}
FIXED, DEFAULT = GFQI(degree=2, variance="constant"), GFQI()


def seconds(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all."""
    best = [np.inf] * len(works)
    for _ in range(repeats):
        for i, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[i] = min(best[i], time.perf_counter() - started)
    return best


def line(
    work: str, beside: str, ours: Any, theirs: Any, target: float | None, repeats: int = 5
) -> Line:
    first, second = seconds(ours, theirs, repeats=repeats)
    return work, beside, first, second, target


def tenfold(work: str, beside: str, large: Any, small: Any, target: float | None) -> Line:
    """The small work runs ten times over, so that both sides are as exposed to slow spells."""
    first, second = seconds(large, lambda: [small() is None for _ in range(10)], repeats=3)
    return work, beside, first, second / 10, target


def simulate(rows: int, size: int = 10, horizon: int = 10) -> ClusteredDataset:
    env = gym.make("ClusteredMDP-v0", **IHS, cluster_size=size, horizon=horizon)
    return collect(env, rows // (size * horizon), seed=0)


def fit(agent: GFQI, data: ClusteredDataset) -> Callable[[], GFQI]:
    """Each fit gets a dataset with nothing cached, so finding its blocks is timed too."""
    return lambda: agent.fit(replace(data))


def design(states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    powers = np.vander((states[:, 0] - 19) / 4, 3)
    return np.hstack([powers * (actions == a)[:, None] for a in (0, 1)])


def gee_rounds(data: ClusteredDataset) -> None:
    now, beta = design(data.states, data.actions), np.zeros(6)
    then = [design(data.next_states, np.full(len(data), a)) for a in (0, 1)]
    for _ in range(50):
        targets = data.rewards + 0.9 * np.maximum(then[0] @ beta, then[1] @ beta)
        beta = (
            sm.GEE(targets, now, data.blocks.index, cov_struct=sm.cov_struct.Exchangeable())
            .fit()
            .params
        )


def fits() -> Iterator[Line]:
    small, large = simulate(700, horizon=14), simulate(1_000_000)
    (ours,), (theirs,) = (
        seconds(fit(FIXED, small), repeats=300),
        seconds(partial(gee_rounds, small), repeats=3),
    )
    yield "degree 2, 700 transitions", "50 rounds of statsmodels' GEE", ours, theirs, 1 / 500
    lstsq = partial(np.linalg.lstsq, design(large.states, large.actions), large.rewards)
    yield line("degree 2, 1,000,000", "numpy.linalg.lstsq", fit(FIXED, large), lstsq, 5)
    yield line("default, 700", "degree 2", fit(DEFAULT, small), fit(FIXED, small), 15, repeats=100)
    yield line("default, 1,000,000", "degree 2", fit(DEFAULT, large), fit(FIXED, large), 15)
    wide = simulate(1_000_000, size=10_000)
    yield line("blocks of 10,000", "blocks of 10", fit(FIXED, wide), fit(FIXED, large), 1.3)
    huge = simulate(10_000_000)
    for name, agent in (("degree 2", FIXED), ("default", DEFAULT)):
        yield tenfold(f"{name}, 10,000,000", "1,000,000", fit(agent, huge), fit(agent, large), 12)
        held = sum(column.nbytes for column in huge.columns.values())
        tracemalloc.start()
        fit(agent, huge)()
        peak = held + tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield f"{name}, 10,000,000: peak bytes with the dataset", "its arrays", peak, held, 4


def stepper(env: Any) -> Callable[[], object]:
    env.reset(seed=0)
    return partial(env.step, env.action_space.sample())


def environments() -> Iterator[Line]:
    rng = np.random.default_rng(0)
    for scenario, own_draws in (("ihs", 2), ("synthetic", 1)):  # synthetic states have no own noise
        options: dict[str, Any] = {"scenario": scenario, "horizon": 10**9}
        step = stepper(gym.make_vec("ClusteredMDP-v0", 10_000, cluster_size=10, **options))
        draws = partial(rng.standard_normal, own_draws * 100_000 + 2 * 10_000)
        yield line(
            f"{scenario} step, 100,000 subjects", "its normal variates", step, draws, 2.5, 200
        )
    step = stepper(gym.make_vec("ClusteredMDP-v0", 100, cluster_size=10, **options))
    loop = stepper(gym.make_vec("ClusteredMDPSubject-v0", 1000, "sync", **options))
    (ours,), (theirs,) = seconds(step, repeats=500), seconds(loop, repeats=20)
    yield "step, 1,000 subjects", "SyncVectorEnv of subjects", ours, theirs, 1 / 100


def tables() -> Iterator[Line]:
    columns = simulate(1_000_000).columns
    names = ("clusters", "subjects", "times", "states", "actions", "rewards")
    frame = pd.DataFrame({name: columns[name].reshape(-1) for name in names})
    roles: dict[str, Any] = {name[:-1]: name for name in names}
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(path := Path(folder, "table.csv"), index=False)
        ours = partial(ClusteredDataset.from_frame, path, **roles)
        yield line(
            "CSV of 1,000,000 rows to a dataset",
            "pandas.read_csv",
            ours,
            partial(pd.read_csv, path),
            4,
        )


def imports() -> Iterator[Line]:
    ours, theirs = (
        partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True)
        for name in ("clustered_mdp", "gymnasium")
    )
    yield line("import clustered_mdp", "import gymnasium", ours, theirs, 1.5, 10)


def growth() -> Iterator[Line]:
    """Ten times the rows should take about ten times as long."""
    works: dict[str, Callable[[ClusteredDataset], object]] = {
        "fit and contrast intervals": lambda data: FIXED.fit(replace(data)).contrast([[19.0]]),
        "a fixed policy's value intervals": lambda data: evaluate(
            lambda s: s[:, 0] > 19, replace(data)
        ),
        "d3rlpy export": lambda data: replace(data).to_d3rlpy(),
    }
    small, large = simulate(100_000), simulate(1_000_000)
    for name, work in works.items():
        yield tenfold(
            f"{name}, 1,000,000", "100,000", partial(work, large), partial(work, small), None
        )


def main() -> None:
    if hasattr(pd.options.mode, "max_threads"):
        pd.options.mode.max_threads = 1
    with threadpool_limits(1):
        lines = [each for part in (fits, environments, tables, imports, growth) for each in part()]
    table = pd.DataFrame(lines, columns=["work", "beside", "ours", "theirs", "target"])
    table["ratio"] = table["ours"] / table["theirs"]
    table["met"] = (table["ratio"] <= table["target"]).where(table["target"].notna())
    publish("speed", table)


if __name__ == "__main__":
    main()
