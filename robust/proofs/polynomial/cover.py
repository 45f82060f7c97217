"""The quick cover, for full blocks: cells on a system's atlas, each with constant scalings.

Its polynomials follow M closely, so a cell need only be as narrow as the scalings ask. Where it finds no proof, the
general cover takes over.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.models.system import RESPONSE_RTOL
from robust.peaks.response import Model
from robust.proofs.cells import cuts
from robust.proofs.linear.cover import FAIR_SLACK, LOOSENING, SUSPECTS, CellCover
from robust.proofs.linear.scaling import AMPLE, ROUGHEST, SOLVER_SHARE, TIGHTEST, TILT
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.piecewise import Atlas, atlas_of, keep
from robust.proofs.polynomial.plan import LENGTH
from robust.proofs.regions import Regions
from robust.proofs.target import Aim
from robust.ssv.scalings import UpperBounds
from robust.ssv.upper import upper_bounds

MAX_ROUNDS, MAX_CELLS = 30, 10_000
PIECES = 6  # of a cell that fails
MOST_OPEN_WHEN_TIGHT = 100  # failed cells in a round, from which the slack grows
FINEST = 0.02  # of the slack: the least error that a chord is given
DOUBT_SHARE = 0.3  # of the room below the level, from which a failure is blamed on the atlas


class _Tested(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    loose: np.ndarray
    scales: np.ndarray  # of the columns
    bounds: UpperBounds

    def chosen(self, which: np.ndarray) -> "_Tested":
        return _Tested(
            self.low[which], self.high[which], self.loose[which], self.scales[which], self.bounds[which]
        )


class QuickCovering:
    def __init__(self, atlas: Atlas, entries: tuple[slice, slice], aim: Aim) -> None:
        self.entries, self.aim = entries, aim
        self.proved: list[_Tested] = []
        self._use(atlas)

    def _use(self, atlas: Atlas) -> None:
        self.atlas = atlas
        coefficients = np.ascontiguousarray(atlas.models.coefficients[..., *self.entries])
        self.coefficients = coefficients.reshape(len(coefficients), LENGTH, -1).view(float)
        self.remainders = np.ascontiguousarray(atlas.models.remainders[..., *self.entries])

    def _within_pieces(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These cells, which do not overlap, by rising frequency and cut wherever they cross an edge of the atlas."""
        low, high = np.sort(low), np.sort(high)
        edges = np.unique(np.concatenate([self.atlas.edges, low, high]))
        cell = np.searchsorted(low, edges[:-1], side="right") - 1
        inside = (cell >= 0) & (edges[:-1] < high[cell])
        return edges[:-1][inside], edges[1:][inside]

    def _test(self, low: np.ndarray, high: np.ndarray) -> tuple[_Tested, np.ndarray, np.ndarray]:
        """Also which cells hold, and the norms of their remainders."""
        from robust.proofs.polynomial.kernels.along import check_cells, typical_values

        atlas, aim, shape = self.atlas, self.aim, self.remainders.shape[1:]
        pieces = atlas.pieces_at(low)
        if not (high <= atlas.edges[pieces + 1]).all():
            raise NoProof("a cell reaches beyond its piece, of which the piece's model says nothing")
        ends = np.sort(atlas.positions(np.column_stack([low, high]), pieces[:, None]), axis=1)
        ends = np.clip(ends + ROUNDING * np.array([-1, 1]), -1, 1)
        M = np.empty((len(low), *shape), complex)
        typical_values(self.coefficients, self.remainders, pieces, ends, TILT, M)
        scales = aim.scales
        M *= scales
        known = np.isfinite(M).all(axis=(1, 2))
        M[~known] = 1
        rtol = min(max(SOLVER_SHARE * aim.slack, TIGHTEST), ROUGHEST)
        bounds = upper_bounds(M, aim.structure, rtol=rtol, enough=AMPLE)
        factors = np.ascontiguousarray(bounds.entry_factors * scales)
        holds, doubts = np.empty(len(low), bool), np.empty(len(low))
        rounding = ROUNDING * (2 * LENGTH + sum(shape) ** 2)
        check_cells(
            self.coefficients,
            self.remainders,
            pieces,
            ends,
            factors,
            rounding,
            FINEST * aim.slack,
            holds,
            doubts,
        )
        tested = _Tested(
            low, high, atlas.loose[pieces], np.broadcast_to(scales, (len(low), len(scales))), bounds
        )
        return tested, holds, doubts

    def _look_for_peaks(self, too_wide: _Tested) -> None:
        """A cell whose middle is all but at the level may hold a higher peak."""
        bound = too_wide.bounds.value
        suspects = np.flatnonzero(bound > 1 - self.aim.slack / 2)
        if len(suspects):
            suspects = suspects[np.argsort(-bound[suspects])[:SUSPECTS]]
            self.aim.look((too_wide.low[suspects] + too_wide.high[suspects]) / 2, None)

    def _finer_cells(self, too_wide: _Tested, too_coarse: _Tested) -> tuple[np.ndarray, np.ndarray]:
        """The first are cut, and for the others the atlas is."""
        edges = cuts(too_wide.low, too_wide.high, PIECES)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        if len(too_coarse.low) == 0:
            return low, high
        self._use(self.atlas.cut(np.unique(self.atlas.pieces_at(too_coarse.low))))
        return self._within_pieces(np.append(low, too_coarse.low), np.append(high, too_coarse.high))

    def _round(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the cells that are still open."""
        tested, holds, doubts = self._test(low, high)
        self.proved.append(tested.chosen(holds))
        slack = self.aim.slack
        room = np.maximum(1 - tested.bounds.value, slack)
        atlas_is_fine = ~tested.loose & (doubts < DOUBT_SHARE * room)
        too_wide = tested.chosen(~holds & atlas_is_fine)
        self._look_for_peaks(too_wide)
        if len(too_wide.low) > MOST_OPEN_WHEN_TIGHT and slack < FAIR_SLACK:
            self.aim.loosen(LOOSENING)
            return low[~holds], high[~holds]
        return self._finer_cells(too_wide, tested.chosen(~holds & ~atlas_is_fine))

    def collected(self) -> CellCover:
        low, high, loose, scales, bounds = zip(*self.proved, strict=True)
        phases, free = self.atlas.phases, np.concatenate(loose)
        no_turns = np.zeros((len(free), len(phases)))
        regions = Regions(
            np.column_stack([np.concatenate(low), no_turns]),
            np.column_stack([np.concatenate(high), no_turns + 1]),
            np.repeat(free[:, None], len(phases), axis=1),
        )
        return CellCover(
            regions,
            np.zeros((len(free), 0)),
            np.concatenate(scales),
            UpperBounds.joined(bounds),
            np.zeros(len(free), bool),
            phases.bases,
            phases.by_delay,
        )

    def run(self) -> None:
        """Raises `NoProof`."""
        low, high, cells_left = self.atlas.edges[:-1], self.atlas.edges[1:], MAX_CELLS
        for _ in range(MAX_ROUNDS):
            cells_left -= len(low)
            if cells_left < 0 or not 0 < self.aim.level < np.inf or not (low < high).all():
                break
            with np.errstate(all="ignore"):  # what overflows is not finite, and so fails
                low, high = self._round(low, high)
            if len(low) == 0:
                return
        raise NoProof("the proof needs too many cells")


def _fits_in_hole(model: Model, atlas: Atlas, peak_omega: float) -> bool:
    """The hole's polynomial stands for M only if M has no pole there. Its own responses must bear that out."""
    if atlas.arcs is None:
        return True
    omega = np.array([x for x in (0.0, model.grid[1], peak_omega) if x < atlas.edges[1]])
    (true, error), (fitted, remainders) = model.enclose(omega), atlas.values_at(omega)
    entries = np.s_[:, model.rows, model.cols]
    allowed = error + remainders[entries] + RESPONSE_RTOL * np.abs(fitted[entries])
    return bool(np.isfinite(true).all() and (np.abs(true - fitted[entries]) <= allowed).all())


def quick_cover(model: Model, aim: Aim, peak_omega: float = 0.0) -> CellCover | None:
    """Prove `aim.level`, as it stands in the end. Without a proof, its slack stays as it was."""
    factors = model.balance, model.phases, model.column_gains
    if not aim.structure.all_full or any(factor is not None for factor in factors):
        return None
    atlas = atlas_of(model.system)
    if atlas is None or not _fits_in_hole(model, atlas, peak_omega):
        return None
    covering = QuickCovering(atlas, (model.rows, model.cols), replace(aim))
    try:
        covering.run()
    except NoProof:
        return None
    keep(model.system, covering.atlas)
    aim.slack = covering.aim.slack
    return covering.collected()
