"""`collect`: an offline dataset from an environment's scenario and a behaviour policy."""

import inspect
import warnings
from functools import partial
from typing import Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, as_integers, fraction, whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.progress import track
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.envs.base import simulation_of
from clustered_mdp.policies import Policy, action_probabilities, cluster_size_of, sample_actions
from clustered_mdp.scenarios.world import Subjects, named_policy


def collect(
    env: Any,
    n_clusters: int | None = None,
    seed: int | None = None,
    *,
    policy: Policy = None,
    epsilon: float = 0.0,
    cluster_size: Any = None,
    dropout: Any = 0.0,
) -> ClusteredDataset:
    """Run `n_clusters` independent clusters for the environment's horizon.

    The environment itself is not stepped, and keeps its state.

    Args:
        policy: gives actions or action probabilities. None acts uniformly at random. A function
            may also ask for `time`, the (N, traits) `traits` or the (N,) `clusters`, by name.
            A name picks one of the scenario's behaviours. Stable-Baselines3's agents sample
            from their own probabilities, if they have any.
        epsilon: the chance of replacing the policy's action by a random one.
        cluster_size: the environment's by default. A number; a list with one per cluster; a
            SciPy distribution; or a function of a generator and the number of clusters.
        dropout: the chance of leaving after a step. A number, or a function of the states then
            reached, which may ask for the same names.
    """
    simulation, horizon = simulation_of(env)
    scenario, policy = simulation.scenario, named_policy(policy, simulation.scenario)
    if scenario.stages and horizon < scenario.stages:
        raise InputError(f"The study has {scenario.stages} stages. Leave out max_episode_steps.")
    fraction("epsilon", epsilon, allow_one=True)
    rng = np.random.default_rng(seed)
    sizes = _sizes(
        simulation.cluster_size if cluster_size is None else cluster_size, n_clusters, rng
    )
    count, joint = int(sizes.sum()), cluster_size_of(policy)
    if joint > 1 and (sizes != joint).any():
        raise InputError(f"This policy acts on whole clusters of {joint}. Use that cluster_size.")
    within_limit(
        "rows",
        count * (1 if scenario.ends else horizon),
        "Collect fewer clusters or a shorter horizon.",
    )

    cohort, steps = scenario.start(sizes, rng), []
    leaving = rng.spawn(1)[0]  # a stream of its own, so that dropout only takes rows away
    states, present, subjects = cohort.observed, np.ones(count, bool), np.arange(count)
    for t in track(range(horizon), "Collecting", horizon, long=count * horizon > 5e6):
        choices = action_probabilities(_told(policy, cohort), states, scenario.n_actions, True)
        choices = (1 - epsilon) * choices + epsilon / scenario.n_actions
        actions = sample_actions(choices, rng)
        rewards = cohort.step(actions, simulation.noise_free_rewards)
        step = {
            "states": states,
            "actions": actions,
            "rewards": rewards,
            "next_states": (states := cohort.observed),
            "subjects": subjects,
            "times": np.full(count, t),
            "terminals": cohort.ended.copy(),
            "probabilities": choices[subjects, actions],
        }
        steps.append(step if present.all() else {name: x[present] for name, x in step.items()})
        present = present & cohort.active & (_stays(dropout, cohort, leaving) if dropout else True)
        if not present.any():
            break

    clusters = np.arange(len(sizes)).repeat(sizes)[np.concatenate([s["subjects"] for s in steps])]
    order = np.argsort(clusters, kind="stable")  # by cluster, then time: blocks lie together
    columns: dict[str, Any] = {
        n: np.concatenate([s.pop(n) for s in steps])[order] for n in list(steps[0])
    }
    last = _told(policy, cohort)
    asks = joint > 1 or (
        isinstance(last, partial) and {"traits", "clusters"} & last.keywords.keys()
    )
    if not _is_repeatable(last, states if asks else columns["states"][:1000], scenario.n_actions):
        del columns["probabilities"]
    return ClusteredDataset(
        **columns,
        clusters=clusters[order],
        n_actions=scenario.n_actions,
        n_stages=scenario.stages or 0,
        origin=simulation.origin,
    )


def _told(function: Any, cohort: Subjects) -> Any:
    """A function of the states alone, with what else it requires filled in."""
    if not (
        inspect.isfunction(function) or inspect.ismethod(function) or isinstance(function, partial)
    ):
        return function
    clusters = np.arange(len(cohort.sizes)).repeat(cohort.sizes)
    offered = {"time": cohort.time, "traits": cohort.traits.copy(), "clusters": clusters}
    asked = [
        p.name for p in inspect.signature(function).parameters.values() if p.default is p.empty
    ]
    return partial(function, **{name: offered[name] for name in asked[1:] if name in offered})


def _stays(dropout: Any, cohort: Subjects, rng: np.random.Generator) -> Array:
    chances = _told(dropout, cohort)(cohort.observed) if callable(dropout) else dropout
    chances = as_floats("dropout", chances).reshape(-1)
    if len(chances) not in (1, len(cohort.active)) or chances.min() < 0 or chances.max() > 1:
        raise InputError("dropout must be a chance from 0 to 1: one for all, or one per subject.")
    return rng.random(len(cohort.active)) >= chances


def _sizes(law: Any, n_clusters: int | None, rng: np.random.Generator) -> Array:
    if n_clusters is None and np.ndim(law) == 1:
        n_clusters = len(law)
    count = whole_number("n_clusters", n_clusters)
    within_limit("rows", count, "Collect fewer clusters.")
    if hasattr(law, "rvs"):
        law = law.rvs(size=count, random_state=rng)
    elif callable(law):
        law = law(rng, count)
    sizes = as_integers("cluster_size", np.full(count, law) if np.ndim(law) == 0 else law)
    if sizes.shape != (count,):
        raise InputError(f"cluster_size gives {sizes.size} sizes for {count} clusters.")
    if sizes.min() < 1:
        raise InputError(
            f"A cluster needs at least 1 subject, but cluster_size gave {sizes.min()}. Shift a "
            "distribution up, as in scipy.stats.poisson(5, loc=1)."
        )
    return sizes


def _is_repeatable(policy: Policy, states: Array, n_actions: int) -> bool:
    """False for a policy that tosses its own coins, whose probabilities we cannot know."""
    first, second = (action_probabilities(policy, states, n_actions) for _ in range(2))
    if not (repeatable := np.array_equal(first, second)):
        warnings.warn(
            "The policy gives different actions for the same states, so no behaviour probabilities "
            "are recorded. Have it return (N, n_actions) probabilities.",
            stacklevel=3,
        )
    return repeatable
