"""Multinomial logistic regression in which each row may allow only some of the classes.

scikit-learn's has no such mask, and a study's stages may each offer other actions.
"""

import numpy as np
from scipy import optimize

from clustered_mdp.common.arrays import BoolArray, FloatArray, IntArray

# The precision of a normal prior on each coefficient of the whitened features. It is the weight of
# about two rows, which is enough to keep the fit finite where a state always got the same action.
RIDGE = 0.5
# Directions with less than this share of the largest variance are collinear, and are dropped.
COLLINEAR = 1e-10
# On the gradient of the mean log-likelihood. It leaves errors far below the sampling error.
GRADIENT_TOLERANCE = 1e-6
MOST_ITERATIONS = 100  # a randomised trial takes about five


def masked_softmax(logits: FloatArray, allowed: BoolArray) -> FloatArray:
    """(K, n) probabilities that are zero for the classes that are not allowed."""
    logits = np.where(allowed, logits, -np.inf)
    odds = np.exp(logits - logits.max(axis=0))
    return odds / odds.sum(axis=0)


def fit_logistic(features: FloatArray, classes: IntArray, allowed: BoolArray) -> FloatArray:
    """The (K, p) coefficients, from (p, n) features, (n,) classes and the (K, n) allowed ones."""
    n_classes = len(allowed)
    n_rows = len(classes)
    if n_rows == 0:
        return np.zeros((n_classes, len(features)))

    # On whitened features the Hessian is nearly the identity, so L-BFGS takes few steps.
    variances, directions = np.linalg.eigh(features @ features.T / n_rows)
    kept = variances > COLLINEAR * variances.max()
    whitening = (directions[:, kept] / np.sqrt(variances[kept])).T
    whitened = whitening @ features
    observed = (classes, np.arange(n_rows))

    def loss_and_gradient(flat: FloatArray) -> tuple[float, FloatArray]:
        coefficients = flat.reshape(n_classes, -1)
        probabilities = masked_softmax(coefficients @ whitened, allowed)
        log_likelihood = np.log(probabilities[observed] + np.finfo(float).tiny).sum()
        loss = RIDGE * (flat @ flat) / 2 - log_likelihood

        probabilities[observed] -= 1
        gradient = probabilities @ whitened.T + RIDGE * coefficients
        return loss / n_rows, gradient.ravel() / n_rows

    result = optimize.minimize(
        loss_and_gradient,
        np.zeros(n_classes * len(whitened)),
        jac=True,
        method="L-BFGS-B",
        options={"gtol": GRADIENT_TOLERANCE, "maxiter": MOST_ITERATIONS},
    )
    return result.x.reshape(n_classes, -1) @ whitening
