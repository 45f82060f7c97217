"""The parts of a digital controller: a sampler, its control laws, and a hold.

They are wired like any other parts. Each answers at s with what passes it at that same frequency. What comes back
from the other frequencies is added by `aliases`, wherever a diagram with a hold is evaluated.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
from flint import acb, acb_mat

from robust._support.errors import RobustError
from robust.models.parts.part import Part
from robust.models.response.enclosure import ROUNDING, Enclosure
from robust.models.sampled.pulse import hold_response, in_baseband, mean_response
from robust.models.system import signal_names
from robust.models.timebase import NYQUIST_RTOL

NO_MODEL = "A loop with a sampled controller varies in time, so it has no continuous model."


class Digital(Part):
    """A part that acts once in each `period`. Its values are known in floats only, and are 0 at s = ∞."""

    terms = ()
    proper = True
    period: float

    def __init__(self, shape: Sequence[int] | int, period: float) -> None:
        rows, cols = (shape, shape) if isinstance(shape, int) else shape
        inputs, outputs = signal_names(None, cols, "u"), signal_names(None, rows, "y")
        vars(self).update(inputs=inputs, outputs=outputs, period=period)

    @property
    def _period(self) -> float:
        return self.period

    @abstractmethod
    def _at_finite(self, s: np.ndarray) -> Enclosure:
        """Return the values at finite points."""

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        found = Enclosure(np.zeros((len(s), *self.shape), complex), np.zeros((len(s), *self.shape)))
        if (finite := np.isfinite(s)).any():
            with np.errstate(all="ignore"):
                found.value[finite], found.error[finite] = self._at_finite(s[finite] + 0j)
        return found

    def _enclose(self, s: np.ndarray, rtol: float = 0.0) -> Enclosure:
        return self._in_floats(s)

    def _in_balls(self, s: acb) -> acb_mat:
        return acb_mat(self._in_floats(np.array([complex(s)])).value[0].tolist())

    @property
    def _poles(self) -> np.ndarray:
        return np.zeros(0, complex)

    @property
    def _roots(self) -> np.ndarray:
        return np.array([-np.pi / self.period + 0j])

    @property
    def _integrators(self) -> list[np.ndarray]:
        return []

    def _with_exact_integrators(self, visible_too: bool = False) -> Part:
        return self

    @property
    def realization(self) -> NoReturn:
        raise RobustError(NO_MODEL)

    @property
    def _modes(self) -> NoReturn:
        raise RobustError(NO_MODEL)

    def _select(self, rows: list[int], cols: list[int]) -> NoReturn:
        raise RobustError(NO_MODEL)


def _on_diagonal(gains: np.ndarray, size: int) -> Enclosure:
    value = gains[:, None, None] * np.eye(size)
    return Enclosure(value, ROUNDING * np.abs(value))


class Sampler(Digital):
    """Reads its inputs at each instant."""

    def _at_finite(self, s: np.ndarray) -> Enclosure:
        return _on_diagonal(np.ones_like(s), self.shape[0])

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        return self._at_finite(s + 0j)


class Baseband(Digital):
    """Passes nothing beyond the Nyquist frequency. There a sampled signal only repeats, which no search needs."""

    def _at_finite(self, s: np.ndarray) -> Enclosure:
        return _on_diagonal((np.abs(s.imag) * self.period <= np.pi * (1 + NYQUIST_RTOL)) + 0j, self.shape[0])


class Hold(Digital):
    """Keeps its outputs constant through each sample.

    It holds a controller's "moves", or else the steps of a response in time: "loads" or "setpoints". Only a set point's
    jump is read at the instant at which it comes. The others come just after the reading.
    """

    kind: str

    def __init__(self, size: int, period: float, kind: str = "moves") -> None:
        super().__init__(size, period)
        vars(self)["kind"] = kind

    @property
    def delay(self) -> float:
        return self.period

    def _at_finite(self, s: np.ndarray) -> Enclosure:
        return _on_diagonal(hold_response(s, self.period), self.shape[0])


class Law(Digital):
    """A part that runs between a sampler and a hold.

    A continuous one gives the mean, over the coming sample, of its answer to the held readings.
    """

    part: Part

    def __init__(self, part: Part, period: float) -> None:
        if not part.proper:
            raise RobustError("A sampled controller must be proper. Give its derivative a filter.")
        super().__init__(part.shape, period)
        vars(self)["part"] = part

    def _at_finite(self, s: np.ndarray) -> Enclosure:
        if self.part.dt:
            return self.part._in_floats(in_w_plane(s, self.period))
        return mean_response(self.part, s, self.period)

    def _in_s(self, roots: np.ndarray) -> np.ndarray:
        return from_w_plane(roots, self.period) if self.part.dt else roots

    @cached_property
    def _poles(self) -> np.ndarray:
        return self._in_s(self.part._poles)

    @cached_property
    def _roots(self) -> np.ndarray:
        return self._in_s(self.part._roots)

    @cached_property
    def _integrators(self) -> list[np.ndarray]:
        return [self._in_s(cluster) for cluster in self.part._integrators]

    @property
    def delay(self) -> float:
        return self.part.delay + self.period * self.part._delay_samples

    @property
    def _spare_states(self) -> int:
        return self.part._spare_states

    @property
    def _cancels_unstable_pole(self) -> bool:
        return self.part._cancels_unstable_pole


def in_w_plane(s: np.ndarray, period: float) -> np.ndarray:
    """Return the points at which a discrete system has its response to these."""
    return np.tanh(in_baseband(s, period) * period / 2)


def from_w_plane(roots: np.ndarray, period: float) -> np.ndarray:
    """Return the values of s for a discrete system's roots, without those at z = 0."""
    roots = roots[roots != -1]
    with np.errstate(all="ignore"):
        return np.where(np.isinf(roots), 1j * np.pi, 2 * np.arctanh(roots + 0j)) / period
