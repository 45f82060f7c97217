"""Continuous or sampled time, and the change of variable by which one code serves both.

Inside the package a sampled system is seen in the w-plane, z = (1 + w)/(1 − w), where its unit circle is the
imaginary axis. So `s` stands for w there, and `omega` for tan(ω·dt/2). Users see only z and their own ω.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from robust._support.errors import RobustError
from robust.models.response.enclosure import ROUNDING

NYQUIST_RTOL = 1e-9  # by which a frequency that a user computed may pass π/dt
SAME_SAMPLE_TIME = 1e-9  # relative


@dataclass(frozen=True)
class Timebase:
    """`dt` is None in continuous time. As in python-control, True is a sample time that is not stated.

    That takes the sample time of whatever it is joined to, and counts as 1 until then.
    """

    dt: float | None = None

    @classmethod
    def common(cls, sample_times: Iterable[float | None]) -> "Timebase":
        """Return the time base of models with these values of `dt` together. Two stated ones must agree."""
        sampled = [dt for dt in sample_times if dt]
        stated = [float(dt) for dt in sampled if dt is not True]
        if not stated:
            return cls(True if sampled else None)
        if max(stated) > min(stated) * (1 + SAME_SAMPLE_TIME):
            raise RobustError(
                f"The models mix sample times, {min(stated):g} and {max(stated):g}. Convert them to one."
            )
        return cls(stated[0])

    @property
    def nyquist(self) -> float:
        """The user's highest frequency."""
        return np.pi / self.dt if self.dt else np.inf

    def to_user(self, omega: np.ndarray | float) -> np.ndarray:
        """Return the user's frequencies for these on the package's axis."""
        return 2 / self.dt * np.arctan(omega) if self.dt else np.asarray(omega)

    def from_user(self, omega: np.ndarray | float) -> np.ndarray:
        """Return the package's frequencies for these of the user's, which must not pass π/dt."""
        omega = np.asarray(omega)
        if not self.dt:
            return omega
        if omega.max() > self.nyquist * (1 + NYQUIST_RTOL):
            raise RobustError(
                f"omega reaches {omega.max():g}, but a discrete model's response ends at π/dt = {self.nyquist:g}."
            )
        return np.where(omega >= self.nyquist * (1 - ROUNDING), np.inf, np.tan(omega * self.dt / 2))

    def points_to_user(self, s: np.ndarray) -> np.ndarray:
        """Return these points of the package's plane as values of s, or of z."""
        if not self.dt:
            return s.copy()
        with np.errstate(all="ignore"):
            return np.where(np.isinf(s), -1, (1 + s) / (1 - s))

    def points_from_user(self, points: np.ndarray) -> np.ndarray:
        """Return these values of s, or of z, as points of the package's plane."""
        if not self.dt:
            return points
        return np.array([complex(0, np.inf) if z == -1 else (z - 1) / (z + 1) for z in points.tolist()])
