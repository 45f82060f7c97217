"""E x' = A x + B u as an ordinary state-space model, also where E is singular.

With M = (A − σE)⁻¹ E, the states split into the range of a high power of M, which has the dynamics, and its null
space, which is algebraic. Whether a direction is null is decided in exact rationals, unless only rounding keeps it
from being so. The result is checked against the equations as they were given.
"""

import numpy as np
from flint import fmpq_mat

from robust._support.errors import RobustError
from robust.models.exact.rationals import rational, rounded
from robust.models.realization import Realization

MAX_EXACT_STATES = 80
WELL_CONDITIONED = 1e10
ROUNDED_ZERO = (
    1e-14  # a singular value of E, relative to the largest, once its rows and columns have one size
)
CHECKED_POINTS = np.array([0.0371, 0.53, 7.9]) * np.exp(1.3j)  # in units of A's size over E's
RESPONSE_RTOL = 1e-6
_NEARLY_SINGULAR = "its E is singular only to within rounding, and so are the equations that go with it"


def _exact(matrix: np.ndarray) -> fmpq_mat:
    return fmpq_mat(*matrix.shape, [rational(float(x)) for x in matrix.ravel()])


def _floats(matrix: fmpq_mat) -> np.ndarray:
    return np.array([rounded(x) for x in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def _submatrix(matrix: fmpq_mat, rows: range, cols: range) -> fmpq_mat:
    return fmpq_mat(len(rows), len(cols), [matrix[i, j] for i in rows for j in cols])


def _split_basis(M: fmpq_mat) -> tuple[fmpq_mat, int]:
    """Return columns that span the range and then the null space of a high power of M, and the range's dimension."""
    size, power = M.nrows(), M
    for _ in range(size):
        if (power * M).rank() == power.rank():
            break
        power = power * M
    spanning, rank = power.transpose().rref()
    null, count = power.numer_denom()[0].nullspace()
    reduced = fmpq_mat(count, size, [null[i, k] for k in range(count) for i in range(size)]).rref()[0]
    return fmpq_mat(size, size, spanning.entries()[: rank * size] + reduced.entries()).transpose(), rank


def _without_rounding(E: np.ndarray, model: Realization) -> tuple[np.ndarray, Realization]:
    """Return E and the model.

    If rounding has raised E's rank, they are in coordinates in which E is diagonal, with true zeros.
    """
    rows = 1 / np.where(E.any(axis=1), np.abs(E).max(axis=1), 1)[:, None]
    cols = 1 / np.where(E.any(axis=0), np.abs(rows * E).max(axis=0), 1)
    U, sizes, Vt = np.linalg.svd(rows * E * cols)
    null = sizes <= ROUNDED_ZERO * sizes[0]
    if _exact(E).rank() == np.sum(~null):
        return E, model
    left, right = U.T * rows.T, cols[:, None] * Vt.T
    A = left @ model.A @ right
    if np.linalg.svd(A[np.ix_(null, null)], compute_uv=False)[-1] * WELL_CONDITIONED < np.abs(A).max():
        raise RobustError(_NEARLY_SINGULAR)
    return np.diag(sizes * ~null), Realization(A, left @ model.B, model.C @ right, model.D)


def _check_same_response(E: np.ndarray, given: Realization, found: Realization) -> None:
    def response(E: np.ndarray, m: Realization, s: complex) -> np.ndarray:
        return m.C @ np.linalg.solve(s * E - m.A, m.B) + m.D

    points = CHECKED_POINTS * (np.abs(given.A).max() or 1) / (np.abs(E).max() or 1)
    true = np.array([response(E, given, s) for s in points])
    ours = np.array([response(np.eye(len(found.A)), found, s) for s in points])
    if not np.abs(true - ours).max() <= RESPONSE_RTOL * np.abs(true).max():
        raise RobustError(_NEARLY_SINGULAR)


def explicit(E: np.ndarray, model: Realization) -> Realization:
    A, B, C, D, size = model.A, model.B, model.C, model.D, len(E)
    if E.shape != A.shape or not np.isfinite(E).all():
        raise RobustError("E must be finite, and of the shape of A")
    if np.linalg.cond(E / (np.abs(E).max(axis=1, keepdims=True) + np.finfo(float).tiny)) < WELL_CONDITIONED:
        return Realization(np.linalg.solve(E, A), np.linalg.solve(E, B), C, D)
    if size > MAX_EXACT_STATES:
        raise RobustError(f"its E is singular, which is read only up to {MAX_EXACT_STATES} states")
    found = _explicit_exactly(*_without_rounding(E, model))
    _check_same_response(E, model, found)
    return found


def _explicit_exactly(E: np.ndarray, model: Realization) -> Realization:
    A, B, C, D, size = model.A, model.B, model.C, model.D, len(E)
    exact_E, exact_A = _exact(E), _exact(A)
    shift = next((k for k in range(size + 1) if (exact_A - exact_E * k).det() != 0), None)
    if shift is None:
        raise RobustError("its equations do not determine its states")
    inverse = (exact_A - exact_E * shift).inv()
    T, rank = _split_basis(inverse * exact_E)
    M, driven, seen = T.solve(inverse * exact_E * T), T.solve(inverse * _exact(B)), _exact(C) * T
    slow, instant, inputs, outputs = range(rank), range(rank, size), range(B.shape[1]), range(len(C))
    N, B2, C2 = (
        _submatrix(M, instant, instant),
        _submatrix(driven, instant, inputs),
        _submatrix(seen, outputs, instant),
    )
    derivative = B2
    for _ in instant:
        derivative = N * derivative
        if any(x != 0 for x in (C2 * derivative).entries()):
            raise RobustError("it is improper, with more zeros than poles")
    rate = _submatrix(M, slow, slow).inv() if rank else fmpq_mat(0, 0)
    return Realization(
        _floats(rate + _exact(shift * np.eye(rank))),
        _floats(rate * _submatrix(driven, slow, inputs)),
        _floats(_submatrix(seen, outputs, slow)),
        _floats(_exact(D) - C2 * B2),
    )
