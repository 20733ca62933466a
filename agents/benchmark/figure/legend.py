"""How a study's figure tells agents apart: their styles, and one entry for curves that coincide."""

from itertools import combinations, cycle
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents.style import COLOURS, literal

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
