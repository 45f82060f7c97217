"""The gain around a loop through its longer delays, once the rest of the loop is closed.

With P = P₀ + Σ Pₖ exp(−θₖs) and W = (I − A P₀)⁻¹ A, det(I − A P) = det(I − A P₀) · det(I − Σ W Pₖ exp(−θₖs)).
Whatever the delays' phases, the last sum's spectral radius is at most that of Σ |W Pₖ|.
"""

import numpy as np

from robust.models.parts.part import PART_RTOL
from robust.models.parts.rational_matrix import RationalMatrix
from robust.models.response.inverse import inverses
from robust.models.stability.loop import Loop

CHUNK_ENTRIES = 500_000


def _balancing(sizes: np.ndarray) -> np.ndarray:
    from robust.models.response.kernels.flow import balancing

    scales = np.empty(sizes.shape[:2])
    balancing(np.ascontiguousarray(sizes), scales)
    return scales


def _spectral_radius(stack: np.ndarray) -> np.ndarray:
    finite = np.isfinite(stack).all(axis=(1, 2))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], stack, 0))).max(axis=1)
    return np.where(finite, radii, np.inf)


class DelayedGain:
    def __init__(self, loop: Loop, followed: float) -> None:
        """Delays up to `followed` count as the rest of the loop."""
        self.loop, self.kept = loop, loop.without_delays_over(followed)
        self.delays = [delay for delay in loop.delays if delay > followed]
        self._answers: dict[tuple[float, bytes], np.ndarray] = {}
        entries, row, col = [], 0, 0
        for part in loop.parts:
            delayed = (x for x in part.terms if x[2].delay > followed) if part.delays else ()
            entries += [(col + j, term.delay, row + i, term.undelayed) for i, j, term in delayed]
            row, col = row + part.shape[0], col + part.shape[1]
        entries.sort(key=lambda entry: entry[:2])
        self._cols, self._delays, self._rows = (np.array([entry[k] for entry in entries]) for k in range(3))
        self._coefficients = RationalMatrix([[(entry[3],) for entry in entries]])
        # Where each column of a Pₖ begins among the entries.
        is_first = (np.diff(self._cols, prepend=-1) != 0) | (np.diff(self._delays, prepend=-1) != 0)
        self._firsts = np.flatnonzero(is_first)
        self._into_columns = np.eye(col)[self._cols[self._firsts]]
        self._used = np.unique(self._cols)  # the other signals add only eigenvalues of 0

    def _columns(self, omega: np.ndarray) -> np.ndarray:
        """Return the columns of all the W Pₖ side by side, in balanced units, with the rows that are used."""
        s, wiring = 1j * omega, self.loop.wiring[:, self._rows]
        T, gains = self.kept.difference(s).value, self._coefficients._enclose(s, PART_RTOL).value
        delayed_sizes = (
            np.add.reduceat(np.abs(wiring) * np.abs(gains), self._firsts, axis=2) @ self._into_columns
        )
        scales = _balancing(np.abs(T) + delayed_sizes)
        W = inverses(scales[:, :, None] * T / scales[:, None])[:, self._used] @ (
            scales[:, :, None] * self.loop.wiring
        )
        return np.add.reduceat(
            W[:, :, self._rows] * (gains / scales[:, None, self._cols]), self._firsts, axis=2
        )

    def _bound(self, omega: np.ndarray) -> np.ndarray:
        """A matrix for each frequency whose spectral radius is the gain. One delay's phase does not change it."""
        columns = self._columns(omega)
        return (columns if len(self.delays) == 1 else np.abs(columns)) @ self._into_columns[:, self._used]

    def radius(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _spectral_radius(self._bound(omega))

    def below(self, omega: np.ndarray, level: float) -> np.ndarray:
        """Return `radius(omega) < level`, with eigenvalues computed only where a linear solve cannot tell."""
        key = level, omega.tobytes()
        if key not in self._answers:
            self._answers[key] = self._below(omega, level)
        return self._answers[key]

    def _below(self, omega: np.ndarray, level: float) -> np.ndarray:
        if len(omega) * len(self._rows) * len(self.loop.wiring) > CHUNK_ENTRIES and len(omega) > 1:
            return np.concatenate([self._below(half, level) for half in np.array_split(omega, 2)])
        with np.errstate(all="ignore"):
            bound = self._bound(omega)
            # For E ≥ 0, ρ(E) < c exactly when (cI − E) x = 1 has a positive solution.
            quiet = (inverses(level * np.eye(bound.shape[1]) - np.abs(bound)).sum(axis=2) > 0).all(axis=1)
            if len(self.delays) == 1 and not quiet.all():
                quiet[~quiet] = _spectral_radius(bound[~quiet]) < level
        return quiet

    def phase(self, omega: np.ndarray) -> np.ndarray:
        """Return the second determinant's phase where the gain is under 1, so that no eigenvalue has circled 0."""
        with np.errstate(all="ignore"):
            turns = np.exp(-1j * omega[:, None, None] * self._delays[self._firsts])
            gain = (self._columns(omega) * turns) @ self._into_columns[:, self._used]
        return np.angle(1 - np.linalg.eigvals(np.nan_to_num(gain))).sum(axis=1)
