"""When the default gives up its basis for a table: states are few, repeat, and are not smooth.

Estimand, equation and shrinkage: those of `TabularFQI`.
"""

from dataclasses import dataclass, replace

import numpy as np

from agents.estimating.arms import Arms
from agents.estimating.correlation import Exchangeable, Nested
from agents.estimating.design import Design
from agents.estimating.equation import Moments
from agents.estimating.linalg import COLLINEAR, TINY
from agents.linear import selection
from agents.linear.adaptive import first_basis
from agents.linear.cells import CellIntervals, TableQ
from agents.linear.fitting import Fit, Settings
from agents.linear.growth import MOST_COEFFICIENTS
from agents.nuisance.propensity import repeated_states
from agents.nuisance.shared_noise import random_effects
from agents.nuisance.specification import Specification, specify
from agents.trees.table import TabularModel
from clustered_mdp.common.arrays import Array, FloatArray, IntArray
from clustered_mdp.common.groups import number_groups
from clustered_mdp.data.dataset import ClusteredDataset

# A table trades the basis's misfit for the noise of its cells' means. These are ratios of the two:
# where the table is the better, and where no growth of the basis is worth trying.
WORTH_A_TABLE = 1.0
HOPELESS = 20.0
CLEAR_MISFIT = 4.0  # standard errors
LEAST_MISFIT = 0.01  # as a share of the rewards' variance. Less is not worth the loss of the basis.

USES_A_TABLE = (
    "The data have {count} distinct states, which polynomials follow badly or slowly, so the fit "
    "is a table. In any other state it takes the action that is best on average."
)
CANNOT_ALLOW = (
    "The tests found lasting effects, carry-over or spill-over, which a table cannot allow for, so "
    "the policy may be biased. Give a degree to fit polynomials instead, with those options on."
)


@dataclass(frozen=True, eq=False)
class TableFit:
    q: TableQ
    intervals: CellIntervals
    rho: float
    converged: bool
    specification: Specification

    @property
    def note(self) -> str:
        return USES_A_TABLE.format(count=len(self.q.table.seen))


def default_fit(data: ClusteredDataset, settings: Settings) -> Fit | TableFit:
    """The fit in the default's basis, unless a table is clearly the better."""
    states = repeated_states(data) if _suits_a_table(settings) else None
    if states is not None and _defeats_the_basis(data, states):
        return _table_fit(data, settings, specify(data, settings.gamma, settings.options))
    fit = selection.fit(data, "auto", None, settings)
    if states is None or _needs_instruments(fit.specification):
        return fit
    if fit.solution.converged and _misfit(data, states, fit.q.td_errors(data)) <= WORTH_A_TABLE:
        return fit
    return _table_fit(data, settings, fit.specification)


def table_of(data: ClusteredDataset, settings: Settings) -> tuple[TableQ, bool]:
    """The table alone, and whether it converged."""
    found = TabularModel(data, settings.gamma).solve(random_effects(settings.correlation))
    return TableQ(found.table, Arms.of(data), settings.gamma), found.converged


def _suits_a_table(settings: Settings) -> bool:
    """Whether the user has asked for nothing that only a basis can give."""
    return (
        type(settings.correlation) in (Exchangeable, Nested)
        and settings.phi_star == "linear"
        and settings.options.lasting in ("auto", "none")
    )


def _needs_instruments(specification: Specification) -> bool:
    """A table allows for recorded probabilities that vary, and for no other finding."""
    found = set(specification.lasting.found)
    return bool(found - {"probabilities"}) or specification.credit is not None


def _table_fit(data: ClusteredDataset, settings: Settings, tested: Specification) -> TableFit:
    model = TabularModel(data, settings.gamma)
    found = model.solve(random_effects(settings.correlation))
    q = TableQ(found.table, Arms.of(data), settings.gamma)
    if _needs_instruments(tested):
        lasting = replace(tested.lasting, method="none", message=CANNOT_ALLOW, caution=CANNOT_ALLOW)
        tested = replace(tested, lasting=lasting)
    return TableFit(q, CellIntervals.of(q, model), found.rho, found.converged, tested)


def _defeats_the_basis(data: ClusteredDataset, states: IntArray) -> bool:
    """Whether a table is the choice even before a fit, given the (N,) number of each row's state.

    So it is if the linear terms alone are too many to fit, or if the basis cannot even follow the
    rewards.
    """
    if (data.states.shape[1] + 1) * data.n_actions > MOST_COEFFICIENTS:
        return True
    design = Design.of(data, first_basis(data), split_stages=True)
    moments = Moments.of(design)
    inverses = np.linalg.pinv(moments.grams, COLLINEAR, hermitian=True)
    errors, _ = design.td_errors((inverses @ moments.scores[..., None]).ravel(), gamma=0.0)
    return _misfit(data, states, errors * design.reward_scale) > HOPELESS


def _misfit(data: ClusteredDataset, states: IntArray, errors: FloatArray) -> float:
    """The errors' systematic variance between cells, over the noise in a cell's mean. Or 0.

    Only products of errors from different clusters count, so shared noise is not taken for misfit.
    """
    cells = number_groups(states, data.actions)
    units = data.cluster_index if data.n_clusters > 1 else data.blocks.index
    parts = number_groups(cells, units)
    cell_of_part = np.empty(parts.max() + 1, int)
    cell_of_part[parts] = cells

    def over_pairs(x: Array) -> Array:
        """For each cell, Σ xᵢxⱼ over different parts."""
        return np.bincount(cell_of_part, x) ** 2 - np.bincount(cell_of_part, x**2)

    sums = np.bincount(parts, errors - errors.mean())
    weights = 1 / np.bincount(cells)  # so that each row counts once, not once for each pair
    products = weights @ over_pairs(sums)
    standard_error = np.sqrt(abs(2 * weights**2 @ over_pairs(sums**2)))
    misfit = products / (weights @ over_pairs(np.bincount(parts).astype(float)) + TINY)
    if products <= CLEAR_MISFIT * standard_error or misfit <= LEAST_MISFIT * data.rewards.var():
        return 0.0
    noise = max(errors.var() - misfit, 0) * len(weights) / len(errors)
    return float(misfit / max(noise, misfit / HOPELESS**2))
