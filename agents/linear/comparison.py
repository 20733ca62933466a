"""What the working correlation buys, and whether it changes the answer: GFQI against FQI.

Both are consistent if the model holds, so a clear difference is a sign that it does not (Hausman,
1978). Both are fitted in one unpenalised basis, so that they differ by their correlation alone.
"""

import numpy as np
from scipy import special

from agents.estimating import jackknife
from agents.estimating.basis import in_pieces
from agents.estimating.correlation import INDEPENDENCE, Exchangeable, WorkingCorrelation
from agents.estimating.linalg import TINY
from agents.estimating.stages import modest_basis
from agents.linear import gfqi
from agents.linear.adjustment import adjusted
from agents.linear.intervals import coefficient_shifts
from agents.linear.problem import PILOT_TOLERANCE, Fit, Settings
from agents.specification.trial import Adjustment, TrialDesign
from clustered_mdp.common.arrays import FloatArray, IntArray
from clustered_mdp.common.findings import LEVEL, Finding
from clustered_mdp.data.dataset import ClusteredDataset

COEFFICIENTS = 64  # a mean contrast needs no detail
ADJUSTED_COEFFICIENTS = 32  # instruments are weaker, and carry fewer
MIN_CLUSTERS = 10  # with fewer, the jackknife leaves out blocks
ROUNDING = 1e-6  # of the reward's standard deviation


def against_fqi(
    data: ClusteredDataset,
    trial: TrialDesign,
    gamma: float,
    correlation: WorkingCorrelation,
    rho: float,
) -> list[Finding]:
    if not data.blocks.pairs:
        message = "No two subjects share a block, so GFQI is FQI here."
        return [Finding("precision", "ok", message, statistic=1)]
    adjustment = trial.precise
    if correlation == INDEPENDENCE:
        correlation = Exchangeable(method="anova")
    correlated = _unpenalised(data, gamma, correlation, adjustment)
    rho = rho or getattr(correlated.solution.weights.correlation, "rho", np.nan)
    about_rho = f"The temporal-difference errors of one block correlate by ρ = {rho:.2f}."
    if (
        not correlated.q.arms.allowed.at(data.states)[:, correlated.q.arms.actions]
        .all(axis=1)
        .any()
    ):
        return [Finding("precision", "ok", about_rho)]
    over = "clusters" if data.n_clusters >= MIN_CLUSTERS or adjustment else "blocks"
    units = jackknife.units(data, over, correlated.q.aliased.size)
    if units.max() + 1 < jackknife.MIN_UNITS or len(correlated.q.arms.actions) == 1:
        return [
            Finding("precision", "ok", f"{about_rho} The data are too few to compare with FQI.")
        ]

    fqi = _unpenalised(data, gamma, INDEPENDENCE, adjustment)
    of_gfqi, gfqi_shifts = _mean_contrasts(correlated, units)
    of_fqi, fqi_shifts = _mean_contrasts(fqi, units)
    efficiency = fqi_shifts.var(axis=0).sum() / max(gfqi_shifts.var(axis=0).sum(), TINY)
    message = (
        f"{about_rho} GFQI estimates the mean action effects with {efficiency:.1f} times the "
        "precision of FQI."
    )
    return [
        Finding("precision", "ok", message, statistic=efficiency),
        _agreement(of_gfqi - of_fqi, gfqi_shifts - fqi_shifts, data),
    ]


def _agreement(differences: FloatArray, shifts: FloatArray, data: ClusteredDataset) -> Finding:
    se = np.maximum(jackknife.standard_errors(shifts), ROUNDING * data.rewards.std() + TINY)
    largest_t = np.max(np.abs(differences) / se)
    p = min(1.0, 2 * len(differences) * special.stdtr(len(shifts) - 1, -largest_t))
    if p >= LEVEL:
        message = f"GFQI's and FQI's action effects differ by no more than chance (p = {p:.2g})."
        return Finding("agreement-with-fqi", "ok", message, statistic=p)
    message = (
        f"GFQI's and FQI's action effects differ by more than chance (p = {p:.2g}). Something that "
        "a block shares may affect both actions and rewards, or subjects may affect each other."
    )
    return Finding("agreement-with-fqi", "caution", message, statistic=p)


def _unpenalised(
    data: ClusteredDataset,
    gamma: float,
    correlation: WorkingCorrelation,
    adjustment: Adjustment | None,
) -> Fit:
    settings = Settings(gamma, correlation, tolerance=PILOT_TOLERANCE)
    if adjustment is None:
        return gfqi.fit(data, modest_basis(data, COEFFICIENTS), settings)
    basis = modest_basis(data, ADJUSTED_COEFFICIENTS, highest=2)
    return adjusted(gfqi.fit(data, basis, settings), adjustment, basis, None)


def _mean_contrasts(fit: Fit, units: IntArray) -> tuple[FloatArray, FloatArray]:
    """Each action's mean gain over the first where all are allowed, and its jackknife shifts."""
    arms = fit.q.arms
    identity = np.eye(len(arms))
    signs = identity[:, 1 : len(arms.actions)] - identity[:, :1]
    mean_features = np.zeros(len(fit.q.basis.orders))
    for states in in_pieces(fit.data.states):
        allows_all = np.broadcast_to(arms.mask(states).all(axis=0), len(states))
        mean_features += fit.q.basis(states[allows_all]).sum(axis=1) / len(fit.data)
    weights = np.kron(signs, mean_features[:, None])
    return fit.q.coefficients.ravel() @ weights, coefficient_shifts(fit, units) @ weights
