"""The best subsets of rows, by bidirectional branch and bound (Cao and Kariwala).

Every criterion here is an estimation problem. A subset X gives the information Q = PᵀP + Σ z zᵀ over its rows
z, and is judged by the covariance, the trailing block of Q⁻¹, of the last few coordinates: by its largest
eigenvalue or by its trace. That eigenvalue is at most B exactly when Q − diag(0, I/B) ⪰ 0. So at a node:

- downward, the fixed and the free rows together must pass that test, and a free row without which they fail
  is fixed;
- upward, r more rows can lift at most r negative eigenvalues, and when all r are needed, a free row that
  lifts none is dropped.

Nodes are tested in batches, so that the time goes to LAPACK and not to Python.
"""

import math
import time
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from robust._support.errors import LARGEST, RobustError, check_count, check_number
from robust.selection.arrays import TINY

BATCH = 128
SLACK = 1e-11  # added to every whitened Q, so that rounding can only prune less
TIE = 1e-9  # values that differ by less, relative to their size, count as equal
BATCHES_PER_REPORT = 8  # of progress, which is costly to count

# The warm-up, which only has to be good.
SWAPS_PER_ROW = 5  # rounds of swaps, for each row of a subset
MAX_SWAPPED_IN = 200  # rows that are tried in a round
MIN_REMAINDER = 1e-30  # of 1 − leverage, which is zero for a row that cannot be spared

# Room for rounding, always on the side of pruning less.
SINGULAR = 1e-13  # an eigenvalue whose sign is unknown, relative to the largest
EIGENVALUE_ERROR = 1e-14  # relative to the largest
LEVERAGE_ERROR = 1e-9  # a leverage lies between 0 and 1
GROWTH_ERROR = 1e-6  # relative to the growth of the trace
FORM_ERROR = 1e-7  # of zᵀM⁻¹z, which is compared with ±1

Progress = Callable[[float], None]
T = TypeVar("T")


class Ranked(list[T], Generic[T]):
    """A list of subsets, best first.

    Attributes
    ----------
    complete : bool
        False if the time limit ended the search.
    nodes : int
        How many steps that took.
    """

    complete: bool
    nodes: int

    def __init__(self, items: Sequence[T], complete: bool, nodes: int) -> None:
        super().__init__(items)
        self.complete = complete
        self.nodes = nodes

    def __repr__(self) -> str:
        label = [] if self.complete else ["Best so far: the time limit ended the search."]
        return "\n".join([*label, *map(repr, self)])


@dataclass(frozen=True, eq=False)
class Problem:
    rows: np.ndarray
    prior: np.ndarray
    interest: int  # how many trailing coordinates are judged
    average: bool  # by the covariance's trace, not its largest eigenvalue
    value: Callable[[Sequence[int]], float]  # the criterion itself, computed carefully


class _Found(NamedTuple):
    """These sort by value, and ties by the lower row numbers."""

    rounded: float
    subset: tuple[int, ...]
    value: float


class _Verdicts(NamedTuple):
    """On a batch of nodes. The last three have a column for each row."""

    alive: np.ndarray
    take: np.ndarray  # free rows that the node must take
    drop: np.ndarray  # and must drop
    weight: np.ndarray  # how much a row matters; the heaviest is branched on


class _Search:
    def __init__(self, problem: Problem, size: int, top: int) -> None:
        self.problem = problem
        self.size = size
        self.top = top
        m = problem.interest
        # In coordinates where all rows together give Q = I, one tolerance suits every direction.
        whitened, R = np.linalg.qr(np.vstack([problem.rows, problem.prior]))
        self.z, prior = np.split(whitened, [len(problem.rows)])
        self.base = prior.T @ prior + SLACK * np.eye(len(R))
        self.outer = (self.z[:, :, None] * self.z[:, None, :]).reshape(len(self.z), -1)
        self.R = R[-m:, -m:]
        self.C = np.linalg.inv(self.R) @ np.eye(m, len(R), len(R) - m)  # gives the judged coordinates back
        self.best: list[_Found] = []
        self.seen: set[tuple[int, ...]] = set()

    @property
    def bound(self) -> float:
        """Return the value that a subset must not exceed, with room for ties."""
        if len(self.best) < self.top:
            return LARGEST
        return max(self.best[-1].value * (1 + 10 * TIE), TINY)

    def offer(self, mask: np.ndarray) -> None:
        subset = tuple(np.flatnonzero(mask).tolist())
        if subset not in self.seen:
            self.seen.add(subset)
            value = self.problem.value(subset)
            if value <= self.bound:
                insort(self.best, _Found(float(f"{value:.9g}"), subset, value))
                del self.best[self.top :]

    def information(self, masks: np.ndarray) -> np.ndarray:
        return self.base + (masks @ self.outer).reshape(-1, *self.base.shape)

    def _rough_losses(self, masks: np.ndarray) -> np.ndarray:
        covariance = self.C @ np.linalg.solve(self.information(masks), self.C.T[None])
        if self.problem.average:
            return np.einsum("kii->k", covariance)
        return np.linalg.eigvalsh(covariance)[:, -1]

    def warm_up(self, required: np.ndarray, deadline: float) -> None:
        """Find a good first bound: drop the rows that matter least, then swap while that helps."""
        mask = np.ones(len(self.z), bool)
        eye = np.eye(len(self.z), dtype=bool)
        for _ in range(len(mask) - self.size):
            solved = np.linalg.solve(self.information(mask[None])[0], self.z.T)
            leverage = (self.z.T * solved).sum(axis=0)
            cost = ((self.C @ solved) ** 2).sum(axis=0) / np.maximum(1 - leverage, MIN_REMAINDER)
            mask[np.where(mask & ~required, cost, np.inf).argmin()] = False
        for _ in range(SWAPS_PER_ROW * self.size):
            self.offer(mask)
            leaving = eye[mask & ~required]
            entering = eye[~mask][:MAX_SWAPPED_IN]
            swaps = (mask ^ leaving[:, None] ^ entering).reshape(-1, len(mask))
            if len(swaps) == 0 or time.monotonic() > deadline:
                return
            values = self._rough_losses(swaps)
            for k in np.argsort(values)[: self.top]:
                self.offer(swaps[k])
            if values.min() >= self._rough_losses(mask[None])[0] * (1 - TIE):
                return
            mask = swaps[values.argmin()]

    def _quadratic_forms(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each matrix's eigenvalues, zᵀM⁻¹z for every row, and whether M is regular enough for that."""
        values = np.linalg.eigvalsh(matrices)
        safe = np.abs(values).min(axis=1) > SINGULAR * np.abs(values).max(axis=1)
        inverse = np.linalg.inv(np.where(safe[:, None, None], matrices, np.eye(values.shape[1])))
        return values, inverse.reshape(len(values), -1) @ self.outer.T, safe

    def _spectrum(self, Q: np.ndarray) -> np.ndarray:
        """Return lower limits on the covariance's eigenvalues, rising."""
        m = self.problem.interest
        kept = Q[:, -m:, -m:] - Q[:, -m:, :-m] @ np.linalg.solve(Q[:, :-m, :-m], Q[:, :-m, -m:])
        gains = np.linalg.eigvalsh(self.R.T @ kept @ self.R)[:, ::-1]
        return 1 / (np.abs(gains) + EIGENVALUE_ERROR * np.abs(gains[:, :1]) + TINY)

    def _floors(self, most: np.ndarray, least: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Return a lower limit on each eigenvalue of the covariance, for each node.

        Eigenvalues interlace, so the fixed rows and the superset each set a floor under every one.
        """
        shift = np.arange(self.problem.interest) - missing[:, None]
        from_fixed = np.take_along_axis(self._spectrum(least), np.maximum(shift, 0), 1)
        return np.maximum(self._spectrum(most), np.where(shift >= 0, from_fixed, 0.0))

    def _trace_growth(self, most: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the covariance's trace with all of a node's rows, and what the loss of each row would add."""
        inverse = np.linalg.inv(most)
        spread = self.C @ inverse
        leverage = inverse.reshape(len(most), -1) @ self.outer.T
        remainder = np.maximum(1 - leverage + LEVERAGE_ERROR, LEVERAGE_ERROR)
        growth = ((spread @ self.z.T) ** 2).sum(axis=1) / remainder
        return np.einsum("kij,ij->k", spread, self.C), growth

    def tighten(self, fixed: np.ndarray, free: np.ndarray) -> _Verdicts:
        missing = self.size - fixed.sum(axis=1)
        most, least = self.information(fixed | free), self.information(fixed)
        limit = np.full(len(fixed), self.bound)
        alive = np.ones(len(fixed), bool)
        take, drop = np.zeros_like(free), np.zeros_like(free)
        if self.problem.average:
            floors = self._floors(most, least, missing)
            alive = floors.sum(axis=1) <= limit
            trace, growth = self._trace_growth(most)
            take = trace[:, None] + growth * (1 - GROWTH_ERROR) > limit[:, None]
            # What the other eigenvalues leave of the trace limits the largest.
            limit = np.maximum(limit - floors[:, :-1].sum(axis=1), floors[:, -1])
        penalty = (self.C.T @ self.C) / limit[:, None, None]

        # Downward.
        values, weight, safe = self._quadratic_forms(most - penalty)
        alive &= (values[:, 0] > 0) | ~safe
        take |= safe[:, None] & (weight > 1 + FORM_ERROR)

        # Upward.
        tight = np.flatnonzero(alive & (missing <= len(self.base)))
        if len(tight):
            values, forms, safe = self._quadratic_forms(least[tight] - penalty[tight])
            negative = (values < -SINGULAR * np.abs(values).max(axis=1, keepdims=True)).sum(axis=1)
            alive[tight] = negative <= missing[tight]
            all_needed = safe & (negative == missing[tight])
            drop[tight] = all_needed[:, None] & (forms > -1 + FORM_ERROR)

        take &= free
        drop &= free
        alive &= ~(take & drop).any(axis=1)
        return _Verdicts(alive, take, drop, growth if self.problem.average else weight)


def _open_subsets(stack: list[tuple[np.ndarray, np.ndarray]], size: int) -> int:
    return sum(math.comb(int(free.sum()), size - int(fixed.sum())) for fixed, free in stack)


def best_subsets(
    problem: Problem,
    size: int,
    top: int,
    required: Sequence[int],
    time_limit: float | None,
    progress: Progress | None,
) -> Ranked[tuple[int, ...]]:
    """Return the `top` best subsets of this size, by branch and bound.

    Ties go to the lower row numbers. Subsets that are singular are left out.
    """
    count = len(problem.rows)
    top = check_count("top", top)
    seconds = math.inf if time_limit is None else check_number("time_limit", time_limit, 0)
    deadline = time.monotonic() + seconds
    if not len(required) <= size <= count:
        raise RobustError(
            f"size must be from {max(len(required), 1)} to the {count} measurements, not {size}."
        )
    search = _Search(problem, size, top)
    start = np.isin(np.arange(count), required)
    search.warm_up(start, deadline)
    stack = [(start, ~start)]  # each node is a mask of its fixed rows and one of its free rows
    nodes = 0
    total = math.comb(count - len(required), size - len(required))
    while stack and time.monotonic() <= deadline:  # every pass fixes or drops a row of each node
        fixed, free = map(np.array, zip(*stack[-BATCH:], strict=True))
        del stack[-BATCH:]
        nodes += len(fixed)
        alive, take, drop, weight = search.tighten(fixed, free)
        fixed = fixed | take
        free = free & ~take & ~drop
        changed = (take | drop).any(axis=1)
        missing = size - fixed.sum(axis=1)
        left = free.sum(axis=1)
        heaviest = np.where(free, weight, -np.inf).argmax(axis=1)
        pivots = np.eye(count, dtype=bool)[heaviest]
        for k in np.flatnonzero(alive & (missing >= 0) & (missing <= left)):
            if missing[k] == 0:
                search.offer(fixed[k])
            elif missing[k] == left[k]:
                search.offer(fixed[k] | free[k])
            elif changed[k]:
                stack.append((fixed[k], free[k]))
            else:
                others = free[k] ^ pivots[k]
                stack += [(fixed[k], others), (fixed[k] | pivots[k], others)]
        if progress and (nodes // BATCH % BATCHES_PER_REPORT == 0 or not stack):
            progress(1 - _open_subsets(stack, size) / total)
    if not search.best:
        ending = "exists" if not stack else "was found within the time limit"
        raise RobustError(
            f"No subset of {size} measurements that is not singular {ending}. Try a larger size."
        )
    return Ranked([found.subset for found in search.best], not stack, nodes)
