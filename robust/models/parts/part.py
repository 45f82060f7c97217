"""Systems that are not made of others, and what a loop needs to know of them."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from flint import fmpq_poly

from robust._support.kept import kept
from robust.models.diagram import Diagram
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
from robust.models.verdict import IMPROPER, NEAR_BOUNDARY, ON_BOUNDARY, Stability, stability_of_poles

PART_RTOL = 1e-11  # asked of a part, so that the loop around it has digits to lose
LIGHT_DAMPING = 1e-6  # |Re p| / |p| under which a stable pole is counted as carefully as an unstable one


def near_or_beyond_axis(poles: np.ndarray, integrator_error: float = 0.0) -> np.ndarray:
    size = np.abs(poles)
    return (poles.real >= -LIGHT_DAMPING * size) | (size <= integrator_error)


def grid_of(
    parts: Sequence["Part"], *other_roots: np.ndarray, in_no_loop: Sequence["Part"] = ()
) -> np.ndarray:
    """Return a grid that spans these parts' dynamics and resonances, however they are wired.

    A path takes only one entry of those among them that are `in_no_loop`.
    """
    roots = np.concatenate([*other_roots, *(part._roots for part in parts)])
    if any(part.dt for part in parts):
        samples = sum(part._delay_samples for part in parts)
        grid = distinct(grid_for(np.append(roots, -1.0), 2.0 * samples), sample_ripple(samples))
    else:
        grid = grid_for(roots, sum(part.delay for part in parts))
    turning = sum(part._turning for part in parts) - sum(x._turning - x._entry_turning for x in in_no_loop)
    if turning <= MANY_POLES:
        return grid
    return following_turns(grid, np.concatenate([part._poles for part in parts]), turning)


class Part(System):
    terms: Sequence[Placed]  # the entries, exactly
    _has_data = False
    _poles_placed = True  # False if the poles could not be placed on either side of the axis

    def __repr__(self) -> str:
        kind = "Frequency data" if self._has_data else "System"
        sampled = f", dt={self.dt}" if self.dt else ""
        return f"<{kind} from {list(self.inputs)} to {list(self.outputs)}{sampled}>"

    @property
    def _diagram(self) -> Diagram:
        return Diagram.of_part(self, self.inputs, self.outputs)

    @property
    def _parts(self) -> tuple["Part", ...]:
        return (self,)

    @property
    @abstractmethod
    def _poles(self) -> np.ndarray:
        """Its poles, as `poles` gives them but in the w-plane."""

    @property
    def _entry_poles(self) -> np.ndarray:
        """Poles among which those of any one entry are."""
        return self._poles

    @cached_property
    def _grid(self) -> np.ndarray:
        return grid_of([self])

    @cached_property
    def _turning(self) -> float:
        """`turning_of` the poles that one path can meet, apart from a sampled delay's."""
        return turning_of(self._poles)

    @property
    def _entry_turning(self) -> float:
        """The same for any one entry."""
        return self._turning

    @property
    @abstractmethod
    def _modes(self) -> fmpq_poly:
        """The polynomial in s, or in z, whose roots `poles` are."""

    @property
    @abstractmethod
    def _integrators(self) -> list[np.ndarray]:
        """Clusters of poles that lie at the origin, or would but for rounding."""

    @property
    @abstractmethod
    def proper(self) -> bool:
        """Whether it has no more zeros than poles."""

    @abstractmethod
    def _with_exact_integrators(self, visible_too: bool = False) -> "Part":
        """Return its entries without the poles at the origin that cancel to within rounding; itself if nothing changes.

        With `visible_too`, the other integrators that rounding has moved are put back.
        """

    @property
    def _evaluated_by_terms(self) -> bool:
        """Whether `terms` are at hand, and the quickest way to its values."""
        return False

    @property
    def _is_quick_in_balls(self) -> bool:
        """Whether ball arithmetic may be asked for digits that the whole response may turn out not to need."""
        return True

    @property
    def delays(self) -> list[float]:
        """Its distinct continuous delays."""
        return []

    def _without_delays_over(self, delay: float) -> "Part":
        """Return the part without the terms that are delayed for longer."""
        return self

    def _coefficient_of_delay(self, delay: float) -> "Part":
        """Return what multiplies exp(−delay·s), for one of `delays`."""
        raise NotImplementedError

    @property
    def _spare_states(self) -> int:
        """How many unstable or integrating states it has only because rounding keeps entries from sharing."""
        return 0

    @property
    def _cancels_unstable_pole(self) -> bool:
        """Whether a non-decaying pole cancels between an entry's numerator and denominator, and is nowhere else."""
        return False

    @cached_property
    def _integrator_error(self) -> float:
        """How far rounding has moved its integrators."""
        return float(max((np.abs(cluster).max() for cluster in self._integrators), default=0.0))

    @property
    def _nondecaying_poles(self) -> np.ndarray:
        """Poles on or right of the axis, with integrators that rounding has moved as 0."""
        poles = np.where(np.abs(self._poles) <= self._integrator_error, 0, self._poles)
        return poles[poles.real >= 0]

    @cached_property
    def _axis_poles(self) -> np.ndarray:
        return np.unique(self._roots.imag[(self._roots.real == 0) & (self._roots.imag > 0)])

    @property
    def _own_poles(self) -> np.ndarray:
        return self._timebase.points_to_user(self._poles)

    @property
    def _as_meant_at_origin(self) -> "Part":
        return self._with_exact_integrators(visible_too=True) if self._poles_placed else self

    @cached_property
    def _without_cancelled_integrators(self) -> "Part | None":
        """The same response without the poles on the boundary that cancel, or None if it has none."""
        reduced = self._with_exact_integrators() if self._poles_placed else self
        return None if reduced is self else reduced

    @kept
    def _verdict_as_weight(self) -> Stability:
        """Return the verdict in which no pole on the stability boundary counts."""
        if not self._poles_placed:
            return self._verdict(excuse_weights=False)
        poles = self._nondecaying_poles
        return stability_of_poles(poles[poles.real > 0])

    def _verdict(self, excuse_weights: bool) -> Stability:
        """Return the verdict from its poles. A hidden one on the boundary is how a weight looks in a ready-made N."""
        error = self._integrator_error
        reduced = self._without_cancelled_integrators if excuse_weights else None
        if reduced is None:
            return stability_of_poles(self._poles, error) if self.proper else IMPROPER
        if not (beyond_boundary := self._verdict_as_weight()):
            return beyond_boundary
        left = stability_of_poles(reduced._poles, 2 * error) if self.proper else IMPROPER
        return NEAR_BOUNDARY if left == ON_BOUNDARY and error else left
