"""Environments that we did not write, each with a simple rule that does well in it.

LunarLander needs the packages Box2D and pygame, and the health simulators are the packages
StepCountJITAI and heartpole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import CliffWalkingEnv

from clustered_mdp import clustered
from clustered_mdp.common.arrays import FloatArray, IntArray

CLUSTER_SIZE = 5
CONTEXT_NOISE = 0.4  # StepCountJITAI requires it. The context itself is observed here.
TORQUES = np.array([[-2.0], [0.0], [2.0]])

# The lander's rule has the settings of Gymnasium's own heuristic.
STEEPEST_TILT = 0.4
GLIDE_SLOPE = 0.55
DEAD_ZONE = 0.05  # no engine fires for a smaller correction

GRAVITY = 15  # the pendulum's angular acceleration when it is level
NEAR_THE_TOP = 0.95  # the cosine of its angle

LAKE_MOVES = np.array([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])  # for each square
CLIFF_WIDTH = 12


@dataclass(frozen=True)
class Task:
    maker: str | Callable[[], gym.Env]
    horizon: int
    rule: Callable[[FloatArray], IntArray]
    n_clusters: tuple[int, int]  # under random actions and under the rule, for enough rows
    is_finite: bool = False


def step_count() -> gym.Env:
    from StepCountJITAI.envs import StepCountJITAI

    return StepCountJITAI(sigma=CONTEXT_NOISE, chosen_obs_names=["C", "H", "D"], b_display=False)


def heart_pole() -> gym.Env:
    from heartpole import HeartPole

    return HeartPole()


def pendulum() -> gym.Env:
    """With three torques in place of a continuous one."""
    choices: Any = gym.spaces.Discrete(len(TORQUES))
    return gym.wrappers.TransformAction(gym.make("Pendulum-v1"), TORQUES.__getitem__, choices)


def balance(states: FloatArray) -> IntArray:
    _, _, angle, spin = states.T
    return (angle + 0.5 * spin > 0).astype(int)


def rock(states: FloatArray) -> IntArray:
    return np.where(states[:, 1] > 0, 2, 0)


def pump(states: FloatArray) -> IntArray:
    return np.where(states[:, 5] > 0, 2, 0)


def land(states: FloatArray) -> IntArray:
    """Tilt towards the pad, and glide down to it."""
    x, y, x_speed, y_speed, angle, spin, left_leg, right_leg = states.T
    is_down = left_leg + right_leg > 0
    wanted_angle = np.clip(0.5 * x + x_speed, -STEEPEST_TILT, STEEPEST_TILT)
    turn = np.where(is_down, 0, 0.5 * (wanted_angle - angle) - spin)
    lift = 0.5 * np.where(is_down, -y_speed, GLIDE_SLOPE * np.abs(x) - y - y_speed)
    needs_lift = lift > np.maximum(np.abs(turn), DEAD_ZONE)
    return np.select([needs_lift, turn < -DEAD_ZONE, turn > DEAD_ZONE], [2, 3, 1])


def swing_up(states: FloatArray) -> IntArray:
    """Add energy until the pendulum is near the top, and then hold it there."""
    cosine, sine, spin = states.T
    missing_energy = GRAVITY * (1 - cosine) - spin**2 / 2
    push = np.where(cosine > NEAR_THE_TOP, -5 * sine - spin, missing_energy * spin)
    return np.where(push > 0, 2, 0)


def tailor(states: FloatArray) -> IntArray:
    """Send the message that suits the context, unless the subject is used to messages."""
    context, habituation, _ = states.T
    return np.where(habituation < 0.5, 2 + context, 0).astype(int)


def rest(states: FloatArray) -> IntArray:
    """Sleep when tired, and drink nothing."""
    return np.where(states[:, 3] > 16, 3, 0)


def cross_the_lake(states: FloatArray) -> IntArray:
    """Face away from the nearest hole, so that no slip leads into it."""
    return LAKE_MOVES[states.argmax(axis=1)]


def skirt_the_cliff(states: FloatArray) -> IntArray:
    """Go up to the top row, along it, and down at its end."""
    row, column = np.divmod(states.argmax(axis=1), CLIFF_WIDTH)
    return np.select([column == CLIFF_WIDTH - 1, row > 0], [2, 0], default=1)


TASKS = {
    "CartPole": Task("CartPole-v1", 500, balance, (90, 10)),
    "MountainCar": Task("MountainCar-v0", 200, rock, (10, 10)),
    "LunarLander": Task("LunarLander-v3", 500, land, (41, 10)),
    "StepCountJITAI": Task(step_count, 50, tailor, (40, 20)),
    "HeartPole": Task(heart_pole, 100, rest, (20, 20)),
    "Acrobot": Task("Acrobot-v1", 200, pump, (10, 15)),
    "Pendulum": Task(pendulum, 200, swing_up, (10, 10)),
    "FrozenLake": Task("FrozenLake-v1", 100, cross_the_lake, (100, 60), is_finite=True),
    "CliffWalking": Task(CliffWalkingEnv, 100, skirt_the_cliff, (10, 15), is_finite=True),
}


@cache
def environment(name: str) -> gym.Env:
    task = TASKS[name]
    return clustered(task.maker, CLUSTER_SIZE, horizon=task.horizon)
