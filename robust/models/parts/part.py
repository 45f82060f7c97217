"""Systems that are not made of others, and what a loop needs to know of them."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import fmpq_poly

from robust.models.response.grid import (
    MANY_POLES,
    distinct,
    following_turns,
    grid_for,
    sample_ripple,
    turning_of,
)
from robust.models.response.table import Placed
from robust.models.system import System
from robust.models.verdict import IMPROPER, Stability, stability_of_poles

PART_RTOL = 1e-11  # asked of a part, so that the loop around it has digits to lose
LIGHT_DAMPING = 1e-6  # |Re p| / |p| under which a stable pole is counted as carefully as an unstable one


def near_or_beyond_axis(poles: np.ndarray, blur: float = 0.0) -> np.ndarray:
    size = np.abs(poles)
    return (poles.real >= -LIGHT_DAMPING * size) | (size <= blur)


def grid_of(parts: Sequence["Part"], *other_roots: np.ndarray) -> np.ndarray:
    """For these parts, however they are wired."""
    roots = np.concatenate([*other_roots, *(part.roots for part in parts)])
    if any(part.dt for part in parts):
        samples = sum(part.samples for part in parts)
        grid = distinct(grid_for(np.append(roots, -1.0), 2.0 * samples), sample_ripple(samples))
    else:
        grid = grid_for(roots, sum(part.delay for part in parts))
    turning = sum(part.turning for part in parts)
    if turning <= MANY_POLES:
        return grid
    return following_turns(grid, np.concatenate([part.poles for part in parts]), turning)


class Part(System):
    terms: Sequence[Placed]  # the entries, exactly
    settled = True  # False if the poles could not be placed on either side of the axis

    @property
    @abstractmethod
    def poles(self) -> np.ndarray:
        """Each as often as the system has such a state. Well damped ones may be listed more often."""

    @property
    def entry_poles(self) -> np.ndarray:
        """Enough for any one entry."""
        return self.poles

    @cached_property
    def grid(self) -> np.ndarray:
        return grid_of([self])

    @cached_property
    def turning(self) -> float:
        """`turning_of` the poles that one path can meet, apart from a sampled delay's."""
        return turning_of(self.poles)

    @property
    @abstractmethod
    def modes(self) -> fmpq_poly:
        """The polynomial in s, or in z, whose roots `poles` are."""

    @property
    @abstractmethod
    def integrators(self) -> list[np.ndarray]:
        """Clusters of poles that lie at the origin, or would but for rounding."""

    @property
    @abstractmethod
    def proper(self) -> bool:
        """Whether it has no more zeros than poles."""

    @abstractmethod
    def sharpened(self, visible_too: bool = False) -> "Part":
        """Its entries, without poles at the origin that cancel to within rounding. Itself if nothing changes.

        With `visible_too`, the blurred integrators that are left are made exact.
        """

    @property
    def evaluated_by_terms(self) -> bool:
        """Whether `terms` are at hand, and the quickest way to its values."""
        return False

    @property
    def delays(self) -> list[float]:
        """Its distinct continuous delays."""
        return []

    def up_to(self, delay: float) -> "Part":
        """Without the terms that are delayed for longer."""
        return self

    def behind(self, delay: float) -> "Part":
        """What multiplies exp(−delay·s), for one of `delays`."""
        raise NotImplementedError

    @property
    def spare_states(self) -> int:
        """How many unstable or integrating states it has only because rounding keeps entries from sharing."""
        return 0

    @property
    def cancels_unstable_pole(self) -> bool:
        """Whether a pole that would not decay stands both above and below the line, and nowhere else."""
        return False

    @cached_property
    def blur(self) -> float:
        """How far rounding has moved its integrators."""
        return float(max((np.abs(cluster).max() for cluster in self.integrators), default=0.0))

    @property
    def lasting_poles(self) -> np.ndarray:
        """Poles on or right of the axis, with blurred integrators as 0."""
        poles = np.where(np.abs(self.poles) <= self.blur, 0, self.poles)
        return poles[poles.real >= 0]

    @cached_property
    def axis_poles(self) -> np.ndarray:
        return np.unique(self.roots.imag[(self.roots.real == 0) & (self.roots.imag > 0)])

    def stability_beyond_boundary(self) -> Stability:
        """As a weight is judged: poles on the boundary do not count."""
        if not self.settled:
            return self.stability()
        lasting = self.lasting_poles
        return stability_of_poles(lasting[lasting.real > 0])

    def stability(self) -> Stability:
        return stability_of_poles(self.poles, self.blur) if self.proper else IMPROPER
