"""The mass balances that every column shares: perfectly mixed stages that hold no vapour.

A column is its stages, the streams between them, and the thermodynamics that give its vapours. Each stage's free
liquid outflow is linear in its holdup: over a weir on a tray, and by a proportional level loop from the condenser
and the reboiler. Everything here accepts complex numbers, so derivatives are taken exactly by the complex step.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

COMPLEX_STEP = 1e-30  # the imaginary step by which derivatives are taken


@dataclass(frozen=True, eq=False)
class Streams:
    """Matrices are indexed [to, from]."""

    route: np.ndarray  # fractions of each stage's free outflow; what is missing from 1 leaves as product
    pumped: np.ndarray  # liquid flows that are set, such as reflux
    vapour: np.ndarray  # flows that are set; none where an energy balance gives them
    drawn: np.ndarray  # liquid side products
    feed: np.ndarray  # stages by components
    heat: np.ndarray  # from outside, with the feed's enthalpy; only an energy balance reads it

    @classmethod
    def empty(cls, stages: int, components: int, values: Mapping[str, Any]) -> "Streams":
        kind = complex if any(isinstance(value, complex) for value in values.values()) else float
        square = (stages, stages)
        return cls(
            route=np.zeros(square, kind),
            pumped=np.zeros(square, kind),
            vapour=np.zeros(square, kind),
            drawn=np.zeros(stages, kind),
            feed=np.zeros((stages, components), kind),
            heat=np.zeros(stages, kind),
        )

    @property
    def surplus(self) -> np.ndarray:
        """What each stage gains from everything but the free outflows."""
        fixed = self.pumped + self.vapour
        return fixed.sum(axis=1) - fixed.sum(axis=0) - self.drawn + self.feed.sum(axis=1)


class Vapour(NamedTuple):
    y: np.ndarray  # what leaves each stage, shaped like the liquids' x
    flows: np.ndarray  # (..., to, from)


class Thermodynamics(Protocol):
    """How a column's liquids boil. Their compositions x are shaped (..., stages, components)."""

    constant_flows: ClassVar[bool]  # whether the flows are the same whatever the compositions

    @property
    def boiling_points(self) -> np.ndarray:
        """The boiling points of the pure components, the lightest first."""

    def temperatures(self, x: np.ndarray) -> np.ndarray:
        """Return the temperature of each stage."""

    def vapour(self, x: np.ndarray, outflows: np.ndarray, streams: Streams) -> Vapour:
        """Return the vapour that leaves each stage, while the free liquid outflows are these."""

    def steady_outflows(self, x: np.ndarray, streams: Streams) -> np.ndarray:
        """Return the free liquid outflows that keep every holdup constant."""


@dataclass(frozen=True, eq=False)
class Stages:
    """What a column is made of, whatever its operating point."""

    names: tuple[str, ...]  # of the stage temperatures
    thermodynamics: Thermodynamics
    holdups: np.ndarray
    outflow_gains: np.ndarray  # 1/(liquid lag) on trays, and the level loops' gains
    streams: Callable[[Mapping[str, Any]], Streams]
    products: Mapping[str, int]  # flows, by the stage that they leave
    compositions: Mapping[str, tuple[int, int]]  # by stage and component
    composition_unit: float = 1.0  # 100 for percent

    def steady_outflows(self, x: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        """Return the free liquid outflows that keep every holdup constant, at these inputs and disturbances."""
        return self.thermodynamics.steady_outflows(x, self.streams(values))

    def accumulation(self, x: np.ndarray, outflows: np.ndarray, streams: Streams) -> np.ndarray:
        """Return d(M x)/dt for compositions shaped (..., stages, components)."""
        y, vapour = self.thermodynamics.vapour(x, outflows, streams)
        liquid_out = outflows + streams.pumped.sum(axis=0) + streams.drawn
        arriving = streams.route @ (outflows[..., None] * x) + streams.pumped @ x + vapour @ y
        return arriving + streams.feed - liquid_out[..., None] * x - vapour.sum(axis=-2)[..., None] * y


def by_states(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Return the Jacobian of a function that takes a batch of points."""
    batch = point + 1j * COMPLEX_STEP * np.eye(point.size).reshape(-1, *point.shape)
    return function(batch).imag.reshape(point.size, -1).T / COMPLEX_STEP


def by_values(
    function: Callable[[Mapping[str, Any]], np.ndarray], values: Mapping[str, float], names: Iterable[str]
) -> np.ndarray:
    """Return the Jacobian by these inputs or disturbances."""
    columns = [function({**values, name: values[name] + 1j * COMPLEX_STEP}).imag.ravel() for name in names]
    if not columns:
        return np.zeros((function(values).size, 0))
    return np.array(columns).T / COMPLEX_STEP
