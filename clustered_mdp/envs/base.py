"""What all the environments share: their options, their clock and their picture."""

from typing import Any

import numpy as np
from gymnasium import error, spaces

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import Usual, as_actions, unknown, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.scenarios.presets import extent, make_scenario
from clustered_mdp.scenarios.world import Subjects, World

RENDERING = {"render_modes": ["rgb_array"], "render_fps": 4}
USUAL_HORIZON = Usual(5)  # a scenario's own takes its place
_HARMLESS = (
    "OrderEnforcing",
    "PassiveEnvChecker",
    "TimeLimit",
    "SubjectView",
    "Monitor",
    "VecMonitor",
)


class Simulation:
    """`n_clusters` equal clusters of one scenario, run for `horizon` steps at a time."""

    def __init__(
        self,
        n_clusters: int,
        scenario: World | str = "synthetic",
        cluster_size: int = 5,
        horizon: int = USUAL_HORIZON,
        noise_free_rewards: bool = False,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise unknown("render_mode", render_mode, ["rgb_array"])
        self.scenario = make_scenario(scenario, **options)
        self.cluster_size = whole_number("cluster_size", cluster_size)
        own = self.scenario.horizon if isinstance(horizon, Usual) else None
        self.horizon = self.scenario.stages or own or whole_number("horizon", horizon)
        self.noise_free_rewards = noise_free_rewards
        self.render_mode = render_mode
        self.origin = _origin(scenario, options | {"horizon": self.horizon})
        self._shape = (whole_number("num_envs", n_clusters), self.cluster_size)
        within_limit("rows", n_clusters * self.cluster_size, "Simulate fewer subjects at once.")
        self._cohort: Subjects | None = None
        self._history: list[Array] = []
        self._time = 0

    def _state_space(self, *leading: int) -> spaces.Box:
        bounds = self.scenario.bounds or np.array([-1, 1]) * extent(self.scenario)
        shape = (*leading, self.scenario.state_dim)
        low, high = (np.full(shape, b, dtype=float) for b in bounds)
        if stages := self.scenario.stages:
            low, high = (np.insert(x, x.shape[-1], b, -1) for x, b in ((low, 0), (high, stages)))
        return spaces.Box(low, high, dtype=np.float64)

    def _begin(self, rng: np.random.Generator) -> Array:
        """Draw new subjects: their (n, M, d) states."""
        self._cohort = self.scenario.start(np.full(*self._shape), rng)
        self._time, self._history = 0, []
        return self._observe(self._cohort)

    def _advance(self, actions: Any) -> tuple[Array, Array, bool]:
        """One step: (n, M, d) states, (n, M) rewards, and whether that was the last."""
        if self._cohort is None:
            raise error.ResetNeeded("Call reset() before step().")
        flat = as_actions(actions, self.scenario.n_actions, len(self._cohort.active))
        rewards = self._cohort.step(flat, self.noise_free_rewards).reshape(self._shape)
        self._time += 1
        return self._observe(self._cohort), rewards, self._over

    def _observe(self, cohort: Subjects) -> Array:
        states = cohort.observed.reshape(*self._shape, -1)
        if self.render_mode:
            self._history.append(states[..., 0].copy())
        return states

    @property
    def _over(self) -> bool:
        """Whether the horizon is reached, or no subject of any cluster is still active."""
        idle = self._cohort is not None and self.scenario.ends and not self._cohort.active.any()
        return idle or self._time >= self.horizon

    @property
    def _ended(self) -> Array:
        """(n,) whether the episodes of all of a cluster's subjects have ended."""
        if self._cohort is None or not self.scenario.ends:
            return np.zeros(self._shape[0], bool)
        return self._cohort.ended.reshape(self._shape).sum(axis=1) == self.cluster_size

    def _unobserved(self) -> dict[str, Array]:
        """What is in no observation, as it will be in the coming step. One entry per cluster."""
        cohort, trend = self._cohort, self.scenario.trend
        found: dict[str, Array] = {}
        assert cohort is not None
        if self.scenario.ends:
            found["active"] = cohort.active.reshape(self._shape).copy()
            found["terminated"] = cohort.ended.reshape(self._shape).copy()
        if self.scenario.traits:
            found["traits"] = cohort.traits.reshape(*self._shape, -1).copy()
        if trend:
            state, reward = trend.at(cohort.time)
            levels = np.append(np.broadcast_to(state, self.scenario.state_dim), reward)
            found["trend"] = np.tile(levels, (self._shape[0], 1))
        return found

    def _frame(self, cluster: int) -> Array:
        """One cluster's first state variable so far, as an RGB image."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=(4.8, 3.2), dpi=100, layout="constrained")
        axes = figure.add_subplot(xlabel="time", ylabel="state", title=self.scenario.name)
        axes.plot([states[cluster] for states in self._history], marker=".", alpha=0.7)
        axes.set_xlim(-0.2, max(self.horizon, self._time) + 0.2)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _origin(scenario: Any, options: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments that make the same environment again, if they are plain values."""
    options = {name: value for name, value in options.items() if value is not None}
    if (
        getattr(scenario, "shock", True) is None
        and isinstance(scenario.env, str)
        and not scenario.transitions_shared
    ):
        scenario, noise = scenario.env, scenario.reward_noise
        options = {"reward_shared": noise.shared, "reward_own": noise.own} | options
    plain = isinstance(scenario, str) and all(
        isinstance(each, int | float) for each in options.values()
    )
    return {"scenario": scenario} | options if plain else None


def simulation_of(env: Any) -> tuple[Simulation, int]:
    """For code that reads the scenario directly: the simulation, and the steps that it may take."""
    limit = np.inf
    while not isinstance(env, Simulation):
        parts, name = getattr(env, "__dict__", {}), type(env).__name__
        limit = min(limit, parts.get("_max_episode_steps") or np.inf)
        if "envs" in parts or "view" in parts:  # one of several alike, or our own adapter
            env = parts.get("view") or parts["envs"][0]
        elif (inner := parts.get("env", parts.get("venv"))) is None:
            raise InputError(f'Expected the result of gym.make("ClusteredMDP-v0"), not {env!r}.')
        elif name in _HARMLESS or name.startswith("Record"):
            env = inner
        else:
            raise InputError(
                f"This reads the environment's scenario directly, so the wrapper {name} would be "
                "ignored. Pass the environment inside it, or put the change into a Scenario."
            )
    return env, int(min(limit, env.horizon))


def scenario_of(env: Any) -> World:
    """The scenario of an environment, or the one that a name or a scenario stands for."""
    return make_scenario(env) if isinstance(env, World | str) else simulation_of(env)[0].scenario
