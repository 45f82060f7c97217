"""The gain, phase and delay margins of each loop, broken at one signal with the others closed.

All follow from that signal's own sensitivity S = 1/(1 + L) and T = 1 − S, by the search for real crossings. Where S
is real, a gain of S/(S − 1) puts a pole on the axis: one above 1 where T is negative, and one below where S is. And
|L| = 1 where |T| = |S|. Beyond the ripples that can be followed, a margin is replaced by a bound that errs low.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from robust.analysis.peak import QUICK_EFFORT, find_peak
from robust.peaks.real_crossovers import Curves, Intervals, real_crossings
from robust.peaks.response import ScaledResponse
from robust.ssv.blocks import Full, structure_of

CROSSING_RTOL = 3e-4  # a straight line then places a crossing to about the square of this
MAX_RIPPLES = 6000  # of the delays, that are followed
BUDGET = 1_000_000  # intervals at one level, which so few ripples never reach
TAIL_PROBES = 64  # in each interval of the grid beyond them
TAIL_SWING = 8.0  # by which the loop gain there may lie above its value on the grid
NEARLY_ONE = 0.95  # a loop gain from which a crossover may hide between the probes
NO_GAIN = 1e-9  # of S beside 0 or 1, where no loop gain is left to cross anything
KINDS = GAIN_UP, GAIN_DOWN, CROSSOVER = range(3)


class LoopMargins(NamedTuple):
    """Each is infinite if no such change destabilizes, except `gain_down`, which is then 0."""

    gain: float  # the factor by which the loop gain may grow
    gain_down: float  # and to which it may fall
    phase: float  # degrees
    delay: float
    ms: float


def _curves(S: ScaledResponse, omega: np.ndarray, family: np.ndarray) -> np.ndarray:
    """Return, for each loop and kind of margin, a curve that meets the positive real axis where that is set."""
    loop, kind = np.divmod(family, len(KINDS))
    distinct, which = np.unique(omega, return_inverse=True)
    own = S.response(distinct)[which, loop, loop]
    above_one = (np.abs(1 - own) - np.abs(own)) / (np.abs(1 - own) + np.abs(own))
    return np.choose(kind, [own - 1, -own, 1 + 1j * above_one])[:, None]


def _crossing_frequencies(found: Intervals) -> np.ndarray:
    """Return where a straight line meets the axis in each interval, or its middle if the curve only grazes it."""
    at_low, _, at_high = found.path[:, :, 0].imag.T
    crosses = (at_low * at_high <= 0) & (at_low != at_high)
    share = np.divide(at_low, at_low - at_high, out=np.full(len(at_low), 0.5), where=crosses)
    return found.low + share * (found.high - found.low)


def _from_crossings(
    real: np.ndarray, crossovers: np.ndarray, at_crossovers: np.ndarray, ms: float
) -> LoopMargins:
    """Return the margins from the values of S where it is real, and from the gain crossovers with S there."""
    real = real[(real < -NO_GAIN) | (real > 1 + NO_GAIN)]
    gains = real / (real - 1)
    lags = (np.angle(1 / at_crossovers - 1) + np.pi) % (2 * np.pi)
    return LoopMargins(
        gain=float(gains[gains > 1].min(initial=np.inf)),
        gain_down=float(gains[gains < 1].max(initial=0)),
        phase=float(np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf))),
        delay=float((lags / crossovers).min(initial=np.inf)),
        ms=ms,
    )


def _with_tail(margins: LoopMargins, S: ScaledResponse, tail: np.ndarray) -> LoopMargins:
    """Return the margins lowered for these frequencies, at which the delays' phase is taken to be any."""
    with np.errstate(divide="ignore"):
        on_grid = np.abs(1 / S.response(tail)[:, 0, 0] - 1)
        k = np.flatnonzero(
            TAIL_SWING * np.maximum(on_grid[:-1], on_grid[1:]) >= max(1 / margins.gain, NO_GAIN)
        )
        if len(k) == 0:
            return margins
        shares = np.append([0.0, 1.0], np.random.default_rng(0).random(TAIL_PROBES))
        omega = tail[k, None] + (tail[k + 1] - tail[k])[:, None] * shares
        L = 1 / S.response(omega.ravel()).reshape(omega.shape) - 1
    gains, turns = np.abs(L).max(axis=1), (L.imag.min(axis=1) < 0) & (L.imag.max(axis=1) > 0)
    if gains.max() < NEARLY_ONE:
        return margins._replace(gain=float((1 / gains[turns]).min(initial=margins.gain)))
    # |1 + L| ≥ 1/Ms bounds all the margins.
    nearest = 1 / margins.ms
    lag = 2 * np.arcsin(nearest / 2)
    return margins._replace(
        gain=min(margins.gain, 1 / (1 - nearest) if nearest < 1 else np.inf),
        gain_down=max(margins.gain_down, 1 / (1 + nearest) if gains.max() > 1 else 0.0),
        phase=min(margins.phase, float(np.degrees(lag))),
        delay=min(margins.delay, float(lag / tail[k[gains >= NEARLY_ONE] + 1].max())),
    )


def loop_margins(S: ScaledResponse, ends: np.ndarray | None = None) -> list[LoopMargins]:
    """Return the margins at each signal of a loop, from its stable sensitivity.

    `ends` has the Nyquist frequency of each signal that is sampled, and is infinite for the others.
    """
    ends = np.full(S.shape[0], np.inf) if ends is None else ends
    alone = [S.with_factors(rows=slice(k, k + 1), cols=slice(k, k + 1)) for k in range(S.shape[0])]
    peaks = [find_peak(own, structure_of([Full(1)]), QUICK_EFFORT) for own in alone]
    # Each peak's search has been wherever its S is sharp, which is where the crossings that matter lie.
    searched = [
        np.unique(np.minimum(peak.sweep.omega[1:-1], end))
        for peak, end in zip(peaks, ends, strict=True)
        if peak.sweep
    ]
    followed = 2 * np.pi * MAX_RIPPLES / S.delay if S.delay else np.inf
    grids = [np.unique(np.minimum(omega, followed)) for omega in searched for _ in KINDS]
    found = real_crossings(
        Curves(partial(_curves, S), grids, S.delay, CROSSING_RTOL, BUDGET, positive_only=True)
    )
    omega, (loop, kind) = _crossing_frequencies(found), np.divmod(found.family, len(KINDS))
    margins = []
    for k, (own, peak, grid) in enumerate(zip(alone, peaks, searched, strict=True)):
        crossovers, phase_crossovers = (
            omega[(loop == k) & (kind == CROSSOVER)],
            omega[(loop == k) & (kind != CROSSOVER)],
        )
        last = 0.0 if S.delay and np.isinf(ends[k]) else ends[k]  # where S is real, as it is at 0
        at = np.concatenate([crossovers, phase_crossovers, [0.0, last, grid[-1]]])
        at_crossovers, real, (far,) = np.split(own.response(at)[:, 0, 0], [len(crossovers), -1])
        own_margins = _from_crossings(real.real, crossovers, at_crossovers, peak.upper)
        if grid[-1] > followed:
            own_margins = _with_tail(own_margins, own, np.unique(np.maximum(grid, followed)))
        # A loop gain that stays above 1 stands no further delay at all.
        margins.append(own_margins if far.real > 0.5 or ends[k] < np.inf else own_margins._replace(delay=0.0))
    return margins
