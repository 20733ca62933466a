"""Which basis a fit gets: a fixed degree, the paper's cross-validation, or the default's own."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from agents.linear import adaptive, stages
from agents.linear.arms import Arms
from agents.linear.basis import Basis
from agents.linear.fitting import Fit, Settings, fit_basis, protected
from agents.linear.lasting.plan import plans
from agents.linear.prior import ADAPTIVE
from agents.linear.transformers import Transformed
from clustered_mdp.common.progress import track
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import folds

CV_DEGREES, CV_FOLDS, CV_LARGEST = (1, 2, 3, 4), 5, 1000
STUDY = 240  # coefficients, about, in the default's basis for a study that ends


def cross_validated_degree(data: ClusteredDataset, settings: Settings) -> int:
    """The paper's protocol: the degree with the least squared TD error on held-out clusters."""
    dim, arms = (
        data.states.shape[1] - bool(data.n_stages),
        len(Arms.of(data)) * (data.n_stages or 1),
    )
    largest = min(CV_LARGEST, max(len(data) // 8, 10))  # larger bases would only overfit, slowly
    degrees = [d for d in CV_DEGREES if d == 1 or math.comb(dim + d, d) * arms <= largest]
    if len(degrees) == 1 or len(data) < CV_FOLDS:
        return 1
    fold, losses = folds(data, CV_FOLDS), np.zeros(len(degrees))
    rough = replace(settings, tolerance=1e-4)
    for k in track(range(CV_FOLDS), "Choosing the degree", CV_FOLDS, long=len(data) > 50_000):
        train, test = data.subset(fold != k), data.subset(fold == k)
        for i, degree in enumerate(degrees):
            errors = fit_basis(train, stages.of_degree(train, degree), rough).q.td_errors(test)
            errors = errors[np.isfinite(errors)]  # an action may occur in the held-out fold alone
            losses[i] += errors @ errors
    # Degrees that tie, as they do on two-valued states, give way to the lowest.
    return degrees[int(np.argmax(losses <= losses.min() * (1 + 1e-6)))]


def _papers_fit(
    data: ClusteredDataset, degree: int | str, transformer: Any, settings: Settings
) -> Fit:
    if transformer is not None:
        own = slice(-1 if data.n_stages else None)
        basis: Basis = Transformed.fit(transformer, data.states[:, own], data.next_states[:, own])
        if count := data.n_stages:
            basis = stages.Staged(basis, count, (min(count, 6),) * 3 if degree == "auto" else None)
        return fit_basis(data, basis, settings, ADAPTIVE if degree == "auto" else None)
    if degree == "auto" and data.n_stages:
        return fit_basis(data, stages.of_size(data, STUDY // data.n_actions), settings, ADAPTIVE)
    if degree == "auto":
        return adaptive.fit(data, settings)
    chosen = cross_validated_degree(data, settings) if degree == "cv" else int(degree)
    return fit_basis(data, stages.of_degree(data, chosen), settings)


def fit(data: ClusteredDataset, degree: int | str, transformer: Any, settings: Settings) -> Fit:
    """The paper's fit is the answer where nothing lasts, and otherwise the pilot for another."""
    chosen = plans(data, settings.gamma, settings.lasting)
    if not chosen.precise:
        return replace(_papers_fit(data, degree, transformer, settings), plans=chosen)
    rough = replace(settings, model_variance=False, phi_star="linear", tolerance=1e-3)
    pilot = replace(_papers_fit(data, degree, transformer, rough), settings=settings, plans=chosen)
    found = protected(pilot, chosen.precise, pilot.q.basis, ADAPTIVE if degree == "auto" else None)
    if found.solution.converged or degree != "auto" or transformer is not None:
        return found
    for highest in (2, 1):
        smaller = protected(pilot, chosen.precise, adaptive.first_basis(data, highest), ADAPTIVE)
        if smaller.solution.converged:
            return replace(smaller, notes=(adaptive.fell_back(smaller.q.basis),))
    return found
