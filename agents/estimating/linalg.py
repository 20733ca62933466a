"""Linear algebra for designs that may be singular."""

from contextlib import suppress

import numpy as np

from clustered_mdp.common.arrays import FloatArray, IntArray

# A feature is collinear if earlier ones leave less than this share of its sum of squares.
COLLINEAR = 1e-10
# An eigenvalue below this share of the largest is rounding error.
NEGLIGIBLE_EIGENVALUE = 1e-9
TINY = 1e-300  # keeps a denominator above zero


def independent_features(gram: FloatArray, floor: FloatArray | None = None) -> IntArray:
    """The features that are no combination of earlier ones, from their Gram matrix.

    Each must keep more than its `floor` of its sum of squares.
    """
    if floor is None:
        floor = COLLINEAR * gram.diagonal()
    with suppress(np.linalg.LinAlgError):  # the usual case, and far faster
        if (np.linalg.cholesky(gram).diagonal() ** 2 > floor).all():
            return np.arange(len(gram))
    residual = gram.copy()
    kept = []
    for j in range(len(gram)):
        if residual[j, j] > floor[j]:
            kept.append(j)
            rest = slice(j + 1, None)
            slopes = residual[j, rest] / residual[j, j]
            residual[rest, rest] -= residual[rest, j, None] * slopes
    return np.array(kept, int)


def estimable(grams: FloatArray) -> IntArray:
    """The coefficients that the data can tell apart from earlier ones, given each arm's Σ ffᵀ."""
    width = grams.shape[1]
    by_arm = [arm * width + independent_features(gram) for arm, gram in enumerate(grams)]
    return np.concatenate(by_arm)


def positive_inverse(matrix: FloatArray) -> FloatArray:
    """The pseudo-inverse of a variance, without what rounding has made tiny or negative."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + TINY)
    correlation = (matrix + matrix.T) / 2 * np.outer(scale, scale)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    kept = eigenvalues > NEGLIGIBLE_EIGENVALUE * eigenvalues.max()
    root = scale[:, None] * eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
    return root @ root.T


def residuals(y: FloatArray, x: FloatArray) -> FloatArray:
    """The (n, k) y less its least-squares fit on the (n, p) x."""
    inverse = np.linalg.pinv(x.T @ x, COLLINEAR, hermitian=True)
    return y - x @ (inverse @ (x.T @ y))
