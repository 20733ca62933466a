"""The paper's panel figure: a column per swept setting, and a row per crossed one."""

from itertools import combinations, cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.benchmark.results import setting_columns, summarise, usable
from agents.style import COLOURS, literal, tidy

_OURS = ("GFQI", "AGTD", "FQI", "CQL", "DoubleDQN", "behaviour", "DQN")
_NAMES = {
    "n_clusters": "number of clusters",
    "cluster_size": "cluster size",
    "psi": "ψ",
    "regret": "regret",
    "regret_discounted": "discounted regret",
    "value": "average reward, or return per episode",
    "value_discounted": "discounted return",
    "fit_seconds": "seconds per fit",
}


def _styles(agents: list[str]) -> dict[str, dict[str, Any]]:
    """Markers and dashes repeat what colour says. "GFQI cv" takes the colour of "GFQI"."""
    families = list(dict.fromkeys(agent.partition(" ")[0] for agent in agents))
    # Our agents keep their looks from figure to figure. Others take those that are left.
    others = (family for family in families if family not in _OURS)
    places = [name if name in families else next(others, "") for name in _OURS] + list(others)
    looks = dict(zip(places, zip(cycle(COLOURS), cycle("os^Dv<>P*")), strict=False))
    dashes = {family: cycle(["-", "--", ":", "-."]) for family in families}
    return {
        agent: {"color": colour, "marker": marker, "linestyle": next(dashes[family]), "ms": 4}
        for agent in agents
        for family in [agent.partition(" ")[0]]
        for colour, marker in [looks[family]]
    }


def _curves(axes: Axes, table: pd.DataFrame, x: str, styles: dict[str, dict[str, Any]]) -> None:
    numeric = pd.api.types.is_numeric_dtype(table[x])
    for agent, rows in table.groupby("agent", sort=False):
        if agent not in styles:
            continue
        rows = rows.sort_values(x) if numeric else rows
        places = rows[x] if numeric else rows[x].map(literal)
        mean, se, style = rows["mean"], rows["se"].fillna(0), styles[str(agent)]
        axes.plot(places, mean, linewidth=1.4, **style)
        if len(rows) > 1:
            axes.fill_between(places, mean - se, mean + se, color=style["color"], alpha=0.15, lw=0)
        else:
            axes.errorbar(places, mean, se, color=style["color"])
    if numeric and table[x].nunique() <= 10:
        axes.set_xticks(table[x].unique())
    axes.set_xlabel(_NAMES.get(x, x))


def _points(axes: Axes, table: pd.DataFrame, styles: dict[str, dict[str, Any]]) -> None:
    for place, row in enumerate(table.to_dict("records")):
        axes.errorbar(place, row["mean"], np.nan_to_num(row["se"]), **styles[row["agent"]])
    axes.set_xticks(range(len(table)), table["agent"].map(literal), rotation=30, ha="right")


def _coinciding(table: pd.DataFrame) -> dict[str, str]:
    """Agents whose curves would hide an earlier one's, being all but on it, and nowhere far off."""
    twins: dict[str, str] = {}
    if table["failed"].any():
        return twins
    scale = np.minimum(table["mean"].abs(), np.ptp(table["mean"]))
    table = table.assign(slack=np.fmax(0.03 * scale, table["se"] / 4))
    for (first, ours), (other, theirs) in combinations(table.groupby("agent", sort=False), 2):
        if first not in twins and len(ours) == len(theirs) > 1:
            apart = np.abs(ours["mean"].to_numpy() - theirs["mean"].to_numpy())
            slack = np.minimum(ours["slack"].to_numpy(), theirs["slack"].to_numpy())
            gaps = apart / np.maximum(slack, 1e-12)
            if gaps.mean() <= 1 and gaps.max() <= 4:
                twins.setdefault(str(other), str(first))
    return twins


def plot(results: pd.DataFrame, metric: str = "regret", *, log: bool = False) -> Figure:
    """Each agent's mean `metric`, with a band of one standard error, on a linear or `log` axis."""
    table = summarise(results, metric=(metric := usable(results, metric)))
    names = setting_columns(table)
    swept = [name for name in names if name in " ".join(table["sweep"]).split()]
    crossed = [name for name in names if name not in swept and table[name].nunique() > 1]
    panels = list(table.groupby(crossed, sort=False)) if crossed else [((), table)]
    styles, width = _styles(list(table["agent"].unique())), max(len(swept), 1)

    twins = _coinciding(table) if swept else {}
    styles = {agent: style for agent, style in styles.items() if agent not in twins}
    figure = Figure(
        (max(3.4 * width, 5) + 1.7, 2.5 * len(panels) + 1), dpi=130, layout="constrained"
    )
    grid = figure.subplots(len(panels), width, sharey=True, squeeze=False)
    for row, (values, rows) in zip(grid, panels, strict=True):
        title = ", ".join(f"{_NAMES.get(n, n)} = {v}" for n, v in zip(crossed, values, strict=True))
        for axes, x in zip(row, swept or [""], strict=True):
            if not x:
                _points(axes, rows, styles)
            else:
                _curves(axes, rows[[x in s.split() for s in rows["sweep"]]], x, styles)
            axes.set_title(literal(title), fontsize=10)
            axes.set_yscale("log" if log else "linear")
            tidy(axes)
        row[0].set_ylabel(_NAMES[metric])
    failed = table.groupby("agent")["failed"].sum()
    labels = [
        literal("\n≈ ".join([a, *(twin for twin, first in twins.items() if first == a)]))
        + (f" ({failed[a]} failed)" if failed[a] else "")
        for a in styles
    ]
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, labels, loc="outside right center", frameon=False, handlelength=3)
    if table["scenario"].nunique() == 1:
        figure.suptitle(literal(f"{table['scenario'].iloc[0]}: mean ± one standard error"))
    return figure
