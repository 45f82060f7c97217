"""The shape of a weight: sections of second order, which may resonate, fitted as low as a curve lets them lie.

log |W| is smooth in the logarithms of each section's frequency and damping, and any such W is stable and minimum-phase.
The order rises one at a time, from the best of the lower ones with a new pole and zero at each of several places.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy

LEAST_DAMPING, LEAST_ZERO_DAMPING, MOST_DAMPING = 0.01, 0.1, 1e3  # a deep notch would hide between the points
BEYOND_ENDS = 10.0  # how far outside the frequencies a section may lie
WORST_SHARE = 0.3  # the weight of the largest ratio to the curve, beside the mean one
PLACES = 3  # for a new section, beside the curve's peak and the loosest point
FIRST_DAMPINGS = (0.7, 0.2)
STOPPING = {"maxiter": 120, "ftol": 1e-6}
WORTH_AN_ORDER = 1e-3  # in the logarithm of the mean ratio


class Sections(NamedTuple):
    """Logarithms, with a row for the numerator and one for the denominator."""

    frequencies: np.ndarray  # of the sections of second order
    dampings: np.ndarray
    corners: np.ndarray  # of the one of first order, if there is one

    @classmethod
    def none(cls) -> "Sections":
        return cls(*np.zeros((3, 2, 0)))

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self])

    def at(self, vector: np.ndarray) -> "Sections":
        ends = np.cumsum([part.size for part in self])[:-1]
        return Sections(*(part.reshape(2, -1) for part in np.split(vector, ends)))

    def log_size(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log |W| for W(0) = 1, and its slopes by the `vector`, with frequency last."""
        signs = np.array([1.0, -1.0])[:, None, None]
        x, lag = ((omega / np.exp(logs)[..., None]) ** 2 for logs in (self.frequencies, self.corners))
        damped = 4 * np.exp(2 * self.dampings)[..., None] * x
        square = (1 - x) ** 2 + damped
        size = (signs * np.log(square)).sum(axis=(0, 1)) + (signs * np.log1p(lag)).sum(axis=(0, 1))
        slopes = (2 * x * (1 - x) - damped) / square, damped / square, -lag / (1 + lag)
        return size / 2, np.vstack([(signs * slope).reshape(-1, len(omega)) for slope in slopes])

    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the numerator and the denominator, each 1 at s = 0."""
        sides = []
        for frequencies, dampings, corners in zip(*map(np.exp, self), strict=True):
            side = np.append(1 / corners, 1.0)
            for frequency, damping in zip(frequencies, dampings, strict=True):
                side = np.convolve(side, [frequency**-2, 2 * damping / frequency, 1])
            sides.append(side)
        return sides[0], sides[1]

    def with_corner(self, place: float) -> "Sections":
        return self._replace(corners=np.full((2, 1), place))

    def with_section(self, frequencies: np.ndarray, dampings: np.ndarray) -> "Sections":
        """Return it with one more of second order, and none of first."""
        grown = (np.column_stack(pair) for pair in zip(self[:2], (frequencies, dampings), strict=True))
        return Sections(*grown, np.zeros((2, 0)))  # type: ignore[call-arg]


class _Curve:
    def __init__(self, omega: np.ndarray, target: np.ndarray, counted: np.ndarray) -> None:
        self.omega, self.logs, self.shares = omega, np.log(target), counted / counted.sum()

    def gaps(self, sections: Sections) -> np.ndarray:
        """Return the logarithm of its ratio to the curve, with the least gain that covers that."""
        gaps = sections.log_size(self.omega)[0] - self.logs
        return gaps - gaps.min()

    def cost(self, sections: Sections) -> float:
        gaps = self.gaps(sections)
        return float(self.shares @ gaps + WORST_SHARE * gaps.max())

    def _bounds(self, sections: Sections) -> tuple[np.ndarray, np.ndarray]:
        lowest, highest = np.log([self.omega[0] / BEYOND_ENDS, self.omega[-1] * BEYOND_ENDS])
        least = np.log([[LEAST_ZERO_DAMPING], [LEAST_DAMPING]])
        ends = (lowest, least, lowest), (highest, np.log(MOST_DAMPING), highest)
        low, high = (Sections(*(0 * x + end for x, end in zip(sections, own, strict=True))) for own in ends)
        return low.vector, high.vector

    def refined(self, start: Sections) -> Sections:
        """Return the sections that fit the curve best, from this start.

        The unknowns are their vector, and the least and the most of their log ratios to the curve.
        """
        (low, high), ones = self._bounds(start), np.ones((len(self.omega), 1))

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            size, slopes = start.at(x[2:]).log_size(self.omega)
            value = self.shares @ (size - self.logs) - x[0] + WORST_SHARE * (x[1] - x[0])
            return value, np.concatenate([[-1 - WORST_SHARE, WORST_SHARE], slopes @ self.shares])

        def room(x: np.ndarray) -> np.ndarray:
            gaps = start.at(x[2:]).log_size(self.omega)[0] - self.logs
            return np.append(gaps - x[0], x[1] - gaps)

        def room_slopes(x: np.ndarray) -> np.ndarray:
            slopes = start.at(x[2:]).log_size(self.omega)[1].T
            return np.block([[-ones, 0 * ones, slopes], [0 * ones, ones, -slopes]])

        first = np.clip(start.vector, low, high)
        gaps = start.at(first).log_size(self.omega)[0] - self.logs
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "Values in x were outside bounds"
            )  # SciPy 1.15 clips them itself
            found = scipy.optimize.minimize(
                cost,
                np.concatenate([[gaps.min(), gaps.max()], first]),
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * 2 + list(zip(low, high, strict=True)),
                constraints={"type": "ineq", "fun": room, "jac": room_slopes},
                options=STOPPING,
            )
        return min(start, start.at(np.clip(found.x[2:], low, high)), key=self.cost)

    def places(self, sections: Sections) -> np.ndarray:
        """Return log frequencies for a new section: where the gap changes most, and where it and the curve peak."""
        gaps = self.gaps(sections)
        changed = np.cumsum(np.abs(np.diff(gaps)))
        spread = np.searchsorted(changed, changed[-1] * (np.arange(PLACES) + 0.5) / PLACES)
        return np.log(self.omega[np.unique([*spread, gaps.argmax(), self.logs.argmax()])])


def _merged(sections: Sections, place: float) -> Sections:
    """Return the same weight with a corner more on each side, which joins its own in one section."""
    corners = sections.corners[:, 0]
    return sections.with_section((corners + place) / 2, np.log(np.cosh((corners - place) / 2)))


def fit_sections(omega: np.ndarray, target: np.ndarray, counted: np.ndarray, order: int) -> Sections:
    """Return the shape of at most this order that lies lowest above the target, on average where it is `counted`."""
    curve = _Curve(omega, target, counted)
    even = odd = best = Sections.none()
    for reached in range(1, order + 1):
        if reached % 2:
            starts = [even.with_corner(place) for place in curve.places(even)]
        else:
            starts = [_merged(odd, place) for place in curve.places(odd)]
            starts += [
                even.with_section(np.full(2, place), np.full(2, np.log(damping)))
                for place in curve.places(even)
                for damping in FIRST_DAMPINGS
            ]
        found = min(map(curve.refined, starts), key=curve.cost)
        even, odd = (even, found) if reached % 2 else (found, odd)
        if curve.cost(found) < curve.cost(best) - WORTH_AN_ORDER:
            best = found
    return best


def refitted(sections: Sections, omega: np.ndarray, target: np.ndarray, counted: np.ndarray) -> Sections:
    """Return the best shape near this one, for a target with more points."""
    return _Curve(omega, target, counted).refined(sections) if sections.vector.size else sections
