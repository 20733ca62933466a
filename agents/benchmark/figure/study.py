"""The paper's panel figure: a column per swept setting, and a row per crossed one."""

from itertools import combinations, cycle
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.benchmark.results import setting_columns
from agents.benchmark.summary import available_metric, summarise
from agents.style import COLOURS, FIGURE_DPI, literal, tidy
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError

# Sizes in inches. The figure grows with its panels, so that their text always fits.
PANEL_WIDTH = 3.4
PANEL_HEIGHT = 2.5
MIN_PANELS_WIDTH = 5  # A lone panel is wider, to fit under the title.
LEGEND_WIDTH = 1.7
TITLE_HEIGHT = 1

LINE_WIDTH = 1.4
BAND_OPACITY = 0.15  # Faint, since several agents' bands overlap.
PANEL_TITLE_FONT_SIZE = 10
AGENT_NAME_DEGREES = 30
# Up to this many swept values each get a tick. More would crowd a panel.
MAX_TICKS = 10

_AXIS_NAMES = {
    "n_clusters": "number of clusters",
    "cluster_size": "cluster size",
    "psi": "ψ",
    "regret": "regret",
    "regret_discounted": "discounted regret",
    "value": "average reward, or return per episode",
    "value_discounted": "discounted return",
    "fit_seconds": "seconds per fit",
}

Style: TypeAlias = dict[str, Any]
"""The keyword arguments of a Matplotlib line."""

# Two curves coincide if one would hide the other. The tolerance at a point is the larger of a share
# of its mean (or of the figure's range, if that is smaller) and a share of its standard error.
TOLERANCE_OF_MEAN = 0.03
TOLERANCE_OF_SE = 0.25
# Their gap must be within the tolerance on average, and nowhere exceed this many times it. That is
# one standard error, so a single clear difference keeps both curves.
MAX_GAP_IN_TOLERANCES = 4
# The least tolerance, which avoids 0 / 0 where curves are exactly equal and have no spread.
MIN_TOLERANCE = 1e-12

MARKER_SIZE = 4
LEGEND_LINE_LENGTH = 3  # In font sizes: long enough to show a pattern of dashes.

_MARKERS = "os^Dv<>P*"
_DASHES = ("-", "--", ":", "-.")
# These take the colours and markers in this order, so each looks the same in every figure.
_OUR_AGENTS = ("GFQI", "AGTD", "FQI", "CQL", "DoubleDQN", "behaviour", "DQN")


def _axis_name(column: str) -> str:
    return _AXIS_NAMES.get(column, column)


def _on_sweep(summary: pd.DataFrame, name: str) -> list[bool]:
    """Say for each row whether its setting lies on the sweep of `name`."""
    return [name in sweeps.split() for sweeps in summary["sweep"]]


def _draw_curves(axes: Axes, summary: pd.DataFrame, swept: str, styles: dict[str, Style]) -> None:
    """Draw each agent's mean against the `swept` setting, in a band of one standard error."""
    is_numeric = pd.api.types.is_numeric_dtype(summary[swept])
    for agent, curve in summary.groupby("agent", sort=False):
        if agent not in styles:  # Another agent's curve stands for it.
            continue
        style = styles[str(agent)]
        if is_numeric:
            curve = curve.sort_values(swept)
            x = curve[swept]
        else:
            x = curve[swept].map(literal)
        mean = curve["mean"]
        se = curve["se"].fillna(0)
        colour = style["color"]
        axes.plot(x, mean, linewidth=LINE_WIDTH, **style)
        if len(curve) > 1:
            axes.fill_between(x, mean - se, mean + se, color=colour, alpha=BAND_OPACITY, lw=0)
        else:
            axes.errorbar(x, mean, se, color=colour)
    if is_numeric and summary[swept].nunique() <= MAX_TICKS:
        axes.set_xticks(summary[swept].unique())
    axes.set_xlabel(_axis_name(swept))


def _draw_points(axes: Axes, summary: pd.DataFrame, styles: dict[str, Style]) -> None:
    """Draw the agents side by side, for a study that sweeps nothing."""
    for x, row in enumerate(summary.to_dict("records")):
        axes.errorbar(x, row["mean"], np.nan_to_num(row["se"]), **styles[row["agent"]])
    names = summary["agent"].map(literal)
    axes.set_xticks(range(len(summary)), names, rotation=AGENT_NAME_DEGREES, ha="right")


def _panel_rows(summary: pd.DataFrame, crossed: list[str]) -> list[tuple[str, pd.DataFrame]]:
    """Return a title and a part of the summary for each combination of the crossed settings."""
    if not crossed:
        return [("", summary)]
    rows = []
    for values, part in summary.groupby(crossed, sort=False):
        setting = zip(crossed, values, strict=True)
        title = ", ".join(f"{_axis_name(name)} = {value}" for name, value in setting)
        rows.append((title, part))
    return rows


def _blank_figure(n_rows: int, n_columns: int) -> Figure:
    width = max(PANEL_WIDTH * n_columns, MIN_PANELS_WIDTH) + LEGEND_WIDTH
    height = PANEL_HEIGHT * n_rows + TITLE_HEIGHT
    return Figure((width, height), dpi=FIGURE_DPI, layout="constrained")


def _check_log_axis(summary: pd.DataFrame, metric: str) -> None:
    band_tops = summary["mean"] + summary["se"].fillna(0)
    if not (band_tops > 0).any():
        raise InputError(
            f"No agent's {metric} is above 0, so a logarithmic axis would show nothing. Leave "
            f"out {option('log', True)}."
        )


def plot(results: pd.DataFrame, metric: str = "regret", *, log: bool = False) -> Figure:
    """Each agent's mean `metric`, with a band of one standard error, on a linear or `log` axis."""
    metric = available_metric(results, metric)
    return plot_summary(summarise(results, metric=metric), metric, log=log)


def plot_summary(summary: pd.DataFrame, metric: str = "regret", *, log: bool = False) -> Figure:
    """The same figure, from the table that `summarise` gives."""
    if log:
        _check_log_axis(summary, metric)
    names = setting_columns(summary)
    swept = [name for name in names if any(_on_sweep(summary, name))]
    crossed = [name for name in names if name not in swept and summary[name].nunique() > 1]

    drawn_as = coinciding_agents(summary) if swept else {}
    styles = agent_styles(list(summary["agent"].unique()))
    styles = {agent: style for agent, style in styles.items() if agent not in drawn_as}

    rows = _panel_rows(summary, crossed)
    n_columns = max(len(swept), 1)
    figure = _blank_figure(len(rows), n_columns)
    grid = figure.subplots(len(rows), n_columns, sharey=True, squeeze=False)
    for panels, (title, part) in zip(grid, rows, strict=True):
        for column, axes in enumerate(panels):
            if swept:
                name = swept[column]
                _draw_curves(axes, part[_on_sweep(part, name)], name, styles)
            else:
                _draw_points(axes, part, styles)
            axes.set_title(literal(title), fontsize=PANEL_TITLE_FONT_SIZE)
            axes.set_yscale("log" if log else "linear")
            tidy(axes)
        panels[0].set_ylabel(_axis_name(metric))

    add_legend(figure, summary, styles, drawn_as)
    if summary["scenario"].nunique() == 1:
        scenario = summary["scenario"].iloc[0]
        figure.suptitle(literal(f"{scenario}: mean ± one standard error"))
    return figure


# How a study's figure tells agents apart: their styles, and one entry for curves that coincide.


def _family(agent: str) -> str:
    """Return a label's first word, so that "GFQI cv" belongs with "GFQI"."""
    return agent.partition(" ")[0]


def _palette_positions(families: list[str]) -> dict[str, int]:
    """Give our agents their fixed positions, and other families the first that are free."""
    positions = {name: _OUR_AGENTS.index(name) for name in families if name in _OUR_AGENTS}
    others = [name for name in families if name not in _OUR_AGENTS]
    free = [position for position in range(len(families)) if position not in positions.values()]
    positions.update(zip(others, free, strict=False))
    return positions


def agent_styles(agents: list[str]) -> dict[str, Style]:
    """Give each family a colour and a marker, and each of its agents a pattern of dashes."""
    families = list(dict.fromkeys(_family(agent) for agent in agents))
    positions = _palette_positions(families)
    dashes = {family: cycle(_DASHES) for family in families}
    styles = {}
    for agent in agents:
        family = _family(agent)
        position = positions[family]
        styles[agent] = {
            "color": COLOURS[position % len(COLOURS)],
            "marker": _MARKERS[position % len(_MARKERS)],
            "linestyle": next(dashes[family]),
            "markersize": MARKER_SIZE,
        }
    return styles


def _coincide(curve: pd.DataFrame, other: pd.DataFrame) -> bool:
    if len(curve) != len(other) or len(curve) < 2:
        return False
    gaps = np.abs(curve["mean"].to_numpy() - other["mean"].to_numpy())
    tolerances = np.minimum(curve["tolerance"].to_numpy(), other["tolerance"].to_numpy())
    relative_gaps = gaps / np.maximum(tolerances, MIN_TOLERANCE)
    return relative_gaps.mean() <= 1 and relative_gaps.max() <= MAX_GAP_IN_TOLERANCES


def coinciding_agents(summary: pd.DataFrame) -> dict[str, str]:
    """Map each agent whose curve would hide an earlier agent's to that earlier agent."""
    if summary["failed"].any():  # The legend must then count each agent's failures.
        return {}
    scale = np.minimum(summary["mean"].abs(), np.ptp(summary["mean"]))
    tolerance = np.fmax(TOLERANCE_OF_MEAN * scale, TOLERANCE_OF_SE * summary["se"])
    by_agent = summary.assign(tolerance=tolerance).groupby("agent", sort=False)
    curves = {str(agent): curve for agent, curve in by_agent}

    drawn_as: dict[str, str] = {}
    for earlier, later in combinations(curves, 2):
        if earlier in drawn_as or later in drawn_as:
            continue
        if _coincide(curves[earlier], curves[later]):
            drawn_as[later] = earlier
    return drawn_as


def add_legend(
    figure: Figure, summary: pd.DataFrame, styles: dict[str, Style], drawn_as: dict[str, str]
) -> None:
    """Name each drawn agent, with those that its curve also stands for, and count its failures."""
    failures = summary.groupby("agent")["failed"].sum()
    labels = []
    for agent in styles:
        alike = [other for other, drawn in drawn_as.items() if drawn == agent]
        label = literal("\n≈ ".join([agent, *alike]))
        if failures[agent]:
            label += f" ({failures[agent]} failed)"
        labels.append(label)
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(
        handles, labels, loc="outside right center", frameon=False, handlelength=LEGEND_LINE_LENGTH
    )
