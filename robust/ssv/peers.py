"""The two reference methods for the upper bound.

Only their scalings are taken. The bound is recomputed from those, so it is valid whatever they report.
"""

import numpy as np
from scipy.linalg import matrix_balance

from robust.ssv.blocks import FULL, Structure
from robust.ssv.lmi import improve_by_lmi
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.slicot import improve_by_slicot
from robust.ssv.terms import nodes_of


def _balanced(M: np.ndarray, structure: Structure) -> UpperBounds:
    """Start from LAPACK's balancing of the blocks' sizes: neither solver copes with wide scaling."""
    row_node, col_node = nodes_of(structure)
    bounds = UpperBounds.blank(structure, len(M))
    for k, matrix in enumerate(M):
        sizes = np.zeros((row_node[-1] + 1,) * 2)
        np.add.at(sizes, (row_node[:, None], col_node), np.abs(matrix))
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on its way
            d = 1 / matrix_balance(sizes, permute=False, separate=True)[1][0][col_node]
        for kind, _, cols, packed in structure:
            bounds.d[k, packed] = d[cols.start] if kind == FULL else np.diag(d[cols]).ravel()
    bounds.value[:] = bounds.evaluate(M)
    return bounds


def peer_bounds(M: np.ndarray, structure: Structure, method: str, rtol: float, dual: bool) -> UpperBounds:
    unit = np.abs(M).max(axis=(1, 2), initial=1e-300)
    M = M / unit[:, None, None]
    bounds = _balanced(M, structure)
    if method == "slicot":
        improve_by_slicot(M, bounds)
    else:
        improve_by_lmi(M, bounds, rtol)
    duals = bounds.dual
    if dual:
        eigenvalues, vectors = np.linalg.eigh(bounds.form(M))
        top = eigenvalues >= eigenvalues[:, -1:] - 1e-3 * np.abs(eigenvalues[:, -1:])
        duals = (vectors * top[:, None, :]) @ adjoint(vectors)
    return UpperBounds(
        structure, bounds.value * unit, bounds.converged, bounds.d, bounds.g * unit[:, None], duals
    )
