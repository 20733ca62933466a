"""The report: gather a fit's tables and plots, and fill in the template."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import clustered_mdp
from agents.inference import effects
from agents.inference.examination import Findings, examine
from agents.inference.wording import Scale, headline, number, outcome
from agents.linear.learners import LinearAgent
from agents.report.plots import plot_cluster_effects, plot_contrast
from agents.report.rules import at_stage, rules
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.files import PathLike, atomic
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_rows
from clustered_mdp.data.schema import Variable, state_variables

MOST_PLOTS = 8


def _image(draw: Callable[..., Axes], width: float, height: float) -> str:
    """SVG with its text left as text, so that the browser draws it in any script."""
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}):
        figure, buffer = Figure((width, height), layout="constrained"), io.BytesIO()
        draw(ax=figure.add_subplot())
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _forest(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows of estimates and bounds, each with its place in percent on a common axis."""
    places = table[["estimate", "lower", "upper"]].assign(zero=0.0)
    low, high = places.min(axis=None), places.max(axis=None)
    places = (3 + 94 * (places - low) / ((high - low) or 1)).round(2)
    return [dict(row, name=name, at=places.loc[name]) for name, row in table.iterrows()]


def _effects(data: ClusteredDataset, over: str) -> pd.DataFrame | None:
    """Now and up to two steps later or, where one outcome comes at the end, on that."""
    delay = 2 if data.n_actions <= 4 else 0
    try:
        if data.n_stages and not data.rewards[~data.terminals].any():
            return effects.of_dataset(effects.with_final_outcomes(data), over=over)
        return effects.of_dataset(data, delay=delay, over=over).dropna(subset="estimate")
    except ValueError:  # no two actions were ever open at once
        return None


def _deciding(
    agent: LinearAgent, states: Array, variables: Sequence[Variable], most: int
) -> list[Variable]:
    """The variables whose shuffling changes the most recommendations, in the table's order."""
    if len(variables) <= most:
        return list(variables)
    states = states[sample_rows(len(states), 1000)]
    chosen, others, changes = (
        agent.model_.predict(states),
        np.roll(states, len(states) // 2, axis=0),
        [],
    )
    owners = np.repeat(np.arange(len(variables)), [len(v.state_names) for v in variables])
    owners = np.pad(owners, (0, states.shape[1] - len(owners)), constant_values=-1)
    for j in range(len(variables)):
        changes.append(
            np.mean(agent.model_.predict(np.where(owners == j, others, states)) != chosen)
        )
    return [variables[j] for j in sorted(np.argsort(np.negative(changes), kind="stable")[:most])]


def _contrasts(
    agent: LinearAgent, data: ClusteredDataset, states: Array, over: str
) -> Iterator[tuple[str, str]]:
    """Captions and plots: for each stage if there are few, along the variables that matter most."""
    variables = state_variables(data.schema, data.state_names)
    apart = 0 < data.n_stages <= 4
    for stage in range(1, data.n_stages + 1) if apart else [None]:
        own = states[states[:, -1] == stage] if apart else states
        if not len(own) or (stage and data.possible[stage - 1].sum() < 2):
            continue
        varying = {n for n, column in zip(data.state_names, own.T, strict=True) if np.ptp(column)}
        most = MOST_PLOTS // data.n_stages if apart else MOST_PLOTS
        for variable in _deciding(agent, own, variables[:-1] if apart else variables, most):
            if varying & set(variable.value_names):
                draw = partial(plot_contrast, agent, data, variable.name, over=over, stage=stage)
                yield (
                    f"Stage {stage}: " * apart + at_stage(variable.name, data, stage),
                    _image(draw, 4.2, 3.2),
                )


def render(agent: LinearAgent, data: ClusteredDataset, findings: Findings, over: str) -> str:
    rows = data.available if data.available is not None and data.available.any() else slice(None)
    states, taken = data.states[rows], data.actions[rows]
    states, evaluation = states[sample_rows(len(states), 50_000)], findings.evaluation
    chosen, scale = agent.predict(states), Scale.of(data, agent.gamma)
    shares = (np.bincount(a, minlength=data.n_actions) / len(a) for a in (chosen, taken))
    with warnings.catch_warnings():
        # The page says both things in its own way.
        warnings.filterwarnings("ignore", "Too few|Glyph .* missing")
        coefficients, direct = agent.summary(over=over), _effects(data, over)
        sizes = coefficients[["estimate", "se"]].abs().max(axis=1)
        content = {
            "coefficients": coefficients[sizes > 1e-3 * data.rewards.std()],
            "contrasts": list(_contrasts(agent, data, states, over)),
            "effects": direct is not None and _forest(direct),
            "clusters": data.blocks.pairs
            and data.n_clusters > 1
            and _image(partial(plot_cluster_effects, agent, data), 5.5, 3),
        }
    if evaluation:
        content["values"] = _forest(evaluation.differences * scale.factor)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("agents.report", "."),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "number": lambda value, digits=4: number(value, digits).replace("-", "−"),
        "count": "{:,}".format,
        "percent": "{:.0%}".format,
    }
    return templates.get_template("report.html").render(
        agent=agent,
        name=type(agent).__name__,
        data=data,
        over=over,
        scale=scale,
        variables=[each.name for each in state_variables(data.schema, data.state_names)],
        outcome=outcome(data),
        headline=headline(findings.verdict, evaluation, data),
        shares=zip(data.action_labels, *shares, strict=True),
        rules=rules(data, states, chosen),
        version=clustered_mdp.__version__,
        **vars(findings) | content,
    )


def write_report(
    agent: LinearAgent,
    data: ClusteredDataset,
    path: PathLike,
    *,
    over: str = "clusters",
    overwrite: bool = False,
) -> None:
    """Write one HTML page on a fitted GFQI, AGTD or FQI. It needs no network and runs no script."""
    with atomic(path, overwrite) as draft:
        draft.write_text(render(agent, data, examine(agent, data, over), over), encoding="utf-8")
