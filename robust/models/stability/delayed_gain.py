"""The gain around a loop through its longer delays, once the rest of the loop is closed.

With P = P₀ + Σ Pₖ exp(−θₖs) and W = (I − A P₀)⁻¹ A, det(I − A P) = det(I − A P₀) · det(I − Σ W Pₖ exp(−θₖs)).
Whatever the delays' phases, the last sum's spectral radius is at most that of Σ |W Pₖ|.
"""

from collections.abc import Iterator

import numpy as np

from robust.models.parts.part import PART_RTOL
from robust.models.response.inverse import inverses
from robust.models.stability.loop import CHUNK, Loop, side_by_side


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
        self._coefficients = [
            {
                k: part._coefficient_of_delay(delay)
                for k, part in enumerate(loop.parts)
                if delay in part.delays
            }
            for delay in self.delays
        ]

    def _terms(self, omega: np.ndarray) -> Iterator[np.ndarray]:
        """W Pₖ for each delay, in balanced units."""
        s, parts, wiring = 1j * omega, self.loop.parts, self.loop.wiring
        nothing = [np.zeros((len(s), *part.shape)) for part in parts]
        each = [
            [
                of_delay[k]._enclose(s, PART_RTOL).value if k in of_delay else nothing[k]
                for k in range(len(parts))
            ]
            for of_delay in self._coefficients
        ]
        T = self.kept.difference(s).value
        delayed_sizes = [np.abs([stacks[k] for stacks in each]).sum(axis=0) for k in range(len(parts))]
        scales = _balancing(np.abs(T) + side_by_side(delayed_sizes, np.abs(wiring)))
        W = inverses(scales[:, :, None] * T / scales[:, None]) @ (scales[:, :, None] * wiring)
        for stacks in each:
            yield side_by_side(stacks, W) / scales[:, None]

    def _bound(self, omega: np.ndarray) -> np.ndarray:
        """A matrix for each frequency whose spectral radius is the gain. One delay's phase does not change it."""
        terms = self._terms(omega)
        return next(terms) if len(self.delays) == 1 else sum(np.abs(term) for term in terms)  # type: ignore[return-value]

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
        if len(omega) * len(self.delays) > CHUNK and len(omega) > 1:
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
            turned = zip(self._terms(omega), self.delays, strict=True)
            gain = sum(term * np.exp(-1j * omega * delay)[:, None, None] for term, delay in turned)
        return np.angle(1 - np.linalg.eigvals(np.nan_to_num(gain))).sum(axis=1)
