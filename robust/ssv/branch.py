"""Branch and bound on the real parameters, to close the gap between the bounds on mixed μ.

To prove μ ≤ β, no real δ within ±1/β may destabilize. Centred on a small box of δ, the D,G bound is nearly
exact, so boxes are halved until each is ruled out, or yields a smaller Δ that raises the lower bound.
"""

import heapq
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.ssv.blocks import REAL, Structure
from robust.ssv.lower import lower_bounds
from robust.ssv.scalings import TINY, Scalings, UpperBounds
from robust.ssv.upper import upper_bounds

CLEAR = 1 - 1e-7  # a box whose bound is below this is ruled out, with room for the checker's tolerance
ENOUGH = 0.99  # a box's bound need not be improved below this
DESTABILIZING = 1e-10  # the distance from 1 of an eigenvalue of MΔ that counts as 1
SINGULAR = 1e-12  # an eigenvalue of I − MΔ too small to recentre on that Δ
# The search for a Δ is rough, as it is repeated in every box.
SEARCH_RTOL = 1e-4
SEARCH_STARTS = 3
VERTEX_WEIGHT = 0.1  # of its share in the bound, for a parameter that is at a vertex already
BOX_RTOL = 1e-3
FINAL_BISECTIONS = 8  # of the level at which the open boxes are ruled out


@dataclass(frozen=True, eq=False)
class Box:
    """A box of real δ from `low` to `high`, with complex blocks up to `radius`. `scalings` prove μ ≤ `bound` there."""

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


class _OpenBox(NamedTuple):
    """A box that is not yet ruled out. A heap of these gives the highest bound first."""

    minus_bound: float
    order: int  # breaks ties
    box: Box
    axis: int  # the parameter to split


def branching_merits(M: np.ndarray, upper: UpperBounds) -> np.ndarray:
    """Return, for each real block, how much the bound owes to an input that is no real multiple of its output.

    That is the part of the bound that no true Δ attains, and that halving the block's range removes.
    """
    A, Z, merits = upper.scale(M), upper.dual, []
    for place in upper.structure:
        if place.kind == REAL:
            out = A[:, place.rows]
            inputs = np.einsum("kii->k", Z[:, place.cols, place.cols]).real
            outputs = np.einsum("kij,kij->k", out @ Z, out.conj()).real
            along = np.einsum("kij,kji->k", out, Z[:, :, place.cols]).real
            merits.append(np.maximum(inputs - along**2 / (outputs + TINY), 0) + VERTEX_WEIGHT * inputs)
    return np.nan_to_num(np.column_stack(merits))


class _Search:
    def __init__(self, M: np.ndarray, structure: Structure, method: str, lower: float, delta: np.ndarray):
        self.M, self.structure, self.method = M, structure, method
        self.reals = [place for place in structure if place.kind == REAL]
        self.lower, self.delta = lower, delta

    def _recentre(self, low: np.ndarray, high: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        centre = np.zeros(self.M.shape[::-1])
        widths = np.full(len(self.M), radius)
        for place, a, b in zip(self.reals, low, high, strict=True):
            np.fill_diagonal(centre[place.cols, place.rows], (a + b) / 2)
            widths[place.rows] = (b - a) / 2
        return centre, widths

    def offer(self, delta: np.ndarray) -> None:
        """Keep a destabilizing Δ if it is the smallest so far."""
        size = np.linalg.norm(delta, 2)
        singular = np.abs(np.linalg.eigvals(self.M @ delta) - 1).min() < DESTABILIZING
        if singular and size * self.lower < 1:
            self.lower, self.delta = float(1 / size), delta

    def bound(self, low: np.ndarray, high: np.ndarray, radius: float, search: bool) -> tuple[Box, int] | None:
        """Return the part of a box within `radius`, with its bound on μ, and the parameter to split.

        The result is None if that part is empty.
        """
        low, high = np.maximum(low, -radius), np.minimum(high, radius)
        if (low >= high).any():
            return None
        centre, widths = self._recentre(low, high, radius)
        loop = np.eye(len(self.M)) - self.M @ centre
        singular = np.abs(np.linalg.eigvals(loop)).min() < SINGULAR
        if singular:
            self.offer(centre.astype(complex))
        closed = self.M if singular else np.linalg.solve(loop, self.M)
        shifted = (widths[:, None] * closed)[None]
        upper = upper_bounds(
            shifted, self.structure, self.method, BOX_RTOL, enough=ENOUGH, dual=True, centred=True
        )
        value = np.inf if singular else float(upper.value[0])
        if search and CLEAR <= value < np.inf:
            found, delta = lower_bounds(shifted, upper, SEARCH_RTOL, starts=SEARCH_STARTS)
            if found[0] > 0:
                self.offer(centre + delta[0] * widths)
        scalings = Scalings(*(stack[0] for stack in upper.scalings()))
        merits = branching_merits(shifted, upper)[0]
        axis = np.argmax(merits if merits.any() and not singular else high - low)
        return Box(low, high, radius, value, scalings), int(axis)

    def rule_out(self, queue: list[_OpenBox], level: float) -> list[Box] | None:
        """Return the open boxes, shrunk to what μ ≤ `level` needs, or None unless all are then ruled out."""
        boxes = []
        for entry in queue:
            bounded = self.bound(entry.box.low, entry.box.high, 1 / level, search=False)
            if bounded is None:
                continue
            box, _ = bounded
            if box.bound >= CLEAR:
                return None
            boxes.append(box)
        return boxes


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
    """Return bounds on μ, tightened until upper − lower ≤ gap·upper, or `max_steps` boxes have been split.

    While no Δ is known, the aim is an upper bound of `gap` times the first one.
    """
    search = _Search(M, structure, method, lower, delta)
    cleared: list[Box] = []
    queue: list[_OpenBox] = []
    order = itertools.count()

    def level() -> float:
        return search.lower * (1 + gap) if search.lower > 0 else gap * upper

    def visit(low: np.ndarray, high: np.ndarray) -> None:
        bounded = search.bound(low, high, 1 / level(), search=True)
        if bounded is None:
            return
        box, axis = bounded
        if box.bound < CLEAR:
            cleared.append(box)
        else:
            heapq.heappush(queue, _OpenBox(-box.bound, next(order), box, axis))

    everything = np.full(len(search.reals), np.inf)
    proved = level()
    visit(-everything, everything)
    for _ in range(max_steps):
        proved = max(proved, level())
        if not queue or proved >= upper:
            break
        worst = heapq.heappop(queue)
        box = worst.box
        if box.radius > 1 / level():  # the lower bound has risen since, which shrinks the box
            visit(box.low, box.high)
            continue
        cut = np.arange(len(box.low)) == worst.axis
        middle = (box.low + box.high) / 2
        visit(box.low, np.where(cut, middle, box.high))
        visit(np.where(cut, middle, box.low), box.high)

    failed = max(proved, level())
    if not failed < upper:
        return Branched(upper, search.lower, search.delta, ())
    if not queue:
        return Branched(failed, search.lower, search.delta, tuple(cleared))

    # Boxes still open at the step limit are ruled out at a higher level, found by bisection.
    best = upper
    proof: tuple[Box, ...] = ()
    for _ in range(FINAL_BISECTIONS):
        trial = float(np.sqrt(failed * best))
        rest = search.rule_out(queue, trial)
        if rest is None:
            failed = trial
        else:
            best = trial
            proof = (*cleared, *rest)
    return Branched(best, search.lower, search.delta, proof)
