"""The level that a proof aims at. It only ever rises, so what has been proved stays so."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robust.peaks.skewed import column_gains
from robust.ssv.blocks import Structure


def column_scales(structure: Structure, level: float, skewed: bool) -> np.ndarray:
    """Factors on M's columns after which μ < 1 is what is claimed: of μ, or if `skewed` of the worst-case gain."""
    return column_gains(structure, level) if skewed else np.full(structure.shape[1], 1 / level)


@dataclass(eq=False)
class Aim:
    structure: Structure
    skewed: bool
    peak: Callable[[], float]  # the highest value known
    # Looks for a higher one at these frequencies; in branch and bound, starting from these Δ.
    look: Callable[[np.ndarray, np.ndarray | None], None]
    slack: float  # of the level above the peak
    loosest: float
    floor: float = 0.0  # what the slack is relative to, if the peak is lower
    max_steps: int = 0  # cells for branch and bound, which is done only if there are any

    @property
    def level(self) -> float:
        return self.peak() + self.slack * max(self.peak(), self.floor)

    @property
    def scales(self) -> np.ndarray:
        return column_scales(self.structure, self.level, self.skewed)

    def loosen(self, factor: float) -> bool:
        """False if it is as loose as it may be."""
        before, self.slack = self.slack, min(self.slack * factor, self.loosest)
        return self.slack > before
