"""Cover all frequencies with cells on which μ is proved to stay below a level.

A cell that fails is cut, and a higher point that it shows raises the level. In branch and bound the real parameters
are cut too, since about the middle of a small box the D,G bound is nearly exact.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from robust.models.response.grid import Scales, frequency_grid
from robust.peaks.response import ScaledResponse
from robust.proofs.certificate import CellCover
from robust.proofs.driver import FAIR_SLACK, LOOSENING, SUSPECTS, Covering
from robust.proofs.linear.boxes import Boxes, Extent
from robust.proofs.linear.enclosing import Enclosing
from robust.proofs.linear.free_phases import FreePhases
from robust.proofs.linear.scaling import tested
from robust.proofs.regions import FREQUENCY, Regions
from robust.proofs.target import TargetLevel
from robust.ssv.scalings import UpperBounds

FIRST_PER_DECADE = 12
BEYOND_CORNERS = 4.0  # the first cells reach this far beyond the dynamics
CHUNK_ENTRIES = 400_000
LOOP_SHARE = 8  # by which a loop's own matrices may pass that
MANY_CELLS = 2000  # from here it pays to ask whether cutting can help
FEW_CELLS = 60  # up to here a round costs more than its cells, so they are cut into more pieces
PHASE_PIECES, BLIND_PIECES, MOST_PIECES = 4, 4, 12
PIECES_MARGIN = 1.5
FAITHFUL = 0.2  # the doubt up to which a cell's centre speaks for M
COSTLY_SUSPECTS = 2  # looked at in one round, where that takes long

BRANCH_LOOSENING = 1.5
NEAR = 10.0  # times the slack
MOST_NEAR_WHEN_TIGHT, MOST_OPEN_WHEN_TIGHT, MOST_NEAR = 100, 400, 500
MAX_CELLS, MAX_COSTLY_CELLS = 150_000, 20_000  # the second where the solver is slow
PATIENCE, IMPATIENT_SLACK = 1200, 2.5e-3  # with real blocks: the cells to spend on each slack under this one
UNHURRIED_PATIENCE = 10_000
LAST_STEPS = 0.25  # of the first limit on cells, for each looser level

# A real δ is cut where the bound at the centre is too high for a narrower cell, or the cell is narrow already.
HIGH_BOUND, WIDE_DOUBT, NARROW_DOUBT = 0.99, 1.0, 0.003


class Proved(NamedTuple):
    regions: Regions
    extent: Extent
    scalings: UpperBounds

    def chosen(self, which: np.ndarray) -> "Proved":
        return Proved(
            self.regions.chosen(which), Extent(*(x[which] for x in self.extent)), self.scalings[which]
        )


class Failed(NamedTuple):
    regions: Regions
    bound: np.ndarray  # at the centre; 0 where that says little
    side: np.ndarray  # to cut
    pieces: np.ndarray  # that its remainder asks for, if that side is the frequency


class LinearCovering(Covering[Regions]):
    max_rounds = 400
    failed: Failed

    def __init__(self, model: ScaledResponse, target: TargetLevel, peak_omega: float) -> None:
        with np.errstate(all="ignore"):
            self.target, self.enclosing = target, Enclosing(model)
        self.boxes = Boxes(self.enclosing, target)
        self.phases = FreePhases(self.boxes)
        self.branches = bool(self.boxes.reals)
        scales = Scales.of_roots(model.system._roots, model.delay)
        grid = frequency_grid(scales, FIRST_PER_DECADE, (BEYOND_CORNERS, BEYOND_CORNERS))
        self.edges = np.concatenate([[0, peak_omega, np.inf], grid, self.enclosing.hole_edges])
        self.proved: list[Proved] = []
        self.allowance = target.max_steps or (MAX_CELLS if target.structure.all_full else MAX_COSTLY_CELLS)
        self.cells_left = self.allowance
        self._peaks_at_infinity = peak_omega == np.inf
        self._patience = PATIENCE if target.is_hurried or self._peaks_at_infinity else UNHURRIED_PATIENCE
        self._tested_at_slack: Counter[float] = Counter()

    def first_cells(self, start: float = 0.0) -> Regions:
        free_from = self.phases.starts
        edges = np.unique(np.concatenate([self.edges, free_from, [start]]))
        if len(free_from):  # with all phases free, each cut in frequency multiplies their cells
            edges = edges[(edges <= free_from.max()) | np.isinf(edges)]
        return Regions.along_axis(edges[edges >= start], free_from, self.boxes.sizes)

    def _test(self, regions: Regions) -> Failed:
        extent = self.boxes.extent(regions)
        M = self.boxes.closed(self.enclosing(regions.cells, *regions.frequencies), extent)
        found = tested(
            M, self.target.structure, self.boxes.unlimited(regions), self.target.slack, dual=self.branches
        )
        self.proved.append(Proved(regions, extent, found.bounds).chosen(found.holds))
        failed = np.flatnonzero(~found.holds)
        regions, bounds, doubt = regions.chosen(failed), found.bounds[failed], found.doubt[failed]
        bound, side = bounds.value.copy(), np.full(len(failed), FREQUENCY)
        to_branch = ((bound > HIGH_BOUND) & (doubt < WIDE_DOUBT)) | (doubt < NARROW_DOUBT)
        if self.phases.can_be_cut and len(free := np.flatnonzero(regions.free.any(axis=1))):
            bound[free], doubt[free], side[free] = self.phases.probed(regions.chosen(free))
        if self.branches and len(k := np.flatnonzero(to_branch)):
            merits = self.boxes.merits(regions.chosen(k), M.centre[failed[k]], bounds[k])
            side[k] = np.where(merits.any(axis=1), regions.reals.start + merits.argmax(axis=1), side[k])
            worst = k[np.argsort(-bounds.value[k])[:COSTLY_SUSPECTS]]
            suspects = regions.chosen(worst)
            deltas = self.boxes.worst_within(suspects, M.centre[failed[worst]], bounds[worst])
            self.target.look(suspects.cells.omega, deltas)
        # The remainder falls with the square of the width.
        pieces = PIECES_MARGIN * np.sqrt(found.bend[failed] / np.maximum(1 - bounds.value, self.target.slack))
        pieces = np.clip(np.ceil(np.nan_to_num(pieces, nan=0, posinf=0)), 2, MOST_PIECES).astype(int)
        pieces[~(found.doubt[failed] < FAITHFUL)] = BLIND_PIECES
        return Failed(regions, np.where(doubt < FAITHFUL, bound, 0), side, pieces)

    def test(self, cells: Regions) -> np.ndarray:
        regions = cells.within(self.boxes.sizes)
        if regions.size == 0:
            return np.zeros(0)
        self.cells_left -= regions.size
        self._tested_at_slack[self.target.slack] += regions.size
        signals = self.enclosing.flow.signal_count  # a loop among them holds a square matrix for each cell
        at_once = 1 + CHUNK_ENTRIES // (
            signals * max(*self.target.structure.shape, signals // LOOP_SHARE) + 1
        )
        chunks = (self._test(regions.chosen(slice(k, k + at_once))) for k in range(0, regions.size, at_once))
        several, *others = zip(*chunks, strict=True)
        self.failed = Failed(Regions.joined(several), *map(np.concatenate, others))
        return 0 * self.failed.bound if self.branches else self.failed.bound  # branching has looked already

    def frequencies_in(self, suspects: np.ndarray) -> np.ndarray:
        regions = self.failed.regions
        if regions.free[suspects[0]].any():
            suspects = suspects[:COSTLY_SUSPECTS]
        return np.array(
            [at for k in suspects for at in self.phases.witnesses(regions.chosen(slice(k, k + 1)))]
        )

    def _give_way(self, why: str) -> None:
        self.target.give_way(BRANCH_LOOSENING if self.branches else LOOSENING, why)
        self.cells_left = max(self.cells_left, int(LAST_STEPS * self.allowance))

    def started_over(self, suspects: np.ndarray) -> Regions | None:
        """Return cells that follow the delays' true phases for longer, if free phases show more than μ reaches."""
        open_, worst = self.failed.regions, self.failed.regions.chosen(suspects[:1])
        if not (
            worst.free.any() and self.phases.can_be_cut and self.phases.exceeds(worst, worst.cells.omega[0])
        ):
            return None
        if self.target.slack < FAIR_SLACK or not self.phases.worth_following(worst):
            self._give_way("at some phases of its delays, μ is well above its value at any frequency tried")
            return None
        start = self.phases.starts.min()
        self.phases.follow_further()
        self.proved = [found.chosen(found.regions.frequencies[0] < start) for found in self.proved]
        return Regions.joined([open_.chosen(open_.frequencies[0] < start), self.first_cells(start)])

    def _is_out_of_patience(self, cells: int) -> bool:
        slack, most = self.target.slack, IMPATIENT_SLACK
        if self._peaks_at_infinity:
            cells, most = cells // 4, self.target.loosest
        return slack < most and self._tested_at_slack[slack] + self.failed.regions.size > cells

    def is_too_tight(self) -> bool:
        if self.branches:
            return False
        if self.target.structure.has_real and self._is_out_of_patience(self._patience):
            return True
        bound, slack = self.failed.bound, self.target.slack
        near = np.count_nonzero(bound > 1 - NEAR * slack)
        if slack < FAIR_SLACK:
            return bool(near > MOST_NEAR_WHEN_TIGHT or np.count_nonzero(bound) > MOST_OPEN_WHEN_TIGHT)
        return bool(near > MOST_NEAR * slack / FAIR_SLACK)

    def _lost_in_rounding(self, regions: Regions) -> bool:
        """Return whether some of these cells would fail on their remainder even without any width."""
        followed = np.flatnonzero(~regions.free.any(axis=1))
        if len(followed) == 0:
            return False
        points = regions.chosen(followed[:: 1 + len(followed) // SUSPECTS])
        points.low[:, FREQUENCY] = points.high[:, FREQUENCY]
        M = self.boxes.closed(self.enclosing(points.cells, *points.frequencies), self.boxes.extent(points))
        found = tested(M, self.target.structure, self.boxes.unlimited(points), self.target.slack, dual=False)
        return bool((~found.holds & (found.bend > self.target.slack) & (found.bounds.value < np.inf)).any())

    def _pieces(self) -> np.ndarray:
        """Return into how many pieces each failed cell is cut."""
        failed, regions, side = self.failed, self.failed.regions, self.failed.side
        pieces = np.full(regions.size, 2)
        is_phase = (side >= regions.phases.start) & (side < regions.phases.stop)
        pieces[is_phase & ((regions.high - regions.low)[np.arange(regions.size), side] == 1)] = PHASE_PIECES
        if not self.branches:
            followed = ~regions.free.any(axis=1)
            pieces[followed] = np.maximum(
                failed.pieces[followed], BLIND_PIECES if regions.size <= FEW_CELLS else 2
            )
        return pieces

    def failed_cells(self, cut: bool) -> Regions:
        regions, side = self.failed.regions, self.failed.side
        if not cut:
            return regions
        pieces = self._pieces()
        finer = Regions.joined(
            [regions.chosen(pieces == n).split(side[pieces == n], n) for n in np.unique(pieces)]
        )
        if not (finer.low < finer.high).all() or (
            finer.size > MANY_CELLS and self._lost_in_rounding(regions)
        ):
            self._give_way("the rounding in its response is larger than the room below the level")
        elif finer.size > self.cells_left:
            self._give_way("the proof needs too many cells")
        else:
            return finer
        return regions

    def certificate(self) -> CellCover:
        several, extents, scalings = zip(*self.proved, strict=True)
        regions, phases = Regions.joined(several), self.enclosing.flow.phases
        middles, widths = map(np.concatenate, zip(*extents, strict=True))
        widened = self.enclosing.widened(*regions.frequencies)
        return CellCover(
            *regions, middles, widths, UpperBounds.joined(scalings), widened, phases.bases, phases.by_delay
        )
