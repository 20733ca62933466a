"""What φ*, the variance model and the nested correlation each gain, where they should."""

from dataclasses import replace
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from common import gather, publish

from agents import GFQI
from clustered_mdp import ClusteredDataset, Noise, Scenario, collect, optimal_policy

GAMMA, SEEDS = 0.9, range(30_000, 30_200)
GRID = np.linspace(-1.5, 1.5, 31)[:, None]


def winding_transition(states: Any, actions: Any) -> Any:
    return 0.5 * states[:, 0] + 1.5 * np.sin(3 * states[:, 0])


def winding_reward(states: Any, actions: Any) -> Any:
    """Chosen so that Q*(s, a) = s + a: linear, while the next state is far from linear in s."""
    return states[:, 0] + actions - GAMMA * (winding_transition(states, actions) + 1)


WINDING = Scenario(
    transition=winding_transition,
    reward=winding_reward,
    state_noise=Noise(shared=0.05, own=0.05),
    reward_noise=Noise(shared=1, own=1),
)
CASES: dict[str, tuple[Any, dict[str, Any], dict[str, Any]]] = {
    "kernel φ*, winding transition": (WINDING, {"degree": 1}, {"degree": 1, "phi_star": "kernel"}),
    "kernel φ*, ihs": ("ihs", {"degree": 2}, {"degree": 2, "phi_star": "kernel"}),
    "variance model, heteroscedastic": ("heteroscedastic", {"variance": "constant"}, {}),
    "variance model, ihs": ("ihs", {"variance": "constant"}, {}),
    "nested correlation, classrooms": ("independent", {}, {"correlation": "nested"}),
}


def with_classrooms(data: ClusteredDataset, seed: int) -> ClusteredDataset:
    """Add a reward shock per school and time, and a larger one per classroom of five and time."""
    rng, rooms = np.random.default_rng([seed, 1]), data.subjects // 5
    schools, classes = (rng.normal(size=(k.max() + 1, 10)) for k in (data.clusters, rooms))
    shocks = schools[data.clusters, data.times] + 2 * classes[rooms, data.times]
    return replace(data, rewards=data.rewards + shocks, subclusters=rooms)


def one_data_set(case: str, seed: int) -> list[dict[str, Any]]:
    """Squared errors in the shape of Q. Its overall level moves no policy."""
    scenario, *variants = CASES[case]
    env = gym.make("ClusteredMDP-v0", scenario=scenario, cluster_size=20, horizon=10)
    data = collect(env, 10, seed)
    data = with_classrooms(data, seed) if "nested" in case else data
    states = data.states.mean() + data.states.std() * GRID
    truth = optimal_policy(env, GAMMA).q_values(states)
    errors = [np.var(GFQI(GAMMA, **each).fit(data).q_values(states) - truth) for each in variants]
    return [{"case": case, "error_without": errors[0], "error_with": errors[1]}]


def main() -> None:
    rows = gather(one_data_set, product(CASES, SEEDS))
    table = rows.groupby("case", sort=False).mean()
    table["ratio"] = table["error_with"] / table["error_without"]
    residuals = rows["error_with"] - rows["case"].map(table["ratio"]) * rows["error_without"]
    table["ratio_se"] = residuals.groupby(rows["case"]).sem() / table["error_without"]
    publish("ingredients", table.reset_index())


if __name__ == "__main__":
    main()
