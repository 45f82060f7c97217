"""What a proof of a peak leaves behind. These are only data, so that the rechecks share no code with the provers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.ssv.scalings import Scalings, UpperBounds


@dataclass(frozen=True, eq=False)
class Interval:
    """An interval of frequency, with its scalings.

    From `low` to `high`, DᴴD and DᴴgD move linearly from `start` to `end` and prove the level.
    """

    low: float
    high: float
    start: Scalings
    end: Scalings


class CellCover(NamedTuple):
    """For each cell, scalings that prove μ < 1 for M, closed about `middles` and with its columns times `widths`.

    A cell is a row of `low` and `high`: the frequency, each group of delays' phase in turns, and then any real δ.
    """

    low: np.ndarray
    high: np.ndarray
    free: np.ndarray  # for each group of delays, whether its phase is free of the frequency
    middles: np.ndarray
    widths: np.ndarray
    scalings: UpperBounds
    widened: np.ndarray  # whether uncertain delays have the range of phases of the cell's top
    bases: np.ndarray  # of the groups of delays
    groups: dict[float, int]  # by delay
    is_cut: bool = (
        False  # whether the sides are those of the recurring parameters, and the scalings the others'
    )


Certificate = tuple[Interval, ...] | CellCover
