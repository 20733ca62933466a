"""A basis with terms that the data called for: polynomials, thresholds and boxes."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import linalg

from agents.estimating.basis import Polynomials
from agents.estimating.stages import Staged
from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.polynomials import Term
from clustered_mdp.common.stored import stored_array
from clustered_mdp.data.horizon import stage_of


class Condition(NamedTuple):
    """A threshold on one variable or, with `others`, on a score: it plus their weighted sum."""

    variable: int
    threshold: float  # in the variable's own units
    above: bool = True
    others: tuple[tuple[int, float], ...] = ()  # each variable with its weight

    def values(self, states: FloatArray) -> FloatArray:
        values = states[:, self.variable]
        for variable, weight in self.others:
            values = values + weight * states[:, variable]
        return values

    def holds(self, states: FloatArray) -> BoolArray:
        is_above = self.values(states) > self.threshold
        return is_above if self.above else ~is_above

    def name(self, variables: list[str]) -> str:
        score = variables[self.variable]
        for variable, weight in self.others:
            score += f" {'-' if weight < 0 else '+'} {abs(weight):.3g} * {variables[variable]}"
        return f"{score} {'>' if self.above else '<='} {self.threshold:.4g}"


@dataclass(frozen=True)
class Box:
    """The indicator that all conditions hold or, if `or_neither`, that both or neither of two do.

    It is zero at other stages than `stage`, if there is one.
    """

    conditions: tuple[Condition, ...]
    or_neither: bool = False
    stage: int | None = None

    @property
    def variables(self) -> Term:
        return tuple(condition.variable for condition in self.conditions)

    def holds(self, states: FloatArray) -> BoolArray:
        answers = [condition.holds(states) for condition in self.conditions]
        return answers[0] == answers[1] if self.or_neither else np.logical_and.reduce(answers)

    def name(self, variables: list[str]) -> str:
        both = " and ".join(condition.name(variables) for condition in self.conditions)
        return f"{both}, or neither" if self.or_neither else both


@dataclass(frozen=True)
class Product:
    """A polynomial term, which is zero at other stages than `stage`, if there is one."""

    variables: Term
    stage: int | None = None


GrownTerm: TypeAlias = Box | Product


def at_stage(states: FloatArray, stage: int | None) -> BoolArray:
    return np.ones(len(states), bool) if stage is None else stage_of(states) == stage


@dataclass(frozen=True, eq=False)
class Grown:
    """The features of `first`, and then one for each of `terms`.

    Attributes:
        means: of the terms in the data. Taking them off keeps the intercept an average.
        margins: each term's test statistic over its critical value, when it entered. A policy
            file does not keep them.
    """

    first: Polynomials | Staged
    terms: tuple[GrownTerm, ...]
    means: FloatArray
    margins: FloatArray | None = None

    @staticmethod
    def of(first: Polynomials | Staged, terms: list[GrownTerm], states: FloatArray) -> "Grown":
        means = np.zeros(len(terms))
        for j, term in enumerate(terms):
            if isinstance(term, Box):
                means[j] = term.holds(states)[at_stage(states, term.stage)].mean()
        return Grown(first, tuple(terms), means)

    @cached_property
    def orders(self) -> IntArray:
        """A box counts as a product of its conditions."""
        own = np.array([len(term.variables) for term in self.terms], int)
        return np.append(self.first.orders, own)

    @cached_property
    def _products(self) -> Polynomials:
        terms = [term.variables for term in self.terms if isinstance(term, Product)]
        return replace(polynomials_of(self.first), terms=terms)

    def names(self, variables: list[str]) -> list[str]:
        names = self.first.names(variables)
        products = iter(self._products.names(variables))
        for term in self.terms:
            name = term.name(variables) if isinstance(term, Box) else next(products)
            names.append(name if term.stage is None else f"{name}, stage {term.stage + 1}")
        return names

    def own_features(self, states: FloatArray) -> FloatArray:
        """(terms, n), without those of the first basis."""
        features = np.empty((len(self.terms), len(states)))
        is_product = np.array([isinstance(term, Product) for term in self.terms], bool)
        if is_product.any():
            features[is_product] = self._products(states[:, : len(self._products.center)])
        for term, mean, feature in zip(self.terms, self.means, features, strict=True):
            if isinstance(term, Box):
                np.subtract(term.holds(states), mean, out=feature)
            if term.stage is not None:
                feature *= at_stage(states, term.stage)
        return features

    def __call__(self, states: FloatArray) -> FloatArray:
        return np.vstack([self.first(states), self.own_features(states)])

    def compact(self, states: FloatArray) -> FloatArray:
        """As for `Staged`."""
        assert isinstance(self.first, Staged)
        return np.vstack([self.first.compact(states), self.own_features(states)])

    def lift(self, stage: int) -> FloatArray:
        assert isinstance(self.first, Staged)
        return linalg.block_diag(self.first.lift(stage), np.eye(len(self.terms)))

    def to_json(self) -> dict[str, Any]:
        terms = [_term_to_json(term) for term in self.terms]
        return {"first": self.first.to_json(), "grown": terms, "means": self.means}

    @staticmethod
    def from_json(content: dict[str, Any], first: Polynomials | Staged) -> "Grown":
        terms = tuple(_term_from_json(term, first) for term in content["grown"])
        return Grown(first, terms, stored_array("means", content["means"], (len(terms),)))


def polynomials_of(first: Polynomials | Staged) -> Polynomials:
    """Those of the state's own variables, without a study's functions of the stage."""
    polynomials = first.inner if isinstance(first, Staged) else first
    if not isinstance(polynomials, Polynomials):
        raise InputError("only a basis of polynomials can have grown terms")
    return polynomials


def _term_to_json(term: GrownTerm) -> dict[str, Any]:
    if isinstance(term, Product):
        return asdict(term)
    conditions = [
        {
            "variables": [condition.variable, *(variable for variable, _ in condition.others)],
            "weights": [weight for _, weight in condition.others],
            "threshold": condition.threshold,
            "above": condition.above,
        }
        for condition in term.conditions
    ]
    return {"conditions": conditions, "or_neither": term.or_neither, "stage": term.stage}


def _term_from_json(content: dict[str, Any], first: Polynomials | Staged) -> GrownTerm:
    n_stages = first.count if isinstance(first, Staged) else 0
    stage = content["stage"]
    if stage is not None:
        stage = int(stored_array("stage", stage, (), int, below=n_stages))
    n_variables = len(polynomials_of(first).center)
    if "conditions" not in content:
        variables = stored_array("variables", content["variables"], (None,), int, below=n_variables)
        return Product(tuple(variables.tolist()), stage)
    if n_stages:  # a box may also have a condition on the stage, which is the last variable
        n_variables += 1
    conditions = tuple(_condition_from_json(each, n_variables) for each in content["conditions"])
    or_neither = bool(stored_array("or_neither", content["or_neither"], (), bool))
    if not conditions or (or_neither and len(conditions) != 2):
        raise InputError("a box in its basis has the wrong number of conditions")
    return Box(conditions, or_neither, stage)


def _condition_from_json(content: dict[str, Any], n_variables: int) -> Condition:
    weights = stored_array("weights", content["weights"], (None,)).tolist()
    shape = (len(weights) + 1,)
    variables = stored_array("variables", content["variables"], shape, int, below=n_variables)
    variable, *others = variables.tolist()
    threshold = float(stored_array("threshold", content["threshold"], ()))
    above = bool(stored_array("above", content["above"], (), bool))
    return Condition(variable, threshold, above, tuple(zip(others, weights, strict=True)))
