"""What is known of an unknown: a real number's range, or the size of some dynamics."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from robust._support.errors import RobustError

CENTRED = 1e-12  # of the range: a nominal value this close to the middle is in the middle


@dataclass(frozen=True)
class RealRange:
    """The range of a real parameter.

    At level t, each side of the range reaches t times as far from the nominal value.
    """

    name: str
    nominal: float
    low: float
    high: float

    @property
    def centred(self) -> bool:
        return abs((self.low + self.high) / 2 - self.nominal) <= CENTRED * (self.high - self.low)

    def ends(self, level: float) -> tuple[float, float]:
        if level == 1:
            return self.low, self.high
        return self.nominal - level * (self.nominal - self.low), self.nominal + level * (
            self.high - self.nominal
        )

    def level_of(self, value: float) -> float:
        """Return the least level whose range holds this value."""
        if value == self.nominal:
            return 0.0
        reach = (self.high if value > self.nominal else self.low) - self.nominal
        return (value - self.nominal) / reach if reach else math.inf


@dataclass(frozen=True)
class GainBound:
    """Any stable system of this shape whose gain is at most the level."""

    name: str
    rows: int
    cols: int


Unknown = RealRange | GainBound
Unknowns = Mapping[str, Unknown]


def merged(unknowns: Iterable[Unknown]) -> dict[str, Unknown]:
    """Return the unknowns by name, in alphabetical order."""
    found: dict[str, Unknown] = {}
    for unknown in unknowns:
        first = found.setdefault(unknown.name, unknown)
        if first is not unknown and first != unknown:
            raise RobustError(
                f"The name {unknown.name!r} stands for two different things, {first} and {unknown}. "
                "The same name is the same parameter, so give it one range, or rename one."
            )
    return dict(sorted(found.items()))
