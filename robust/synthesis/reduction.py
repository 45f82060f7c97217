"""A controller of lower order, by balanced truncation with the closed loop's own weights.

A change dK shows in the scaled loop as left · dK · right (Enns, 1984). The Gramians are sums over the grid, so the
controller need not be stable. Poles that cancel a weight's stay as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.models.realization import Realization, summed
from robust.ssv.upper import upper_bounds
from robust.synthesis.design import MU_RTOL, Design
from robust.synthesis.plant import Modal
from robust.tuning.responses import Stacks

NOISE = 1e-11  # of the largest Hankel singular value: a state under this is rounding


class Controller(NamedTuple):
    """A controller as the sum of two parts, of which the first has its poles on the axis."""

    nondecaying: Realization
    rest: Realization
    mu: float  # on a grid, with exact delays; infinite if the design model's loop is not stable

    @classmethod
    def evaluate(cls, design: Design, nondecaying: Realization, rest: Realization) -> "Controller":
        K = summed(nondecaying, rest)
        if not design.is_moderate(K) or (loop := design.plant.stable_loop(K)) is None:
            return cls(nondecaying, rest, np.inf)
        omega = design.frequencies.with_ripple(loop)
        N = Stacks.of(design.responses(omega), design.structure).N(Modal(K)(omega)[None])[0]
        return cls(nondecaying, rest, float(upper_bounds(N, design.structure, rtol=MU_RTOL).value.max()))

    @property
    def K(self) -> Realization:
        return summed(self.nondecaying, self.rest)

    @property
    def order(self) -> int:
        return len(self.nondecaying.A) + len(self.rest.A)


def open_responses(design: Design, K: Realization) -> tuple[np.ndarray, Stacks]:
    """Return frequencies, and the plant's responses there: on the grid, and across this stable loop's resonances."""
    loop = design.plant.stable_loop(K)
    assert loop is not None
    omega = design.frequencies.with_ripple(loop)
    return omega, Stacks.of(design.responses(omega), design.structure)


def _gramian_root(snapshots: np.ndarray, omega: np.ndarray) -> np.ndarray:
    """Return R with R Rᵀ = Re ∫ X Xᴴ dω."""
    weighted = snapshots * np.sqrt(np.gradient(omega))[:, None, None]
    columns = np.concatenate([weighted.real, weighted.imag]).swapaxes(0, 1).reshape(snapshots.shape[1], -1)
    return np.asarray(np.linalg.qr(columns.T, mode="r")).T


def balanced_in_loop(design: Design, controller: Controller) -> Realization:
    """Return the controller's `rest`, with the states in the order of what they do to μ."""
    m = controller.rest
    if len(m.A) == 0:
        return m
    omega, P = open_responses(design, controller.K)
    N, left, right = P.closed(Modal(controller.K)(omega))
    scale_rows, scale_cols, _ = upper_bounds(N, design.structure, rtol=MU_RTOL, centred=True).scalings()
    states = np.eye(len(m.A))
    reached = Modal(Realization(m.A, m.B, states, 0 * m.B))(omega)
    seen = Modal(Realization(m.A.T, m.C.T, states, 0 * m.C.T))(omega)
    # Only the product of the two weights is fixed, so each gets the same size.
    left, right = scale_rows @ left, right @ np.linalg.inv(scale_cols)
    left_size, right_size = (np.linalg.norm(weight, axis=(1, 2), keepdims=True) for weight in (left, right))
    with np.errstate(all="ignore"):
        evenly = np.sqrt(left_size / right_size)
    evenly = np.where(np.isfinite(evenly) & (evenly > 0), evenly, 1)
    inward = _gramian_root(reached @ right * evenly, omega)
    outward = _gramian_root(seen @ left.swapaxes(1, 2) / evenly, omega)
    U, hankel, V = np.linalg.svd(outward.T @ inward, full_matrices=False)
    kept = hankel > NOISE * hankel[0]
    to_new, to_old = (root @ x[:, kept] / np.sqrt(hankel[kept]) for root, x in ((outward, U), (inward, V.T)))
    return Realization(to_new.T @ m.A @ to_old, to_new.T @ m.B, m.C @ to_old, m.D)


def truncate(design: Design, nondecaying: Realization, m: Realization, order: int) -> Controller:
    """Return a controller of at most this order from a balanced `m`.

    Its last states are dropped or else held at their steady values, whichever is better.
    """
    n = min(order - len(nondecaying.A), len(m.A))
    dropped = Realization(m.A[:n, :n], m.B[:n], m.C[:, :n], m.D)
    options = [dropped]
    if n < len(m.A):
        steady = np.linalg.lstsq(m.A[n:, n:], np.hstack([m.A[n:, :n], m.B[n:]]), rcond=None)[0]
        into, out = m.A[:n, n:] @ steady, m.C[:, n:] @ steady
        A, B, C, D = (
            dropped.A - into[:, :n],
            dropped.B - into[:, n:],
            dropped.C - out[:, :n],
            m.D - out[:, n:],
        )
        options.insert(0, replace(dropped, A=A, B=B, C=C, D=D))  # of two unstable ones, it has the right gain
    return min(
        (Controller.evaluate(design, nondecaying, rest) for rest in options), key=lambda found: found.mu
    )
