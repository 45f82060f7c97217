"""The inequality that scalings must satisfy on an interval, with a bound on the rounding in forming it."""

from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.proofs.certificate import Interval
from robust.proofs.rational.pieces import LEBESGUE, TO_BERNSTEIN, Remainder
from robust.ssv.scalings import adjoint

BERNSTEIN_ROUNDING = ROUNDING * len(TO_BERNSTEIN) * np.abs(TO_BERNSTEIN).sum(axis=1).max()


class _End(NamedTuple):
    """One end's scalings, at level 1 and after the congruence."""

    left: np.ndarray
    right: np.ndarray
    mixed: np.ndarray  # rightᴴ g


def _both_ways(stack: np.ndarray) -> np.ndarray:
    return stack + adjoint(stack)


def excess(phi: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return a number that is negative only where every matrix within `error` of Φ is negative definite.

    It follows from Gershgorin's theorem.
    """
    unit = np.sqrt(np.abs(np.einsum("...ii->...i", phi))) + np.finfo(float).tiny ** 0.25
    units = unit[..., :, None] * unit[..., None, :]
    scaled = phi / units
    slack = (error / units + phi.shape[-1] * ROUNDING * np.abs(scaled)).sum(axis=-1)
    scaled += slack[..., None] * np.eye(phi.shape[-1])
    usable = np.isfinite(scaled).all(axis=(-2, -1))
    largest = np.linalg.eigvalsh(np.where(usable[..., None, None], scaled, 0))[..., -1]
    return np.where(usable, largest, np.inf)


def negative_definite(phi: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return `excess(phi, error) < 0` for a stack, several times as quickly."""
    from robust.ssv.kernels.definite import negative_definite as decide

    holds = np.empty(len(phi), bool)
    decide(np.ascontiguousarray(phi), np.ascontiguousarray(error), phi.shape[-1] * ROUNDING, holds)
    return holds


class Inequality:
    """Φ(ω) = MᴴXM + j(GM − MᴴGᴴ) − β²X ≺ 0, in the coordinates of the first scalings."""

    def __init__(self, interval: Interval, level: float) -> None:
        self.interval = interval
        self._congruence = np.linalg.inv(interval.start.right)
        self._ends = []
        for scalings in (
            (interval.start,) if interval.end is interval.start else (interval.start, interval.end)
        ):
            right = scalings.right @ self._congruence
            self._ends.append(_End(scalings.left / level, right, adjoint(right) @ scalings.g / level))

    def _weights(self, omega: np.ndarray) -> list[np.ndarray]:
        if len(self._ends) == 1:
            return [np.ones((len(omega), 1, 1))]
        low, high = self.interval.low, self.interval.high
        return [(distance / (high - low))[:, None, None] for distance in (high - omega, omega - low)]

    def at(self, omega: np.ndarray, M: Enclosure) -> Enclosure:
        """Return Φ at these frequencies."""
        rounding = ROUNDING * sum(M.value.shape[1:])
        turned = M.value @ self._congruence
        size = np.abs(M.value) @ np.abs(self._congruence)
        doubt = M.error @ np.abs(self._congruence) + rounding * size
        phi = np.zeros((len(omega), *self._congruence.shape), complex)
        error = np.zeros(phi.shape)
        for weight, (left, right, mixed) in zip(self._weights(omega), self._ends, strict=True):
            A, A_doubt = left @ turned, np.abs(left) @ doubt
            phi += weight * (_both_ways((adjoint(A) / 2 + 1j * mixed) @ A) - adjoint(right) @ right)
            sensitivity = adjoint(np.abs(A) + A_doubt) + np.abs(mixed)
            error += weight * (_both_ways(sensitivity @ A_doubt) + rounding * np.abs(right).T @ np.abs(right))
        return Enclosure(phi, error)

    def _remainder(self, largest: np.ndarray, remainder: Remainder) -> np.ndarray:
        """Return how far Φ can lie from its interpolant on each piece, if M's entries stay under `largest`."""
        weight = np.ones(len(remainder.radius))
        if len(self._ends) == 2:
            weight += remainder.radius / (self.interval.high - self.interval.low)
        bound = np.zeros((len(weight), *self._congruence.shape))
        for left, _, mixed in self._ends:
            A = remainder.growth[:, None, None] * (np.abs(left) @ largest @ np.abs(self._congruence))
            bound += adjoint(A) @ A + _both_ways(np.abs(mixed) @ A)
        return (weight * remainder.share)[:, None, None] * bound

    def holds_throughout(self, at_nodes: Enclosure, largest: np.ndarray, remainder: Remainder) -> np.ndarray:
        """Return the pieces on which Φ ≺ 0, from its values at their nodes, shaped (pieces, nodes, ...)."""
        phi, error = at_nodes
        # Only the variation goes through the ill-conditioned change of basis.
        mean = phi.mean(axis=1, keepdims=True)
        variation = phi - mean
        coefficients = mean + np.moveaxis(np.tensordot(TO_BERNSTEIN, variation, (1, 1)), 0, 1)
        slack = LEBESGUE * error.max(axis=1) + BERNSTEIN_ROUNDING * np.abs(variation).max(axis=1)
        slack += self._remainder(largest, remainder)
        return excess(coefficients, slack[:, None]).max(axis=1) < 0
