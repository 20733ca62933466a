"""Fitted Q-evaluation: the estimating equation of GFQI, with a given policy in place of the max."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.inference import jackknife
from agents.inference.choices import Choices, fixed_plans
from agents.linear.arms import Arms, arm_weights
from agents.linear.basis import Basis, independent_rows
from agents.linear.correlation import INDEPENDENCE, Exchangeable, WorkingCorrelation
from agents.linear.design import Chunk, Design
from agents.linear.equation import ByUnit, Moments, Products, Sums, estimable, total
from agents.linear.products import ByArm, Columns, Weighted
from agents.linear.stages import of_size
from agents.linear.weights import Weights
from clustered_mdp.common.arrays import Array
from clustered_mdp.data.dataset import ClusteredDataset
from clustered_mdp.data.sampling import sample_groups

ROWS_PER_TERM, FEWEST_PER_SIDE = 30, 20
FEW_UNITS = 10
ENOUGH_FOR_RHO = 25_000  # rows
UNSTABLE = (
    "The policy leads to states that the data do not cover, so its value is unstable. Lower gamma "
    "(--gamma), or add data."
)


def modest_basis(data: ClusteredDataset, coefficients: int = 256, highest: int = 8) -> Basis:
    """As many terms as the rarest action's rows can carry without a penalty."""
    arms = Arms.of(data)
    rarest = int(np.bincount(data.actions)[arms.actions].min())
    budget = min(rarest // ROWS_PER_TERM, coefficients // len(arms))
    return of_size(data, budget, min(highest, 4 if rarest < 1000 else 8))


@dataclass(frozen=True, eq=False)
class Valued:
    """A value, and for each unit (n − 1) times what leaving it out would take away."""

    value: float
    influence: Array

    def __add__(self, other: "Valued") -> "Valued":
        return Valued(self.value + other.value, self.influence + other.influence)

    def __mul__(self, factor: float) -> "Valued":
        return Valued(self.value * factor, self.influence * factor)

    def __sub__(self, other: "Valued") -> "Valued":
        return self + other * -1

    @property
    def variance(self) -> float:
        return float(self.influence.var(ddof=1) / len(self.influence))


class Values(NamedTuple):
    policies: list[Valued]
    behaviour: Valued
    fixed: dict[str, Valued]  # of the plans that ignore the state, by name
    robust: Sequence[Valued] = ()  # the policies' doubly robust values
    importance: Array | None = None  # (J, N) the rows' weights in those
    unstable: bool = False  # whether a policy's value is


class _Equation(NamedTuple):
    """One policy's equation, as a part of the sums that all of them share."""

    pick: Callable[[Products], Sums]
    starts: Array  # (n, P): each unit's sum of φ(S, π(S)) over its first states
    orders: Array  # (P,)
    free: Array
    stable: bool = True


def _behaviours_weights(design: Design, gamma: float, start: Weights) -> Weights:
    """The correlation comes from the TD errors of the behaviour's mix of actions."""
    data = design.data
    if len(data) >= 2 * ENOUGH_FOR_RHO and type(start.correlation) is Exchangeable:
        design = Design.of(
            data.subset(sample_groups(data, data.blocks.index, ENOUGH_FOR_RHO)), design.basis
        )
    shares, free = (
        np.bincount(design.taken) / len(design.taken),
        estimable(Moments.of(design).grams),
    )
    weights, beta = start, np.zeros(design.size)
    whole = np.ones((1, len(design.taken)))

    def terms(weigh: Weights, chunk: Chunk) -> tuple[Weighted, dict[Any, Columns]]:
        rewards = design.rewards[chunk.rows]
        return weigh(chunk), {"φ": chunk.current, "f′": chunk.following(whole), "R": rewards}

    for step in range(3):
        sums = total(design, partial(terms, weights if step else Weights(INDEPENDENCE)))
        beta[free] = Sums(sums["φ"], np.kron(shares, sums["f′"]), sums["R"]).only(free).root(gamma)
        errors = design.errors_under(whole * shares[:, None], beta, gamma)
        weights = weights.estimated(errors, design, len(free))
    return weights


class _Shared:
    """The sums behind the values of several policies, all from one pass over the data.

    A policy's equation is that of the arms, bordered by one more feature for each arm: the
    policy's own chance of it. No polynomial follows a policy's switches. With this feature, errors
    of the basis on the two sides of a switch cannot leak into the value.
    """

    def __init__(self, design: Design, choices: Sequence[Choices]) -> None:
        self._design, self._choices = design, choices
        self._count, self._width = len(design.arms), len(design.basis.orders)
        self._places = np.arange(design.size + self._count * len(choices)).reshape(self._count, -1)

    def _chances(self, chunk: Chunk, following: bool) -> list[Array]:
        """Each policy's (K, n) chances of the arms, at S or at S′."""
        return [arm_weights(c[following][..., chunk.rows], self._count) for c in self._choices]

    def _bordered(self, chunk: Chunk) -> ByArm:
        """φ, with each policy's chance of the arm taken as one more feature."""
        taken, features = chunk.current
        chances = [(taken * now).sum(axis=0) for now in self._chances(chunk, False)]
        return ByArm(taken, np.column_stack([features.T, *chances]).T)

    def _availability(self, available: Array | None, chunk: Chunk) -> Array:
        if available is None:
            return np.ones((1, len(chunk.arms)))
        return arm_weights(~available[chunk.rows], 2)

    def terms(self, weights: Weights, chunk: Chunk) -> tuple[Weighted, dict[Any, Columns]]:
        """Policies learned from much the same data differ on few rows, so sum their differences."""
        data, then, current = chunk.data, self._chances(chunk, True), self._bordered(chunk)
        features = chunk.following(self._design.taken).features
        columns: dict[Any, Columns] = {
            "φ": current,
            "f′": ByArm(self._availability(data.next_available, chunk), features),
            "R": self._design.rewards[chunk.rows],
            "border′": ByArm(np.ones_like(then[0][:1]), np.vstack(then) ** 2 * features[0]),
        }
        for j, chances in enumerate(then):
            columns[j] = ByArm(chances - then[0] if j else chances, features)
        return weights.weigh(current, chunk), columns

    def start_terms(self, first: Array, chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
        at = np.flatnonzero(first[chunk.rows])
        now, features = self._chances(chunk, False), np.zeros((self._width, len(chunk.arms)))
        features[:, at] = chunk.basis(chunk.data.states[chunk.rows][at]) if len(at) else 0
        columns: dict[Any, Columns] = {j: ByArm(c, features) for j, c in enumerate(now)}
        columns["f"] = ByArm(self._availability(chunk.data.available, chunk), features)
        return first[None, chunk.rows], columns | {"border": np.vstack(now) ** 2}

    def switching(self, grams: Array) -> Array:
        """(J, K): the border features with rows on both sides, which the basis does not span."""
        kept = np.zeros((len(self._choices), self._count), bool)
        for j, arm in np.ndindex(kept.shape):
            own = np.append(np.arange(self._width), self._width + j)
            gram = grams[arm][np.ix_(own, own)]
            sides = min(gram[0, -1], gram[0, 0] - gram[0, -1])
            kept[j, arm] = sides >= FEWEST_PER_SIDE and self._width in independent_rows(gram)
        return kept

    def grams(self) -> Array:
        """(K, p + J, p + J): each arm's plain Gram matrix, with the border."""

        def terms(chunk: Chunk) -> tuple[Array, dict[Any, Columns]]:
            current = self._bordered(chunk)
            return current.features, {"φ": current}

        return total(self._design, terms)["φ"].T.reshape(self._count, *2 * self._places.shape[1:])

    def of_policy(self, j: int, switching: Array, sums: Products) -> Sums:
        rows = np.append(self._places[:, : self._width], self._places[switching, self._width + j])
        border = sums["border′"][..., j * self._count + np.flatnonzero(switching)]
        following = np.concatenate([sums[j] + sums[0] if j else sums[0], border], axis=-1)
        current = sums["φ"].take(rows, axis=-2).take(rows, axis=-1)
        return Sums(current, following.take(rows, axis=-2), sums["R"][..., rows])

    def as_fixed(self, arm: int, by_availability: Array) -> Array:
        """Sums of features by availability, as those of φ where `arm` is taken if allowed."""
        *leading, _ = by_availability.shape
        parts = by_availability.reshape(*leading, -1, len(self._design.basis.orders))
        placed = np.zeros((*leading, self._count, parts.shape[-1]))
        for i, into in enumerate((arm, self._design.arms.when_unavailable)[: parts.shape[-2]]):
            placed[..., into, :] += parts[..., i, :]
        return placed.reshape(*leading, -1)

    def of_fixed(self, arm: int, sums: Products) -> Sums:
        rows = self._places[:, : self._width].ravel()
        current = sums["φ"].take(rows, axis=-2).take(rows, axis=-1)
        return Sums(current, self.as_fixed(arm, sums["f′"][..., rows, :]), sums["R"][..., rows])

    def pooled(self, x: Array, axis: int = -1) -> Array:
        """Add up the arms of all actions along an axis. Being unavailable stays apart."""
        parts, actions = np.split(x, self._count, axis), len(self._design.arms.actions)
        return np.concatenate([sum(parts[:actions]), *parts[actions:]], axis)

    def of_behaviour(self, sums: Products) -> Sums:
        """The data are on-policy for it, so V(s) needs neither actions nor their probabilities."""
        arms = self.of_fixed(0, sums)
        current, following = (
            self.pooled(self.pooled(x), -2) for x in (arms.current, arms.following)
        )
        return Sums(current, following, self.pooled(arms.reward))


def _steadied(pick: Callable[[Products], Sums], design: Design) -> Callable[[Products], Sums]:
    """Where an action has too few rows for many linear terms, its slopes lean on the others'."""
    width, arms = len(design.basis.orders), np.eye(len(design.arms))
    if width < 10 or np.bincount(design.taken).min() >= 5 * width:
        return pick
    ridge = ROWS_PER_TERM * np.kron(arms - arms.mean(axis=0), np.diag(design.basis.orders > 0))

    def steadied(sums: Products) -> Sums:
        found = pick(sums)
        whole = found.reward.ndim == 1  # a unit's own sums have no penalty
        return found.penalised(
            np.pad(ridge, (0, found.reward.shape[-1] - len(ridge))) if whole else None
        )

    return steadied


def _equations(design: Design, shared: _Shared, units: Array) -> list[_Equation]:
    """Those of the policies, of the behaviour, and of each fixed action."""
    grams, first = shared.grams(), np.zeros(len(units))
    first[design.data.first_rows] = 1
    stacks = list(ByUnit(design, partial(shared.start_terms, first), units))
    starts = {name: np.vstack([stack[name][:, 0] for stack in stacks]) for name in stacks[0]}
    orders, width = np.tile(design.basis.orders, len(design.arms)), len(design.basis.orders)
    free = estimable(grams[:, :width, :width])
    equations = []
    for j, switching in enumerate(shared.switching(grams)):
        border = j * len(switching) + np.flatnonzero(switching)
        equations.append(
            _Equation(
                _steadied(partial(shared.of_policy, j, switching), design),
                np.hstack([starts[j], starts["border"][:, border]]),
                np.append(orders, np.ones(len(border))),
                np.append(free, design.size + np.arange(len(border))),
            )
        )
    pooled = shared.pooled(shared.as_fixed(0, starts["f"]))
    known = estimable(shared.pooled(grams[:, :width, :width], 0))
    equations.append(_Equation(shared.of_behaviour, pooled, orders[: pooled.shape[1]], known))
    return equations + [
        _Equation(
            _steadied(partial(shared.of_fixed, arm), design),
            shared.as_fixed(arm, starts["f"]),
            orders,
            free,
        )
        for arm in range(len(design.arms.actions))
    ]


def _stable(equation: _Equation, whole: Products, few: list[Products], gamma: float) -> _Equation:
    """Less the highest orders until the value is stable, also without each of `few` units."""
    sums, free = equation.pick(whole), equation.free
    left_out = [sums - equation.pick(stack) for stack in few]
    cases = [sums, *(each[i] for each in left_out for i in range(len(each.reward)))]
    ridge = np.diag(1e-9 * sums.current.diagonal())
    for highest in range(max(int(equation.orders.max()), 1), 0, -1):
        free = free[equation.orders[free] <= highest]
        factors = (case.penalised(ridge).only(free).contraction(gamma) for case in cases)
        if all(factor < (1 + gamma) / 2 for factor in factors):
            return equation._replace(free=free)
    stable = sums.penalised(ridge).only(free).contraction(gamma) < 1
    return equation._replace(free=free, stable=stable)


def _valued(starts: Array, counts: Array, beta: Array, moves: Array) -> tuple[float, Array]:
    """The mean Q at the first states. Leaving a unit out moves both β and those states."""
    mean = starts.sum(axis=0) / counts.sum()
    others = np.maximum(counts.sum() - counts, 1)[:, None]
    left_out = ((mean - (starts - np.outer(counts, mean)) / others) * (beta + moves)).sum(axis=1)
    return float(mean @ beta), (len(counts) - 1) * (left_out.mean() - left_out)


def values(
    design: Design,
    choices: Sequence[Choices],
    gamma: float,
    correlation: WorkingCorrelation,
    units: Array,
) -> Values:
    """All policies get one basis and one correlation, so noise largely cancels in differences.

    The basis is not penalised, since shrinking would pull every value towards the behaviour's.
    """
    shared, weights = (
        _Shared(design, choices),
        _behaviours_weights(design, gamma, Weights(correlation)),
    )
    sums = ByUnit(design, partial(shared.terms, weights), units)
    few = list(sums) if 1 < sums.count <= FEW_UNITS else []
    equations = [
        _stable(each, sums.total, few, gamma) for each in _equations(design, shared, units)
    ]
    wholes = [each.pick(sums.total).only(each.free) for each in equations]
    betas = [whole.root(gamma) for whole in wholes]
    moves: list[list[Array]] = [[] for _ in equations]
    for stack in few or sums:
        for each, whole, beta, found in zip(equations, wholes, betas, moves, strict=True):
            found.append(jackknife.shifts(whole, each.pick(stack).only(each.free), beta, gamma))
    counts = np.bincount(units[design.data.first_rows], minlength=sums.count)
    offset, scale, valued = design.offset(gamma), design.reward_scale, []
    for each, beta, found in zip(equations, betas, moves, strict=True):
        value, influence = _valued(each.starts[:, each.free], counts, beta, np.vstack(found))
        valued.append(Valued(value * scale + offset, influence * scale))
    unstable = not all(each.stable for each in equations[: len(choices) + 1])
    if not unstable and not all(each.stable for each in equations):
        warnings.warn(
            "A fixed action leads beyond the data, so its value is unstable.", stacklevel=3
        )
    fixed = dict(
        zip(fixed_plans(design.data, design.arms), valued[len(choices) + 1 :], strict=True)
    )
    return Values(valued[: len(choices)], valued[len(choices)], fixed, unstable=unstable)
