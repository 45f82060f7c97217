"""Upper bounds for a stack of matrices, with the scalings that prove them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.ssv.blocks import FULL, Structure

TINY = 1e-300  # keeps a divisor from being zero, and is lost in any other
EPS = np.finfo(float).eps


class Scalings(NamedTuple):
    """The proof of an upper bound β on μ: with A = left · M · right⁻¹, AᴴA + j(gA − Aᴴgᴴ) ⪯ β² I.

    Attributes
    ----------
    left, right : array
        The D scalings, which commute with Δ.
    g : array
        The G scaling. It is zero outside the real blocks, so without those β = σ̄(A).
    """

    left: np.ndarray
    right: np.ndarray
    g: np.ndarray


def adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.conj().swapaxes(-1, -2)


def block_sizes(M: np.ndarray, structure: Structure) -> np.ndarray:
    """Return, for each matrix, the largest magnitude from each block to each other."""
    by_rows = np.maximum.reduceat(np.abs(M), [place.rows.start for place in structure], axis=1)
    return np.maximum.reduceat(by_rows, [place.cols.start for place in structure], axis=2)


@dataclass(frozen=True, eq=False)
class UpperBounds:
    """Upper bounds on μ for a stack of matrices, with their scalings.

    Every array's first axis runs over the stack. `d` and `g` are packed as `Place.packed` says.
    """

    structure: Structure
    value: np.ndarray
    converged: np.ndarray
    d: np.ndarray
    g: np.ndarray
    dual: np.ndarray  # the scaled input directions that attain the bound; of width 0 unless asked for

    @classmethod
    def blank(cls, structure: Structure, count: int, dual: bool = False) -> "UpperBounds":
        packed = (count, structure.packed_size)
        q = structure.shape[1] if dual else 0
        converged = np.empty(count, bool)
        converged.fill(True)  # np.ones takes a tenth of the time of a small call
        return cls(
            structure,
            np.zeros(count),
            converged,
            np.zeros(packed, complex),
            np.zeros(packed, complex),
            np.zeros((count, q, q), complex),
        )

    @classmethod
    def joined(cls, several: Sequence["UpperBounds"]) -> "UpperBounds":
        arrays = zip(*(bounds.arrays for bounds in several), strict=True)
        return cls(several[0].structure, *map(np.concatenate, arrays))

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.value, self.converged, self.d, self.g, self.dual

    def __getitem__(self, which: np.ndarray | slice | list[int]) -> "UpperBounds":
        return UpperBounds(self.structure, *(array[which] for array in self.arrays))

    def __setitem__(self, which: np.ndarray, other: "UpperBounds") -> None:
        for mine, theirs in zip(self.arrays, other.arrays, strict=True):
            mine[which] = theirs

    def scalings(self) -> Scalings:
        """Return the scalings, unpacked into dense stacks."""
        count = len(self.value)
        p, q = self.structure.shape
        left = np.zeros((count, p, p), complex)
        right = np.zeros((count, q, q), complex)
        g = np.zeros((count, q, p), complex)
        for kind, rows, cols, packed in self.structure:
            n = cols.stop - cols.start
            if kind == FULL:
                left[:, rows, rows] = self.d[:, packed, None] * np.eye(rows.stop - rows.start)
                right[:, cols, cols] = self.d[:, packed, None] * np.eye(n)
            else:
                left[:, rows, rows] = right[:, cols, cols] = self.d[:, packed].reshape(count, n, n)
                g[:, cols, rows] = self.g[:, packed].reshape(count, n, n)
        return Scalings(left, right, g)

    @property
    def entry_factors(self) -> np.ndarray:
        """What the scalings multiply each entry of M by, if all blocks are full."""
        d, structure = self.d.real, self.structure
        return d.take(structure.row_block, axis=1)[:, :, None] / d.take(structure.col_block, axis=1)[:, None]

    def scale(self, M: np.ndarray) -> np.ndarray:
        """Return left · M · right⁻¹ for each matrix."""
        if self.structure.all_full:
            d = self.d.real
            return M * d[:, self.structure.row_block, None] / d[:, None, self.structure.col_block]
        left, right, _ = self.scalings()
        return left @ M @ np.linalg.inv(right)

    def form(self, M: np.ndarray) -> np.ndarray:
        """Return AᴴA + j(gA − Aᴴgᴴ), whose largest eigenvalue is the squared bound at these scalings."""
        A = self.scale(M)
        H = adjoint(A) @ A
        if self.structure.has_real:
            g = self.scalings().g
            mixed = 1j * g @ A
            # G magnifies the rounding in A; Gershgorin's theorem says by how much at most.
            error = 2 * EPS * np.abs(g) @ np.abs(A)
            slack = error.sum(axis=1) + error.sum(axis=2)
            H += mixed + adjoint(mixed) + slack[:, :, None] * np.eye(H.shape[1])
        return H

    def evaluate(self, M: np.ndarray) -> np.ndarray:
        """Return the bound that these scalings prove for M, whichever solver or matrix they came from."""
        eigenvalues = np.linalg.eigvalsh(self.form(M))
        rounding = 4 * EPS * np.abs(eigenvalues).max(axis=1)
        return np.sqrt(np.maximum(eigenvalues[:, -1] + rounding, 0))
