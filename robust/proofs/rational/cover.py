"""Prove that μ stays below a level at every frequency, for a system without continuous delays.

On an interval, let X = DᴴD and G move linearly from one end's scalings to the other's (after Lawrence, Tits and
Van Dooren), and let Φ(ω) = MᴴXM + j(GM − MᴴGᴴ) − β²X. Moving the scalings makes their error second order in the
interval's width, so a few intervals reach a tight level. On each piece of an interval, Φ is a polynomial through
values of the user's own model, plus a bounded remainder. If all its Bernstein coefficients are negative definite
by more than that remainder and all rounding, Φ ≺ 0 on the whole piece. Whatever is not shown so, fails.
"""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.models.response.grid import distinct
from robust.peaks.response import ScaledResponse
from robust.peaks.search import Samples, refine
from robust.proofs.certificate import Certificate, Interval
from robust.proofs.driver import Covering
from robust.proofs.rational.inequality import Inequality, excess
from robust.proofs.rational.pieces import NODES, SUP_FACTOR, Axis, Pieces
from robust.proofs.target import Claim, TargetLevel
from robust.ssv.blocks import Structure
from robust.ssv.scalings import Scalings
from robust.ssv.upper import upper_bounds

TIGHT_SLACK = 1e-5  # a level this close to the peak may fail on rounding alone, so the next is far above
MAX_STEPS = 800  # insertions of a frequency, and tests of an interval
MAX_POINTS = 60_000  # at which M is evaluated in one attempt
POINTS_PER_POLE = 600  # and so many more for each pole
CHUNK_ENTRIES = 500_000
MAX_DEPTH = 12  # quarterings of a piece
MAX_FREQUENCY = 1e100
SCALING_RTOL = 1e-8
# Of the gap from the best bound to the level, which scalings may give up to stay moderate.
SHORT_OF_BEST = 0.3
STEEP = 1e3  # G over the level, from where it would lean on the rounding in M


@dataclass(frozen=True, eq=False)
class Cover:
    """The outcome of one attempt at a level.

    It has `intervals` if the level is proved. Otherwise `exceeded` is where μ is above it or the proof stuck.
    """

    intervals: tuple[Interval, ...] = ()
    exceeded: float | None = None


@dataclass(frozen=True, eq=False)
class _Node:
    omega: float
    M: np.ndarray
    error: np.ndarray
    scalings: Scalings


class _Stuck(Exception):
    def __init__(self, omega: float | None = None) -> None:
        self.omega = omega


class _Checker:
    """The test of scalings on whole intervals. One that ends at infinity is cut in the variable 1/ω."""

    def __init__(self, model: ScaledResponse, poles: np.ndarray) -> None:
        self.model, self.points_left = model, MAX_POINTS + POINTS_PER_POLE * len(poles)
        poles = poles if len(poles) else np.array([-1.0 + 0j])
        self.finite, self.far = Axis(poles), Axis(1 / poles)
        top = float(np.abs(poles).max())
        below, above = self._cut(self.finite, np.array([0, top])), self._cut(self.far, np.array([0, 1 / top]))
        self.edges = np.union1d(below.high, 1 / above.high)
        value, error = self._enclose(np.concatenate([below.centres, 1 / above.centres]))
        self.largest = SUP_FACTOR * (np.abs(value) + error).max(axis=0)

    @staticmethod
    def _cut(axis: Axis, edges: np.ndarray) -> Pieces:
        pieces = axis.cut(edges)
        if pieces is None:
            raise _Stuck
        return pieces

    def _enclose(self, omega: np.ndarray) -> Enclosure:
        self.points_left -= len(omega)
        if self.points_left < 0:
            raise _Stuck
        return self.model.enclose(omega)

    def _test(self, inequality: Inequality, axis: Axis, pieces: Pieces) -> tuple[np.ndarray, float | None]:
        """Return which pieces are proved, and the worst node if Φ ≺ 0 fails at one."""
        nodes = pieces.nodes
        omega = nodes.ravel() if axis is self.finite else 1 / nodes.ravel()
        phi, error = (
            x.reshape(*nodes.shape, *x.shape[1:]) for x in inequality.at(omega, self._enclose(omega))
        )
        # A node is a float, so it misses its place by a rounding error, over which Φ moves too.
        slope = np.abs(np.diff(phi, axis=1)).max(axis=1) / np.diff(NODES).min()
        misplaced = ROUNDING * pieces.high / (pieces.high - pieces.low)
        error = error + (2 * misplaced[:, None, None] * slope)[:, None]
        proved = inequality.holds_throughout(Enclosure(phi, error), self.largest, axis.remainder(pieces))
        if proved.all():
            return proved, None
        excesses = excess(phi[~proved], error[~proved]).ravel()
        worst = omega.reshape(nodes.shape)[~proved].ravel()[excesses.argmax()]
        return proved, None if excesses.max() < 0 else float(worst)

    def obstacle(self, inequality: Inequality) -> float | None:
        """Return None if Φ ≺ 0 on the whole interval, or else a frequency where that is false or cannot be shown."""
        low, high = inequality.interval.low, inequality.interval.high
        inner = self.edges[(self.edges > low) & (self.edges < high)]
        if np.isfinite(high):
            axis, edges = self.finite, np.union1d([low, high], inner)
        else:
            axis, edges = self.far, np.union1d([0, (1 + ROUNDING) / low], 1 / inner)
        pieces = self._cut(axis, edges)
        at_once = max(CHUNK_ENTRIES // (len(NODES) * max(self.model.shape) ** 2), 1)
        for _ in range(MAX_DEPTH):
            proved = []
            for first in range(0, len(pieces.low), at_once):
                shown, failure = self._test(inequality, axis, pieces.chosen(slice(first, first + at_once)))
                if failure is not None:
                    return failure
                proved.append(shown)
            pieces = pieces.chosen(~np.concatenate(proved)).split()
            if len(pieces.low) == 0:
                return None
        return float(pieces.centres[0] if axis is self.finite else 1 / pieces.centres[0])


class _Joining:
    """The joining of neighbouring frequencies' scalings into intervals, each as long as it can be."""

    def __init__(self, model: ScaledResponse, poles: np.ndarray, structure: Structure, level: float) -> None:
        self.model, self.structure, self.level = model, structure, level
        self.checker = _Checker(model, poles)
        self.nodes: list[_Node] = []

    def insert(self, omega: np.ndarray) -> None:
        M, error = self.model.enclose(omega)
        # An entry that is 0 only to within rounding must not invite unbounded scalings.
        M = np.where(M == 0, error, M)
        best = upper_bounds(M, self.structure, rtol=SCALING_RTOL, centred=True).value
        if best.max() >= self.level:
            raise _Stuck(float(omega[best.argmax()]))
        enough = best + SHORT_OF_BEST * (self.level - best)
        bounds = upper_bounds(M, self.structure, rtol=SCALING_RTOL, enough=enough, centred=True)
        steep = np.flatnonzero(np.abs(bounds.g).max(axis=1) > STEEP * self.level)
        barely = np.maximum(best[steep], self.level * (1 - 10 * SCALING_RTOL))
        bounds[steep] = upper_bounds(M[steep], self.structure, rtol=SCALING_RTOL, enough=barely, centred=True)
        scalings = bounds.scalings()
        for k, at in enumerate(omega):
            node = _Node(float(at), M[k], error[k], Scalings(*(x[k] for x in scalings)))
            self.nodes.insert(bisect(self.nodes, at, key=lambda other: other.omega), node)

    def _matched(self, low: _Node, high: _Node) -> Scalings:
        """Return the second node's scalings, with the size of the first's where that is tightest.

        Scalings have no size of their own.
        """
        alone = Inequality(Interval(low.omega, low.omega, low.scalings, low.scalings), self.level)
        phi = alone.at(np.array([low.omega]), Enclosure(low.M[None], low.error[None])).value[0]
        tight = np.linalg.eigh(phi)[1][:, -1]
        left, right, g = high.scalings
        size = np.linalg.norm(right @ np.linalg.solve(low.scalings.right, tight))
        return Scalings(left / size, right / size, g)

    def plausible(self, i: int, j: int) -> Inequality | None:
        """Return the inequality of scalings for nodes i to j that hold at least at the nodes, or None."""
        low, high = self.nodes[i], self.nodes[j]
        if low.omega == 0 and np.isinf(high.omega):
            return None
        nodes = self.nodes[i : j + 1]
        omega = np.array([node.omega for node in nodes])
        M = Enclosure(np.array([node.M for node in nodes]), np.array([node.error for node in nodes]))
        if j == i + 1 and np.isfinite(high.omega):  # each end's scalings hold at that end in any case
            omega = np.array([low.omega, (low.omega + high.omega) / 2, high.omega])
            M = self.model.enclose(omega)

        def holding(start: Scalings, end: Scalings) -> Inequality | None:
            inequality = Inequality(Interval(low.omega, high.omega, start, end), self.level)
            return inequality if (excess(*inequality.at(omega, M)) < 0).all() else None

        constant = holding(high.scalings, high.scalings) or holding(low.scalings, low.scalings)
        if constant or np.isinf(high.omega):
            return constant
        return holding(low.scalings, self._matched(low, high))

    def furthest(self, i: int, limit: int) -> tuple[int, Inequality | None]:
        good, bad, best = i, limit + 1, None
        while bad - good > 1:  # a bisection, after a first try at the limit
            j = limit if bad > limit else (good + bad) // 2
            inequality = self.plausible(i, j)
            if inequality is None:
                bad = j
            else:
                good, best = j, inequality
        return good, best

    def _halve(self, i: int) -> None:
        low, high = self.nodes[i].omega, self.nodes[i + 1].omega
        if np.isinf(high):
            middle = 10 * low if low > 0 else 1.0
        elif low == 0:
            middle = high / 10
        else:
            middle = (low + high) / 2
        if not (1 / MAX_FREQUENCY < middle < MAX_FREQUENCY and low < middle < high):
            raise _Stuck(low)
        self.insert(np.array([middle]))

    def run(self) -> tuple[Interval, ...]:
        intervals, i, barrier = [], 0, np.inf
        for _ in range(MAX_STEPS):
            limit = max(i + 1, bisect(self.nodes, barrier, key=lambda node: node.omega) - 1)
            j, inequality = self.furthest(i, limit)
            if inequality is None:
                self._halve(i)
            elif (obstacle := self.checker.obstacle(inequality)) is None:
                intervals.append(inequality.interval)
                if j == len(self.nodes) - 1:
                    return tuple(intervals)
                i, barrier = j, np.inf
            elif self.nodes[i].omega < obstacle < self.nodes[j].omega:
                barrier = obstacle
                if all(node.omega != barrier for node in self.nodes[i:j]):
                    self.insert(np.array([barrier]))
            else:
                break
        raise _Stuck(self.nodes[i].omega)


def cover_at(model: ScaledResponse, structure: Structure, level: float, omega: np.ndarray) -> Cover:
    """Return the outcome of trying to prove μ < `level` everywhere.

    It starts from the sorted `omega`, which runs from 0 to ∞.
    """
    poles = model.poles
    if poles is None:
        return Cover()
    try:
        with np.errstate(all="ignore"):  # scalings tried far from their frequency may overflow, and then fail
            covering = _Joining(model, poles, structure, level)
            covering.insert(omega)
            return Cover(covering.run())
    except _Stuck as stuck:
        return Cover(exceeded=stuck.omega)
    except np.linalg.LinAlgError:
        return Cover()


class RationalCovering(Covering[None]):
    """The covering for rational models.

    Its one cell is the whole axis, which each round covers anew from the search's frequencies.
    """

    max_rounds = 12
    outcome: Cover
    level: float  # that was last tried

    def __init__(self, claim: Claim, samples: Samples, rtol: float, target: TargetLevel) -> None:
        self.claim, self.samples, self.rtol, self.target = claim, samples, rtol, target

    def first_cells(self) -> None:
        return None

    def test(self, cells: None) -> np.ndarray:
        self.level = self.target.level
        model, bound = self.claim.at(self.level)
        self.outcome = cover_at(model, self.claim.structure, bound, distinct(self.samples.omega))
        if self.outcome.intervals:
            return np.zeros(0)
        return np.array([0.0 if self.outcome.exceeded is None else 1.0])

    def frequencies_in(self, suspects: np.ndarray) -> np.ndarray:
        return np.array([self.outcome.exceeded])

    def failed_cells(self, cut: bool) -> None:
        refine(self.samples, self.rtol)  # where it stuck may be only the foot of a peak
        if self.samples.peak < self.level:
            factor = 100 if self.target.slack < TIGHT_SLACK else 10
            self.target.give_way(factor, f"no level within {self.target.loosest:.0%} of it could be proved")

    def certificate(self) -> Certificate:
        return self.outcome.intervals
