"""Branch and bound on the real parameters, to close the gap between the bounds on mixed μ.

To prove μ ≤ β, no real δ within ±1/β may destabilize. Centred on a small box of δ, the D,G bound is nearly
exact, so boxes are halved until each is ruled out, or yields a smaller Δ that raises the lower bound.
"""

import heapq
import itertools
from dataclasses import dataclass

import numpy as np

from robust.ssv.blocks import REAL, Structure
from robust.ssv.lower import lower_bounds
from robust.ssv.scalings import Scalings, UpperBounds
from robust.ssv.upper import upper_bounds

CLEAR = 1 - 1e-7  # a box whose bound is below this is ruled out, with room for the checker's tolerance


@dataclass(frozen=True, eq=False)
class Box:
    """Real δ from `low` to `high` and complex blocks up to `radius`; `scalings` prove μ ≤ `bound` there."""

    low: np.ndarray
    high: np.ndarray
    radius: float
    bound: float
    scalings: Scalings


@dataclass(frozen=True, eq=False)
class Branched:
    upper: float
    lower: float
    delta: np.ndarray
    boxes: tuple[Box, ...]  # empty if the upper bound was not improved


class _Search:
    def __init__(self, M: np.ndarray, structure: Structure, method: str, lower: float, delta: np.ndarray):
        self.M, self.structure, self.method = M, structure, method
        self.reals = [place for place in structure if place.kind == REAL]
        self.lower, self.delta = lower, delta

    def _recentre(self, low: np.ndarray, high: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        centre, widths = np.zeros(self.M.shape[::-1]), np.full(len(self.M), radius)
        for place, a, b in zip(self.reals, low, high, strict=True):
            np.fill_diagonal(centre[place.cols, place.rows], (a + b) / 2)
            widths[place.rows] = (b - a) / 2
        return centre, widths

    def offer(self, delta: np.ndarray) -> None:
        """Keep a destabilizing Δ if it is the smallest so far."""
        size = np.linalg.norm(delta, 2)
        singular = np.abs(np.linalg.eigvals(self.M @ delta) - 1).min() < 1e-10
        if singular and size * self.lower < 1:
            self.lower, self.delta = float(1 / size), delta

    def bound(
        self, low: np.ndarray, high: np.ndarray, radius: float, search: bool
    ) -> tuple[Box, UpperBounds] | None:
        """Bound μ on the part of a box within `radius`. None if that is empty."""
        low, high = np.maximum(low, -radius), np.minimum(high, radius)
        if (low >= high).any():
            return None
        centre, widths = self._recentre(low, high, radius)
        loop = np.eye(len(self.M)) - self.M @ centre
        singular = np.abs(np.linalg.eigvals(loop)).min() < 1e-12
        if singular:
            self.offer(centre.astype(complex))
        shifted = (widths[:, None] * (self.M if singular else np.linalg.solve(loop, self.M)))[None]
        upper = upper_bounds(shifted, self.structure, self.method, enough=0.99, dual=True)
        value = np.inf if singular else float(upper.value[0])
        if search and CLEAR <= value < np.inf:
            found, delta = lower_bounds(shifted, upper, 1e-4, starts=3)
            if found[0] > 0:
                self.offer(centre + delta[0] * widths)
        return Box(low, high, radius, value, Scalings(*(x[0] for x in upper.scalings()))), upper

    def widest(self, box: Box, upper: UpperBounds) -> int:
        """The parameter to split: the widest, weighted by how much the bound leans on it."""
        lean = np.array([np.trace(upper.dual[0, place.cols, place.cols]).real for place in self.reals])
        return int(np.argmax((box.high - box.low) * (lean / (lean.sum() + 1e-300) + 0.2) ** 0.5))


def branch_and_bound(
    M: np.ndarray,
    structure: Structure,
    method: str,
    upper: float,
    lower: float,
    delta: np.ndarray,
    gap: float,
    max_steps: int,
) -> Branched:
    """Tighten until upper − lower ≤ gap·upper, or `max_steps` boxes have been split.

    While no Δ is known, the aim is an upper bound of `gap` times the first one.
    """
    search = _Search(M, structure, method, lower, delta)
    cleared: list[Box] = []
    queue: list[tuple[float, int, Box, int]] = []
    order = itertools.count()

    def level() -> float:
        return search.lower * (1 + gap) if search.lower > 0 else gap * upper

    def visit(low: np.ndarray, high: np.ndarray) -> None:
        bounded = search.bound(low, high, 1 / level(), search=True)
        if bounded is not None and bounded[0].bound < CLEAR:
            cleared.append(bounded[0])
        elif bounded is not None:
            heapq.heappush(queue, (-bounded[0].bound, next(order), bounded[0], search.widest(*bounded)))

    everything = np.full(len(search.reals), np.inf)
    proved = level()
    visit(-everything, everything)
    for _ in range(max_steps):
        proved = max(proved, level())
        if not queue or proved >= upper:
            break
        _, _, box, axis = heapq.heappop(queue)
        if box.radius > 1 / level():  # the lower bound has risen since, which shrinks the box
            visit(box.low, box.high)
            continue
        cut = np.arange(len(box.low)) == axis
        middle = (box.low + box.high) / 2
        visit(box.low, np.where(cut, middle, box.high))
        visit(np.where(cut, middle, box.low), box.high)

    # Boxes still open at the step limit are ruled out at a higher level, found by bisection.
    failed, best, rest = max(proved, level()), upper, None
    if not queue and failed < upper:
        best, rest = failed, []
    for _ in range(8 if queue and failed < upper else 0):
        trial, boxes = float(np.sqrt(failed * best)), []
        for _, _, box, _ in queue:
            bounded = search.bound(box.low, box.high, 1 / trial, search=False)
            if bounded is not None and bounded[0].bound >= CLEAR:
                failed = trial
                break
            boxes += [bounded[0]] if bounded else []
        else:
            best, rest = trial, boxes
    return Branched(best, search.lower, search.delta, () if rest is None else (*cleared, *rest))
