"""The gain around a loop through its longer delays, once the rest of the loop is closed.

With P = P₀ + Σ Pₖ exp(−θₖs) and W = (I − A P₀)⁻¹ A, det(I − A P) = det(I − A P₀) · det(I − Σ W Pₖ exp(−θₖs)).
Whatever the delays' phases, the last sum's spectral radius is at most that of Σ |W Pₖ|. Parts that one signal feeds
share a column of Pₖ, so a plant and its exact model cancel.
"""

from collections.abc import Iterator

import numpy as np

from robust.models.parts.part import PART_RTOL
from robust.models.response.inverse import inverses
from robust.models.stability.loop import UNFED, Loop

CHUNK_ENTRIES = 500_000
CHEAP_RIPPLE = 100.0  # radians of the delays' phase
FIRST_PART = 4  # eigenproblems, of a list in which only the first to pass a test is wanted


def _spectral_radius(stack: np.ndarray) -> np.ndarray:
    finite = np.isfinite(stack).all(axis=(1, 2))
    radii = np.abs(np.linalg.eigvals(np.where(finite[:, None, None], stack, 0))).max(axis=1)
    return np.where(finite, radii, np.inf)


def _growing_parts(values: np.ndarray) -> Iterator[np.ndarray]:
    first = 0
    while first < len(values):
        yield values[first : 4 * first + FIRST_PART]
        first = 4 * first + FIRST_PART


class DelayedGain:
    def __init__(self, loop: Loop, followed: float) -> None:
        """Collect the loop's terms with delays longer than `followed`.

        Delays up to `followed` count as the rest of the loop.
        """
        self.loop, self.kept = loop, loop.without_delays_over(followed)
        self.delays = [delay for delay in loop.delays if delay > followed]
        self._answers: dict[tuple[float, bytes], float] = {}
        self._terms, signal_of = loop.members.delayed_over(followed), loop.signals.of_inputs.tolist()
        placed = enumerate(zip(self._terms.places, self._terms.delays.tolist(), strict=True))
        terms = sorted((signal_of[j], delay, i, k) for k, ((i, j), delay) in placed if signal_of[j] != UNFED)
        self._entries = np.array([(i, signal, k) for signal, _, i, k in terms], np.int64).reshape(-1, 3)
        firsts = [k for k, term in enumerate(terms) if k == 0 or term[:2] != terms[k - 1][:2]]
        self._firsts = np.array([*firsts, len(terms)], np.int64)
        # The other signals add only eigenvalues of 0.
        self._used = np.array(sorted({term[0] for term in terms}), np.int64)

    def _sum(self, omega: np.ndarray, by_size: bool, with_delays: bool = False) -> np.ndarray:
        """Return Σ W Pₖ, with or without its delays, or else Σ |W Pₖ|."""
        from robust.models.response.kernels.loops import delayed_gains

        if len(self._used) == 0:
            return np.zeros((len(omega), 1, 1), complex)
        s, found = 1j * omega, np.empty((len(omega), len(self._used), len(self._used)), complex)
        gains = self._terms.undelayed._enclose(s, PART_RTOL).value[:, 0]
        gains = (
            gains * np.exp(-s[:, None] * self._terms.delays) if with_delays else np.ascontiguousarray(gains)
        )
        kept = self.kept.gains(s).value, self.kept.entries_by_signal
        wiring = self.loop.signals.wiring
        delayed_gains(kept, (gains, self._entries), self._firsts, wiring, self._used, by_size, found)
        return found

    def _bound(self, omega: np.ndarray) -> np.ndarray:
        """Return a matrix for each frequency whose spectral radius is the gain.

        One delay's phase does not change it.
        """
        return self._sum(omega, by_size=True).real if self.delays[1:] else self._sum(omega, by_size=False)

    def radius(self, omega: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _spectral_radius(self._bound(omega))

    def last_reaching(self, omega: np.ndarray, level: float) -> float:
        """Return the highest of these rising frequencies at which the gain may not be under `level`, or else 0."""
        key = level, omega.tobytes()
        if key not in self._answers:
            self._answers[key] = self._last_reaching(omega, level)
        return self._answers[key]

    def _last_reaching(self, omega: np.ndarray, level: float) -> float:
        if len(omega) * (len(self._entries) + len(self._used) ** 2) > CHUNK_ENTRIES and len(omega) > 1:
            lower, upper = np.array_split(omega, 2)
            return self._last_reaching(upper, level) or self._last_reaching(lower, level)
        with np.errstate(all="ignore"):
            bound = self._bound(omega)
            # For E ≥ 0, ρ(E) < c exactly when (cI − E) x = 1 has a positive solution.
            quiet = (inverses(level * np.eye(bound.shape[1]) - np.abs(bound)).sum(axis=2) > 0).all(axis=1)
            loud = (~quiet).nonzero()[0][::-1]
            # With one delay, eigenvalues show more. That pays only if it spares the count much ripple.
            if len(self.delays) == 1 and len(loud) and omega[loud[0]] * self.loop.delay > CHEAP_RIPPLE:
                parts = (some[~(_spectral_radius(bound[some]) < level)] for some in _growing_parts(loud))
                loud = next(filter(len, parts), loud[:0])
        return float(omega[loud[0]]) if len(loud) else 0.0

    def phase(self, omega: np.ndarray) -> np.ndarray:
        """Return the second determinant's phase where the gain is under 1, so that no eigenvalue has circled 0."""
        with np.errstate(all="ignore"):
            gain = self._sum(omega, by_size=False, with_delays=True)
        return np.angle(1 - np.linalg.eigvals(np.nan_to_num(gain))).sum(axis=1)
