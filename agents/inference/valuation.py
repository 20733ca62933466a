"""One footing for the values of several policies: the same basis, weights, units and folds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from agents.inference import crossfit, gains, jackknife, totals
from agents.inference.choices import Choices, choices_of
from agents.inference.values import Valued, Values, modest_basis, values
from agents.linear.arms import Arms
from agents.linear.basis import Basis
from agents.linear.correlation import working_correlation
from agents.linear.design import Design
from agents.linear.lasting.plan import Plan
from agents.linear.lasting.protection import panels_of
from clustered_mdp.common.arrays import Array
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.policies import Policy


@dataclass(frozen=True, eq=False)
class Valuation:
    data: ClusteredDataset
    plan: Plan | None
    basis: Basis
    units: Array
    t: float  # NaN if there is no interval
    problem: str | None  # why not

    @staticmethod
    def of(data: ClusteredDataset, plan: Plan | None, over: str, level: float) -> "Valuation":
        basis = modest_basis(data, *((64 if data.n_stages else 32, 2) if plan else ()))
        size = len(basis.orders) * len(Arms.of(data))
        units = jackknife.units(data, over, size)
        t = jackknife.critical_value(np.bincount(units), over, level)
        if problem := jackknife.too_few(units.max() + 1, over):
            units = jackknife.units(data, "blocks", size)  # cross-fitting still needs some
        return Valuation(data, plan, basis, units, t, problem)

    def choices(self, policies: Sequence[Policy]) -> list[Choices]:
        return [choices_of(each, self.data, Arms.of(self.data)) for each in policies]

    def held_out(self, agent: Any, fold: Array) -> list[Choices]:
        return self.choices(crossfit.held_out_policies(agent, self.data, fold[self.units]))

    def values(self, choices: Sequence[Choices], gamma: float, correlation: Any) -> Values:
        data, plan = self.data, self.plan
        method: Any = totals.values if data.n_stages else gains.values
        design = Design.of(data, self.basis, self.units, panels_of(data) if plan else None)
        found = partial(method, plan) if plan or data.n_stages else values
        return found(design, choices, gamma, working_correlation(correlation, "anova"), self.units)


def interval(valued: Valued, t: float, extra: float, sign: int = 1) -> dict[str, float]:
    se = np.nan if np.isnan(t) else float(np.sqrt(valued.variance + extra))
    estimate = sign * float(valued.value)
    return {"estimate": estimate, "se": se, "lower": estimate - t * se, "upper": estimate + t * se}
