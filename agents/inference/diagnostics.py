"""`diagnose`: can this fit be trusted here? Each check answers in plain words."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from agents.inference import effects, jackknife
from agents.inference.contrasts import coefficient_shifts
from agents.inference.values import modest_basis
from agents.linear.arms import Arms
from agents.linear.basis import in_pieces
from agents.linear.correlation import INDEPENDENCE, Exchangeable
from agents.linear.estimators import LinearAgent, plans_for
from agents.linear.fitting import Fit, Settings, fit_basis, protected
from agents.linear.lasting.behaviour import Behaviour
from agents.linear.lasting.plan import Lasting, Plan
from agents.linear.lasting.survey import periods_of
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import option
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.reach import beyond, reachable
from clustered_mdp.data.sampling import sample_rows

LEVEL = 0.01  # of each test, so that sound data rarely raise a flag


class Finding(NamedTuple):
    check: str
    ok: bool
    value: float
    message: str


def _convergence(agent: LinearAgent) -> Finding:
    text = (
        f"The solver found a stable solution in {agent.n_iter_} rounds."
        if agent.converged_
        else "The solver found no stable solution. Do not rely on this policy."
    )
    return Finding("convergence", agent.converged_, agent.n_iter_, text)


def _clusters(data: ClusteredDataset) -> Finding:
    count = data.n_clusters
    problem = jackknife.too_few(count, "clusters")
    text = problem or f"Intervals rest on {count:,} clusters, which are taken to be independent."
    return Finding("clusters", problem is None, count, text)


def _autocorrelation(errors: Array, series: Array, times: Array) -> tuple[bool, float]:
    """Whether a series' errors one or two steps apart clearly correlate, and the stronger value.

    Two steps matter because a lagged state can absorb a lasting effect at one.
    """
    order, found = np.lexsort((times, series)), [(False, 0.0)]
    errors, series, times = errors[order], series[order], times[order]
    for lag in (1, 2):
        paired = (series[lag:] == series[:-lag]) & (times[lag:] == times[:-lag] + lag)
        products = (errors[lag:] * errors[:-lag])[paired]
        if products @ products > 1e-20 * (errors @ errors) ** 2:
            correlation = float(products.mean() / np.mean(errors**2))
            z = abs(products.sum()) / np.sqrt(products @ products)
            found.append(
                (bool(z > special.ndtri(1 - LEVEL / 4) and abs(correlation) > 0.1), correlation)
            )
    return max(found, key=lambda each: (each[0], abs(each[1])))


def _lasting(lasting: Lasting) -> list[Finding]:
    text = f"{lasting.message} {lasting.caution}".strip()
    return [Finding("what lasts", not lasting.caution, len(lasting.found), text)] * bool(text)


def _persistence(errors: Array, data: ClusteredDataset, lasting: Lasting) -> Finding:
    blocks = data.blocks
    if "periods" in lasting.found:
        periods = Blocks(periods_of(data.times))
        errors = errors - periods.spread(periods.sums(errors) / periods.sizes)
    means, example = blocks.sums(errors) / blocks.sizes, np.empty(len(blocks.sizes), int)
    example[blocks.index] = np.arange(len(data))
    shared = _autocorrelation(
        means - means.mean(), data.cluster_index[example], data.times[example]
    )
    subjects = number_groups(data.cluster_index, data.subjects)
    own = _autocorrelation(errors - blocks.spread(means), subjects, data.times)
    measured = f"{shared[1]:.2f} for clusters" + (
        f" and {own[1]:.2f} within them" if blocks.pairs else ""
    )
    persists, value = shared[0] or own[0], max(shared[1], own[1], key=abs)
    if not persists:
        text = f"TD errors show no clear persistence over time (correlation {measured})."
        return Finding("persistence", True, value, text)
    text = f"TD errors are related over time (correlation {measured})"
    if lasting.method != "none":
        text += ", which the fit allows for. Do not take intervals over blocks."
        return Finding("persistence", True, value, text)
    remedy = "Add" if lasting.message else f"Use {option('lasting', 'auto')}, or add"
    text += (
        f". The state misses something that persists, so long-term effects may be biased. {remedy} "
        "lags or other state variables, and do not take intervals over blocks."
    )
    return Finding("persistence", False, value, text)


def _drift(data: ClusteredDataset) -> Finding:
    """A state that keeps moving one way soon leaves the range that the data cover."""
    if data.n_stages:
        return Finding("drift", True, 0, "The study ends, so no value rests on later states.")
    _, scale, _ = standardisation(data.states)
    moves = np.abs((data.next_states - data.states)[~data.terminals].sum(axis=0))
    shifts = moves / max(np.count_nonzero(~data.terminals), 1) / scale
    name, shift = data.state_names[shifts.argmax()], float(shifts.max())
    if shift <= 0.4:
        return Finding("drift", True, shift, "No state variable drifts quickly in one direction.")
    text = (
        f"On average, {name} moves {shift:.1f} standard deviations in one direction at each step. "
        "Future values then rest on states beyond the data. If the study has an end, pass "
        f"{option('horizon', 'study')}. If not, measure it against its mean at each time."
    )
    return Finding("drift", False, shift, text)


def _variation(data: ClusteredDataset) -> Finding:
    """How often two subjects of a block get different actions, against any two subjects."""
    rows = slice(None) if data.available is None or not data.available.any() else data.available
    actions, blocks = data.actions[rows], Blocks(number_groups(data.blocks.index[rows]))
    overall = 1 - np.sum((np.bincount(actions) / len(actions)) ** 2)
    if not overall:
        return Finding(
            "action variation", False, 0, "Only one action was taken, so none can be compared."
        )
    if not blocks.pairs:
        return Finding(
            "action variation",
            True,
            np.nan,
            "Each block has one subject, so none is compared within one.",
        )
    alike = Blocks(number_groups(blocks.index, actions)).pairs
    ratio = (1 - alike / blocks.pairs) / overall
    text = f"Subjects of one block differ in action {ratio:.0%} as often as any two subjects do."
    if ratio < 0.25:
        text += (
            " Actions hardly vary within blocks, so their effects rest on comparing blocks, or on "
            "the few subjects who were treated differently."
        )
    return Finding("action variation", bool(ratio >= 0.25), ratio, text)


def _overlap(data: ClusteredDataset) -> Finding:
    """The share of states where some action was all but never tried."""
    rows = np.arange(len(data)) if data.available is None else np.flatnonzero(data.available)
    rows = rows[sample_rows(len(rows), 20_000)]
    states, actions = data.states[rows], data.actions[rows]
    if len(np.unique(actions)) < data.n_actions or data.n_actions == 1:
        return Finding(
            "overlap", False, 1, "Some action was taken rarely or never, and cannot be judged."
        )
    possible = data.possible[data.stages[rows]] if data.n_stages else np.ones((1, 1), bool)
    if data.probabilities is not None and data.n_actions == 2:
        chances = np.column_stack([data.probabilities[rows], 1 - data.probabilities[rows]])
        chances[np.broadcast_to(~possible.all(axis=1), len(rows))] = 1
    else:
        chances = Behaviour.of(data, Arms.of(data), None).estimated(states).T
    rarest = np.where(possible, chances, 1).min(axis=1)
    floor = 0.1 / data.n_actions
    share = float(np.mean(rarest < floor))
    text = (
        f"In {share:.0%} of states, some action had less than a {floor:.1%} chance of being taken."
    )
    if share > 0.1:
        text += " Overlap is poor: there the policy extrapolates, and intervals do not show it."
    return Finding("overlap", share <= 0.1, share, text)


def _range(agent: LinearAgent, data: ClusteredDataset) -> Finding:
    states, reach = data.states[sample_rows(len(data), 5000)], reachable(data, agent.gamma)
    share = float(beyond(agent.q_values(states).max(axis=1), states, reach, 0.02).mean())
    if share <= 0.01:
        return Finding(
            "range", True, share, "The model expects only returns that the rewards can reach."
        )
    text = (
        f"In {share:.0%} of states the model expects a return that the rewards cannot reach. It "
        "extrapolates there, so its values are too extreme."
    )
    return Finding("range", False, share, text)


def _against_effects(errors: Array, data: ClusteredDataset, lasting: Lasting) -> list[Finding]:
    """If the model is right, the action taken has no effect on its TD error.

    The other methods against traits leave a level in those errors, so there is no such check.
    """
    few = data.n_clusters < jackknife.FEWEST_UNITS or len(np.unique(data.actions)) < 2
    if (
        few
        or lasting.method == "steps"
        or (lasting.method == "within" and data.probabilities is None)
    ):
        return []
    try:
        table = effects.of_dataset(replace(data, rewards=errors, dropouts=None))
    except ValueError:  # no two actions were ever open at once
        return []
    t = np.nan_to_num(
        table["estimate"].abs()
        / np.hypot(table["se"], 0.01 * errors.std() + 1e-6 * data.rewards.std())
    )
    p = min(1.0, 2 * len(t) * special.stdtr(data.n_clusters - 1, -t.max()))
    text = (
        "The policy's model contradicts the direct estimate of what one decision does. Something "
        "outside the state may drive the actions: give their probabilities, and use "
        f"{option('lasting', 'auto')}."
        if p < LEVEL / 2
        else "The policy's model agrees with the direct estimate of what one decision does."
    )
    return [Finding("agreement with effects", bool(p >= LEVEL / 2), p, text)]


def _mean_contrasts(fit: Fit, units: Array) -> tuple[Array, Array]:
    """Each action's mean gain over the first, and (n, K − 1) its jackknife shifts."""
    count = len(fit.q.arms.actions)
    signs = np.eye(len(fit.q.arms))[:, 1:count] - np.eye(len(fit.q.arms))[:, :1]
    open_to_all = (
        s[np.broadcast_to(fit.q.arms.allowed(s).all(axis=0), len(s))]
        for s in in_pieces(fit.data.states)
    )
    features = sum(fit.q.basis(piece).sum(axis=1) for piece in open_to_all)
    weights = np.kron(signs, np.c_[features] / len(fit.data))
    return fit.q.coefficients.reshape(-1) @ weights, coefficient_shifts(fit, units) @ weights


def _against_fqi(agent: LinearAgent, data: ClusteredDataset, plan: Plan | None) -> list[Finding]:
    """Both estimators in one unpenalised basis, so that they differ by their correlation alone."""
    correlation = getattr(agent, "correlation_", INDEPENDENCE)
    correlation = Exchangeable(method="anova") if correlation == INDEPENDENCE else correlation
    basis = modest_basis(data, *((32, 2) if plan else (64,)))
    ours, theirs = (
        fit_basis(data, basis, Settings(agent.gamma, each, tolerance=1e-3))
        for each in (correlation, INDEPENDENCE)
    )
    if plan:
        ours, theirs = (protected(each, plan, basis, None) for each in (ours, theirs))
    rho = agent.rho_ or getattr(ours.solution.weights.correlation, "rho", np.nan)
    said = f"TD errors of one block correlate by ρ = {rho:.2f}."
    units = jackknife.units(
        data, "clusters" if data.n_clusters >= 10 or plan else "blocks", ours.q.aliased.size
    )
    count, contrasts = units.max() + 1, len(ours.q.arms.actions) - 1
    if not data.blocks.pairs:
        return [
            Finding("precision", True, 1, "No two subjects share a block, so GFQI is FQI here.")
        ]
    if data.n_stages and not data.possible.all(axis=1).any():
        return [Finding("precision", True, np.nan, said)]
    if count < jackknife.FEWEST_UNITS or not contrasts:
        return [
            Finding("precision", True, np.nan, f"{said} The data are too few to compare with FQI.")
        ]

    (gfqi, gfqi_moves), (fqi, fqi_moves) = (_mean_contrasts(f, units) for f in (ours, theirs))
    gain = fqi_moves.var(axis=0).sum() / max(gfqi_moves.var(axis=0).sum(), 1e-300)
    said += f" GFQI estimates the mean action effects with {gain:.1f} times the precision of FQI."
    se = np.linalg.norm(jackknife.covariance_root(gfqi_moves - fqi_moves), axis=0)
    t = np.abs(gfqi - fqi) / np.maximum(se, 1e-6 * data.rewards.std() + 1e-300)
    p = min(1.0, 2 * contrasts * special.stdtr(count - 1, -t.max()))
    verdict = (
        "by more than chance ({}). Something that a block shares may affect both actions and "
        "rewards, or subjects may affect each other."
        if p < LEVEL
        else "by no more than chance ({})."
    ).format(f"p = {p:.2g}")
    return [
        Finding("precision", True, gain, said),
        Finding(
            "agreement with FQI",
            bool(p >= LEVEL),
            p,
            f"GFQI's and FQI's action effects differ {verdict}",
        ),
    ]


def diagnose(agent: LinearAgent, data: ClusteredDataset) -> pd.DataFrame:
    """Checks of a fitted GFQI, AGTD or FQI on its data: `ok`, `value` and `message` for each.

    No check can show that observational data are free of unmeasured confounding.
    """
    if not isinstance(agent, LinearAgent):
        raise InputError(f"diagnose takes GFQI, AGTD or FQI, not {type(agent).__name__}.")
    agent.predict(data.states[:1])  # refuses an unfitted agent, and other states
    errors = np.nan_to_num(agent.model_.td_errors(data), posinf=0)
    choice = agent.lasting if agent.lasting_.message else "none"
    chosen = plans_for(agent, data, agent.gamma, choice)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # from the auxiliary fits, which are not the user's
        findings = [
            _convergence(agent),
            _clusters(data),
            *_against_fqi(agent, data, chosen.precise),
            *_lasting(chosen.lasting),
            _persistence(errors, data, chosen.lasting),
            *_against_effects(errors, data, chosen.lasting),
            _range(agent, data),
            _drift(data),
            _variation(data),
            _overlap(data),
        ]
    return pd.DataFrame(findings).set_index("check")
