"""The parts of a loop, and all that follows from them however they are wired.

The loops that a failure of each sensor leaves have the same parts, and so share this.
"""

import operator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.kept import kept
from robust.models.exact.rationals import EPS
from robust.models.parts.bundle import Bundle
from robust.models.parts.part import Part, grid_of, near_or_beyond_axis
from robust.models.parts.rational_matrix import RationalMatrix


class DelayedTerms(NamedTuple):
    """Some of the parts' terms."""

    places: list[tuple[int, int]]  # each one's output and input, among those of all the parts
    delays: np.ndarray
    undelayed: RationalMatrix  # a row of them without their delays


@dataclass(frozen=True, eq=False)
class Members:
    parts: tuple[Part, ...]

    def are(self, parts: tuple[Part, ...]) -> bool:
        """Return whether those are the very same."""
        return len(self.parts) == len(parts) and all(map(operator.is_, self.parts, parts))

    @cached_property
    def delay(self) -> float:
        return sum(part.delay for part in self.parts)

    @cached_property
    def delays(self) -> list[float]:
        return sorted({delay for part in self.parts for delay in part.delays})

    @cached_property
    def proper(self) -> bool:
        return all(part.proper for part in self.parts)

    @cached_property
    def integrator_error(self) -> float:
        """How far rounding could have moved an inexact integrator, even if by chance it has moved it less."""
        errors = [0.0]
        for part in self.parts:
            if part._integrator_error:
                errors += [part._integrator_error, EPS * np.abs(part._poles[np.isfinite(part._poles)]).max()]
        return float(max(errors))

    @cached_property
    def open_poles(self) -> np.ndarray:
        """Their poles near or beyond the axis."""
        return np.concatenate(
            [part._poles[near_or_beyond_axis(part._poles, part._integrator_error)] for part in self.parts]
        )

    @cached_property
    def grid(self) -> np.ndarray:
        return grid_of(self.parts)

    @cached_property
    def bundle(self) -> Bundle:
        return Bundle(self.parts)

    @cached_property
    def entries(self) -> np.ndarray:
        """The output, the input and the position in the bundle of each entry that may not be zero."""
        outputs = range(sum(part.shape[0] for part in self.parts))
        return np.array(self.bundle.entries(self.parts, outputs), np.int64).reshape(-1, 3)

    @kept
    def without_delays_over(self, delay: float) -> "Members":
        return Members(tuple(part._without_delays_over(delay) for part in self.parts))

    @kept
    def delayed_over(self, delay: float) -> DelayedTerms:
        """Return the terms that `without_delays_over` leaves out."""
        places, terms, row, col = [], [], 0, 0
        for part in self.parts:
            for i, j, term in part.terms if part.delays else ():
                if term.delay > delay:
                    places.append((row + i, col + j))
                    terms.append(term)
            row, col = row + part.shape[0], col + part.shape[1]
        undelayed = RationalMatrix([[(term.undelayed,) for term in terms]])
        return DelayedTerms(places, np.array([term.delay for term in terms]), undelayed)
