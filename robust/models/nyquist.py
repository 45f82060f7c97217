"""Count a delayed loop's unstable poles by the argument principle, with no approximation of the delays.

For parts P wired back by a constant A, χ(s) = det(I − A P(s)) · Π (s − p)/(s + a), over the parts' poles p
on or right of the axis, is analytic in the right half-plane, and its zeros there are the loop's poles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from robust.models.grid import distinct, grid_for, log_grid
from robust.models.realization import block_diag, solve_algebraic_loop
from robust.models.system import Part, Stability, stability_of_poles

MAX_POINTS = 1_000_000
MAX_HALVINGS = 45
MAX_DECADES = 14  # searched beyond the open-loop dynamics
LARGEST_CHANGE = 0.6  # of log χ between neighbouring frequencies

_MARGINAL = stability_of_poles(np.zeros(1, complex))
_UNCOUNTED = Stability(False, "cannot be shown stable: its unstable poles could not be counted")


@dataclass(frozen=True, eq=False)
class Trace:
    stability: Stability
    landmarks: np.ndarray  # frequencies that span and resolve the closed loop's poles


def side_by_side(stacks: Sequence[np.ndarray], wiring: np.ndarray) -> np.ndarray:
    """wiring · diag(stacks), for each frequency."""
    edges = np.cumsum([0, *(stack.shape[1] for stack in stacks)])
    return np.concatenate(
        [wiring[:, a:b] @ x for a, b, x in zip(edges, edges[1:], stacks, strict=False)], axis=2
    )


def _tail_start(envelope: Callable[[np.ndarray], np.ndarray], omega: np.ndarray) -> float | None:
    """A frequency above which the loop gain's spectral radius stays under 1, whatever the phases."""
    radius = np.abs(np.linalg.eigvals(envelope(np.array([np.inf]))[0])).max()
    if not radius < 1 - 1e-9:
        return None
    omega = np.concatenate([omega, omega[-1] * 10 ** np.arange(0.5, MAX_DECADES, 0.5)])
    with np.errstate(invalid="ignore"):  # on an undamped pole the gain is not small, and NaN says so too
        gains = envelope(omega)
    # For E ≥ 0, ρ(E) < c exactly when (cI − E) x = 1 has a positive solution.
    # c is irrational so that round model numbers cannot make this singular.
    slack = (1 - (1 - radius) / np.sqrt(30)) * np.eye(gains.shape[1]) - gains
    small = (np.linalg.solve(slack, np.ones((1, gains.shape[1], 1))) > 0).all(axis=(1, 2))
    last = np.flatnonzero(~small).max(initial=0)
    return float(omega[last + 1]) if last + 1 < len(omega) else None


def trace_loop(parts: Sequence[Part], wiring: np.ndarray) -> Trace:
    """Judge the loop in which the parts' inputs are `wiring` times their outputs."""
    delay = sum(part.delay for part in parts)
    base = grid_for(np.concatenate([part.roots for part in parts]), delay)
    lasting = np.concatenate([part.lasting_poles for part in parts])
    mirrors = np.where(lasting == 0, 1 / delay, np.abs(lasting))
    direct = block_diag(*(part.direct for part in parts))
    if not np.isfinite(direct).all():
        return Trace(Stability(False, "has an improper part, with more zeros than poles"), base)
    # Closing the instantaneous loop first leaves a loop gain that dies away.
    wiring = solve_algebraic_loop(wiring @ direct, wiring)
    eye = np.eye(len(wiring)) + wiring @ direct

    def difference(omega: np.ndarray) -> np.ndarray:
        return eye - side_by_side([part._at(1j * omega) for part in parts], wiring)

    def factors(omega: np.ndarray) -> np.ndarray:
        return (1j * omega[:, None] - lasting) / (1j * omega[:, None] + mirrors)

    def chi(omega: np.ndarray) -> np.ndarray:
        for pole in lasting[lasting.real == 0].imag:  # χ is smooth there, but its factors are 0 and ∞
            omega = np.where(np.abs(omega - pole) < 1e-9 * pole, pole * (1 + 2e-9), omega)
        chunks = np.array_split(omega, 1 + len(omega) // 4096)
        return np.concatenate([np.linalg.det(difference(x)) * factors(x).prod(axis=1) for x in chunks])

    top = _tail_start(lambda w: side_by_side([part.envelope(w) for part in parts], np.abs(wiring)), base)
    if top is None:
        return Trace(Stability(False, "cannot be shown stable: its delayed gain never falls below 1"), base)
    top = max(top, 2 * np.abs(lasting).max(initial=0))
    step = np.pi / (3 * delay)
    if top / step > MAX_POINTS:
        return Trace(
            Stability(False, "cannot be shown stable: its gain stays high for too many delays"), base
        )

    # Walk down until χ is flat: a closed-loop pole can be far slower than any open-loop one.
    floor = base[0] * 10.0 ** -np.arange(MAX_DECADES)
    values = chi(floor)
    flat = np.flatnonzero(np.abs(values[1:] - values[:-1]) < 2e-3 * np.abs(values[1:]))
    if len(flat) == 0 or abs(values[flat[0]]) < 1e-12 * abs(chi(np.array([1 / delay]))[0]):
        return Trace(_MARGINAL, base)
    landmarks = [base, log_grid(floor[flat[0]], base[0]), log_grid(min(top, base[-1]), max(top, base[-1]))]
    omega = distinct(*landmarks, np.arange(step, top, step))
    omega = np.append(omega[omega < top], top)
    values = chi(omega)

    for _ in range(MAX_HALVINGS):
        with np.errstate(divide="ignore", invalid="ignore"):
            changes = np.log(values[1:] / values[:-1])
        coarse = ~(np.abs(changes) < LARGEST_CHANGE)
        # Two zeros in one interval turn the phase by 2π, which shows only in the neighbours' magnitudes.
        coarse = np.convolve(coarse, [1, 1, 1])[1:-1] > 0
        if not coarse.any():
            break
        if len(omega) > 2 * MAX_POINTS:
            return Trace(_UNCOUNTED, distinct(*landmarks))
        if (np.diff(omega)[coarse] < 1e-11 * omega[1:][coarse]).any():
            return Trace(_MARGINAL, distinct(*landmarks))
        at = np.flatnonzero(coarse)
        middles = (omega[at] + omega[at + 1]) / 2
        omega, values = np.insert(omega, at + 1, middles), np.insert(values, at + 1, chi(middles))
        landmarks.append(middles)
    else:
        return Trace(_MARGINAL, distinct(*landmarks))

    # Beyond `top` no eigenvalue of the return difference can circle the origin, so the phases unwind.
    end = omega[-1:]
    rest = np.angle(np.linalg.eigvals(difference(end))).sum() + np.angle(factors(end)).sum()
    count = (rest - changes.imag.sum()) / np.pi
    if abs(count - round(count)) > 0.1 or round(count) < 0:
        stability = _UNCOUNTED
    else:
        stability = stability_of_poles(np.ones(round(count), complex))
    return Trace(stability, distinct(*landmarks))
