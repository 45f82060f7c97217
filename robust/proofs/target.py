"""What a proof claims, and the level that it aims at. That only ever rises, so what has been proved stays so."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.peaks.response import ScaledResponse
from robust.peaks.search import Samples, refine
from robust.peaks.skewed import column_gains
from robust.proofs.plain_form import NoProof
from robust.ssv.blocks import Structure


def column_scales(structure: Structure, level: float, skewed: bool) -> np.ndarray:
    """Return factors on M's columns after which μ < 1 is what is claimed.

    The claim is of μ, or if `skewed` of the worst-case gain.
    """
    return column_gains(structure, level) if skewed else np.full(structure.shape[1], 1 / level)


class Claim(NamedTuple):
    """What is to be bounded: μ of the model, or if `skewed` the worst-case gain of its last block."""

    model: ScaledResponse
    structure: Structure
    skewed: bool = False

    def at(self, level: float) -> tuple[ScaledResponse, float]:
        """Return the system, and the bound on its μ, that would prove this level."""
        if not self.skewed:
            return self.model, level
        return self.model.with_factors(column_gains=column_scales(self.structure, level, skewed=True)), 1.0


@dataclass(eq=False)
class TargetLevel:
    structure: Structure
    skewed: bool
    peak: Callable[[], float]  # the highest value known
    # Looks for a higher one at these frequencies; in branch and bound, starting from these Δ.
    look: Callable[[np.ndarray, np.ndarray | None], None]
    slack: float  # of the level above the peak
    loosest: float
    floor: float = 0.0  # what the slack is relative to, if the peak is lower
    cuts: bool = False  # whether the ranges of the structure's recurring parameters are cut
    is_hurried: bool = False  # whether a few digits matter less than time, as in a study
    max_steps: int = 0  # cells for branch and bound, which is done only if there are any

    @classmethod
    def above(
        cls, samples: Samples, structure: Structure, skewed: bool, rtol: float, slack: float, loosest: float
    ) -> "TargetLevel":
        """Return the level `slack` above a search's peak. A higher point that the proof meets joins that search."""

        def look(omega: np.ndarray, _: object) -> None:
            before = samples.peak
            if samples.add(omega) and samples.peak > before * (1 + rtol):
                refine(samples, rtol)

        return cls(structure, skewed, lambda: samples.peak, look, slack, loosest)

    @property
    def level(self) -> float:
        return self.peak() + self.slack * max(self.peak(), self.floor)

    @property
    def scales(self) -> np.ndarray:
        return column_scales(self.structure, self.level, self.skewed)

    def loosen(self, factor: float) -> bool:
        """Raise the slack by this factor, and return whether it rose: it may already be as loose as is allowed."""
        before, self.slack = self.slack, min(self.slack * factor, self.loosest)
        return self.slack > before

    def give_way(self, factor: float, why: str) -> None:
        """Loosen the level, or raise `NoProof` for this reason."""
        if not self.loosen(factor):
            raise NoProof(why)
