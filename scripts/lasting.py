"""Regret, coverage and false gains under subject, cluster and period effects."""

from dataclasses import replace
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from common import gather, publish
from scipy import special

from agents import GFQI, evaluate
from clustered_mdp import Noise, Normal, Scenario, Trait, Trend, collect
from clustered_mdp.scenarios.presets import PRESETS
from clustered_mdp.values.search import best_observed_policy

GAMMA, SEEDS = 0.9, range(40_000, 40_200)
PAPERS = 30  # data sets that the paper's estimator gets too. Its failure is plain in few.
LASTING, FADING = PRESETS["lasting"], PRESETS["fading"]


def five_transition(s: Any, a: Any) -> Any:
    return 0.4 * s + 0.15 * np.roll(s, 1, axis=1) + np.outer(a - 0.5, [0.4, 0, -0.3, 0, 0])


def five_reward(s: Any, a: Any) -> Any:
    return 0.2 * s[:, 2] - a * (0.1 + 0.25 * s[:, 0] - 0.2 * s[:, 3])


def by_trait(states: Any, traits: Any) -> Any:
    chance = special.expit(1.2 * traits[:, 0]).clip(0.1, 0.9)
    return np.column_stack([1 - chance, chance])


def by_stratum(states: Any, traits: Any) -> Any:
    return np.where(traits[:, :1] > 0, [0.2, 0.8], [0.8, 0.2])


def wedge(states: Any, time: int, clusters: Any) -> Any:
    return time >= 5 * (1 + clusters % 5)


def low_states_leave(states: Any) -> Any:
    return 0.12 * special.expit(-2 * states[:, 0])


def low(states: Any) -> Any:
    return states[:, 0] < 0


FIVE = replace(
    LASTING,
    transition=five_transition,
    reward=five_reward,
    initial=Normal(np.zeros(5)),
    traits=[
        Trait(state=[0.5, 0, 0.3, 0, 0], reward=0.8),
        Trait(state=[0, 0.4, 0, 0.4, 0], reward=-0.6),
        Trait(of="cluster", reward=0.5),
    ],
)
NO_EFFECT = replace(LASTING, transition=lambda s, a: 0.4 * s, reward=lambda s, a: 0.3 * s[:, 0])
WEDGE = replace(NO_EFFECT, traits=LASTING.traits[1:], trend=Trend(reward=np.linspace(0, 2, 30)))
# The scenario, and the options of the trial. `hidden` leaves the probabilities out of the data.
WORLDS: dict[str, tuple[Scenario, dict[str, Any]]] = {
    **{name: (PRESETS[name], {}) for name in ("lasting", "lasting-reversed", "fading", "slow")},
    "fading, reversed": (
        replace(
            PRESETS["lasting-reversed"],
            traits=[replace(FADING.traits[0], reward=-0.8), *FADING.traits[1:]],
        ),
        {"hidden": True},
    ),
    "slow and fading": (replace(PRESETS["slow"], traits=FADING.traits), {}),
    "trend": (PRESETS["trend"], {}),
    "8 steps": (LASTING, {"horizon": 8}),
    "five variables": (FIVE, {}),
    "0/1 reward": (replace(LASTING, reward_noise=Noise(0.49, 0.49)), {"binary": True}),
    "subjects differ in the effect": (
        replace(LASTING, traits=[replace(LASTING.traits[0], effect=-0.2), *LASTING.traits[1:]]),
        {},
    ),
    "behaviour follows a subject effect": (LASTING, {"policy": by_trait}),
    "the same, propensities unknown": (LASTING, {"policy": by_trait, "hidden": True}),
    "dropout by state": (LASTING, {"dropout": low_states_leave}),
    "no effect: subject effects": (NO_EFFECT, {}),
    "no effect: stepped wedge": (WEDGE, {"policy": wedge}),
    "no effect: stratified propensities": (NO_EFFECT, {"policy": by_stratum}),
}


def simulated(world: str, policy: Any, n_clusters: int, seed: int, **changes: Any) -> Any:
    scenario, options = WORLDS[world][0], WORLDS[world][1] | changes
    shape = {"cluster_size": options.get("size", 10), "horizon": options.get("horizon", 30)}
    env = gym.make("ClusteredMDP-v0", scenario=scenario, **shape)
    data = collect(env, n_clusters, seed, policy=policy, dropout=options.get("dropout", 0))
    data = replace(data, rewards=1.0 * (data.rewards > 0)) if options.get("binary") else data
    return replace(data, probabilities=None) if options.get("hidden") else data


def true_values(world: str, policy: Any, subjects: int = 2000) -> np.ndarray:
    """The long-run average and the discounted return. All policies meet the same noise."""
    data = simulated(world, policy, subjects, 1, size=1, horizon=70, dropout=0, hidden=True)
    means = data.rewards.reshape(subjects, -1).mean(axis=0)
    return np.array([means[20:].mean(), GAMMA ** np.arange(70) @ means])


def references(world: str) -> list[dict[str, Any]]:
    """True values. The best is that of the best known policy of the observed state."""
    scenario, options = WORLDS[world]
    known = [lambda s, cut=cut: s[:, 0] < cut for cut in np.linspace(-1.5, 1, 26)]
    best = max(true_values(world, p)[0] for p in [*known, best_observed_policy(scenario, None)])
    policies = {"random": None, "fixed": low, "behaviour": options.get("policy")}
    return [{name: true_values(world, p) for name, p in policies.items()} | {"best": best}]


def one_data_set(world: str, truth: dict[str, Any], seed: int) -> list[dict[str, Any]]:
    data = simulated(world, WORLDS[world][1].get("policy"), 20, seed)
    agent = GFQI(GAMMA).fit(data)
    learned, room = true_values(world, agent), (truth["best"] - truth["random"][0]) or np.nan
    row = {"world": world, "regret share": (truth["best"] - learned[0]) / room}
    if seed < SEEDS[PAPERS]:
        papers = true_values(world, GFQI(GAMMA, lasting="none").fit(data))
        row["with lasting=none"] = (truth["best"] - papers[0]) / room
    for name, policy, value in (("fixed", low, truth["fixed"]), ("learned", agent, learned)):
        gain = evaluate(policy, data, GAMMA).differences.loc["behaviour"]
        row[f"{name} covered"] = gain["lower"] <= (value - truth["behaviour"])[1] <= gain["upper"]
        row[f"{name} shows a gain"] = gain["lower"] > 0
    found = agent.lasting_
    return [row | {"within": found.method == "within", "caution": bool(found.caution)}]


def main() -> None:
    truths = zip(WORLDS, gather(references, product(WORLDS)).to_dict("records"), strict=True)
    rows = gather(one_data_set, ((world, truth, s) for world, truth in truths for s in SEEDS))
    publish("lasting", rows.groupby("world", sort=False).mean().reset_index())


if __name__ == "__main__":
    main()
