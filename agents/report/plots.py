"""The report's plots. Each draws on the Axes that it is given, and returns it."""

import textwrap
import unicodedata
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from agents.inference.evaluation import Evaluation
from agents.linear.learners import LinearAgent
from agents.report.rules import at_stage
from agents.style import COLOURS, literal, tidy
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows
from clustered_mdp.data.schema import Variable, state_variables


def _short(label: object, width: int = 24, lines: int = 2) -> str:
    """A label that fits. The page's captions and tables have it whole."""
    text = str(label)
    width //= 1 + any(unicodedata.east_asian_width(each) == "W" for each in text)
    pieces = textwrap.wrap(text, width) or [""]
    return literal("\n".join(pieces[:lines]) + "…" * (len(pieces) > lines))


def _profile(
    data: ClusteredDataset, name: str, stage: int | None
) -> tuple[Array, Array, list[str] | None]:
    """Places along one variable, states there with the others typical, and labels if discrete."""
    variables = state_variables(data.schema, data.state_names)
    if name not in (names := [variable.name for variable in variables]):
        raise unknown("state variable", name, names)
    chosen = names.index(name)
    states = data.states if stage is None else data.states[data.stages == stage - 1]
    parts = np.split(states, np.cumsum([len(v.state_names) for v in variables])[:-1], axis=1)
    values, categories, labels = parts[chosen], variables[chosen].categories, None
    if marked := variables[chosen].marked:  # show it where it is known
        values = values[values[:, -1] <= values[:, -1].min(), :-1]
    if categories:
        labels, varied = list(categories), np.eye(len(categories), values.shape[1], k=-1)
    elif len(levels := np.unique(values)) <= 2:
        labels, varied = [f"{level:g}" for level in levels], levels[:, None]
    elif data.n_stages and chosen == len(variables) - 1:
        varied = levels[:, None]
    else:
        low, high = np.quantile(values, [0.01, 0.99])
        varied = np.linspace(low, high, 80)[:, None]

    def typical(variable: Variable, part: Array) -> Array:
        if variable.categories is None:
            return np.quantile(part, 0.5, axis=0, method="lower")
        rows, counts = np.unique(part[sample_rows(len(part), 10_000)], axis=0, return_counts=True)
        return rows[counts.argmax()]

    columns = [
        np.tile(typical(v, part), (len(varied), 1))
        for v, part in zip(variables, parts, strict=True)
    ]
    columns[chosen] = np.pad(varied, ((0, 0), (0, int(marked))))
    return np.arange(len(varied)) if labels else varied[:, 0], np.hstack(columns), labels


def _reach(table: pd.DataFrame) -> Array:
    """(2, n): how far each interval goes below and above its estimate."""
    return np.abs(table[["lower", "upper"]].to_numpy().T - table["estimate"].to_numpy())


def plot_contrast(
    agent: LinearAgent,
    data: ClusteredDataset,
    variable: str,
    ax: Axes,
    *,
    over: str = "clusters",
    stage: int | None = None,
) -> Axes:
    """Each action's gain over the baseline along one state variable, with 95% intervals.

    The other variables stay at their median or commonest category, within a `stage` if given.
    """
    places, states, labels = _profile(data, variable, stage)
    baseline, *others = np.flatnonzero(np.isfinite(agent.q_values(states)).any(axis=0)).tolist()
    for i, (action, colour) in enumerate(zip(others, cycle(COLOURS))):
        table = agent.contrast(states, action, baseline, over=over)
        style: dict[str, Any] = {
            "color": colour,
            "label": _short(agent.action_labels_[action], 20),
        }
        if labels:
            shift = 0.4 * ((i + 0.5) / len(others) - 0.5)
            ax.errorbar(
                places + shift,
                table["estimate"],
                _reach(table),
                fmt="o",
                **style,
            )
        else:
            ax.plot(places, table["estimate"], linestyle=("-", "--", ":", "-.")[i % 4], **style)
            ax.fill_between(places, table["lower"], table["upper"], color=colour, alpha=0.15, lw=0)
    if labels:
        few = len(labels) < 5
        ticks = (_short(x, 40 // len(labels), 3) if few else _short(x, 16, 1) for x in labels)
        ax.set_xticks(places, ticks, rotation=0 if few else 90)
        ax.set_xlim(-0.5, len(labels) - 0.5)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(
        xlabel=_short(at_stage(variable, data, stage), 44),
        ylabel=_short(f"gain over {agent.action_labels_[baseline]}", 30),
    )
    if others:
        ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    tidy(ax)
    return ax


def plot_values(evaluation: Evaluation, ax: Axes) -> Axes:
    """The policy's gain over each alternative, with its interval."""
    table, places = evaluation.differences, -np.arange(len(evaluation.differences))
    ax.errorbar(
        table["estimate"],
        places,
        xerr=_reach(table),
        fmt="o",
        color=COLOURS[2],
    )
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(places, map(_short, table.index))
    ax.set(xlabel="the policy's gain in return", ylim=(0.5 - len(table), 0.5))
    tidy(ax)
    return ax


def plot_cluster_effects(agent: LinearAgent, data: ClusteredDataset, ax: Axes) -> Axes:
    """The caterpillar plot: each cluster's random intercept in the TD errors, and its interval."""
    errors, clusters = agent.model_.td_errors(data), Blocks(data.cluster_index)
    errors = np.nan_to_num(errors, posinf=0)
    errors = data.sign * (errors - errors.mean())
    shared, own = np.maximum(clusters.variance_components(errors), [0, 1e-300])
    weights = shared / (own + clusters.sizes * shared)
    effects, half = weights * clusters.sums(errors), 1.96 * np.sqrt(own * weights)
    order = np.argsort(effects)
    order = order[np.unique(np.linspace(0, len(order) - 1, 300).astype(int))]  # thinned, if many
    ranks = np.arange(1, len(order) + 1)
    clear = np.abs(effects[order]) > half[order]
    for picked, colour in ((clear, COLOURS[0]), (~clear, COLOURS[6])):
        rows = order[picked]
        ax.errorbar(ranks[picked], effects[rows], half[rows], fmt="o", ms=3, lw=0.9, color=colour)
    names = np.empty(data.n_clusters, object)
    names[data.cluster_index] = data.clusters
    few = len(order) <= 30 and len(data.first_rows) > data.n_clusters  # never a subject's own id
    ax.set_xticks(
        ranks if few else [], [_short(n, 16, 1) for n in names[order]] if few else [], rotation=90
    )
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="clusters, from lowest to highest", ylabel="above or below the prediction")
    tidy(ax)
    return ax
