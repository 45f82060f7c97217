"""Lower an objective's peak over a grid, by SQP on the few frequencies that are active, within a trust region."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from robust.tuning.landscape import FLOOR, MET, VIOLATED, Landscape, Point
from robust.tuning.measures import RTOL, TINY, Measure
from robust.tuning.minimax import least_peak
from robust.tuning.space import SNAP

_log = logging.getLogger(__name__)

RESTORED = 0.9  # of the allowances: a step that lowers the excess aims no lower than this
NEGLIGIBLE_EXCESS = math.log(
    1e-3
)  # off its crossovers a real μ is 0, and the slope of its logarithm is noise
TRUST = 1.2
FINE = 2e-5  # the tolerance on log μ
MIXED_FINE, MIXED_ITERATIONS = 1e-4, 25  # with real blocks, whose slopes are too rough for more
MAX_ROUNDS = 25

ACTIVE_TOP = 0.75  # of the peak, for a local maximum to be active
BACKBONE, BACKBONE_HEIGHT = slice(None, None, 3), 0.8
# SLSQP's first step is the gradient itself, and log μ changes slowly: this lengthens it.
OBJECTIVE_WEIGHT = 5.0
DEEPEST_FALL = 20.0  # of the objective's logarithm in one step
BOUNDS_FINER = 20.0  # than the descent's own tolerance
SAME_BASIN = 0.1  # the distance to a better point that is known, at which a search gives up
SAME_PEAK = 1e-2  # by which such a point may be higher than a step promises
LEAST_STEP = 1e-2
INSIDE_TRUST = 0.99


class _Term(NamedTuple):
    """Constraints of one step: a measure at some frequencies is at most its allowance, times the level if `lowered`."""

    measure: Measure
    active: np.ndarray
    allowance: float
    lowered: bool


def _curves(point: Point) -> np.ndarray:
    return np.vstack([point.goal, point.loads])


def _active(point: Point) -> np.ndarray:
    """For each curve, the local maxima that are not far below its peak, with their neighbours."""
    curves = _curves(point)
    peaks = curves.max(axis=1, keepdims=True)
    tops = curves > ACTIVE_TOP * peaks
    tops[:, 1:] &= curves[:, 1:] > curves[:, :-1]
    tops[:, :-1] &= curves[:, :-1] >= curves[:, 1:]
    tops[1:] &= point.loads > FLOOR
    active = tops.copy()
    active[:, 1:] |= tops[:, :-1]
    active[:, :-1] |= tops[:, 1:]
    # A sparse backbone keeps a step from trading the peak for a higher one that it cannot see.
    active[0, BACKBONE] |= point.goal[BACKBONE] > BACKBONE_HEIGHT * peaks[0]
    active[1:, BACKBONE] |= point.loads[:, BACKBONE] > BACKBONE_HEIGHT * np.maximum(peaks[1:], 1)
    if np.isfinite(peaks[0]):
        active[0, point.goal.argmax()] = True
    return active


def _terms(land: Landscape, active: np.ndarray, restoring: bool) -> list[_Term]:
    limits = zip(land.limits, active[1:], land.allowances, strict=True)
    terms = [_Term(measure, where, allowance, restoring) for measure, where, allowance in limits]
    if not restoring:
        terms.insert(0, _Term(land.goal, active[0], 1.0, lowered=True))
    return [term for term in terms if term.active.any()]


class _Excess(NamedTuple):
    values: np.ndarray  # of the logarithm, for each constraint
    slopes: np.ndarray  # by each entry of z


class _Constraints:
    """Of z: the parameters, and then the logarithm of the level."""

    def __init__(self, land: Landscape, terms: list[_Term], rtol: float) -> None:
        used = np.logical_or.reduce([term.active for term in terms])
        self.land, self.at, self.rtol = land, land.at[used], rtol
        self.terms = [term._replace(active=term.active[used]) for term in terms]
        self.loops = [self.at.loops[term.measure.loop].at(term.active) for term in self.terms]
        self.remembered: dict[bytes, _Excess] = {}
        self.scalings = [
            land.scalings_at(term.measure, term.active) for term in terms
        ]  # of the last evaluation

    def _excess(self, z: np.ndarray) -> _Excess:
        x, log_level = z[:-1], z[-1]
        K, found = self.land.controllers(x + self.land.space.nudges, self.at), []
        for k, (measure, active, allowance, lowered) in enumerate(self.terms):
            own = K if len(self.terms) == 1 else K[:, active]
            closed = self.loops[k].closed(own[0])
            level = math.log(allowance) + (log_level if lowered else 0)
            excess, by_N, by_level, self.scalings[k] = measure.excess(
                closed.N, level, self.rtol, self.scalings[k]
            )
            slopes = closed.slopes(by_N, own, len(z))
            slopes[:, -1] = by_level if lowered else 0
            slopes[(excess < NEGLIGIBLE_EXCESS)[:, None] | ~np.isfinite(slopes)] = 0
            found.append(_Excess(np.maximum(excess, NEGLIGIBLE_EXCESS), slopes))
        return found[0] if len(found) == 1 else _Excess(*map(np.concatenate, zip(*found, strict=True)))

    def _known(self, z: np.ndarray) -> _Excess:
        if (key := z.tobytes()) not in self.remembered:
            self.remembered[key] = self._excess(z)
        return self.remembered[key]

    def slack(self, z: np.ndarray) -> np.ndarray:
        return -self._known(z).values

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return -self._known(z).slopes


def _bound_rtol(land: Landscape, tol: float) -> float:
    return tol if land.has_real else max(tol / BOUNDS_FINER, RTOL)


def _step(
    land: Landscape, point: Point, active: np.ndarray, radius: float, restoring: bool, tol: float
) -> tuple[np.ndarray, float]:
    """Minimize the level of the objective within the limits; or, while `restoring`, that of the limits' excess.

    Returns the step's end, and the objective's peak that is expected there, or 0.
    """
    n, terms = len(point.x), _terms(land, active, restoring)
    if not terms:
        return point.x, 0.0
    constraints = _Constraints(land, terms, _bound_rtol(land, tol))
    low, high = np.maximum(land.space.low, point.x - radius), np.minimum(land.space.high, point.x + radius)
    level = np.log(max(point.load if restoring else point.peak, TINY))
    levels = (np.log(RESTORED), None) if restoring else (level - DEEPEST_FALL, level + DEEPEST_FALL)
    objective = OBJECTIVE_WEIGHT * np.eye(n + 1)[n]
    result = scipy.optimize.minimize(
        lambda z: (objective @ z, objective),
        np.append(point.x, level),
        jac=True,
        method="SLSQP",
        bounds=[*zip(low, high, strict=True), levels],
        constraints={"type": "ineq", "fun": constraints.slack, "jac": constraints.jacobian},
        options={"maxiter": MIXED_ITERATIONS if land.has_real else 15 + 8 * n, "ftol": tol},
    )
    x = result.x[:n] if np.isfinite(result.x).all() else point.x
    expected = float(np.exp(result.x[n])) if result.success and not restoring else 0.0
    return np.where(x < low + SNAP, low, np.where(x > high - SNAP, high, x)), expected


def _complete(trial: Point, active: np.ndarray, restoring: bool, tol: float) -> bool:
    """Whether the step saw every peak that counts."""
    seen = np.where(active, _curves(trial), 0).max(axis=1)
    limits_seen = max(seen[1:].max(initial=0), 1) >= trial.load / (1 + tol / 2)
    unseen_goal = np.isfinite(trial.goal).all() and seen[0] < trial.peak / (1 + tol / 2)
    return limits_seen and (restoring or not unseen_goal)


def descend(
    land: Landscape, point: Point, known: Sequence[Point] = (), radius: float = TRUST, tol: float = FINE
) -> Point:
    """Each accepted step lowers the merit on the whole grid, and keeps the loop stable.

    `point` may be from an earlier grid.
    """
    tol = max(tol, MIXED_FINE) if land.has_real else tol

    def is_known(x: np.ndarray, peak: float) -> bool:
        return any(
            other.distance(x) < SAME_BASIN and other.merit <= (MET, peak * (1 + SAME_PEAK)) for other in known
        )

    if land.is_unlimited(point.peak) and (
        found := least_peak(land, point, radius, tol, _bound_rtol(land, tol), is_known)
    ):
        _log.debug("Descended by the minimax method, since no limit is near")
        return found
    _log.debug("Descending by SLSQP")
    point = land.again(point)
    active, stuck = _active(point), False
    for _ in range(MAX_ROUNDS):
        restoring = point.load > VIOLATED or (stuck and point.load > MET) or np.isinf(point.goal).any()
        x, expected = _step(land, point, active, radius, restoring, tol)
        if expected and any(other.distance(x) < SAME_BASIN and other.merit <= point.merit for other in known):
            break
        trial = land.point(x, expected, max(tol / BOUNDS_FINER, RTOL))
        moved, complete = trial.distance(point.x), _complete(trial, active, restoring, tol)
        pairs = zip(trial.merit, point.merit, strict=True)
        stalled = all(new == old or abs(new - old) <= tol / 2 * min(new, old) for new, old in pairs)
        active |= _active(trial)
        # If a step that aimed at the objective has not met the limits, the next aims at those alone.
        retry = complete and not restoring and min(point.load, trial.load) > MET
        stuck = stuck or retry
        if trial.merit < point.merit and land.allowed(trial.x):
            restored = restoring and trial.load <= (MET if stuck else VIOLATED)
            point = trial
            if complete and not (restored or retry) and (moved < INSIDE_TRUST * radius or stalled):
                break
            if any(other.distance(point.x) < SAME_BASIN and other.merit <= point.merit for other in known):
                break
        elif complete and not retry:
            if moved < LEAST_STEP or stalled:
                break
            radius = moved / 3
    return point
