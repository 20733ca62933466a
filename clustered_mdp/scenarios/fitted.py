"""Polynomial scenarios: fitted to a dataset, and kept as JSON. Both deal in Scenario's fields."""

import warnings
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import whole_number, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.files import PathLike, read_json, reading, write_json
from clustered_mdp.common.groups import number_groups
from clustered_mdp.common.polynomials import Term, all_terms, monomials, standardisation
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.blocks import Blocks
from clustered_mdp.data.series import Series
from clustered_mdp.scenarios.components import something_lasts, traits_of
from clustered_mdp.scenarios.lasting import Trait, Trend
from clustered_mdp.scenarios.noise import Noise, Normal

if TYPE_CHECKING:
    from clustered_mdp.data.dataset import ClusteredDataset

_PARTS = ("transition", "reward", "initial", "state_noise", "reward_noise")
_PLAIN = ("n_actions", "bounds", "persistence", "name", "stages")


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A mean model. `coefficients` is (outputs, actions, terms), in (state − center) / scale."""

    center: Array
    scale: Array
    terms: list[Term]
    coefficients: Array

    def __call__(self, states: Array, actions: Array) -> Array:
        features = monomials(((states - self.center) / self.scale).T, self.terms)
        means = (self.coefficients @ features)[:, actions, np.arange(len(states))]
        return means.T


def _regress(design: Array, outcome: Array, blocks: Blocks) -> tuple[Array, float, float]:
    """Feasible generalized least squares with a random effect per block: (β, shared, own)."""
    shrink = np.zeros(len(blocks.sizes))
    rows = np.vstack([design, outcome])
    block_means = blocks.sums(rows) / blocks.sizes
    for _ in range(3):
        whitened = rows - blocks.spread(shrink * block_means)
        beta, _, rank, _ = np.linalg.lstsq(whitened[:-1].T, whitened[-1], rcond=1e-9)
        shared, own = blocks.variance_components(outcome - beta @ design, int(rank))
        shared = max(shared, 0.0)
        shrink = 1 - np.sqrt(np.maximum(own / (own + blocks.sizes * shared + 1e-300), 1e-8))
    return beta, shared, own


def _mean_and_noise(
    data: "ClusteredDataset", rows: Array, outcomes: Array, degree: int, within: bool
) -> tuple[Polynomial, Noise]:
    states, actions = data.states[rows], data.actions[rows]
    center, scale, varying = standardisation(data.states)
    terms = all_terms(varying, degree)
    size = len(terms) * data.n_actions
    within_limit("coefficients", size, "Lower the degree.")
    within_limit("design entries", size * len(states), "Lower the degree, or use fewer rows.")
    counts = np.bincount(actions, minlength=data.n_actions)
    if counts.min() <= len(terms):
        raise InputError(
            f"Action {data.action_labels[counts.argmin()]!r} has {counts.min()} usable "
            f"transitions, too few for a mean model of {len(terms)} terms. Lower the degree, or "
            "merge the action with another."
        )
    features = monomials(((states - center) / scale).T, terms)
    design = np.vstack([features * (actions == a) for a in range(data.n_actions)])
    blocks = Blocks(number_groups(data.blocks.index[rows]))
    if within:  # a trait that moves state and outcome would bias comparisons between subjects
        series = Series.of(data.cluster_index, data.subjects, data.times).take(rows)
        betas: Any = series.regress(design.T, outcomes[rows]).T
        errors = outcomes[rows].T - betas @ design
        shared, own = zip(*map(blocks.variance_components, errors), strict=True)
    else:
        found = (_regress(design, y, blocks) for y in outcomes[rows].T)
        betas, shared, own = zip(*found, strict=True)
    coefficients = np.reshape(betas, (len(betas), data.n_actions, len(terms)))
    return Polynomial(center, scale, terms, coefficients), Noise(
        np.maximum(shared, 0), np.array(own)
    )


def _dynamics(
    data: "ClusteredDataset", usable: Array, degree: int, within: bool = False
) -> dict[str, Any]:
    continuing, first = usable & ~data.terminals, data.states[data.first_rows]
    transition, state_noise = _mean_and_noise(data, continuing, data.next_states, degree, within)
    reward, reward_noise = _mean_and_noise(data, usable, data.rewards[:, None], degree, within)
    rest = data.subset(continuing)
    means = np.hstack([model(rest.states, rest.actions) for model in (transition, reward)])
    errors = np.column_stack([rest.next_states, rest.rewards]) - means
    if not within and something_lasts(rest, errors):
        return _dynamics(data, usable, degree, within=True)
    traits = list(traits_of(rest, errors)) if within else []

    def fresh(total: Any, name: str, owners: tuple[str, ...]) -> Array:
        lasting = sum(np.square(getattr(trait, name)) for trait in traits if trait.of in owners)
        return np.maximum(total - lasting, 0)

    return {
        "transition": transition,
        "reward": reward,
        "initial": Normal(
            first.mean(axis=0), fresh(first.var(axis=0), "initial", ("cluster", "subject"))
        ),
        "traits": traits,
    } | {
        f"{name}_noise": Noise(
            fresh(noise.shared, name, ("cluster",)), fresh(noise.own, name, ("subject",))
        )
        for name, noise in (("state", state_noise), ("reward", reward_noise))
    }


def fit(data: "ClusteredDataset", degree: int) -> dict[str, Any]:
    whole_number("degree", degree, least=0)
    if data.n_stages:
        raise InputError(
            "A fitted simulator has the same dynamics at every time. Read the table as endless, "
            "and give the result its end with dataclasses.replace(scenario, stages=...)."
        )
    usable = np.ones(len(data), bool) if data.available is None else data.available
    unmodelled = {
        "its subjects are always available": not usable.all(),
        "its episodes never terminate": data.terminals.any(),
        "it treats two-valued state variables as continuous": any(
            len(np.unique(column)) == 2 for column in data.states.T
        ),
    }
    if found := [text for text, applies in unmodelled.items() if applies]:
        warnings.warn(f"The simulator departs from the data: {'; '.join(found)}.", stacklevel=3)
    seen = np.vstack([data.states, data.next_states[usable & ~data.terminals]])
    return _dynamics(data, usable, degree) | {
        "n_actions": data.n_actions,
        "bounds": (seen.min(axis=0), seen.max(axis=0)),  # polynomials explode beyond the data
        "name": "fitted",
    }


def save(fields: dict[str, Any], path: PathLike, overwrite: bool) -> None:
    kinds = (Polynomial, Polynomial, Normal, Noise, Noise)
    if fields["terminal"] or any(
        not isinstance(fields[name], kind) or any(map(callable, vars(fields[name]).values()))
        for name, kind in zip(_PARTS, kinds, strict=True)
    ):
        raise InputError(
            "Only a scenario made by Scenario.from_dataset can be saved, because files hold no "
            "code. Keep this one in a Python module."
        )
    content = {name: fields[name] for name in _PLAIN}
    content["traits"] = [asdict(trait) for trait in fields["traits"]]
    content["trend"] = fields["trend"] and asdict(fields["trend"])
    write_json(path, "scenario", content | {n: asdict(fields[n]) for n in _PARTS}, overwrite)


def load(path: PathLike) -> dict[str, Any]:
    content = read_json(path, "scenario")

    def polynomial(center: list, scale: list, terms: list, coefficients: list) -> Polynomial:
        shape = stored_array("center", center, (None,)).shape
        checked = [stored_array("terms", term, (None,), int, below=shape[0]) for term in terms]
        return Polynomial(
            np.array(center, float),
            stored_array("scale", scale, shape, positive=True),
            [tuple(term.tolist()) for term in checked],
            stored_array("coefficients", coefficients, (None, content["n_actions"], len(terms))),
        )

    makers: tuple[Any, ...] = (polynomial, polynomial, Normal, Noise, Noise)
    with reading(path, "a scenario"):
        parts = {name: make(**content[name]) for name, make in zip(_PARTS, makers, strict=True)}
        parts["traits"] = [Trait(**each) for each in content.get("traits", [])]  # since version 2
        parts["trend"] = content.get("trend") and Trend(**content["trend"])
        return parts | {name: ({"stages": None} | content)[name] for name in _PLAIN}
