"""The default policy and its verdict in the named worlds with carry-over or spill-over."""

from itertools import product
from typing import Any

import gymnasium as gym
from common import gather, publish

from agents import GFQI, evaluate
from clustered_mdp import collect, monte_carlo_value
from clustered_mdp.envs.base import scenario_of
from clustered_mdp.values.best import best_policy

GAMMA = 0.9
SEEDS = range(191_000, 191_050)
PAPERS = 10  # trials that the paper's assumption gets too. Its failure is plain in few.
NAMES = (
    "habituation",
    "delayed-benefit",
    "slow-benefit",
    "rebound",
    "rivals",
    "rivals-later",
    "herd",
)
WORLDS = [*((name, False) for name in NAMES), ("habituation", True)]  # and whether with the dose


def environment(name: str, dose: bool) -> gym.Env:
    return gym.make("ClusteredMDP-v0", scenario=name, cluster_size=10, horizon=30, dose=dose)


def gain_over_random(policy: Any, world: Any) -> Any:
    return monte_carlo_value(
        policy, world, GAMMA, minus=None, n_subjects=1000, horizon=80, burn_in=35, cluster_size=10
    )


def reference(name: str, dose: bool) -> list[dict[str, Any]]:
    """The long-run gain per step of the best known rule, which may randomise."""
    best = best_policy(scenario_of(environment(name, dose)), None)
    assert best is not None
    return [{"best": gain_over_random(*best).average}]


def one_trial(name: str, dose: bool, best: float, seed: int) -> list[dict[str, Any]]:
    env = environment(name, dose)
    data = collect(env, 20, seed)
    agent = GFQI(GAMMA).fit(data)
    truth = gain_over_random(agent, env)
    found = evaluate(agent, data)
    gain = found.differences.loc["behaviour"]
    row = {
        "world": f"{name}, with dose=True" if dose else name,
        "loss of random": best,
        "loss": best - truth.average,
        "gain covered": gain["lower"] <= truth.discounted <= gain["upper"],
        "harmful called a gain": found.verdict == "gain" and truth.discounted < 0,
    }
    if seed < SEEDS[PAPERS]:
        papers = GFQI(GAMMA, carryover="none", spillover="none").fit(data)
        row["loss with none"] = best - gain_over_random(papers, env).average
    return [row]


def main() -> None:
    bests = gather(reference, WORLDS)["best"]
    worlds = [(*world, best) for world, best in zip(WORLDS, bests, strict=True)]
    rows = gather(one_trial, ((*world, seed) for world, seed in product(worlds, SEEDS)))
    publish("interference", rows.groupby("world", sort=False).mean().reset_index())


if __name__ == "__main__":
    main()
