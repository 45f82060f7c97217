"""The one loop by which every engine covers the frequency axis.

It tests the open cells against the level. Where one fails, there may be a higher peak, so it looks there. Then it
loosens the level if that is cheaper than going on, and otherwise has the failed cells cut.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import numpy as np

from robust.proofs.certificate import Certificate
from robust.proofs.plain_form import NoProof
from robust.proofs.target import TargetLevel

Cells = TypeVar("Cells")

SUSPECTS = 8  # looked at in one round
# Constant scalings can need some 1/√slack cells about a peak, so the slack grows while many lie near the level.
LOOSENING = 4.0
FAIR_SLACK = 2e-4  # from which it grows less readily


class Covering(ABC, Generic[Cells]):
    """One engine's attempt at one level. It keeps the cells that have held, and what it learnt of the others."""

    max_rounds: int
    target: TargetLevel

    @abstractmethod
    def first_cells(self) -> Cells:
        """Return cells that cover all that is claimed."""

    @abstractmethod
    def test(self, cells: Cells) -> np.ndarray:
        """Return, for each cell that fails, the bound in its middle over the level; 0 where that says little."""

    @abstractmethod
    def frequencies_in(self, suspects: np.ndarray) -> np.ndarray:
        """Return where to look for a higher peak in these of the failed cells."""

    def started_over(self, suspects: np.ndarray) -> Cells | None:
        """Return other cells in place of the failed ones, if no cutting of those can help."""
        return None

    def is_too_tight(self) -> bool:
        """Return whether so many cells failed near the level that a looser one is the better bargain."""
        return False

    @abstractmethod
    def failed_cells(self, cut: bool) -> Cells:
        """Return the failed cells, cut finer or as they are."""

    @abstractmethod
    def certificate(self) -> Certificate:
        """Return the cells that have held, with their scalings."""


def cover(covering: Covering[Cells]) -> None:
    """Prove the covering's level, as it stands in the end. Raises `NoProof`."""
    target = covering.target
    try:
        with np.errstate(all="ignore"):  # what overflows, or lies on a pole, is not finite and so fails
            cells = covering.first_cells()
            for _ in range(covering.max_rounds):
                if not 0 < target.level < np.inf:
                    raise NoProof("μ is not finite")
                bounds = covering.test(cells)
                if len(bounds) == 0:
                    return
                suspects = np.argsort(-bounds)[:SUSPECTS]
                suspects = suspects[bounds[suspects] > 1 - target.slack / 2]
                if len(suspects):
                    target.look(covering.frequencies_in(suspects), None)
                    if (others := covering.started_over(suspects)) is not None:
                        cells = others
                        continue
                loosened = covering.is_too_tight() and target.loosen(LOOSENING)
                cells = covering.failed_cells(cut=not loosened)
    except np.linalg.LinAlgError:
        raise NoProof("its scalings are beyond the range of floats") from None
    raise NoProof("the proof needs too many rounds")
