"""A scikit-learn transformer as a basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from agents.estimating.basis import in_pieces
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.polynomials import standardisation
from clustered_mdp.common.sklearn_json import as_estimator

PROBE_QUANTILES = (
    0.05,
    0.3,
    0.5,
    0.7,
    0.95,
)  # across the range, short of any one subject's extreme
PROBE_TOLERANCE = 1e-6  # far above rounding, and far below a change in the transformer


def _transform(transformer: Any, states: Array) -> Array:
    features = transformer.transform(states)
    dense = features.toarray() if sparse.issparse(features) else features
    return as_floats("The basis", dense).reshape(len(states), -1)


@dataclass(frozen=True, eq=False)
class Transformed:
    """The features of a fitted transformer, standardised."""

    transformer: Any
    center: Array
    scale: Array
    varying: list[int]
    probe: Array  # a few states, to check a saved copy by

    @staticmethod
    def fit(transformer: Any, states: Array, next_states: Array) -> "Transformed":
        if not hasattr(transformer, "fit") or not hasattr(transformer, "transform"):
            raise InputError(f"basis must be a scikit-learn transformer, not {transformer!r}.")
        # Next states too, or an encoder would meet categories that it has not seen.
        fitted = clone(transformer).fit(np.vstack([states, next_states]))
        width = _transform(fitted, states[:1]).shape[1]
        within_limit("coefficients", width, "Use a transformer with fewer features.")
        center = sum(_transform(fitted, s).sum(axis=0) for s in in_pieces(states)) / len(states)
        squares = sum(((_transform(fitted, s) - center) ** 2).sum(0) for s in in_pieces(states))
        spread = np.sqrt(squares / len(states))
        scaling = standardisation(np.array([center - spread, center + spread]))
        return Transformed(fitted, *scaling, probe_states(states))

    @property
    def orders(self) -> Array:
        return np.array([0] + [1] * len(self.varying))

    def names(self, variables: list[str]) -> list[str]:
        return ["intercept", *(f"feature {j}" for j in self.varying)]

    def __call__(self, states: Array) -> Array:
        features = (_transform(self.transformer, states) - self.center) / self.scale
        return np.vstack([np.ones(len(states)), features.T[self.varying]])

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"probed": self(self.probe)}

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Transformed":
        center, scale, probe = (np.array(content[name]) for name in ("center", "scale", "probe"))
        basis = Transformed(
            as_estimator(content["transformer"]), center, scale, content["varying"], probe
        )
        if not np.allclose(basis(probe), content["probed"], atol=PROBE_TOLERANCE):
            raise InputError(
                "its scikit-learn basis gives other features than when it was fitted. Use the "
                "same version of scikit-learn, and a transformer that draws no random numbers"
            )
        return basis


def probe_states(states: Array) -> Array:
    """Each variable's quantiles, which are valid values and yet no subject's record."""
    return np.quantile(states, PROBE_QUANTILES, axis=0, method="lower")
