"""An open interconnection at fixed frequencies, closed for many controllers at once: the tuner's inner loop.

A full block is first turned, by a unitary matrix, to as few rows and columns as reach the rest. That leaves μ as
it is, and makes the cost of a block of sensors independent of their number.
"""

from typing import NamedTuple

import numpy as np
import scipy

from robust.controllers.blocks import IMAGINARY_STEP
from robust.controllers.scales import TimeScales
from robust.models.response.grid import Scales, distinct, frequency_grid
from robust.ssv.blocks import Block, Full, Structure, structure_of

PER_DECADE = 7
MARGIN = 20.0, 15.0  # how far the grid's dense part reaches below and above the plant's dynamics
FAR_BELOW = np.array([1e-5, 1e-2])  # over the longest time
FAR_ABOVE = np.array([50.0, 1e3, 1e6])  # over the shortest
RIPPLE = 8, 1.0  # so many points, so many radians of the longest delay apart
FEW_ROWS = 2  # of a block, whose rank is then not worth finding
RANK_PROBES = 6  # frequencies at which the rank of a block's rows is found
LOST_IN_ROUNDING = 1e-11  # of a column, in its part that the rows before it leave over
RESONANT = 0.3  # |Re p| / Im p
LARGEST_CANCELLATION = 1e9  # of an entry of the open loop, which closing the loop has to take away again
SLOWEST_RATE = 11  # about where the plant's lies among the grid's points
# From there to an entry's usual size. A plant of high order has all but vanished by mid-grid.
STEEPEST_FALL = 1e4
LEAST_DIVISOR = 1e-100  # keeps the size of a column of zeros from being 0


def tuning_grid(scales: TimeScales, roots: np.ndarray) -> np.ndarray:
    """Return a coarse grid to start from. The tuner adds the true peaks to it."""
    resonances = roots.imag[(roots.real != 0) & (np.abs(roots.real) < RESONANT * roots.imag)]
    dense = frequency_grid(
        Scales(1 / scales.longest, 1 / scales.shortest, scales.longest_delay), PER_DECADE, MARGIN, RIPPLE
    )
    return distinct(dense, resonances, FAR_BELOW / scales.longest, FAR_ABOVE / scales.shortest)


def _triangular(stack: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(stack, mode="r"))


class _Turn(NamedTuple):
    """Of one block's rows, to the first `rank` rows of their triangular factor."""

    span: slice
    used: np.ndarray  # the columns that reach them, with independent ones first
    rank: int

    def __call__(self, P: np.ndarray) -> np.ndarray:
        rows = P[:, self.span]
        if self.rank == rows.shape[1]:
            return rows
        turned = np.zeros((len(P), self.rank, P.shape[2]), complex)
        turned[:, :, self.used] = _triangular(rows[:, :, self.used])[:, : self.rank]
        return turned


def _turn_of(P: np.ndarray, span: slice, is_full: bool) -> _Turn:
    count, used = span.stop - span.start, np.flatnonzero(P[:, span].any(axis=(0, 1)))
    if not (is_full and len(used)):
        return _Turn(span, used, count)
    if count <= FEW_ROWS:
        return _Turn(span, used, min(count, len(used)))
    middle = P[len(P) // 2, span][:, used]
    used = used[
        scipy.linalg.qr(
            middle / (np.abs(middle).max(axis=0) + LEAST_DIVISOR), mode="r", pivoting=True, check_finite=False
        )[1]
    ]
    sizes = np.abs(_triangular(P[:: 1 + len(P) // RANK_PROBES, span][:, :, used]))
    # Each column is compared with itself, so that no choice of units hides a row.
    needed = (sizes > LOST_IN_ROUNDING * sizes.max(axis=1, keepdims=True)).any(axis=(0, 2))
    return _Turn(span, used, int(np.flatnonzero(needed).max(initial=0)) + 1)


def _turned(P: np.ndarray, turns: list[_Turn]) -> np.ndarray:
    """Return P with its rows turned, and transposed so that the columns come next."""
    rows = [*(turn(P) for turn in turns), P[:, turns[-1].span.stop :]]
    return np.concatenate(rows, axis=1).swapaxes(1, 2)


class Compression:
    """Found from the response on a first grid, and the same at all other frequencies."""

    def __init__(self, structure: Structure, P: np.ndarray) -> None:
        places = list(zip(structure, (isinstance(block, Full) for block in structure.blocks), strict=True))
        self._rows = [_turn_of(P, place.rows, is_full) for place, is_full in places]
        transposed = _turned(P, self._rows)
        self._cols = [_turn_of(transposed, place.cols, is_full) for place, is_full in places]
        self.first = _turned(transposed, self._cols)
        turns = zip(structure.blocks, self._rows, self._cols, strict=True)
        blocks: list[Block] = [
            Full(c.rank, r.rank) if isinstance(block, Full) else block for block, r, c in turns
        ]
        self.structure = structure_of(blocks)

    def __call__(self, P: np.ndarray) -> np.ndarray:
        return _turned(_turned(P, self._rows), self._cols)


class Closed(NamedTuple):
    """For one controller. To first order, dN = left · dK · right."""

    N: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def slopes(self, by_N: np.ndarray, K: np.ndarray) -> np.ndarray:
        """Return the slopes by each parameter, for K at a space's `steps`. They are 0 where not finite."""
        from robust.tuning.kernels.slopes import by_parameters

        found = np.empty((len(by_N), len(K) - 1))
        by_parameters(np.ascontiguousarray(by_N), self.left, self.right, K, IMAGINARY_STEP, found)
        return found


class Stacks(NamedTuple):
    """Frequency is the first axis of each. The controller's signals are the second of each pair."""

    P11: np.ndarray
    P12: np.ndarray
    P21: np.ndarray
    P22: np.ndarray

    @classmethod
    def of(cls, P: np.ndarray, structure: Structure) -> "Stacks":
        p, q = structure.shape
        pieces = P[:, :p, :q], P[:, :p, q:], P[:, p:, :q], P[:, p:, q:]
        return cls(*map(np.ascontiguousarray, pieces))

    def at(self, which: np.ndarray | slice) -> "Stacks":
        return Stacks(*(np.ascontiguousarray(stack[which]) for stack in self))

    def _closed(self, K: np.ndarray, factor_count: int) -> Closed:
        from robust.tuning.kernels.closing import close_loops

        found = Closed(
            np.empty((len(K), *self.P11.shape), complex),
            np.empty((factor_count, *self.P12.shape[1:]), complex),
            np.empty((factor_count, *self.P21.shape[1:]), complex),
        )
        close_loops(*self, np.ascontiguousarray(K, complex), *found)
        return found

    def N(self, K: np.ndarray) -> np.ndarray:
        """Return the closed loops, for K shaped (controllers, frequencies, inputs, outputs)."""
        return self._closed(K, 0).N

    def closed(self, K: np.ndarray) -> Closed:
        N, left, right = self._closed(K[None], len(K))
        return Closed(N[0], left, right)

    def with_input_errors(self, structure: Structure, size: float) -> "Stacks":
        """Return the first blocks alone, and after them ports for a relative error of this size in each input."""
        (p, q), (count, _, inputs) = structure.shape, self.P12.shape
        seen = np.broadcast_to(size * np.eye(inputs), (count, inputs, inputs))
        P12 = np.concatenate([self.P12[:, :p], seen], axis=1)
        P11 = np.concatenate([np.pad(self.P11[:, :p, :q], ((0, 0), (0, inputs), (0, 0))), P12], axis=2)
        return Stacks(P11, P12, np.concatenate([self.P21[:, :, :q], self.P22], axis=2), self.P22)


def closable(P: np.ndarray) -> np.ndarray:
    """Return the frequencies at which closing the loop leaves enough digits. Stacked integrators spoil the lowest."""
    sizes = np.abs(P)
    integrates = sizes[0] > 2 * sizes[1]
    at_slowest_rate = sizes[min(SLOWEST_RATE, len(P) // 2)]
    usual = np.maximum(sizes[len(P) // 2 :].max(axis=0), at_slowest_rate / STEEPEST_FALL)
    usual = np.where(
        usual, usual, sizes.min(axis=0, where=sizes > 0, initial=np.inf)
    )  # a sampled signal ends early
    too_large = integrates & (sizes > LARGEST_CANCELLATION * usual)
    return (np.isfinite(sizes) & ~too_large).all(axis=(1, 2))
