"""C (xI − A)⁻¹ B + D for a large model, and A's eigenvalues, each with a bound on its error."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from robust.models.modes import paths
from robust.models.realization import Realization
from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.models.response.inverse import inverses

CHUNK_ENTRIES = 2_000_000  # of the arrays held at once
DISC_SHARE = 0.01  # of an eigenvalue's distance to the boundary, which its error must stay under
MODAL_RTOL = 1e-9  # of the largest entry: a larger error suggests ill-conditioned eigenvectors
NARROW = 0.1  # of the states: a band in A, as of a column or a rod, that is quicker to solve than its modes


class Modes(NamedTuple):
    """A ≈ V diag(values) W, with entrywise bounds on what is wrong with that."""

    values: np.ndarray
    V: np.ndarray
    W: np.ndarray
    residual: np.ndarray  # |AV − V diag(values)|

    @classmethod
    def of(cls, A: np.ndarray) -> "Modes":
        values, V = np.linalg.eig(A)
        rounding = len(A) * ROUNDING * (np.abs(A) @ np.abs(V) + np.abs(V * values))
        return cls(values, V, inverses(V[None])[0], np.abs(A @ V - V * values) + rounding)

    def inverse_error(self, sizes: np.ndarray) -> np.ndarray:
        """Return a bound on |(V⁻¹ − W) X| for any X of these sizes."""
        off_inverse, reached = _off_identity(self.W, self.V)[:, None], np.abs(self.W) @ sizes
        return (
            2 * off_inverse * reached.max(axis=0) if off_inverse.max() < 0.5 else np.full(sizes.shape, np.inf)
        )

    @property
    def radii(self) -> np.ndarray:
        """Bounds on the row sums of |V⁻¹AV − diag(values)|."""
        sums = self.residual.sum(axis=1, keepdims=True)
        return (np.abs(self.W) @ sums + self.inverse_error(sums))[:, 0]


class _Band(NamedTuple):
    """A with its states in the `order` that keeps its entries within `width` of the diagonal."""

    order: np.ndarray
    width: int
    stored: np.ndarray  # as LAPACK has it, with room for the pivoting

    @classmethod
    def of(cls, A: np.ndarray) -> "_Band":
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_array(A != 0))
        ordered = A[np.ix_(order, order)]
        rows, cols = np.nonzero(ordered)
        width = int(np.abs(rows - cols).max(initial=0))
        stored = np.zeros((3 * width + 1, len(A)))
        stored[2 * width + rows - cols, cols] = ordered[rows, cols]
        return cls(order, width, stored)


def _off_identity(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the row sums of |I − left·right|."""
    rounding = len(left) * ROUNDING * np.abs(left) @ np.abs(right)
    return (np.abs(np.eye(len(left)) - left @ right) + rounding).sum(axis=1)


def _times(A: Any, X: np.ndarray) -> np.ndarray:
    return (A @ X.reshape(len(X), -1)).reshape(X.shape)


def eigenvalue_discs(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and radii of Gershgorin's discs for V⁻¹AV.

    Each group that overlaps holds as many eigenvalues.
    """
    modes = Modes.of(A)
    return modes.values, modes.radii


class Resolvent:
    """However X = (xI − A)⁻¹B is found, the error of CX is the true Y = C(xI − A)⁻¹ times X's residual."""

    def __init__(self, matrices: Realization) -> None:
        self.m = matrices

    @cached_property
    def modes(self) -> Modes:
        return Modes.of(self.m.A)

    @cached_property
    def _band(self) -> _Band | None:
        band = _Band.of(self.m.A)
        return band if band.width <= NARROW * len(self.m.A) else None

    @cached_property
    def _A(self) -> Any:
        return self.m.A if self._band is None else scipy.sparse.csr_array(self.m.A)

    @cached_property
    def _off_inverse(self) -> float:
        return float(_off_identity(self.modes.V, self.modes.W).max())

    @cached_property
    def _has_path(self) -> np.ndarray:
        """Whether each entry has a path through the states. The others have no error to doubt."""
        m = self.m
        return (m.C != 0) @ paths(m.A != 0) @ (m.B != 0)

    def _bounded(
        self, x: np.ndarray, X: np.ndarray, Y: np.ndarray, doubt: np.ndarray | None = None
    ) -> Enclosure:
        """Return the response C X + D with a bound on its error.

        X is shaped (states, points, inputs), and Y (points, outputs, states).

        `doubt` bounds the row sums of Y's own error, unless Y comes from a backward stable solution.
        """
        m, size = self.m, np.abs(X)
        residual = m.B[:, None] - x[:, None] * X + _times(self._A, X)
        operands = np.abs(m.B[:, None]) + np.abs(x[:, None]) * size + _times(abs(self._A), size)
        left_over = (np.abs(residual) + ROUNDING * operands).swapaxes(0, 1)
        error = np.abs(Y) @ left_over
        error += ROUNDING * (np.tensordot(np.abs(m.C), size, 1).swapaxes(0, 1) + np.abs(m.D))
        if doubt is not None:
            error += doubt[:, :, None] * left_over.max(axis=1, keepdims=True) * self._has_path
        return Enclosure(np.tensordot(m.C, X, 1).swapaxes(0, 1) + m.D, error)

    def _by_modes(self, x: np.ndarray) -> Enclosure:
        """Return the response and its error bound, from the eigenvectors.

        Equal lags in series have too few eigenvectors. X and Y are then both wrong, and may both be 0.
        """
        m, (values, V, W, residual) = self.m, self.modes
        gains = 1 / (x[:, None] - values)
        X = np.tensordot(V, gains.T[:, :, None] * (W @ m.B)[:, None], 1)
        Y = np.tensordot(gains[:, None] * (m.C @ V), W, 1)
        # With E = I − (xI − A) V diag(gains) W, the true Y is Y (I − E)⁻¹.
        row_sums = np.abs(gains) * np.abs(W).sum(axis=1)
        E_norm = self._off_inverse + (row_sums @ residual.T).max(axis=1, keepdims=True)
        rounding = ROUNDING * row_sums @ (np.abs(m.C) @ np.abs(V)).T
        doubt = rounding + 2 * E_norm * (np.abs(Y).sum(axis=2) + rounding)
        value, error = self._bounded(x, X, Y, doubt)
        return Enclosure(value, np.where(E_norm[:, :, None] < 0.5, error, np.inf))

    def _by_inverses(self, x: np.ndarray) -> Enclosure:
        m = self.m
        inverse = inverses(x[:, None, None] * np.eye(len(m.A)) - m.A)
        return self._bounded(x, (inverse @ m.B).swapaxes(0, 1), m.C @ inverse)

    def _by_band(self, x: np.ndarray) -> Enclosure:
        """Return the response and its error bound, from a banded factorization.

        All the points make one longer band, which is factored at once.
        """
        assert self._band is not None
        m, (order, width, stored), lapack = self.m, self._band, scipy.linalg.lapack
        shifted = np.tile(-stored.T + 0j, (len(x), 1)).T
        shifted[2 * width] += np.repeat(x, len(order))
        factors, pivots, on_pole = lapack.zgbtrf(shifted, width, width, overwrite_ab=True)
        if on_pole:
            return self._in_chunks(self._by_inverses, x, len(order))

        def solved(right: np.ndarray, transposed: int) -> np.ndarray:
            stacked = np.tile(right[order].T + 0j, len(x)).T
            found, _ = lapack.zgbtrs(factors, width, width, stacked, pivots, transposed, overwrite_b=True)
            return found.T.reshape(-1, len(x), len(order)).T[np.argsort(order)]

        return self._bounded(x, solved(m.B, 0), solved(m.C.T, 1).transpose(1, 2, 0))

    def _in_chunks(self, solve: Callable[[np.ndarray], Enclosure], x: np.ndarray, width: int) -> Enclosure:
        """Return what `solve` gives for all the points, taken a chunk at a time.

        `solve` holds `width` numbers for each state and point.
        """
        count = min(1 + len(x) * len(self.m.A) * width // CHUNK_ENTRIES, len(x))
        found = [solve(chunk) for chunk in np.array_split(x, count)]
        return Enclosure(*map(np.concatenate, zip(*found, strict=True)))

    def _at_finite(self, x: np.ndarray) -> Enclosure:
        width = 10 * max(self.m.shape)
        if self._band is not None:
            return self._in_chunks(self._by_band, x, width + len(self._band.stored))
        value, error = self._in_chunks(self._by_modes, x, width)
        sizes = np.abs(value).max(axis=(1, 2), keepdims=True, initial=0)
        accurate = np.isfinite(error) & (error <= MODAL_RTOL * sizes)
        doubtful = np.flatnonzero(~accurate.all(axis=(1, 2)))
        if len(doubtful):
            other = self._in_chunks(self._by_inverses, x[doubtful], len(self.m.A))
            # Near a resonance of a dense A, the inverse leaves the larger residual.
            keep = error[doubtful] < other.error
            value[doubtful] = np.where(keep, value[doubtful], other.value)
            error[doubtful] = np.where(keep, error[doubtful], other.error)
        return Enclosure(value, error)

    def __call__(self, x: np.ndarray) -> Enclosure:
        value = np.tile(self.m.D + 0j, (len(x), 1, 1))
        error, finite = ROUNDING * np.abs(value), np.isfinite(x)
        if finite.any():
            value[finite], error[finite] = self._at_finite(x[finite])
        return Enclosure(value, error)
