"""Where a Taylor model is taken: on intervals of the axis or on discs, with some delays at any phase."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from flint import fmpq

from robust.models.response.enclosure import ROUNDING

MAX_MULTIPLE = 200  # of one base: delays with no simpler ratio get phases of their own
WIDE = 4.0  # the ratio of an interval's ends, from which it is cut geometrically
TOWARDS_END = 6.0  # the ratio by which an interval that ends at 0 or at ∞ is cut


class Phases:
    """Groups of delays that are whole multiples of one base, and so have a single phase between them."""

    def __init__(self, delays: Iterable[fmpq]) -> None:
        self._bases: list[fmpq] = []
        self._groups: dict[fmpq, int] = {}
        for delay in sorted(set(delays) - {fmpq(0)}):
            joint = [base.gcd(delay) for base in self._bases]
            group = next((k for k, base in enumerate(joint) if delay <= MAX_MULTIPLE * base), len(joint))
            self._bases[group : group + 1] = [joint[group] if group < len(joint) else delay]
            self._groups[delay] = group
        self.bases = np.array([float(base) for base in self._bases])

    def __len__(self) -> int:
        return len(self.bases)

    @property
    def by_delay(self) -> dict[float, int]:
        return {float(delay): group for delay, group in self._groups.items()}

    @property
    def longest_multiples(self) -> np.ndarray:
        """For each group, how many ripples its longest delay makes in one turn of its phase."""
        return np.array(list({k: self.place(delay)[1] for delay, k in self._groups.items()}.values()))

    def place(self, delay: fmpq) -> tuple[int, int]:
        """Return a delay's group, and how many times it holds that group's base."""
        group = self._groups[delay]
        return group, int((delay / self._bases[group]).p)


class Cells(NamedTuple):
    """The cells on which Taylor models are taken.

    s, or 1/s where `inverted`, is centre + x₀ · step. A free group's phase is phase + xₖ · width, in radians.

    x₀ is real if `on_axis`. A group that is not free has its true phase, which needs a cell that is not inverted.
    """

    centre: np.ndarray
    step: np.ndarray
    inverted: np.ndarray
    free: np.ndarray  # (cells, groups), as are the next two
    phase: np.ndarray
    width: np.ndarray
    on_axis: bool = True

    @classmethod
    def discs(cls, centre: np.ndarray, radius: np.ndarray | float, groups: int) -> "Cells":
        none = np.zeros((len(centre), groups))
        step = np.full(len(centre), radius, complex)
        return cls(centre, step, np.zeros(len(centre), bool), none > 0, none, none, on_axis=False)

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray, free: np.ndarray) -> "Cells":
        """Return cells for the frequencies from `low` to `high`, with the free groups at any phase."""
        inverted = np.isinf(high) | (free.all(axis=1) & free.any(axis=1))
        with np.errstate(divide="ignore"):
            first, last = np.where(inverted, -1 / low, low), np.where(inverted, -1 / high, high)
        centre = (first + last) / 2
        step = (last - first) / 2 + ROUNDING * np.abs(centre)
        return cls(1j * centre, 1j * step, inverted, free, np.zeros(free.shape), np.full(free.shape, np.pi))

    @property
    def omega(self) -> np.ndarray:
        """The frequency at the centre of a cell on the axis."""
        with np.errstate(divide="ignore"):
            return np.where(self.inverted, -1 / self.centre.imag, self.centre.imag)


def cuts(low: np.ndarray, high: np.ndarray, pieces: int) -> np.ndarray:
    """Return edges that cut each interval of frequency into so many pieces, one interval in each row."""
    low, high, steps = low[:, None], high[:, None], np.arange(1, pieces)
    with np.errstate(all="ignore"):
        inner = np.where(
            high > WIDE * low, low * (high / low) ** (steps / pieces), low + (high - low) * (steps / pieces)
        )
        inner = np.where(low == 0, high / TOWARDS_END ** steps[::-1], inner)
        inner = np.where(np.isinf(high), low * TOWARDS_END**steps, inner)
    return np.hstack([low, inner, high])
