"""A scikit-learn transformer as a basis, and as plain JSON.

The JSON names no module and holds no code. Only scikit-learn's own estimators, NumPy's
elementwise functions and plain data can be made from it.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from sklearn.base import clone
from sklearn.utils import all_estimators

from agents.linear.basis import in_pieces
from clustered_mdp.common.arrays import Array
from clustered_mdp.common.checks import as_floats, within_limit
from clustered_mdp.common.exceptions import InputError
from clustered_mdp.common.polynomials import standardisation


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
        content = vars(self) | {"transformer": _encode(self.transformer)}
        content["probed"] = self(self.probe)
        Transformed.from_json(content)  # a copy that would not open is refused now
        return content

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Transformed":
        center, scale, probe = (np.array(content[name]) for name in ("center", "scale", "probe"))
        basis = Transformed(
            _decode(content["transformer"]), center, scale, content["varying"], probe
        )
        if not np.allclose(basis(probe), content["probed"], atol=1e-6):
            raise InputError(
                "its scikit-learn basis gives other features than when it was fitted. Use the "
                "same version of scikit-learn, and a transformer that draws no random numbers"
            )
        return basis


def probe_states(states: Array) -> Array:
    """Each variable's quantiles, which are valid values and yet no subject's record."""
    return np.quantile(states, [0.05, 0.3, 0.5, 0.7, 0.95], axis=0, method="lower")


@cache
def _estimators() -> dict[str, type]:
    return dict(all_estimators())


def _encode(value: Any) -> Any:
    """Anything but a JSON scalar becomes [kind, parts...]."""
    name = getattr(value, "__name__", type(value).__name__)
    match value:
        case np.generic():
            return _encode(value.item())
        case float() if not np.isfinite(value):
            return ["float", str(value)]
        case None | bool() | int() | float() | str():
            return value
        case list() | tuple() | set() if name in ("list", "tuple", "set"):
            return [name, *map(_encode, value)]
        case dict():
            return ["dict", *map(_encode, value.items())]
        case slice():
            return ["slice", *map(_encode, (value.start, value.stop, value.step))]
        case np.ndarray() if value.dtype.kind in "biufUO":
            flat = _encode(value.ravel().tolist())
            return ["array", value.dtype.str, _encode(value.shape), flat]
        case np.dtype() | type() if isinstance(value, np.dtype) or issubclass(value, np.number):
            return ["dtype", np.dtype(value).str]
        case np.ufunc() if getattr(np, name, None) is value:
            return ["ufunc", name]
        case np.random.RandomState():
            return ["random state", _encode(value.get_state())]
        case BSpline():
            return ["spline", *map(_encode, (value.t, value.c, value.k, value.extrapolate))]
        case _ if sparse.issparse(value):
            return ["sparse", _encode(sparse.csr_array(value).toarray())]
        case _ if _estimators().get(name) is type(value):
            return ["estimator", name, _encode(vars(value))]
    raise InputError(
        f"A policy file holds no code, so it cannot hold this basis, which uses {name}. Build it "
        "from scikit-learn's own transformers and NumPy's functions, or use a polynomial degree."
    )


def _decode(content: Any) -> Any:
    if not isinstance(content, list):
        return content
    match list(map(_decode, content)):
        case ["float", text]:
            return float(text)
        case ["list" | "tuple" | "set" | "dict" as kind, *items]:
            return {"list": list, "tuple": tuple, "set": set, "dict": dict}[kind](items)
        case ["slice", *ends]:
            return slice(*ends)
        case ["array", dtype, shape, flat]:
            return np.fromiter(flat, dtype).reshape(shape)
        case ["dtype", name]:
            return np.dtype(name).type
        case ["ufunc", name] if isinstance(getattr(np, name, None), np.ufunc):
            return getattr(np, name)
        case ["random state", state]:
            generator = np.random.RandomState(0)
            generator.set_state(state)
            return generator
        case ["spline", *parts]:
            return BSpline.construct_fast(*parts)
        case ["sparse", dense]:
            return sparse.csr_matrix(dense)
        case ["estimator", name, attributes] if name in _estimators():
            estimator: Any = object.__new__(_estimators()[name])
            vars(estimator).update(attributes)
            return estimator
    raise InputError(f"its basis has a part of unknown kind, {content[:2]}")
