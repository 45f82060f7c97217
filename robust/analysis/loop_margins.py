"""The gain, phase and delay margins of each loop, broken at one signal with the others closed.

All follow from that signal's own sensitivity S = 1/(1 + L): |L| = 1 where Re S = 1/2, and where S is real, a gain
of S/(S − 1) puts a pole on the axis. They are figures for the engineer, found on a fine grid; no verdict rests on them.
"""

from typing import NamedTuple

import numpy as np

from robust.analysis.mu_result import peak_result
from robust.analysis.sweep import QUICK_EFFORT
from robust.models.response.grid import distinct, log_grid
from robust.peaks.response import Model
from robust.ssv.blocks import Full, structure_of

PER_DECADE = 40
POINTS_PER_RADIAN = 2.0  # of the delays' phase
MAX_RIPPLE_POINTS = 6000
LAST_RIPPLE_POINTS = 300  # at the end of a ripple that outlasts those
FAINT = 0.05  # of the peak of |1 − S|: a ripple that is smaller sets no margin
AROUND_TOP = np.linspace(0.95, 1.07, MAX_RIPPLE_POINTS)  # a step of the smooth grid to either side
MAX_PHASE_CROSSOVERS = 30  # that are refined. Gain crossovers all are, since any may set the delay margin
GRAZE_ZOOMS, GRAZE_POINTS = 6, 8
MAX_REFINEMENTS = 40  # for an interval that spans many ripples; most need five
CROSSING_RTOL = 1e-8  # of its frequency
ROUNDING = 1e-9  # of S beside 0 or 1, where no loop gain is left to cross anything


class LoopMargins(NamedTuple):
    """Each is infinite if no such change destabilizes, except `gain_down`, which is then 0."""

    gain: float  # the factor by which the loop gain may grow
    gain_down: float  # and to which it may fall
    phase: float  # degrees
    delay: float
    ms: float


class _Crossings(NamedTuple):
    at_phase_crossovers: np.ndarray  # S there
    gain_crossovers: np.ndarray
    at_gain_crossovers: np.ndarray


def _grid(S: Model) -> np.ndarray:
    own = S.system.grid
    smooth = distinct(own, log_grid(own[0], own[-1], PER_DECADE))
    if not S.delay:
        return smooth
    sizes = np.abs(1 - np.einsum("kii->ki", S.response(smooth)))
    last = smooth[np.flatnonzero((sizes >= FAINT * sizes.max(axis=0)).any(axis=1))[-1]]
    step = 1 / (POINTS_PER_RADIAN * S.delay)
    ripple = step * np.arange(1, min(last / step, MAX_RIPPLE_POINTS))
    if last / step <= MAX_RIPPLE_POINTS:
        return distinct(smooth, ripple)
    # The delay margin is set by a loop's last gain crossovers, and those need |1 − S| ≥ 1/2.
    tops = smooth[[np.flatnonzero(own).max(initial=0) for own in (sizes >= 0.5).T]]
    around_tops = np.outer(tops[tops * AROUND_TOP[-1] > MAX_RIPPLE_POINTS * step], AROUND_TOP).ravel()
    return distinct(smooth, ripple, last + step * np.arange(LAST_RIPPLE_POINTS), around_tops)


def _height(values: np.ndarray, of_gain: np.ndarray | bool) -> np.ndarray:
    """Of S. It is 0 where the loop's gain is 1, or else where its phase is a multiple of 180°."""
    return np.where(of_gain, values.real - 0.5, values.imag)


def _sign_changes(values: np.ndarray, of_gain: bool) -> np.ndarray:
    """The intervals with a crossing of this kind."""
    above = _height(values, of_gain) > 0
    return np.flatnonzero(above[:-1] != above[1:])


def _phase_crossovers(values: np.ndarray) -> np.ndarray:
    """Of too many, those where the loop's gain is nearest to 1, from above and from below. S is then far from 1/2."""
    changes = _sign_changes(values, of_gain=False)
    changes = changes[np.argsort(-np.abs(values[changes].real - 0.5), kind="stable")]
    is_above = values[changes].real < 0.5
    return np.append(changes[is_above][:MAX_PHASE_CROSSOVERS], changes[~is_above][:MAX_PHASE_CROSSOVERS])


def _with_grazes(S: Model, omega: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """More points where the loop's gain turns back so near 1 that it may have passed it between two of them."""
    for _ in range(GRAZE_ZOOMS):
        height = _height(values, of_gain=True)
        nearest, side = np.abs(height[1:-1]), np.sign(height[1:-1])
        before, after = side * height[:-2], side * height[2:]
        turns_back = (nearest < before) & (nearest <= after)
        k = 1 + np.flatnonzero(turns_back & (2 * nearest < np.maximum(before, after)))
        if len(k) == 0:
            break
        new = np.setdiff1d(np.linspace(omega[k - 1], omega[k + 1], GRAZE_POINTS), omega)
        omega, values = np.append(omega, new), np.append(values, S.response(new)[:, 0, 0])
        order = np.argsort(omega)
        omega, values = omega[order], values[order]
    return omega, values


def _crossings(S: Model, omega: np.ndarray, values: np.ndarray) -> _Crossings:
    """By false position in the Illinois form, both kinds in the same evaluations."""
    omega, values = _with_grazes(S, omega, values)
    at_phase, at_gain = _phase_crossovers(values), _sign_changes(values, of_gain=True)
    k, of_gain = np.append(at_phase, at_gain), np.repeat([False, True], [len(at_phase), len(at_gain)])
    low, high = omega[k], omega[k + 1]
    at_low, at_high = _height(values[k], of_gain), _height(values[k + 1], of_gain)
    between, was_low = low, None
    for _ in range(MAX_REFINEMENTS):
        before, between = between, low + (high - low) * at_low / (at_low - at_high)
        found = S.response(between)[:, 0, 0]
        if was_low is not None and (np.abs(between - before) <= CROSSING_RTOL * between).all():
            break
        height = _height(found, of_gain)
        is_low = (height > 0) == (at_low > 0)
        # Beside a graze one end would stay for ever, so an end that stays twice counts for half.
        share, was_low = np.where(is_low == was_low, 0.5, 1.0), is_low
        low, at_low = np.where(is_low, between, low), np.where(is_low, height, share * at_low)
        high, at_high = np.where(is_low, high, between), np.where(is_low, share * at_high, height)
    return _Crossings(found[~of_gain], between[of_gain], found[of_gain])


def _margins(S: Model, omega: np.ndarray, values: np.ndarray) -> LoopMargins:
    at_phase_crossovers, crossovers, at_crossovers = _crossings(S, omega, values)
    ends = S.response(np.array([0.0] if S.delay else [0.0, np.inf]))[:, 0, 0]
    real = np.concatenate([at_phase_crossovers, ends]).real
    real = real[(real < -ROUNDING) | (real > 1 + ROUNDING)]
    gains = real / (real - 1)
    lags = (np.angle(1 / at_crossovers - 1) + np.pi) % (2 * np.pi)
    rolls_off = values[-1].real > 0.5
    return LoopMargins(
        gain=float(gains[gains > 1].min(initial=np.inf)),
        gain_down=float(gains[gains < 1].max(initial=0)),
        phase=float(np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf))),
        delay=float((lags / crossovers).min(initial=np.inf)) if rolls_off else 0.0,
        ms=peak_result(S, structure_of([Full(1)]), QUICK_EFFORT).peak,
    )


def loop_margins(S: Model) -> list[LoopMargins]:
    """From the stable sensitivity of a continuous loop, for each of its signals."""
    omega = _grid(S)
    values = np.einsum("kii->ik", S.response(omega))
    return [_margins(S.part(slice(k, k + 1), slice(k, k + 1)), omega, own) for k, own in enumerate(values)]
