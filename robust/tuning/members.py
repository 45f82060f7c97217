"""What stands for a goal on the tuner's grid: a plant's open loop as arrays, and a measure of it.

Real parameters alone destabilize only at crossovers, which move with the controller and miss every grid. So on the
grid their μ RS has a small complex error after each tunable block beside them, which widens each spike to a hill.
The allowance for that approximation is corrected until the true μ RS meets its limit.
"""

from dataclasses import dataclass

import numpy as np

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.peak import QUICK_EFFORT
from robust.models.diagram import closed_by
from robust.models.network import Network
from robust.models.sampled.aliases import with_aliases
from robust.models.system import System
from robust.ssv.blocks import REAL, Full, structure_of
from robust.tuning.measures import PeakMu
from robust.tuning.problem import WiredGoal
from robust.tuning.responses import Compression, Stacks, closable
from robust.tuning.worst_cases import Values

WIDENING = 0.1  # of the limit on μ RS: the size of the complex error beside real parameters


class Plant:
    """An open loop whose last signals are those of the tunable blocks, at the grid's points."""

    def __init__(
        self,
        loop: Interconnection,
        s: np.ndarray,
        compressed: bool,
        rs_limit: float | None = None,
        blocks: System | None = None,
    ) -> None:
        """Evaluate the open loop at the points s.

        With `rs_limit` it is for robust stability alone, and is widened if it has only real blocks.

        Its aliases are those with these `blocks` closed, if any are given.
        """
        opened = ClosedLoop(loop, QUICK_EFFORT)
        self.loop, structure = loop, opened.affordable
        self.system, self.in_loop = opened.N, opened.in_loop
        if blocks is not None and isinstance(self.system, Network):
            diagram = self.system._diagram
            self.system = Network(with_aliases(diagram, like=closed_by(diagram, blocks._diagram)))
        P = self._responses(s)
        self.closable = closable(P) if len(P) > 1 else np.ones(1, bool)
        self._compression = Compression(structure, P[self.closable]) if compressed else None
        self._whole = self.structure = self._compression.structure if self._compression else structure
        self.widening = 0.0
        if rs_limit and all(place.kind == REAL for place in self._whole.places[: self.in_loop]):
            self.widening, errors = WIDENING * rs_limit, [Full(1)] * (P.shape[2] - structure.shape[1])
            self.structure = structure_of([*self._whole.blocks[: self.in_loop], *errors])
            self.in_loop = len(self.structure)
        self.stacks = self._stacks(
            self._compression.first if self._compression and self.closable.all() else self._compressed(P)
        )

    def _responses(self, s: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.system._in_floats(s).value

    def _compressed(self, P: np.ndarray) -> np.ndarray:
        return P if self._compression is None else self._compression(P)

    def _stacks(self, P: np.ndarray) -> Stacks:
        stacks = Stacks.of(P, self._whole)
        if not self.widening:
            return stacks
        reals = [k for k, place in enumerate(self.structure) if place.kind == REAL]
        return stacks.with_input_errors(self._whole.subset(reals), self.widening)

    def at(self, s: np.ndarray) -> Stacks:
        return self._stacks(self._compressed(self._responses(s)))


@dataclass(eq=False)
class Member:
    """One plant's share in a goal."""

    goal: WiredGoal
    loop: Interconnection  # the goal's own, that it stands for
    values: Values | None  # of the ranges; None for the LFT of them all
    plant: Plant
    measure: PeakMu
    # Its plant's own points, if its measure is one value and no curve over the grid.
    s: np.ndarray | None = None
