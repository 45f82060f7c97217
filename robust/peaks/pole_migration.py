"""A lower bound on the peak of μ with real blocks, by moving a pole along the axis to where a smaller Δ puts it there.

For a Q of size 1, a real eigenvalue λ of M(jω)·Q makes Δ = Q/λ destabilize. The frequency is free, so Q can go to a
vertex of the real parameters' box, where the worst case usually lies, and ω then keeps λ real (after Magni and Döll).
Each step turns every block of Q to where λ grows fastest. From the best result, the neighbouring vertices are tried.
"""

from typing import NamedTuple

import numpy as np

from robust.models.response.inverse import inverses
from robust.peaks.response import ScaledResponse
from robust.ssv.blocks import FULL, REAL, Structure

MAX_STEPS, MAX_NEWTON_STEPS, MAX_FLIPS = 12, 10, 3
PROBE = 1e-7  # of the frequency, for a derivative
LONGEST_MOVE = 0.3  # of the frequency, in one of Newton's steps
REAL_ENOUGH = 1e-11  # |Im λ| / |λ|
SHORTER = 0.3  # the share of a step that is tried after it has failed
GAIN = 1e-7  # the relative rise in λ that counts as one
SHORTEST = 0.02
SMALLEST_FLOAT = np.finfo(float).tiny  # keeps a divisor from being zero


class Crossings(NamedTuple):
    """Crossings of the real axis, one in each row. `size` is λ, or 0 where it is not real."""

    omega: np.ndarray
    Q: np.ndarray
    size: np.ndarray
    ascent: np.ndarray  # the Q that would raise λ most, to first order

    def take(self, which: np.ndarray, other: "Crossings") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[which] = theirs


def _ascent(structure: Structure, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the Q of size 1 that maximizes Re(before · Q · after)."""
    Q = np.zeros((len(before), *structure.shape[::-1]), complex)
    for kind, rows, cols, _ in structure:
        a, x = before[:, cols], after[:, rows]
        if kind == FULL:
            lengths = np.linalg.norm(a, axis=1) * np.linalg.norm(x, axis=1) + SMALLEST_FLOAT
            Q[:, cols, rows] = (a[:, :, None] * x[:, None]).conj() / lengths[:, None, None]
        else:
            slope = (a * x).sum(axis=1)
            best = np.sign(slope.real) if kind == REAL else np.exp(-1j * np.angle(slope))
            Q[:, np.r_[cols], np.r_[rows]] = best[:, None]
    return Q


def _crossings(
    model: ScaledResponse, structure: Structure, omega: np.ndarray, Q: np.ndarray, guess: np.ndarray
) -> Crossings:
    """Return where the eigenvalue nearest to `guess` meets the real axis, by Newton's method on the frequency."""
    found = Crossings(omega.copy(), Q, np.zeros(len(omega)), Q.copy())
    going, guess = np.arange(len(omega)), guess + 0j
    for _ in range(MAX_NEWTON_STEPS):
        at = found.omega[going]
        M, beside = np.split(model.response(np.append(at, at * (1 + PROBE))), 2)
        usable = np.isfinite(M + beside).all(axis=(1, 2))
        going, at, M, beside = going[usable], at[usable], M[usable], beside[usable]
        if len(going) == 0:
            break
        values, vectors = np.linalg.eig(M @ Q[going])
        rows, nearest = np.arange(len(going)), np.abs(values - guess[going, None]).argmin(axis=1)
        value, right, left = (
            values[rows, nearest],
            vectors[rows, :, nearest],
            inverses(vectors)[rows, nearest],
        )
        slope = np.einsum("ki,kij,kj->k", left, (beside - M) @ Q[going], right) / PROBE  # by log ω
        real = (np.abs(value.imag) <= REAL_ENOUGH * value.real) & (value.real > 0)
        # A change of λ is worth its real part, and what moving ω to cancel its imaginary part adds.
        worth = np.nan_to_num(1 + 1j * slope.real / slope.imag, nan=1.0, posinf=0.0, neginf=0.0)
        before = np.nan_to_num(worth[:, None] * np.einsum("ki,kij->kj", left, M))
        found.size[going[real]] = value.real[real]
        found.ascent[going[real]] = _ascent(structure, before[real], right[real])
        move = np.clip(-value.imag / slope.imag, -LONGEST_MOVE, LONGEST_MOVE)
        on = ~real & np.isfinite(move)
        going = going[on]
        found.omega[going], guess[going] = (at * (1 + move))[on], (value + slope * move)[on]
        if len(going) == 0:
            break
    return found


def _climbed(
    model: ScaledResponse, structure: Structure, omega: np.ndarray, Q: np.ndarray, guess: np.ndarray
) -> Crossings:
    now = _crossings(model, structure, omega, Q, guess)
    share = np.where(now.size > 0, 1.0, 0.0)
    for _ in range(MAX_STEPS):
        going = np.flatnonzero((share > SHORTEST) & (np.abs(now.ascent - now.Q).max(axis=(1, 2)) > GAIN))
        if len(going) == 0:
            break
        Q = now.Q[going] + share[going, None, None] * (now.ascent - now.Q)[going]
        Q /= np.linalg.norm(Q, 2, axis=(1, 2))[:, None, None] + SMALLEST_FLOAT
        tried = _crossings(model, structure, now.omega[going], Q, now.size[going])
        better = tried.size > now.size[going] * (1 + GAIN)
        now.take(going[better], Crossings(*(x[better] for x in tried)))
        share[going[~better]] *= SHORTER
    return now


def migrated(
    model: ScaledResponse, structure: Structure, omega: np.ndarray, deltas: np.ndarray, flips: int = MAX_FLIPS
) -> dict[float, np.ndarray]:
    """Return the least destabilizing Δ found, by frequency, starting from these that do or nearly do."""
    sizes = np.linalg.norm(deltas, 2, axis=(1, 2))
    usable = (omega > 0) & np.isfinite(omega) & (sizes > 0)
    omega, Q, guess = omega[usable], deltas[usable] / sizes[usable, None, None], 1 / sizes[usable]
    reals, best, least = [place for place in structure if place.kind == REAL], {}, 0.0
    for _ in range(1 + flips if len(omega) else 0):
        with np.errstate(all="ignore"):
            found = _climbed(model, structure, omega, Q, guess)
        k = found.size.argmax()
        if not found.size[k] > least * (1 + GAIN):
            break
        least = found.size[k]
        best = {float(found.omega[k]): found.Q[k] / least}
        omega, guess = np.full(len(reals), found.omega[k]), np.full(len(reals), least)
        Q = np.tile(found.Q[k], (len(reals), 1, 1))
        for neighbour, place in zip(Q, reals, strict=True):
            neighbour[place.cols, place.rows] *= -1
    return best
