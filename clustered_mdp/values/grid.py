"""A scenario with one state variable, as a finite MDP."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from scipy import special

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.cohort import Cohort
from clustered_mdp.scenarios.noise import Normal, variances
from clustered_mdp.scenarios.scenario import Scenario
from clustered_mdp.scenarios.world import World

POINTS_PER_CELL = 8  # a policy is read more finely than values are, to place its switches
MIN_CELLS, MAX_CELLS = 200, 1200


class NoExactSolution(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"No exact solution, because {reason}. Use monte_carlo_value.")


@dataclass(frozen=True, eq=False)
class Grid:
    """C cells of J points each, and K actions."""

    points: Array  # (C·J, 1)
    rewards: Array  # (C, J, K)
    moves: Array  # (C, J, K, C): the chance of each next cell
    initial: Array  # (C,)


def _means(function: Callable[[Array, Array], Array], states: Array, n_actions: int) -> Array:
    """(N, K): a function of one state variable under every action."""
    count = len(states)
    columns = (np.ravel(function(states, np.full(count, a))) for a in range(n_actions))
    return np.column_stack([np.broadcast_to(column, count) for column in columns])


def _visited_range(scenario: Scenario) -> tuple[float, float]:
    """Where states go under random actions and under those that push hardest up or down."""
    rng = np.random.default_rng(0)
    cohort = Cohort(scenario, np.ones(1500, int), rng)
    aims, extremes = np.arange(1500) % 3, []
    for time in range(scenario.stages or 200):
        extremes.append((cohort.states.min(), cohort.states.max()))
        means = _means(scenario.at(time + 1).transition, cohort.states, scenario.n_actions)
        random = rng.integers(scenario.n_actions, size=len(aims))
        cohort.step(np.choose(aims, [random, means.argmin(axis=1), means.argmax(axis=1)]))
    extremes += [(cohort.states.min(), cohort.states.max())] * bool(scenario.stages)
    low, high = np.min(extremes), np.max(extremes)
    if scenario.stages:  # few steps show little of the tails
        low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    elif scenario.bounds is None and np.ptp(extremes[-20:]) > 1.6 * np.ptp(extremes[:50]):
        raise NoExactSolution("the state drifts without bound")
    margin = 0.05 * (high - low)
    low, high = np.clip([low - margin, high + margin], *(scenario.bounds or (-np.inf, np.inf)))
    return float(low), float(high)


def _cell_masses(edges: Array, mean: Array, sd: Array, df: float | None = None) -> Array:
    """The outer cells take the tails, as clipping does."""
    z = (edges[1:-1] - mean[..., None]) / np.maximum(sd[..., None], 1e-12 * np.ptp(edges))
    below = special.ndtr(z) if df is None else special.stdtr(df, z * np.sqrt(df / (df - 2)))
    return np.diff(below, prepend=0, append=1)


def _sd(scenario: Scenario, states: Array, actions: Array) -> Array:
    return np.sqrt(np.add(*variances(scenario.state_noise, states, actions)))


def discretise(scenario: World, stage: int = 1) -> Grid:
    """All stages have the same cells. Where episodes end, the chances of moving add up to less."""
    if not isinstance(scenario, Scenario):
        raise NoExactSolution("the environment's dynamics are not known")
    return _grid(scenario.at(stage), *_cells(scenario))


@lru_cache(maxsize=64)
def _cells(scenario: Scenario) -> tuple[float, float, int]:
    if scenario.state_dim != 1:
        raise NoExactSolution("the state has several variables")
    if scenario.persistence and (callable(shared := scenario.state_noise.shared) or np.any(shared)):
        raise NoExactSolution("shared effects persist, so the state is not Markov")
    if scenario.hides_state or scenario.trend:
        raise NoExactSolution("it has a trend, or a trait that moves the state")
    (low, high), sd = _visited_range(scenario), partial(_sd, scenario)
    typical_sd = np.median(_means(sd, np.linspace(low, high, 101)[:, None], scenario.n_actions))
    if not 0 < 4 * (high - low) < MAX_CELLS * typical_sd:
        raise NoExactSolution("the state noise is too small for a grid over the states' range")
    return low, high, int(np.clip(10 * (high - low) / typical_sd, MIN_CELLS, MAX_CELLS))


@lru_cache(maxsize=8)
def _grid(scenario: Scenario, low: float, high: float, cells: int) -> Grid:
    edges = np.linspace(low, high, cells + 1)
    points = np.linspace(low, high, 2 * cells * POINTS_PER_CELL + 1)[1::2, None]
    mean, spread, rewards = (
        _means(function, points, scenario.n_actions).reshape(cells, POINTS_PER_CELL, -1)
        for function in (scenario.transition, partial(_sd, scenario), scenario.reward)
    )
    if isinstance(law := scenario.initial, Normal):
        initial = _cell_masses(edges, np.ravel(law.mean), np.sqrt(np.ravel(law.variance)))[0]
    else:
        rng = np.random.default_rng(0)
        draws = np.ravel(law(rng, 2_000_000))
        draws = draws + (edges[1] - low) * rng.uniform(
            -0.5, 0.5, len(draws)
        )  # keeps an atom's mean
        initial = np.histogram(np.clip(draws, low, high), edges)[0] / len(draws)
    moves = _cell_masses(edges, mean, spread, scenario.state_noise.df)
    if scenario.terminal:
        moves *= 1 - np.reshape(scenario.terminal(points), (cells, -1)).mean(axis=1)
    return Grid(points, rewards, moves, initial)
