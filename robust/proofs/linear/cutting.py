"""Cells that cut the range of a recurring parameter, which then needs no scalings.

About the middle of a cell's range the parameter is x·I with |x| ≤ 1, and closing it leaves

    N = M22 + M21 x M12 + M21 x M11 x (I − M11 x)⁻¹ M12.

That is one more variable of a Taylor model, and a remainder that falls with the square of the range's width.
"""

from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.peaks.recurring import CutBlocks
from robust.peaks.response import ScaledResponse
from robust.proofs.certificate import CellCover
from robust.proofs.driver import FAIR_SLACK, LOOSENING, SUSPECTS
from robust.proofs.linear.cover import BLIND_PIECES, FAITHFUL, PATIENCE, Failed, LinearCovering, Proved
from robust.proofs.linear.scaling import Tested, entry_weights, tested
from robust.proofs.linear.taylor import Taylor, neumann_bound
from robust.proofs.regions import FREQUENCY, Regions
from robust.proofs.target import TargetLevel
from robust.ssv.blocks import REAL, Full, structure_of
from robust.ssv.scalings import UpperBounds

MAX_CELLS, MAX_COSTLY_CELLS = 40_000, 8_000  # the second where the other blocks' solver is slow
MOST_NEAR = 150  # failed cells within some slacks of the level, from which it is loosened
NEAR = 5.0
QUICK_PATIENCE = 5000
NOTHING_LEFT = structure_of([Full(1)])  # whose blank scalings a cell keeps if all its blocks are cut


class _Closed(NamedTuple):
    N: Taylor  # its last variables are the cut parameters; not finite unless the loop through them is shown regular
    regular: np.ndarray
    loop_shares: np.ndarray  # of the frequency and of each parameter, in the gain around that loop
    remainders: np.ndarray  # the parts of N's that each of those causes


def _closed(M: Taylor, cut: CutBlocks) -> _Closed:
    (_, B, C, _), (K_centre, B_size, C_size, _) = cut.quarters(M.centre), cut.quarters(np.abs(M.centre))
    K_reach, B_reach, C_reach, _ = cut.quarters(M.reach + len(cut.rows) * ROUNDING * np.abs(M.centre))
    K, owned = K_centre + K_reach, np.eye(len(cut.places))[:, None, None, cut.owners]
    growth, own = neumann_bound(K), cut.quarters(M.remainder)[-1]
    bends = ((C_size + C_reach) @ growth * owned) @ K @ (B_size + B_reach)
    mixed = C_size @ B_reach + C_reach @ (B_size + B_reach)
    N = Taylor(
        np.concatenate([cut.quarters(M.coefficients)[-1], (C * owned) @ B]),
        own + (mixed + bends.sum(axis=0)) * (1 + len(cut.rows) * ROUNDING),
    )
    # Products around the loop, which no choice of units changes.
    back = K.swapaxes(1, 2)
    shares = np.concatenate([(K_reach * back)[None], K_centre * back * owned]).sum(axis=(2, 3))
    return _Closed(N, np.isfinite(growth).all(axis=(1, 2)), shares, np.concatenate([own[None], bends]))


class CutCovering(LinearCovering):
    """A covering that cuts the ranges of recurring parameters.

    Its level follows a search that `target.look` continues, with the middle of a failed cell as Δ.
    """

    def __init__(self, model: ScaledResponse, target: TargetLevel, peak_omega: float) -> None:
        super().__init__(model, target, peak_omega)
        self.cut = CutBlocks(target.structure)
        self.cells_left = self.allowance = MAX_CELLS if self.cut.is_quick else MAX_COSTLY_CELLS

    def _tested(self, regions: Regions, closed: _Closed) -> Tested:
        if self.cut.rest is None:
            unknown = np.full(regions.size, np.inf)
            return Tested(UpperBounds.blank(NOTHING_LEFT, regions.size), closed.regular, unknown, unknown)
        unlimited = self.boxes.unlimited(regions)[:, self.cut.other_cols]
        return tested(closed.N, self.cut.rest, unlimited, self.target.slack, dual=False)

    def _merits(self, closed: _Closed, found: Tested, failed: np.ndarray) -> np.ndarray:
        """Return what cutting the frequency, and then each parameter, would gain in the failed cells."""
        merits = np.nan_to_num(closed.loop_shares[:, failed], nan=np.inf)
        if self.cut.rest is not None and len(k := np.flatnonzero(closed.N.finite[failed])):
            N, count = closed.N.chosen(failed[k]), len(self.cut.places)
            weights, slopes = (
                entry_weights(N, self.cut.rest, found.bounds[failed[k]]),
                np.abs(N.coefficients[1:]),
            )
            slopes = np.concatenate([slopes[:-count].sum(axis=0)[None], slopes[-count:]])
            bends, slopes = (
                (weights * x).max(axis=(2, 3)) for x in (closed.remainders[:, failed[k]], slopes)
            )
            merits[:, k] = bends + slopes**2
        return merits

    def _test(self, regions: Regions) -> Failed:
        extent = self.boxes.extent(regions)
        M = self.boxes.closed(self.enclosing(regions.cells, *regions.frequencies), extent)
        closed = _closed(M, self.cut)
        found = self._tested(regions, closed)
        self.proved.append(Proved(regions, extent, found.bounds).chosen(found.holds))
        failed = np.flatnonzero(~found.holds)
        regions, best = regions.chosen(failed), self._merits(closed, found, failed).argmax(axis=0)
        side = np.where(best == 0, FREQUENCY, regions.reals.start + best - 1)
        if self.phases.can_be_cut and len(free := np.flatnonzero(regions.free.any(axis=1) & (best == 0))):
            side[free] = self.phases.probed(regions.chosen(free)).side
        is_blind = ~(found.doubt[failed] < FAITHFUL)
        bound = np.where(is_blind, 0, found.bounds.value[failed])
        return Failed(regions, bound, side, np.where(is_blind & (best == 0), BLIND_PIECES, 2))

    def _look(self, regions: Regions) -> None:
        """Give the search the middles of those of these cells that are nearest to singular, or else the highest."""
        middles = self.boxes.extent(regions).middles
        omega, deltas = regions.cells.omega, self.boxes.as_delta(middles) + 0j
        if all(place.kind == REAL for place in self.target.structure):
            M = np.nan_to_num(self.enclosing.model.response(omega), posinf=0, neginf=0)
            nearness = np.abs(1 - np.linalg.eigvals(M @ deltas)).min(axis=1)
            chosen = np.argsort(nearness)[:SUSPECTS]
            omega, deltas = omega[chosen], deltas[chosen]
        self.target.look(omega, deltas)

    def test(self, cells: Regions) -> np.ndarray:
        if len(super().test(cells)):
            order = np.argsort(-self.failed.bound, kind="stable")
            unknown = np.flatnonzero(self.failed.bound == 0)
            self._look(
                self.failed.regions.chosen(np.union1d(order[:SUSPECTS], unknown[:: 1 + len(unknown) // 100]))
            )
            return np.zeros(len(order))  # which leaves the driver nothing to look at
        return np.zeros(0)

    def is_too_tight(self) -> bool:
        if self._is_out_of_patience(QUICK_PATIENCE if self.cut.is_quick else PATIENCE):
            return True
        near = np.count_nonzero(self.failed.bound > 1 - NEAR * self.target.slack)
        return bool(near > MOST_NEAR * max(self.target.slack / FAIR_SLACK, 1))

    def _give_way(self, why: str) -> None:
        self.target.give_way(LOOSENING, why)
        self.cells_left = max(self.cells_left, self.allowance // 4)

    def _pieces(self) -> np.ndarray:
        return self.failed.pieces

    def _lost_in_rounding(self, regions: Regions) -> bool:
        return False

    def certificate(self) -> CellCover:
        return super().certificate()._replace(is_cut=True)
