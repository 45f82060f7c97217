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
from typing import Generic, TypeVar

import numpy as np

from robust.errors import RobustError, check_count, check_number

BATCH = 128
SLACK = 1e-11  # added to every whitened Q, so that rounding can only prune less
TIE = 1e-9

Progress = Callable[[float], None]
T = TypeVar("T")


class Ranked(list[T], Generic[T]):
    """Subsets, best first. `complete` is False if the time limit ended the search; `nodes` counts its steps."""

    def __init__(self, items: Sequence[T], complete: bool, nodes: int) -> None:
        super().__init__(items)
        self.complete, self.nodes = complete, nodes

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


class _Search:
    def __init__(self, problem: Problem, size: int, top: int) -> None:
        self.problem, self.size, self.top, m = problem, size, top, problem.interest
        # In coordinates where all rows together give Q = I, one tolerance suits every direction.
        whitened, R = np.linalg.qr(np.vstack([problem.rows, problem.prior]))
        self.z, prior = np.split(whitened, [len(problem.rows)])
        self.base = prior.T @ prior + SLACK * np.eye(len(R))
        self.outer = (self.z[:, :, None] * self.z[:, None, :]).reshape(len(self.z), -1)
        self.R, self.C = R[-m:, -m:], np.linalg.inv(R[-m:, -m:]) @ np.eye(m, len(R), len(R) - m)
        self.best: list[tuple[float, tuple[int, ...], float]] = []
        self.seen: set[tuple[int, ...]] = set()

    @property
    def bound(self) -> float:
        full = len(self.best) == self.top
        return max(self.best[-1][2] * (1 + 10 * TIE), 1e-300) if full else 1e300

    def offer(self, mask: np.ndarray) -> None:
        subset = tuple(np.flatnonzero(mask).tolist())
        if subset not in self.seen:
            self.seen.add(subset)
            if (value := self.problem.value(subset)) <= self.bound:
                insort(self.best, (float(f"{value:.9g}"), subset, value))
                del self.best[self.top :]

    def information(self, masks: np.ndarray) -> np.ndarray:
        return self.base + (masks @ self.outer).reshape(-1, *self.base.shape)

    def _rough(self, masks: np.ndarray) -> np.ndarray:
        covariance = self.C @ np.linalg.solve(self.information(masks), self.C.T[None])
        return (
            np.einsum("kii->k", covariance) if self.problem.average else np.linalg.eigvalsh(covariance)[:, -1]
        )

    def warm_up(self, required: np.ndarray, deadline: float) -> None:
        """A good first bound: drop the rows that matter least, then swap while that helps."""
        mask, eye = np.ones(len(self.z), bool), np.eye(len(self.z), dtype=bool)
        for _ in range(len(mask) - self.size):
            solved = np.linalg.solve(self.information(mask[None])[0], self.z.T)
            cost = ((self.C @ solved) ** 2).sum(axis=0) / np.maximum(
                1 - (self.z.T * solved).sum(axis=0), 1e-30
            )
            mask[np.where(mask & ~required, cost, np.inf).argmin()] = False
        for _ in range(5 * self.size):
            self.offer(mask)
            swaps = (mask ^ eye[mask & ~required][:, None] ^ eye[~mask][:200]).reshape(-1, len(mask))
            if len(swaps) == 0 or time.monotonic() > deadline:
                return
            values = self._rough(swaps)
            for k in np.argsort(values)[: self.top]:
                self.offer(swaps[k])
            if values.min() >= self._rough(mask[None])[0] * (1 - TIE):
                return
            mask = swaps[values.argmin()]

    def _forms(self, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each matrix's eigenvalues, zᵀM⁻¹z for every row, and whether M is far enough from singular for that."""
        values = np.linalg.eigvalsh(matrices)
        safe = np.abs(values).min(axis=1) > 1e-13 * np.abs(values).max(axis=1)
        inverse = np.linalg.inv(np.where(safe[:, None, None], matrices, np.eye(values.shape[1])))
        return values, inverse.reshape(len(values), -1) @ self.outer.T, safe

    def _spectrum(self, Q: np.ndarray) -> np.ndarray:
        """Lower limits on the covariance's eigenvalues, rising."""
        m = self.problem.interest
        kept = Q[:, -m:, -m:] - Q[:, -m:, :-m] @ np.linalg.solve(Q[:, :-m, :-m], Q[:, :-m, -m:])
        gains = np.linalg.eigvalsh(self.R.T @ kept @ self.R)[:, ::-1]
        return 1 / (np.abs(gains) + 1e-14 * np.abs(gains[:, :1]) + 1e-300)

    def tighten(
        self, fixed: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Whether each node lives, the rows that it must take, those that it must drop, and each row's weight."""
        missing, m = self.size - fixed.sum(axis=1), self.problem.interest
        most, least = self.information(fixed | free), self.information(fixed)
        limit, take = np.full(len(fixed), self.bound), np.zeros_like(free)
        alive = np.ones(len(fixed), bool)
        if self.problem.average:
            # Eigenvalues interlace, so the fixed rows and the superset each set a floor under every one.
            shift = np.arange(m) - missing[:, None]
            floors = np.maximum(
                self._spectrum(most),
                np.take_along_axis(self._spectrum(least), np.maximum(shift, 0), 1) * (shift >= 0),
            )
            alive = floors.sum(axis=1) <= limit
            inverse = np.linalg.inv(most)
            spread = self.C @ inverse
            leverage = inverse.reshape(len(most), -1) @ self.outer.T
            growth = ((spread @ self.z.T) ** 2).sum(axis=1) / np.maximum(1 - leverage + 1e-9, 1e-9)
            take = np.einsum("kij,ij->k", spread, self.C)[:, None] + growth * (1 - 1e-6) > limit[:, None]
            limit = np.maximum(limit - floors[:, :-1].sum(axis=1), floors[:, -1])
        penalty = (self.C.T @ self.C) / limit[:, None, None]

        values, weight, safe = self._forms(most - penalty)
        alive &= (values[:, 0] > 0) | ~safe
        take |= safe[:, None] & (weight > 1 + 1e-7)
        drop, tight = np.zeros_like(free), np.flatnonzero(alive & (missing <= len(self.base)))
        if len(tight):
            values, forms, safe = self._forms(least[tight] - penalty[tight])
            negative = (values < -1e-13 * np.abs(values).max(axis=1, keepdims=True)).sum(axis=1)
            alive[tight] = negative <= missing[tight]
            drop[tight] = (safe & (negative == missing[tight]))[:, None] & (forms > -1 + 1e-7)
        return (
            alive & ~(take & drop & free).any(axis=1),
            take & free,
            drop & free,
            growth if self.problem.average else weight,
        )


def best_subsets(
    problem: Problem,
    size: int,
    top: int,
    required: Sequence[int],
    time_limit: float | None,
    progress: Progress | None,
) -> Ranked[tuple[int, ...]]:
    """Ties go to the lower row numbers. Subsets that are singular are left out."""
    count, top = len(problem.rows), check_count("top", top)
    deadline = time.monotonic() + (
        math.inf if time_limit is None else check_number("time_limit", time_limit, 0)
    )
    if not len(required) <= size <= count:
        raise RobustError(
            f"size must be from {max(len(required), 1)} to the {count} measurements, not {size}."
        )
    search, start = _Search(problem, size, top), np.isin(np.arange(count), required)
    search.warm_up(start, deadline)
    stack, nodes = [(start, ~start)], 0
    total = math.comb(count - len(required), size - len(required))
    while stack and time.monotonic() <= deadline:  # every pass fixes or drops a row of each node
        fixed, free = map(np.array, zip(*stack[-BATCH:], strict=True))
        del stack[-BATCH:]
        nodes += len(fixed)
        alive, take, drop, weight = search.tighten(fixed, free)
        fixed, free, changed = fixed | take, free & ~take & ~drop, (take | drop).any(axis=1)
        missing, left = size - fixed.sum(axis=1), free.sum(axis=1)
        pivots = np.eye(count, dtype=bool)[np.where(free, weight, -np.inf).argmax(axis=1)]
        for k in np.flatnonzero(alive & (missing >= 0) & (missing <= left)):
            if missing[k] in (0, left[k]):
                search.offer(fixed[k] | free[k] if missing[k] else fixed[k])
            elif changed[k]:
                stack.append((fixed[k], free[k]))
            else:
                stack += [(fixed[k], free[k] ^ pivots[k]), (fixed[k] | pivots[k], free[k] ^ pivots[k])]
        if progress and (nodes // BATCH % 8 == 0 or not stack):
            progress(1 - sum(math.comb(int(b.sum()), size - int(a.sum())) for a, b in stack) / total)
    if not search.best:
        ending = "exists" if not stack else "was found within the time limit"
        raise RobustError(
            f"No subset of {size} measurements that is not singular {ending}. Try a larger size."
        )
    return Ranked([subset for _, subset, _ in search.best], not stack, nodes)
