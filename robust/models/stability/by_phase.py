"""Count a loop's unstable poles by the argument principle, with no approximation of the delays.

χ(s) = det(I − A P(s)) · Π (s − p)/(s + a), over the parts' poles p near or right of the axis, is analytic in the
right half-plane, and its zeros there are the loop's poles. Its phase is followed from 0 to ∞. Where the gain
through the longer delays stays under 1, they cannot add a turn, and their ripple need not be followed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust._support.errors import RobustError
from robust.models.parts.part import LIGHT_DAMPING
from robust.models.realization import ILL_POSED
from robust.models.response.asymptotes import asymptote
from robust.models.response.grid import OUTER, RIPPLE_STEP, distinct, log_grid
from robust.models.stability.delayed_gain import DelayedGain
from robust.models.stability.loop import Loop, PoleCount
from robust.models.stability.root_search import has_unstable_root, starts_in_ripple
from robust.models.verdict import (
    INTEGRATOR_MARGIN,
    NEAR_BOUNDARY,
    ON_BOUNDARY,
    STABLE,
    Stability,
    undecided,
    unstable,
    unstable_poles,
)

MAX_POINTS = 1_000_000
FEW_POINTS = 2000  # ripple that is cheaper to follow than to avoid
MAX_HALVINGS = 60
DECADES, MAX_WALKS = 6, 10  # searched at a time beyond the open-loop dynamics, and how often
FLAT = 2e-3  # change of log χ over a decade, beyond which no pole of the loop can lie
LARGEST_CHANGE = 0.6  # of log χ between neighbouring frequencies
NARROWEST = 1e-12  # relative width of an interval that can still be halved
DODGE = 1e-13  # relative distance kept from an undamped pole, where χ's factors are 0 and ∞
DELAY_STEP = 30.0  # each band follows delays this many times longer than the band above it
FAR_DECADES = np.arange(2.0, 42.0, 2.0)  # beyond all dynamics, to see an improper delayed gain grow
# Levels of the delayed gain that count as quiet. They are irrational, so that no round number sits on them.
MILD = 1 / np.sqrt(4.5)  # below this, the ripple in a response has no sharp peaks either
CLOSEST = 1e-3 / np.sqrt(
    2
)  # of the way from 1 to the gain at infinity, where MILD would leave too many turns
ZOOMS = 8
COUNT_TOLERANCE = 0.1
PAIR_TURN = 2.0  # radians: more than one real pole gives

UNCOUNTED = undecided("its unstable poles could not be counted")
_UNSTABLE = unstable("has poles in the unstable region")
_NEUTRAL = undecided("its gain through the delays does not fall below 1 at high frequency")
_TOO_MANY_TURNS = undecided("its gain stays above 1 over too many turns of the delays' phase")
_ON_AXIS = undecided("a pole lies too close to the stability boundary to tell on which side")


class _Verdict(Exception):
    """Ends the count early."""

    def __init__(self, stability: Stability) -> None:
        self.stability = stability


def _changes(logs: np.ndarray) -> np.ndarray:
    steps = logs[1:] - logs[:-1]
    return steps.real + 1j * ((steps.imag + np.pi) % (2 * np.pi) - np.pi)


def resolved_turns(
    logarithm: Callable[[np.ndarray], np.ndarray], omega: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies between which a function changes little, and its phase's turns: NaN where it jumps."""
    changes = _changes(logs := logarithm(omega))
    for _ in range(MAX_HALVINGS):
        if not (coarse := ~(np.abs(changes) < LARGEST_CHANGE)).any():
            return omega, changes.imag
        # Two zeros in one interval turn the phase by 2π, which shows only in the neighbours' magnitudes.
        coarse = np.convolve(coarse, [1, 1, 1])[1:-1] > 0
        at = np.flatnonzero(coarse & (np.diff(omega) > NARROWEST * omega[1:]))
        if len(at) == 0 or len(omega) > 2 * MAX_POINTS:
            break
        middles = (omega[at] + omega[at + 1]) / 2
        omega, logs = np.insert(omega, at + 1, middles), np.insert(logs, at + 1, logarithm(middles))
        changes = _changes(logs)
    return omega, np.where(np.abs(changes) < LARGEST_CHANGE, changes.imag, np.nan)


@dataclass(frozen=True, eq=False)
class Characteristic:
    """χ of a loop, or of the same loop without its longer delays."""

    loop: Loop
    integrators: int = 0  # poles of the loop at the origin, which are divided out

    @property
    def grid(self) -> np.ndarray:
        return self.loop.members.grid

    @cached_property
    def rate(self) -> float:
        return float(np.sqrt(self.grid[0] * self.grid[-1]))

    @cached_property
    def poles(self) -> np.ndarray:
        return self.loop.members.open_poles[np.isfinite(self.loop.members.open_poles)]

    @cached_property
    def _mirrors(self) -> np.ndarray:
        """The a that goes with each pole."""
        return np.where(np.abs(self.poles) <= self.loop.integrator_error, self.rate, np.abs(self.poles))

    @cached_property
    def undamped(self) -> np.ndarray:
        """The frequencies of the parts' poles on or near the axis."""
        return self.poles.imag[np.abs(self.poles.real) <= LIGHT_DAMPING * self.poles.imag]

    @cached_property
    def growth(self) -> int:
        """The power of s with which the determinant grows at infinity, in a loop with no pole there."""
        if self.loop.discrete:
            return len(self.loop.members.open_poles) - len(self.poles)
        undelayed = self.loop.without_delays_over(0.0)
        if undelayed.members.proper:
            with np.errstate(all="ignore"):
                T = undelayed.difference(np.array([complex(0, np.inf)]))[0]
            if np.abs(np.linalg.eigvals(T)).min() > FLAT:
                return 0
        order = int(asymptote(undelayed.determinant_in_balls, self.grid[-1], at_infinity=True).orders[0, 0])
        if order > 0:
            raise RobustError(ILL_POSED)
        return -order

    @property
    def origin_count(self) -> int:
        """How many poles the loop has at s = 0."""
        order = asymptote(self.loop.determinant_in_balls, self.grid[0], at_infinity=False).orders[0, 0]
        return int(order + np.sum(self.poles == 0))

    def log(self, s: np.ndarray, loop: Loop | None = None) -> np.ndarray:
        for omega in self.undamped:
            s = np.where(np.abs(s - 1j * omega) < DODGE * omega, 1j * omega * (1 + 2 * DODGE), s)
        logs = (loop or self.loop).log_determinant(s)
        with np.errstate(all="ignore"):
            if len(self.poles):
                logs += np.log((s[:, None] - self.poles) / (s[:, None] + self._mirrors)).sum(axis=1)
            if self.integrators:
                logs -= self.integrators * np.log(s / (s + self.rate))
        return logs - self.growth * np.log(1 + s / self.rate) if self.growth else logs


class _Count:
    def __init__(self, chi: Characteristic) -> None:
        self.loop, self.chi = chi.loop, chi
        self.resolving_grid = [self.chi.grid]
        self.sharp_ripple = False

    def _walk(self, start: float, direction: int, loop: Loop) -> float | None:
        """Return the first decade beyond `start` over which χ is flat. A closed-loop pole can lie far out there."""
        for walk in range(MAX_WALKS):
            omega = start * 10.0 ** (direction * (walk * DECADES + np.arange(DECADES + 1)))
            flat = np.abs(_changes(self.chi.log(1j * omega, loop))) < FLAT
            if flat.any():
                return float(omega[flat.argmax()])
            if direction < 0 and walk == 1 and self.chi.origin_count > self.chi.integrators:
                raise _Verdict(ON_BOUNDARY)
        return None

    def _resolved(self, loop: Loop, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        finer, turns = resolved_turns(lambda at: self.chi.log(1j * at, loop), omega)
        if len(finer) > 2 * MAX_POINTS:
            raise _Verdict(UNCOUNTED)
        if len(finer) > len(omega):
            self.resolving_grid.append(np.setdiff1d(finer, omega))
        self._reach_below_pairs(finer, np.where(np.isnan(turns), 0, turns))
        return finer, turns

    def _reach_below_pairs(self, omega: np.ndarray, turns: np.ndarray) -> None:
        """Extend the resolving grid below a pair of poles that the walk has met.

        A grid starts OUTER times below the dynamics. A walk ends too near a lightly damped pair of poles.
        """
        turned = omega[1:][np.cumsum(np.abs(turns)) > PAIR_TURN]
        if len(turned) and turned[0] / OUTER < self.chi.grid[0]:
            self.resolving_grid.append(turned[:1] / OUTER)

    def _ripple_points(self, delay: float, top: float) -> float:
        return top * delay / RIPPLE_STEP

    def _grid_up_to(self, top: float, loop: Loop, grid: np.ndarray) -> np.ndarray:
        count = self._ripple_points(loop.delay, top)
        if count > MAX_POINTS:
            raise _Verdict(_TOO_MANY_TURNS)
        ripple = np.linspace(0, top, int(count) + 2)[1:-1]
        return distinct(grid[grid < top], ripple[ripple > grid[0]], np.array([top]))

    def _search_where_loud(self, gain: DelayedGain, omega: np.ndarray) -> None:
        """Raise the verdict "unstable" if a search in the ripple finds a root in the right half-plane.

        Too many turns to count nearly always means unstable poles, and one is enough to show.
        """
        starts = starts_in_ripple(omega, gain.radius(omega), self.loop.delays)
        if has_unstable_root(self.chi.log, starts, 1 / self.loop.delay):
            raise _Verdict(_UNSTABLE)

    def _gain_at_infinity(self, gain: DelayedGain, grid: np.ndarray) -> float:
        far = grid[-1] * 10**FAR_DECADES
        if self.loop.members.proper:
            far = far[:2]
        radius = float(gain.radius(far).max())
        if not radius < 1 - NARROWEST:
            self._search_where_loud(gain, np.concatenate([grid, far]))
            raise _Verdict(_NEUTRAL)
        return radius

    def _with_tops(self, gain: DelayedGain, omega: np.ndarray) -> np.ndarray:
        """Return the grid with more points around the gain's local maxima, which could pass 1 between two points."""
        for _ in range(ZOOMS):
            radius = gain.radius(omega)
            middle, lowest = radius[1:-1], np.minimum(radius[:-2], radius[2:])
            tops = (middle >= np.maximum(radius[:-2], radius[2:])) & (middle < 1) & (2 * middle - lowest > 1)
            if not tops.any():
                break
            at = 1 + np.flatnonzero(tops)
            omega = distinct(omega, np.linspace(omega[at - 1], omega[at + 1], 9).ravel())
        return omega

    def _turn_in_band(
        self, gain: DelayedGain, level: float, grid: np.ndarray, top: float
    ) -> tuple[float, float]:
        """Follow only `gain`'s shorter delays from `top` down, as far as the others' gain stays below `level`.

        Returns how far that is, and the turn of χ's phase from there to `top`.
        """
        lowest = max(2 * self.chi.undamped.max(initial=0), grid[0])
        omega = self._grid_up_to(top, gain.kept, grid)

        def first_above(omega: np.ndarray, loud: float) -> int:
            return min(max(int(omega.searchsorted(max(loud, lowest), "right")), 1), len(omega) - 1)

        known = omega[first_above(omega, gain.last_reaching(omega, level)) :]
        if len(known) == 1:
            return top, 0.0
        omega, turns = self._resolved(gain.kept, known)
        loud = omega[:-1][np.isnan(turns)].max(initial=0)
        if level > MILD:
            self.sharp_ripple = True
            loud = max(loud, gain.last_reaching(self._with_tops(gain, omega), level))
        elif len(omega) > len(known):
            loud = max(loud, gain.last_reaching(np.setdiff1d(omega, known), level))
        first = first_above(omega, loud) if loud else 0
        at_start, at_top = gain.phase(omega[[first, -1]])
        # The arc that closes the contour is quiet too, and unwinds what the delays added at its start.
        added = at_top if gain.kept.delay else 0.0
        return float(omega[first]), float(turns[first:].sum() + added - at_start)

    def _turn_above_ripple(self, grid: np.ndarray) -> tuple[float, float]:
        """Return a frequency below which all ripple must be followed, and the turn of χ's phase above it."""
        gain = DelayedGain(self.loop, 0.0)
        at_infinity = self._gain_at_infinity(gain, grid)
        level = MILD
        loudest = gain.last_reaching(grid, MILD) if at_infinity < MILD else np.inf
        if self._ripple_points(self.loop.delay, loudest) > FEW_POINTS or loudest == grid[-1]:
            level = 1 - (1 - at_infinity) * CLOSEST
        for _ in range(MAX_WALKS):
            if level == MILD or not gain.last_reaching(grid[-1:], level):
                break
            grid = distinct(grid, log_grid(grid[-1], grid[-1] * 10.0**DECADES))
        top, turn = self._turn_in_band(gain, level, grid, grid[-1])
        if top == grid[-1]:
            raise _Verdict(UNCOUNTED)
        if self._ripple_points(self.loop.delay, top) > FEW_POINTS:
            self._search_where_loud(gain, grid[grid <= top])
        followed = 0.0
        for delay in self.loop.delays:
            if delay <= followed or self._ripple_points(self.loop.delay, top) <= FEW_POINTS:
                continue
            followed = DELAY_STEP * delay
            if followed < self.loop.delays[-1]:
                top, more = self._turn_in_band(DelayedGain(self.loop, followed), level, grid, top)
                turn += more
        return top, turn

    def unstable_count(self) -> int:
        base = self.chi.grid
        ceiling = self._walk(base[-1], 1, self.loop.without_delays_over(0.0))
        floor = self._walk(base[0], -1, self.loop)
        if floor is None or ceiling is None:
            raise _Verdict(_ON_AXIS)
        if floor <= FLAT * INTEGRATOR_MARGIN * self.loop.integrator_error and floor < base[0]:
            raise _Verdict(NEAR_BOUNDARY)
        if floor < base[0]:
            self.resolving_grid.append(log_grid(floor, base[0]))
        if ceiling > base[-1]:
            self.resolving_grid.append(log_grid(base[-1], ceiling))
        grid = distinct(*self.resolving_grid)
        top, turn = self._turn_above_ripple(grid) if self.loop.delay else (grid[-1], 0.0)
        if top > grid[-1]:
            self.resolving_grid.append(log_grid(grid[-1], top))
            grid = distinct(grid, self.resolving_grid[-1])
        turn += self._resolved(self.loop, self._grid_up_to(top, self.loop, grid))[1].sum()
        if np.isnan(turn):
            raise _Verdict(_ON_AXIS)
        count = -turn / np.pi
        if abs(count - round(count)) > COUNT_TOLERANCE or round(count) < 0:
            raise _Verdict(UNCOUNTED)
        return round(count)


def count_by_phase(loop: Loop, integrators: int = 0) -> PoleCount:
    """Return the loop's count of unstable poles, with so many known integrators, from the phase of χ."""
    counting, count = _Count(Characteristic(loop, integrators)), 0
    try:
        count = counting.unstable_count() + integrators
        stability = unstable_poles(count) if count else STABLE
    except _Verdict as early:
        stability = early.stability
    if stability.decided:
        stability = replace(stability, guarantee="sampled")
    return PoleCount(stability, count, None, distinct(*counting.resolving_grid), counting.sharp_ripple)
