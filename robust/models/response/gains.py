"""Measures of gain matrices."""

import numpy as np

SINGULAR = 1e-10  # the smallest singular value over the largest


def rga(G: np.ndarray) -> np.ndarray:
    """Return Bristol's relative gain array, of a matrix or a stack."""
    inverse = np.linalg.inv(G) if G.shape[-1] == G.shape[-2] else np.linalg.pinv(G)
    return G * inverse.swapaxes(-1, -2)


def input_sizes(G: np.ndarray) -> np.ndarray:
    """Return moves of the inputs that have about the same effect, whatever the units.

    They come from least squares on log |G|.
    """
    rows, cols = np.nonzero(G)
    unknowns = np.eye(sum(G.shape))
    equations = unknowns[rows] + unknowns[len(G) + cols]
    return np.exp(np.linalg.lstsq(equations, -np.log(np.abs(G[rows, cols])))[0][len(G) :])


def rank_deficient(G: np.ndarray) -> bool:
    """Return whether G lacks full rank.

    That is judged after rows and columns are scaled alike, so that the choice of units cannot decide it.
    """
    scaled = np.array(G)
    for axis in (1, 0, 1, 0):
        scaled = scaled / (np.abs(scaled).max(axis=axis, keepdims=True) + np.finfo(float).tiny)
    gains = np.linalg.svd(scaled, compute_uv=False)
    return bool(gains[-1] <= SINGULAR * gains[0])
