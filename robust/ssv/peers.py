"""The two reference methods for the upper bound.

Only their scalings are taken. The bound is recomputed from those, so it is valid whatever they report.
"""

import numpy as np
from scipy.linalg import matrix_balance

from robust.ssv.blocks import FULL, Structure
from robust.ssv.lmi import improve_by_lmi
from robust.ssv.scalings import TINY, UpperBounds, adjoint
from robust.ssv.slicot import improve_by_slicot
from robust.ssv.terms import nodes_of

TIED = 1e-3  # eigenvalues this close to the largest, relative to it, attain the bound too


def _bounds_by_balancing(M: np.ndarray, structure: Structure) -> UpperBounds:
    """Return the bounds from LAPACK's balancing of the blocks' sizes, as a start.

    Neither solver copes with wide scaling.
    """
    row_node, col_node = nodes_of(structure)
    bounds = UpperBounds.blank(structure, len(M))
    for k, matrix in enumerate(M):
        sizes = np.zeros((row_node[-1] + 1,) * 2)
        np.add.at(sizes, (row_node[:, None], col_node), np.abs(matrix))
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on its way
            _, (factors, _) = matrix_balance(sizes, permute=False, separate=True)
            d = 1 / factors[col_node]
        for kind, _, cols, packed in structure:
            bounds.d[k, packed] = d[cols.start] if kind == FULL else np.diag(d[cols]).ravel()
    bounds.value[:] = bounds.evaluate(M)
    return bounds


def peer_bounds(M: np.ndarray, structure: Structure, method: str, rtol: float, dual: bool) -> UpperBounds:
    unit = np.abs(M).max(axis=(1, 2), initial=TINY)
    M = M / unit[:, None, None]
    bounds = _bounds_by_balancing(M, structure)
    if method == "slicot":
        improve_by_slicot(M, bounds)
    else:
        improve_by_lmi(M, bounds, rtol)
    duals = bounds.dual
    if dual:
        eigenvalues, vectors = np.linalg.eigh(bounds.form(M))
        largest = eigenvalues[:, -1:]
        top = eigenvalues >= largest - TIED * np.abs(largest)
        duals = (vectors * top[:, None, :]) @ adjoint(vectors)
    return UpperBounds(
        structure, bounds.value * unit, bounds.converged, bounds.d, bounds.g * unit[:, None], duals
    )
