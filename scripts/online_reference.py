"""The paper's stand-in for the optimum: an online DQN on one subject of the synthetic scenario."""

from typing import Any

import gymnasium as gym
from common import gather, publish
from stable_baselines3 import DQN
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from clustered_mdp import exact_value, optimal_policy

EPISODES, HORIZON, SEEDS = 5000, 100, range(5)


def subject() -> gym.Env:
    return gym.make("clustered_mdp:ClusteredMDPSubject-v0", scenario="synthetic", horizon=HORIZON)


def train(seed: int) -> list[dict[str, Any]]:
    model = DQN(
        "MlpPolicy",
        DummyVecEnv([subject] * 16),
        gamma=0.9,
        learning_rate=lambda remaining: 2e-3 * remaining,  # the rewards are mostly noise
        batch_size=512,
        train_freq=2,
        target_update_interval=4000,
        exploration_final_eps=0.3,
        policy_kwargs={"net_arch": [64]},
        seed=seed,
    )
    model.set_logger(Logger(None, []))
    model.learn(EPISODES * HORIZON)
    return [{"policy": "online DQN", "average_reward": exact_value(model, "synthetic").average}]


def main() -> None:
    rows = gather(train, [(seed,) for seed in SEEDS])
    rows.loc[len(rows)] = ["optimal", exact_value(optimal_policy("synthetic"), "synthetic").average]
    table = rows.groupby("policy")["average_reward"].agg(["size", "mean", "sem", "min", "max"])
    publish("online_reference", table.reset_index())


if __name__ == "__main__":
    main()
