"""A setting as the tuner's grid shows it."""

import math
from typing import NamedTuple

import numpy as np

MET = 1 + 1e-4  # of an allowance: SQP meets its constraints only this well
EXCESS_PRICE = 10  # on a tolerated excess, so that it does not pay
VIOLATED = 1.05  # from here, a step lowers the excess alone


class Point:
    """A setting, with the logarithm of each member's curve over its goal's allowance."""

    def __init__(
        self, x: np.ndarray, curves: np.ndarray, is_hard: np.ndarray, slopes: np.ndarray | None = None
    ) -> None:
        """Keep the goals' curves for the setting x, and find their peaks.

        `curves` are −∞ where a value does not count or cannot matter. Their `slopes` by x are on the last axis.
        """
        self.x, self.curves, self.is_hard, self.slopes = x, curves, is_hard, slopes
        self.tops = curves.max(axis=1)
        tops = list(zip(self.tops.tolist(), is_hard.tolist(), strict=True))
        self.log_peak = max((top for top, hard in tops if not hard), default=-np.inf)
        self.log_load = max((top for top, hard in tops if hard), default=-np.inf)
        self.peak = math.exp(self.log_peak)  # the largest soft goal
        self.load = math.exp(self.log_load)  # the largest hard goal, over its allowance
        # The hard goals first; among the points that meet them, the soft ones.
        self.merit = max(self.load, MET), self.peak * min(max(self.load, 1), MET) ** EXCESS_PRICE

    def distance(self, x: np.ndarray) -> float:
        return float(np.abs(self.x - x).max())


class Visited(NamedTuple):
    """What is kept of a point, in case the search must end early."""

    x: np.ndarray
    peak: float
    load: float
    members: int  # of the set then
