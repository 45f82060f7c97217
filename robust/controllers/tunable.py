"""What the tuner needs to know of a kind of controller: its diagram, its ranges and its starts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError
from robust.controllers.blocks import Parameters, with_settings
from robust.controllers.forms import PidLoop, Shown
from robust.controllers.sampling import CONTINUOUS, Sampling
from robust.models.diagram import Diagram
from robust.models.system import System
from robust.models.verdict import Stability

SPREAD = 2.0  # e² either side of the start
SEARCH_FACTOR = 1e3  # either side of the start, for a parameter without bounds


class Rejected(Exception):
    """A loop that has no μ. That is a finding about the loop, not an error."""

    def __init__(self, status: str, reason: str) -> None:
        super().__init__(status, reason)
        self.status, self.reason = status, reason

    def __str__(self) -> str:
        return self.reason


def require_stable(what: str, stability: Stability) -> None:
    if stability.failed:
        raise Rejected(stability.status, f"{what} {stability.reason}.")


@dataclass(frozen=True, eq=False)
class Range:
    """Where a vector parameter starts and may go. It is searched by its logarithm if it cannot change sign."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    spread: float = SPREAD  # how far from `start` the first scan looks, in the search's coordinates
    is_gain: bool = False  # whether a smaller value makes the controller gentler, unlike a time
    # A small change of each entry that may be 0, where its start does not tell.
    unit: np.ndarray | None = None

    @property
    def logarithmic(self) -> np.ndarray:
        return np.sign(self.low) * np.sign(self.high) > 0

    def widened(self, values: np.ndarray) -> "Range":
        """Return the range widened to take in these rows of values."""
        low, high = np.minimum(self.low, values.min(axis=0)), np.maximum(self.high, values.max(axis=0))
        return replace(self, low=low, high=high)

    def within(self, bounds: np.ndarray) -> "Range":
        """Return the range with a user's bounds in place of its own.

        Those are a row of magnitudes for each entry, or of NaN for none.
        """
        ends = np.sort(np.sign(self.start)[:, None] * bounds, axis=1)
        low, high = np.where(np.isnan(ends), np.column_stack([self.low, self.high]), ends).T
        return replace(self, start=np.clip(self.start, low, high), low=low, high=high)

    def pinned(self, which: ArrayLike, values: ArrayLike) -> "Range":
        """Return it with the entries that this mask picks held at these values, and so left out of a search."""
        start, low, high = (np.where(which, values, x) for x in (self.start, self.low, self.high))
        return replace(self, start=start, low=low, high=high)


Ranges = dict[str, Range]


def around(start: np.ndarray, limits: tuple[float, float] | None = None, spread: float = SPREAD) -> Range:
    """Return a range with the signs of `start`, and magnitudes within `limits`, or else within SEARCH_FACTOR."""
    ends = (
        [np.sign(start) * limit for limit in limits]
        if limits
        else [start / SEARCH_FACTOR, start * SEARCH_FACTOR]
    )
    low, high = np.minimum(*ends), np.maximum(*ends)
    return Range(np.clip(start, low, high), low, high, spread)


def row_by_row(value: Any) -> Any:
    """Return a matrix row by row, and anything else as it is."""
    with suppress(ValueError):  # ragged rows, which `checked_vector` names
        return np.ravel(value) if np.ndim(value) > 1 else value
    return value


def checked_vector(
    name: str, value: ArrayLike, size: int | None = None, infinite: bool = False
) -> np.ndarray:
    try:
        vector = np.array(value, float, ndmin=1) if np.isrealobj(value) else np.zeros(0)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if (
        vector.ndim != 1
        or len(vector) == 0
        or not (np.isfinite(vector) | (infinite & np.isinf(vector))).all()
    ):
        raise RobustError(f"{name} must be a finite number or a list of them, not {value!r}.")
    if size is None:
        return vector
    if len(vector) not in (1, size):
        values = "1 value" if size == 1 else f"{size} values"
        raise RobustError(f"{name} needs {values}, or one for all, but has {len(vector)}.")
    return np.resize(vector, size)


class ByRule(NamedTuple):
    parameters: Parameters
    note: str


class Simpler(NamedTuple):
    """A special case of a controller, whose best tuning is a start for the whole, and a rival."""

    controller: "Tunable"
    near: Parameters  # the other parameters, within their ranges
    exact: Parameters | None  # the same, exactly, if the bounds allow that
    note: str


class Plainer(NamedTuple):
    """Narrower ranges, whose settings are easier to install. They win unless they cost 1% of the score."""

    key: tuple  # which tells it from the others
    ranges: Ranges  # those that change
    start: Parameters  # the same
    note: str = ""
    drops_a_term: bool = True  # each of which must gain 1% by itself, while all the others share one


class Tunable(ABC):
    """A controller's diagram, and where to search for its parameters."""

    always_stable = False  # whether the nominal loop is stable for any parameters, if for one
    good_start = True  # whether the ranges' start is worth a search of its own
    setpoint_inputs = 0  # how many of its last inputs are set points, for what it does not do on the error
    unwinds = True  # whether its diagram has anti-windup

    @abstractmethod
    def ranges(self) -> Ranges:
        """Return the range in which to search for each parameter."""

    @abstractmethod
    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        """Return its wiring as it runs with this sampling, with tunable blocks among the parts.

        With `unwinding` it has more inputs, for anti-windup: how far each input wanted exceeds the one applied.
        """

    @property
    def sampling(self) -> Sampling:
        """The sampling with which it is tuned and judged."""
        return CONTINUOUS

    def system(self, parameters: Parameters) -> System:
        """Return the controller at one setting."""
        return with_settings(self.diagram(False, self.sampling), parameters)

    def own_loops(self) -> list[Diagram]:
        """Return the loops of its blocks that `check` needs stable, so that a search can keep them so."""
        return []

    def guesses(self) -> list[Parameters]:
        """Return settings that the first scan should try, beside those around the start."""
        return []

    def by_rule(self) -> ByRule | None:
        """Return the settings, if a rule gives them and there is nothing to search."""
        return None

    def simpler(self) -> Simpler | None:
        return None

    def plainer(self, ranges: Ranges, parameters: Parameters) -> Iterator[Plainer]:
        """Yield ways to make this optimum within these ranges easier to install, the most sweeping first."""
        yield from ()

    def as_used(self, parameters: Parameters) -> Parameters:
        """Return the same setting, with any value that its blocks clip replaced by what they use."""
        return parameters

    def check(self, parameters: Parameters) -> None:
        """Raise `Rejected` if these parameters will not do, even if the loop is stable."""
        return

    def loop_name(self, moved: str) -> str:
        """Return the name of the loop that moves this input."""
        return moved

    def label(self, name: str, index: int) -> str:
        return f"{name}[{index}]"

    def pid_loops(self, parameters: Parameters) -> list[PidLoop]:
        return []

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        """Return what would be typed into a control system beside the `pid_loops`."""
        return [f"{name} = {', '.join(f'{x:.4g}' for x in values)}" for name, values in parameters.items()]

    def notes(self) -> list[str]:
        return []


def excess_names(inputs: tuple[str, ...]) -> list[str]:
    return [f"excess[{name}]" for name in inputs]
