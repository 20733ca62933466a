"""The report's plots. Each draws on the Axes that it is given, and returns it."""

import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from agents.base import Agent, require_fit
from agents.estimating.linalg import TINY
from agents.inference.evaluation import Evaluation
from agents.inference.rules import at_stage
from agents.inference.scale import Scale, with_level
from agents.learner import td_errors, with_discrete_actions
from agents.linear.learners import GFQI
from agents.nuisance.missing import completed
from agents.personal.components import Level
from agents.style import COLOURS, literal, tidy
from clustered_mdp.common.arrays import Array, FloatArray
from clustered_mdp.common.checks import unknown
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows
from clustered_mdp.data.schema import Variable, state_variables

ORANGE = COLOURS[0]
BLUE = COLOURS[2]
GREY = COLOURS[6]
LINE_STYLES = ("-", "--", ":", "-.")
ZERO_LINE: dict[str, Any] = {"color": "black", "linewidth": 0.8}
BAND: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}
SMALL_POINTS: dict[str, Any] = {"fmt": "o", "markersize": 3, "linewidth": 0.9}
DODGE = 0.4  # how far the actions' points are spread around one category
Z_95 = 1.96
# What fits on an axis.
MAX_LEVEL_LABELS = 4  # more are turned upright
AXIS_CHARACTERS = 40
MAX_CLUSTERS = 300
MAX_CLUSTER_NAMES = 30


# Which state variables matter to a policy, and states that vary one of them at a time.


PLOTTED_RANGE = (0.01, 0.99)  # quantiles. The extremes would take up the plot and say little.
N_POINTS = 80
# Rows, enough to rank the variables and to find the commonest category.
RANKING_SAMPLE = 1000
CATEGORY_SAMPLE = 10_000


class Profile(NamedTuple):
    places: FloatArray  # along the axis
    states: FloatArray  # there, with the other variables typical
    labels: list[str] | None  # of the places, if the variable is discrete


def importances(
    agent: Agent, states: FloatArray, variables: Sequence[Variable], data: ClusteredDataset
) -> FloatArray:
    """For each variable, the share of the recommendations that change when it is shuffled.

    A change that comes of other actions being allowed is no tailoring, and does not count. Nor is
    a brief study's stage, so its states are shuffled within stages.
    """
    states = states[sample_rows(len(states), RANKING_SAMPLE)]
    groups = states[:, -1] if data.is_brief else np.zeros(len(states))
    states = states[np.argsort(groups, kind="stable")]
    keys = np.random.default_rng(0).random(len(states))
    others = states[np.lexsort((keys, np.sort(groups)))]
    chosen = agent.predict(states)
    changes = []
    start = 0
    for variable in variables:
        columns = slice(start, start + len(variable.state_names))
        shuffled = states.copy()
        shuffled[:, columns] = others[:, columns]
        has_same_choice = (data.allowed.at(shuffled) == data.allowed.at(states)).all(axis=1)
        changes.append(np.mean((agent.predict(shuffled) != chosen) & has_same_choice))
        start = columns.stop
    return np.array(changes)


def profile(data: ClusteredDataset, name: str, stage: int | None) -> Profile:
    variables = state_variables(data.schema, data.state_names)
    names = [variable.name for variable in variables]
    if name not in names:
        raise unknown("state variable", name, names)
    chosen = names.index(name)
    states = data.states if stage is None else data.states[data.stages == stage - 1]
    is_decision = data.allowed.is_decision(states)
    if is_decision.any() and not is_decision.all():  # elsewhere there is no gain to draw
        states = states[is_decision]
    widths = [len(variable.state_names) for variable in variables]
    parts = np.split(states, np.cumsum(widths)[:-1], axis=1)

    is_stage = data.n_stages > 0 and chosen == len(variables) - 1
    varied, labels = _range_of(variables[chosen], parts[chosen], is_stage)
    columns = [
        np.tile(_typical(variable, part), (len(varied), 1))
        for variable, part in zip(variables, parts, strict=True)
    ]
    columns[chosen] = np.pad(varied, ((0, 0), (0, int(variables[chosen].marked))))
    places = np.arange(len(varied), dtype=float) if labels else varied[:, 0]
    return Profile(places, np.hstack(columns), labels)


def _range_of(
    variable: Variable, values: FloatArray, is_stage: bool
) -> tuple[FloatArray, list[str] | None]:
    """The values to plot at, and their labels if they are discrete."""
    if variable.marked:  # show it where it is known
        is_known = values[:, -1] <= values[:, -1].min()
        values = values[is_known, :-1]
    if variable.categories:
        return np.eye(len(variable.categories), values.shape[1], k=-1), list(variable.categories)
    levels = np.unique(values)
    if len(levels) <= 2:
        return levels[:, None], [f"{level:g}" for level in levels]
    if is_stage:
        return levels[:, None], None
    low, high = np.quantile(values, PLOTTED_RANGE)
    return np.linspace(low, high, N_POINTS)[:, None], None


def _typical(variable: Variable, values: FloatArray) -> FloatArray:
    """The median, or the commonest category."""
    if variable.categories is None:
        return np.quantile(values, 0.5, axis=0, method="lower")
    sample = values[sample_rows(len(values), CATEGORY_SAMPLE)]
    rows, counts = np.unique(sample, axis=0, return_counts=True)
    return rows[counts.argmax()]


# The plots


def plot_contrast(
    agent: Agent,
    data: ClusteredDataset,
    variable: str,
    ax: Axes,
    *,
    over: str = "clusters",
    stage: int | None = None,
) -> Axes:
    """Each action's gain over the baseline along one state variable, with any 95% intervals.

    The other variables stay at their median or commonest category, within a `stage` if given.
    """
    agent, data, _ = with_discrete_actions(agent, data)
    places, states, labels = profile(data, variable, stage)
    is_allowed = np.isfinite(agent.q_values(states)).any(axis=0)
    baseline, *others = np.flatnonzero(is_allowed).tolist()
    for i, (action, colour, line) in enumerate(zip(others, cycle(COLOURS), cycle(LINE_STYLES))):
        table = _contrast(agent, states, action, baseline, over)
        style: dict[str, Any] = {
            "color": colour,
            "label": shortened(agent.action_labels_[action], 20),
        }
        if labels:
            shift = DODGE * ((i + 0.5) / len(others) - 0.5)
            ax.errorbar(places + shift, table["estimate"], _whiskers(table), fmt="o", **style)
        else:
            ax.plot(places, table["estimate"], linestyle=line, **style)
            ax.fill_between(places, table["lower"], table["upper"], color=colour, **BAND)
    if labels:
        _label_categories(ax, labels)
    ax.axhline(0, **ZERO_LINE)
    ax.set_xlabel(shortened(at_stage(variable, data, stage), 44))
    ax.set_ylabel(_axis(f"gain over {agent.action_labels_[baseline]}", data))
    if others:
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    tidy(ax)
    return ax


def plot_values(evaluation: Evaluation, ax: Axes) -> Axes:
    """The policy's gain over each alternative, with its interval."""
    table = evaluation.differences
    places = -np.arange(len(table))
    ax.errorbar(table["estimate"], places, xerr=_whiskers(table), fmt="o", color=BLUE)
    ax.axvline(0, **ZERO_LINE)
    ax.set_yticks(places, map(shortened, table.index))
    counting = f" (counting {literal(evaluation.counts)})" if evaluation.counts else ""
    ax.set(xlabel=f"the policy's gain in return{counting}", ylim=(0.5 - len(table), 0.5))
    tidy(ax)
    return ax


def plot_budgets(table: pd.DataFrame, data: ClusteredDataset, gamma: float, ax: Axes) -> Axes:
    """The gain over the baseline against the budget, from the table of `gain_by_budget`."""
    scale = Scale.of(data, gamma)
    budgets = np.append(0, table.index)
    gains = np.vstack([np.zeros(3), table[["estimate", "lower", "upper"]] * scale.factor]).T
    ax.plot(budgets, gains[0], marker="o", color=BLUE)
    ax.fill_between(budgets, gains[1], gains[2], color=BLUE, **BAND)
    ax.axhline(0, **ZERO_LINE)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="decisions that may leave the baseline", ylabel=_axis(f"gain {scale.unit}", data))
    tidy(ax)
    return ax


def plot_cluster_effects(agent: Agent, data: ClusteredDataset, ax: Axes) -> Axes:
    """The caterpillar plot: each cluster's random intercept in the TD errors, and its interval."""
    agent, data, _ = with_discrete_actions(agent, data)
    require_fit(agent)
    effects, half_widths = _random_intercepts(agent, completed(data))
    names = np.empty(data.n_clusters, object)
    names[data.cluster_index] = data.clusters
    _caterpillar(ax, effects, half_widths, "cluster", names if _has_mates(data) else None)
    ax.set_ylabel(_axis("above or below the prediction", data))
    return ax


def plot_deviations(
    agent: GFQI, data: ClusteredDataset, ax: Axes, level: Level = "subject", action: str = ""
) -> Axes:
    """A personal policy's caterpillar plot: each subject's or cluster's deviation in an effect.

    The action is by default the first after the baseline. No subject is named.
    """
    table = agent.deviations(data, level)
    treatments = agent.action_labels_[1:]
    if (action := action or treatments[0]) not in treatments:
        raise unknown("action other than the baseline", action, treatments)
    own = table.xs(action, level="action")
    estimates = own["estimate"].to_numpy()
    names = own.index.to_numpy() if level == "cluster" and _has_mates(data) else None
    _caterpillar(ax, estimates, own["upper"].to_numpy() - estimates, level, names)
    ax.set_ylabel(_axis(f"gain of {shortened(action, 16, 1)}, less the average", data))
    return ax


def _has_mates(data: ClusteredDataset) -> bool:
    """If not, clusters are subjects, whose ids are never shown."""
    return len(data.first_rows) > data.n_clusters


def _caterpillar(
    ax: Axes, effects: FloatArray, half_widths: FloatArray, unit: str, names: Array | None
) -> None:
    order = np.argsort(effects)
    shown = order[np.unique(np.linspace(0, len(order) - 1, MAX_CLUSTERS).astype(int))]
    ranks = np.arange(1, len(shown) + 1)
    is_clear = np.abs(effects[shown]) > half_widths[shown]
    for picked, colour in ((is_clear, ORANGE), (~is_clear, GREY)):
        units = shown[picked]
        ax.errorbar(ranks[picked], effects[units], half_widths[units], color=colour, **SMALL_POINTS)
    ax.set_xticks([])
    if len(shown) <= MAX_CLUSTER_NAMES and names is not None:
        ax.set_xticks(ranks, [shortened(name, 16, 1) for name in names[shown]], rotation=90)
    ax.axhline(0, **ZERO_LINE)
    ax.set_xlabel(f"{unit}s, from lowest to highest")
    tidy(ax)


def _random_intercepts(agent: Agent, data: ClusteredDataset) -> tuple[FloatArray, FloatArray]:
    """The best linear unbiased predictions, and the half-widths of their 95% intervals."""
    errors = np.nan_to_num(td_errors(agent.q_values, data, agent.gamma), posinf=0)
    errors = data.sign * (errors - errors.mean())
    clusters = Blocks(data.cluster_index)
    between, within = np.maximum(clusters.variance_components(errors), [0, TINY])
    weights = between / (within + clusters.sizes * between)
    return weights * clusters.sums(errors), Z_95 * np.sqrt(within * weights)


def _contrast(
    agent: Agent, states: FloatArray, action: int, baseline: int, over: str
) -> pd.DataFrame:
    """An agent that has no intervals gets ones of no width."""
    contrast = agent.declaration().contrast
    if contrast is not None:
        return contrast(states, action, baseline, over)
    q = agent.q_values(states)
    q[np.isinf(q)] = np.nan
    return pd.DataFrame(
        dict.fromkeys(("estimate", "lower", "upper"), q[:, action] - q[:, baseline])
    )


def _label_categories(ax: Axes, labels: list[str]) -> None:
    places = range(len(labels))
    if len(labels) <= MAX_LEVEL_LABELS:
        ax.set_xticks(places, [shortened(x, AXIS_CHARACTERS // len(labels), 3) for x in labels])
    else:
        ax.set_xticks(places, [shortened(x, 16, 1) for x in labels], rotation=90)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def _whiskers(table: pd.DataFrame) -> FloatArray:
    """(2, n): how far each interval goes below and above its estimate."""
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy())


def _axis(label: str, data: ClusteredDataset) -> str:
    """With a line for the level that is counted, if the outcome has two."""
    return "\n".join(shortened(line, 30) for line in with_level(label, data, "\n").split("\n"))


def shortened(label: object, width: int = 24, n_lines: int = 2) -> str:
    """A label that fits. The page's captions and tables have it whole."""
    text = str(label)
    if any(unicodedata.east_asian_width(character) == "W" for character in text):
        width //= 2
    lines = textwrap.wrap(text, width)
    kept = "\n".join(lines[:n_lines])
    if len(lines) > n_lines:
        kept += "…"
    return literal(kept)
