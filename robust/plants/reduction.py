"""Low-order transfer functions from a large stable state-space model, by balanced truncation."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.models.exact.terms import Element, single
from robust.models.modes import balanced
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization

MAX_ORDER = 16


def _gramian_root(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(scipy.linalg.solve_continuous_lyapunov(A, -np.outer(B, B)))
    return vectors * np.sqrt(np.maximum(values, 0))


def _reduced(
    A: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    d: float,
    roots: tuple[np.ndarray, np.ndarray],
    tolerance: float,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    U, hankel, V = np.linalg.svd(roots[0].T @ roots[1])
    if hankel[0] <= floor:
        return np.array([d]), np.ones(1)
    errors = 2 * np.cumsum(hankel[::-1])[::-1]
    order = min(int((errors > max(tolerance * hankel[0], floor)).sum()), MAX_ORDER)
    left, right = (
        root @ basis[:, :order] / np.sqrt(hankel[:order]) for root, basis in zip(roots, (U, V.T), strict=True)
    )
    Ar, br, cr = left.T @ A @ right, left.T @ b, c @ right
    den = np.poly(Ar)
    num = (np.poly(Ar - np.outer(br, cr) / hankel[0]) - den) * hankel[0]
    # Truncation misses the steady-state gain by a hair, which an ill-conditioned plant would magnify.
    num[-1] = -c @ np.linalg.solve(A, b) * den[-1]
    # Leading coefficients that are truncation error alone would put zeros far beyond the dynamics.
    s = 1j * np.outer(np.abs(np.linalg.eigvals(Ar)), [0.3, 1, 3, 10]).ravel()
    for k in range(1, order):
        if (
            np.abs(np.polyval(num[: k + 1], s) * s ** (order - k) / np.polyval(den, s)).max()
            > tolerance * hankel[0]
        ):
            break
    else:
        k = order
    num[:k] = 0
    return (num + d * den) / den[-1], den / den[-1]


def to_transfer_matrix(
    system: Realization,
    inputs: Sequence[str],
    outputs: Sequence[str],
    delays: Mapping[str, float],
    tolerance: float,
) -> TransferMatrix:
    """Return the system as a transfer matrix with entries of low order.

    Each entry is exact at steady state, and elsewhere within about `tolerance` of its own peak gain.
    """
    m = balanced(system)
    if np.linalg.eigvals(m.A).real.max() >= 0:
        raise RobustError("The model is not stable at this operating point, so it cannot be reduced.")
    reached = [_gramian_root(m.A, b) for b in m.B.T]
    rows: list[list[Element]] = []
    for name, c, direct in zip(outputs, m.C, m.D, strict=True):
        seen = _gramian_root(m.A.T, c)
        rows.append([])
        for b, d, root in zip(m.B.T, direct, reached, strict=True):
            floor = 1e-7 * np.linalg.norm(seen, 2) * np.linalg.norm(root, 2)  # a Gramian's root is that exact
            rows[-1].append(
                single(*_reduced(m.A, b, c, d, (seen, root), tolerance, floor), delays.get(name, 0.0))
            )
    return TransferMatrix(rows, inputs, outputs)
