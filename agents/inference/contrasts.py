"""Intervals for a fitted Q-function's coefficients, and for their linear combinations."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from agents.inference import jackknife
from agents.linear.basis import in_pieces
from agents.linear.equation import Sums
from agents.linear.fitting import Fit, protected, refit
from agents.linear.model import QFunction
from agents.linear.prior import WIDE
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import unknown
from clustered_mdp.common.groups import rows_by_group
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.columns import check_stages


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The (P,) coefficients that intervals surround, and their covariance as rootᵀ root."""

    center: Array
    root: Array
    sizes: Array  # the rows of each unit that was left out
    over: str

    @staticmethod
    def from_json(content: dict[str, Any], size: int) -> "Uncertainty":
        if "covariance" in content:  # format version 1
            values, vectors = np.linalg.eigh(
                stored_array("covariance", content["covariance"], (size, size))
            )
            root = (vectors * np.sqrt(np.maximum(values, 0))).T
            content = content | {"root": root, "sizes": np.ones(content["count"])}
        return Uncertainty(
            stored_array("center", content["center"], (size,)),
            stored_array("root", content["root"], (None, size)),
            stored_array("sizes", content["sizes"], (None,), positive=True),
            content["over"],
        )


def coefficient_shifts(fit: Fit, units: Array) -> Array:
    """(n, P) changes of the coefficients, in the reward's units, with each unit left out."""
    moves, free = np.zeros((units.max() + 1, fit.q.aliased.size)), np.flatnonzero(~fit.q.aliased)
    if len(moves) == 1:
        return moves
    (sums, design, _), beta = fit.by_unit(units), fit.solution.beta[free]
    whole = Sums(**sums.total).penalised(fit.solution.penalty).only(free)
    moves[:, free] = np.vstack(
        [jackknife.shifts(whole, Sums(**own).only(free), beta, fit.q.gamma) for own in sums]
    )
    return moves * design.reward_scale


@dataclass(eq=False)
class Intervals:
    """Each kind of uncertainty is computed on first use, which keeps fitting fast."""

    fit: Fit | None  # None for a saved policy, which brings both kinds
    known: dict[str, Uncertainty] = field(default_factory=dict)

    @cached_property
    def _unshrunk(self) -> Fit:
        """The prior trades bias for variance, and no resampling can see that bias.

        So under the prior, intervals surround a second fit that is hardly shrunk at all.
        """
        assert self.fit is not None
        fit, plans = self.fit, self.fit.plans
        grid = None if fit.solution.penalty is None else WIDE
        if plans.safe and (grid or plans.safe is not plans.precise):
            return protected(fit, plans.safe, fit.q.basis, grid)
        return refit(fit, grid) if grid else fit

    def over(self, over: str) -> Uncertainty:
        if over not in jackknife.OVER:
            raise unknown("jackknife unit", over, jackknife.OVER)
        if over not in self.known:
            fit = self._unshrunk
            units = jackknife.units(fit.data, over, fit.q.aliased.size)
            root = jackknife.covariance_root(coefficient_shifts(fit, units))
            self.known[over] = Uncertainty(
                fit.q.coefficients.ravel(), root, np.bincount(units), over
            )
        return self.known[over]

    def to_json(self) -> list[dict[str, Any]]:
        return [asdict(self.over(over)) for over in jackknife.OVER]

    @staticmethod
    def from_json(content: list[dict[str, Any]], size: int) -> "Intervals":
        known = {each["over"]: Uncertainty.from_json(each, size) for each in content}
        return Intervals(None, {over: known[over] for over in jackknife.OVER})


def _table(estimate: Array, center: Array, se: Array, t: float) -> pd.DataFrame:
    lower, upper = np.minimum(center - t * se, estimate), np.maximum(center + t * se, estimate)
    se = np.full_like(se, np.nan) if np.isnan(t) else se
    return pd.DataFrame({"estimate": estimate, "se": se, "lower": lower, "upper": upper})


def contrast(
    q: QFunction, spread: Uncertainty, states: Array, arm: int, baseline: int, level: float
) -> pd.DataFrame:
    """Q(s, arm) − Q(s, baseline) at each state. NaN where either is impossible."""
    if q.levels is not None:
        check_stages(states, len(q.levels))
    t = jackknife.critical_value(spread.sizes, spread.over, level)
    tables = np.vstack([q.coefficients.ravel(), spread.center, spread.root])
    tables = tables.reshape(-1, *q.coefficients.shape)
    differences = tables[:, arm] - tables[:, baseline]
    pieces = (differences @ q.basis(each) for each in in_pieces(states))
    estimate, center, se = np.hstack([[*x[:2], np.linalg.norm(x[2:], axis=0)] for x in pieces])
    known = np.where(q.arms.allowed(states)[[arm, baseline]].all(axis=0), 1, np.nan)
    return _table(estimate * known, center * known, se * known, t)


def gains(
    q: QFunction, spread: Uncertainty, states: Array, actions: Array, level: float
) -> pd.DataFrame:
    """The contrast of each state's own action with the first that is possible there."""
    chosen, found = np.searchsorted(q.arms.actions[:-1], actions), np.zeros((len(states), 4))
    baselines = np.broadcast_to(q.arms.allowed(states).argmax(axis=0), chosen.shape)
    for pair, rows in rows_by_group(chosen * len(q.arms) + baselines) if len(states) else ():
        arm, baseline = divmod(pair, len(q.arms))
        if arm != baseline:
            found[rows] = contrast(q, spread, states[rows], arm, baseline, level)
    found[~np.isin(actions, q.arms.actions)] = np.nan
    return pd.DataFrame(found, columns=["estimate", "se", "lower", "upper"])


def summary(
    q: QFunction, spread: Uncertainty, actions: list[str], variables: list[str], level: float
) -> pd.DataFrame:
    """The first arm's coefficients, then each other arm's difference from them.

    Estimates and errors come from one fit: the one that the intervals surround.
    """
    t = jackknife.critical_value(spread.sizes, spread.over, level)
    tables = np.vstack([spread.center, spread.root])
    tables = tables.reshape(-1, *q.coefficients.shape)
    tables[:, 1:] -= tables[:, :1]
    center, *root = tables.reshape(len(tables), -1)
    table = _table(center, center, np.linalg.norm(root, axis=0), t)
    first, *others = (actions[a] for a in q.arms.actions)
    others += ["unavailable"] * (len(q.arms) - len(q.arms.actions))
    rows = [first, *(f"{label} - {first}" for label in others)]
    names = [rows, q.basis.names(variables)]
    table.index = pd.MultiIndex.from_product(names, names=["action", "term"])
    return table[~q.aliased.ravel()]
