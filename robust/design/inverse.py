"""A stable, proper inverse of the plant without its delays, for internal model control.

With s = 1/p a stable G0 becomes a system whose feedthrough is G0(0), and inverts by a formula. The inverse's
poles at p = 0 (it is improper) and in the right half-plane (G0's zeros there) are cancelled by a filter on
each column, and then removed. The result is accepted only if it matches the inverse taken point by point.
"""

from dataclasses import dataclass

import numpy as np

from robust.errors import RobustError
from robust.models.grid import log_grid
from robust.models.modes import balanced, poles_of, split
from robust.models.realization import Realization, appended, mobius, rational, series
from robust.models.system import StateSpace
from robust.models.transfer import TransferMatrix

MAX_FILTER_ORDER = 8
ACCURACY = 1e-3  # the analysis is of the controller as built, so this bears on its quality, not on validity


@dataclass(frozen=True, eq=False)
class Inverse:
    """`system` = G0⁻¹ · diag(all-pass / (lag·s + 1)^order), with an all-pass of gain 1 for each zero."""

    system: StateSpace
    G0: StateSpace
    orders: np.ndarray
    lag: float
    zeros: np.ndarray  # G0's in the right half-plane


def _nonzero_poles(A: np.ndarray) -> np.ndarray:
    """Deflate the null space until none is left: multiple zero eigenvalues are too inexact to threshold."""
    tolerance = 1e-10 * np.linalg.norm(A)
    for _ in range(len(A)):
        _, sizes, rows = np.linalg.svd(A)
        basis = rows[sizes > tolerance].T
        A, full_rank = basis.T @ A @ basis, basis.shape[1] == len(A)
        if full_rank or len(A) == 0:
            break
    return poles_of(A)


def _filter(order: int, lag: float, zeros: np.ndarray) -> Realization:
    """`zeros` has one of each complex pair."""
    system = rational([1.0], [lag, 1.0])
    for _ in range(order - 1):
        system = series(system, rational([1.0], [lag, 1.0]))
    for z in zeros:
        den = np.array([1.0, 2 * z.real, abs(z) ** 2] if z.imag else [1.0, z.real])
        system = series(system, rational(list(den * (-1.0) ** np.arange(len(den) - 1, -1, -1)), list(den)))
    return system


def stable_inverse(G: TransferMatrix, lag: float) -> Inverse:
    if G.shape[0] != G.shape[1]:
        raise RobustError(f"IMC needs as many inputs as outputs, but G has {G.shape[1]} and {G.shape[0]}.")
    if not (stability := G.stability()):
        raise RobustError(
            f'IMC needs a stable plant, but G {stability.reason}. Use controller type "pi" or "pid".'
        )
    G0 = StateSpace(G.realization.approximated(0))
    m = mobius(G0.realization, 0, 1, 1, 0)
    gain = np.linalg.inv(m.D)
    inverse = balanced(Realization(m.A - m.B @ gain @ m.C, m.B @ gain, -gain @ m.C, gain))
    finite = _nonzero_poles(inverse.A)
    zeros = 1 / finite[finite != 0]
    if (np.abs(zeros.real) < 1e-8 * np.abs(zeros)).any():
        raise RobustError(
            "Without its delays G has a zero on the imaginary axis, so no stable IMC inverts it."
        )
    zeros, corners = zeros[(zeros.real > 0) & (zeros.imag >= 0)], np.abs([*zeros, *G0.roots, 1 / lag])
    omega = log_grid(corners.min() / 10, corners.max() * 100, 3)
    exact = np.linalg.inv(G0.response(omega))

    def attempt(orders: np.ndarray, used: np.ndarray) -> tuple[StateSpace, np.ndarray]:
        filters = appended([_filter(n, lag, zeros[mask]) for n, mask in zip(orders, used, strict=True)])
        both = series(inverse, mobius(filters, 0, 1, 1, 0))
        kept = split(both, lambda p: (p.real >= 0) | (np.abs(p) < 0.3 / corners.max()))[1]
        system, wanted = StateSpace(mobius(kept, 0, 1, 1, 0)), exact @ StateSpace(filters).response(omega)
        error = np.abs(system.response(omega) - wanted).max(axis=(0, 1))
        return system, error <= ACCURACY * np.abs(wanted).max(axis=(0, 1))

    orders, used = np.ones(G.shape[0], int), np.ones((G.shape[0], len(zeros)), bool)
    for _ in range(MAX_FILTER_ORDER - 1):
        orders += ~(good := attempt(orders, used)[1])
        if good.all():
            break
    for k in range(len(zeros)):  # an output pays only for the zeros that its own column needs
        used[:, k] = ~attempt(orders, used & (np.arange(len(zeros)) != k))[1]
    system, good = attempt(orders, used)
    if not (good.all() and system.stability()):
        raise RobustError(
            f"No stable inverse of G could be built with a filter of order {MAX_FILTER_ORDER} or less. "
            'Simplify the model, or use controller type "pi" or "pid".'
        )
    # Integral action needs G(0)·Q(0) = I to the last digit, which is more than was asked of the rest.
    system = StateSpace(
        system.realization.scaled(np.eye(len(orders)), np.linalg.inv((G(0) @ system(0)).real))
    )
    return Inverse(system, G0, orders, lag, zeros)
