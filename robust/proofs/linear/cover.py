"""Cover all frequencies with cells on which μ is proved to stay below a level.

A cell that fails is cut, and a higher point that it shows raises the level. In branch and bound the real parameters
are cut too, since about the middle of a small box the D,G bound is nearly exact.
"""

from typing import NamedTuple

import numpy as np

from robust.models.response.grid import log_grid
from robust.peaks.response import Model
from robust.proofs.linear.boxes import Boxes, Extent
from robust.proofs.linear.enclosing import Enclosing
from robust.proofs.linear.free_phases import FreePhases
from robust.proofs.linear.pole_count import corners_of
from robust.proofs.linear.scaling import tested
from robust.proofs.plain_form import NoProof
from robust.proofs.regions import FREQUENCY, Regions
from robust.proofs.target import Aim
from robust.ssv.scalings import UpperBounds

MAX_ROUNDS = 400
FIRST_PER_DECADE = 12
BEYOND_CORNERS = 4.0  # the first cells reach this far beyond the dynamics
CHUNK_ENTRIES = 400_000
MANY_CELLS = 2000  # from here it pays to ask whether cutting can help
FEW_CELLS = 60  # up to here a round costs more than its cells, so they are cut into more pieces
PHASE_PIECES, BLIND_PIECES, MOST_PIECES = 4, 4, 12
PIECES_MARGIN = 1.5
FAITHFUL = 0.2  # the doubt up to which a cell's centre speaks for M
SUSPECTS, COSTLY_SUSPECTS = 8, 2  # looked at in one round

# Constant scalings can need some 1/√slack cells about a peak, so the slack grows while many lie near the level.
LOOSENING, BRANCH_LOOSENING = 4.0, 1.5
NEAR = 10.0  # times the slack
FAIR_SLACK = 2e-4
MOST_NEAR_WHEN_TIGHT, MOST_OPEN_WHEN_TIGHT, MOST_NEAR = 100, 400, 500
MAX_CELLS, MAX_COSTLY_CELLS = 150_000, 20_000  # the second where the solver is slow
LAST_STEPS = 0.25  # of the first limit on cells, for each looser level

# A real δ is cut where the bound at the centre is too high for a narrower cell, or the cell is narrow already.
HIGH_BOUND, WIDE_DOUBT, NARROW_DOUBT = 0.99, 1.0, 0.003


class CellCover(NamedTuple):
    """For each region, scalings that prove μ < 1 for M, closed about `middles` and with its columns times `widths`."""

    regions: Regions
    middles: np.ndarray
    widths: np.ndarray
    scalings: UpperBounds
    widened: np.ndarray  # whether uncertain delays have the range of phases of the region's top
    bases: np.ndarray  # of the groups of delays
    groups: dict[float, int]  # by delay

    @property
    def branched(self) -> bool:
        return self.middles.size > 0


class _Proved(NamedTuple):
    regions: Regions
    extent: Extent
    scalings: UpperBounds

    def chosen(self, which: np.ndarray) -> "_Proved":
        return _Proved(
            self.regions.chosen(which), Extent(*(x[which] for x in self.extent)), self.scalings[which]
        )


class _Failed(NamedTuple):
    regions: Regions
    bound: np.ndarray  # at the centre; 0 where that says little
    side: np.ndarray  # to cut
    pieces: np.ndarray  # that its remainder asks for, if that side is the frequency


class _Covering:
    def __init__(self, model: Model, aim: Aim, peak_omega: float) -> None:
        self.aim, self.enclosing = aim, Enclosing(model)
        self.boxes = Boxes(self.enclosing, aim)
        self.phases, self.branches = FreePhases(self.boxes), bool(self.boxes.reals)
        slowest, fastest = corners_of(model.system)
        grid = log_grid(slowest / BEYOND_CORNERS, fastest * BEYOND_CORNERS, FIRST_PER_DECADE)
        self.edges = np.concatenate([[0, peak_omega, np.inf], grid, self.enclosing.hole_edges])
        self.proved: list[_Proved] = []
        self.cells_left = self._allowance

    @property
    def _allowance(self) -> int:
        return self.aim.max_steps or (MAX_CELLS if self.aim.structure.all_full else MAX_COSTLY_CELLS)

    def _first_regions(self, start: float) -> Regions:
        free_from = self.phases.starts
        edges = np.unique(np.concatenate([self.edges, free_from, [start]]))
        if len(free_from):  # with all phases free, each cut in frequency multiplies their cells
            edges = edges[(edges <= free_from.max()) | np.isinf(edges)]
        return Regions.along_axis(edges[edges >= start], free_from, self.boxes.sizes)

    def _test(self, regions: Regions) -> _Failed:
        extent = self.boxes.extent(regions)
        M = self.boxes.closed(self.enclosing(regions.cells, *regions.frequencies), extent)
        found = tested(
            M, self.aim.structure, self.boxes.unlimited(regions), self.aim.slack, dual=self.branches
        )
        self.proved.append(_Proved(regions, extent, found.bounds).chosen(found.holds))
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
            self.aim.look(suspects.cells.omega, deltas)
        # The remainder falls with the square of the width.
        pieces = PIECES_MARGIN * np.sqrt(found.bend[failed] / np.maximum(1 - bounds.value, self.aim.slack))
        pieces = np.clip(np.ceil(np.nan_to_num(pieces, nan=0, posinf=0)), 2, MOST_PIECES).astype(int)
        pieces[~(found.doubt[failed] < FAITHFUL)] = BLIND_PIECES
        return _Failed(regions, np.where(doubt < FAITHFUL, bound, 0), side, pieces)

    def _give_way(self, why: str) -> None:
        if not self.aim.loosen(BRANCH_LOOSENING if self.branches else LOOSENING):
            raise NoProof(why)
        self.cells_left = max(self.cells_left, int(LAST_STEPS * self._allowance))

    def _followed_further(self, open_: Regions) -> Regions:
        start = self.phases.starts.min()
        self.phases.follow_further()
        self.proved = [found.chosen(found.regions.frequencies[0] < start) for found in self.proved]
        return Regions.joined([open_.chosen(open_.frequencies[0] < start), self._first_regions(start)])

    def _level_revised(self, failed: _Failed) -> Regions | None:
        """Look for a higher peak, and give up tightness that costs too much. Regions, if they are not to be cut."""
        regions, slack = failed.regions, self.aim.slack
        suspects = np.argsort(-failed.bound)[:SUSPECTS]
        suspects = suspects[failed.bound[suspects] > 1 - slack / 2]
        if len(suspects):
            worst = regions.chosen(suspects[:1])
            suspects = suspects[:COSTLY_SUSPECTS] if worst.free.any() else suspects
            omega = [at for k in suspects for at in self.phases.witnesses(regions.chosen(slice(k, k + 1)))]
            self.aim.look(np.array(omega), None)
            if (
                worst.free.any()
                and self.phases.can_be_cut
                and self.phases.exceeds(worst, worst.cells.omega[0])
            ):
                if slack >= FAIR_SLACK and self.phases.worth_following(worst):
                    return self._followed_further(regions)
                self._give_way(
                    "at some phases of its delays, μ is well above its value at any frequency tried"
                )
        near = np.count_nonzero(failed.bound > 1 - NEAR * slack)
        if slack < FAIR_SLACK:
            costly = near > MOST_NEAR_WHEN_TIGHT or np.count_nonzero(failed.bound) > MOST_OPEN_WHEN_TIGHT
        else:  # a looser level is given up less readily
            costly = near > MOST_NEAR * slack / FAIR_SLACK
        return regions if costly and self.aim.loosen(LOOSENING) else None

    def _lost_in_rounding(self, regions: Regions) -> bool:
        """Whether some would fail on their remainder even without any width."""
        followed = np.flatnonzero(~regions.free.any(axis=1))
        if len(followed) == 0:
            return False
        points = regions.chosen(followed[:: 1 + len(followed) // SUSPECTS])
        points.low[:, FREQUENCY] = points.high[:, FREQUENCY]
        M = self.boxes.closed(self.enclosing(points.cells, *points.frequencies), self.boxes.extent(points))
        found = tested(M, self.aim.structure, self.boxes.unlimited(points), self.aim.slack, dual=False)
        return bool((~found.holds & (found.bend > self.aim.slack) & (found.bounds.value < np.inf)).any())

    def _cut(self, failed: _Failed) -> Regions:
        regions, side = failed.regions, failed.side
        pieces = np.full(regions.size, 2)
        is_phase = (side >= regions.phases.start) & (side < regions.phases.stop)
        pieces[is_phase & ((regions.high - regions.low)[np.arange(regions.size), side] == 1)] = PHASE_PIECES
        if not self.branches:
            followed = ~regions.free.any(axis=1)
            pieces[followed] = np.maximum(
                failed.pieces[followed], BLIND_PIECES if regions.size <= FEW_CELLS else 2
            )
        cut = Regions.joined(
            [regions.chosen(pieces == n).split(side[pieces == n], n) for n in np.unique(pieces)]
        )
        if not (cut.low < cut.high).all() or (cut.size > MANY_CELLS and self._lost_in_rounding(regions)):
            self._give_way("the rounding in its response is larger than the room below the level")
        elif cut.size > self.cells_left:
            self._give_way("the proof needs too many cells")
        else:
            return cut
        return regions

    def _round(self, regions: Regions) -> Regions:
        self.cells_left -= regions.size
        at_once = 1 + CHUNK_ENTRIES // (self.enclosing.flow.signal_count * max(self.aim.structure.shape) + 1)
        chunks = (self._test(regions.chosen(slice(k, k + at_once))) for k in range(0, regions.size, at_once))
        several, *others = zip(*chunks, strict=True)
        failed = _Failed(Regions.joined(several), *map(np.concatenate, others))
        if failed.regions.size == 0:
            return failed.regions
        uncut = None if self.branches else self._level_revised(failed)
        return self._cut(failed) if uncut is None else uncut

    def _collected(self) -> CellCover:
        several, extents, scalings = zip(*self.proved, strict=True)
        regions, phases = Regions.joined(several), self.enclosing.flow.phases
        middles, widths = map(np.concatenate, zip(*extents, strict=True))
        widened = self.enclosing.widened(*regions.frequencies)
        return CellCover(
            regions, middles, widths, UpperBounds.joined(scalings), widened, phases.bases, phases.by_delay
        )

    def run(self) -> CellCover:
        open_ = self._first_regions(0.0)
        for _ in range(MAX_ROUNDS):
            if not 0 < self.aim.level < np.inf:
                raise NoProof("μ is not finite")
            open_ = open_.within(self.boxes.sizes)
            if open_.size == 0:
                return self._collected()
            open_ = self._round(open_)
        raise NoProof("the proof needs too many rounds")


def cover_by_cells(model: Model, aim: Aim, peak_omega: float) -> CellCover:
    """Prove `aim.level`, as it stands in the end. Raises `NoProof`."""
    try:
        with np.errstate(all="ignore"):  # what overflows, or lies on a pole, is not finite and so fails
            return _Covering(model, aim, peak_omega).run()
    except np.linalg.LinAlgError:
        raise NoProof("its scalings are beyond the range of floats") from None
