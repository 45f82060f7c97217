"""The quick cover, for full blocks: cells on a system's piecewise polynomial, each with constant scalings.

Its polynomials follow M closely, so a cell need only be as narrow as the scalings ask. Where it finds no proof, the
general cover takes over.
"""

from typing import NamedTuple

import numpy as np

from robust.models.response.enclosure import ROUNDING
from robust.models.system import RESPONSE_RTOL
from robust.peaks.response import ScaledResponse
from robust.proofs.cells import cuts
from robust.proofs.certificate import CellCover
from robust.proofs.driver import FAIR_SLACK, Covering
from robust.proofs.linear.scaling import AMPLE, ROUGHEST, SOLVER_SHARE, TIGHTEST, TILT
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.piecewise import PiecewisePolynomial, piecewise_polynomial
from robust.proofs.polynomial.plan import LENGTH
from robust.proofs.target import TargetLevel
from robust.ssv.scalings import UpperBounds
from robust.ssv.upper import upper_bounds

MAX_CELLS = 10_000
PIECES = 6  # of a cell that fails
MOST_OPEN_WHEN_TIGHT = 100  # failed cells in a round, from which the slack grows
FINEST = 0.02  # of the slack: the least error that a chord is given
DOUBT_SHARE = 0.3  # of the room below the level, from which a failure is blamed on the polynomial


Ends = tuple[np.ndarray, np.ndarray]  # of cells: the low frequencies, and the high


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


class PolynomialCovering(Covering[Ends]):
    max_rounds = 30
    too_wide: _Tested  # the failed cells that need cutting
    too_coarse: _Tested  # and those whose piece does

    def __init__(
        self, piecewise: PiecewisePolynomial, entries: tuple[slice, slice], target: TargetLevel
    ) -> None:
        self.entries, self.target = entries, target
        self.proved: list[_Tested] = []
        self.cells_left = MAX_CELLS
        self._use(piecewise)

    @classmethod
    def of(cls, model: ScaledResponse, target: TargetLevel, peak_omega: float) -> "PolynomialCovering":
        """Return the covering for this model. Raises `NoProof` for one that it cannot take."""
        if not (target.structure.all_full and model.factors.only_select):
            raise NoProof("it has scalar blocks, or factors on M")
        piecewise = piecewise_polynomial(model.system)
        if piecewise is None or not _fits_in_hole(model, piecewise, peak_omega):
            raise NoProof("it has no piecewise polynomial")
        return cls(piecewise, (model.factors.rows, model.factors.cols), target)

    def _use(self, piecewise: PiecewisePolynomial) -> None:
        self.piecewise = piecewise
        coefficients = np.ascontiguousarray(piecewise.models.coefficients[..., *self.entries])
        self.coefficients = coefficients.reshape(len(coefficients), LENGTH, -1).view(float)
        self.remainders = np.ascontiguousarray(piecewise.models.remainders[..., *self.entries])

    def _within_pieces(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return these cells, which do not overlap, by rising frequency and cut wherever they cross a piece's edge."""
        low, high = np.sort(low), np.sort(high)
        edges = np.unique(np.concatenate([self.piecewise.edges, low, high]))
        cell = np.searchsorted(low, edges[:-1], side="right") - 1
        inside = (cell >= 0) & (edges[:-1] < high[cell])
        return edges[:-1][inside], edges[1:][inside]

    def _test(self, low: np.ndarray, high: np.ndarray) -> tuple[_Tested, np.ndarray, np.ndarray]:
        """Return the cells with their scalings, which of them hold, and the norms of their remainders."""
        from robust.proofs.polynomial.kernels.along import check_cells, typical_values

        piecewise, target, shape = self.piecewise, self.target, self.remainders.shape[1:]
        pieces = piecewise.pieces_at(low)
        if not (high <= piecewise.edges[pieces + 1]).all():
            raise NoProof("a cell reaches beyond its piece, of which the piece's model says nothing")
        ends = np.sort(piecewise.positions(np.column_stack([low, high]), pieces[:, None]), axis=1)
        ends = np.clip(ends + ROUNDING * np.array([-1, 1]), -1, 1)
        M = np.empty((len(low), *shape), complex)
        typical_values(self.coefficients, self.remainders, pieces, ends, TILT, M)
        scales = target.scales
        M *= scales
        known = np.isfinite(M).all(axis=(1, 2))
        M[~known] = 1
        rtol = min(max(SOLVER_SHARE * target.slack, TIGHTEST), ROUGHEST)
        bounds = upper_bounds(M, target.structure, rtol=rtol, enough=AMPLE)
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
            FINEST * target.slack,
            holds,
            doubts,
        )
        tested = _Tested(
            low, high, piecewise.loose[pieces], np.broadcast_to(scales, (len(low), len(scales))), bounds
        )
        return tested, holds, doubts

    def first_cells(self) -> Ends:
        return self.piecewise.edges[:-1], self.piecewise.edges[1:]

    def test(self, cells: Ends) -> np.ndarray:
        low, high = cells
        self.cells_left -= len(low)
        if self.cells_left < 0 or not (low < high).all():
            raise NoProof("the proof needs too many cells")
        tested, holds, doubts = self._test(low, high)
        self.proved.append(tested.chosen(holds))
        room = np.maximum(1 - tested.bounds.value, self.target.slack)
        piece_is_fine = ~tested.loose & (doubts < DOUBT_SHARE * room)
        self.too_wide = tested.chosen(~holds & piece_is_fine)
        self.too_coarse = tested.chosen(~holds & ~piece_is_fine)
        return np.append(self.too_wide.bounds.value, np.zeros(len(self.too_coarse.low)))

    def frequencies_in(self, suspects: np.ndarray) -> np.ndarray:
        return (self.too_wide.low[suspects] + self.too_wide.high[suspects]) / 2

    def is_too_tight(self) -> bool:
        return len(self.too_wide.low) > MOST_OPEN_WHEN_TIGHT and self.target.slack < FAIR_SLACK

    def failed_cells(self, cut: bool) -> Ends:
        low, high, coarse = self.too_wide.low, self.too_wide.high, self.too_coarse
        if cut:
            edges = cuts(low, high, PIECES)
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        if len(coarse.low) == 0:
            return low, high
        if cut:
            self._use(self.piecewise.cut(np.unique(self.piecewise.pieces_at(coarse.low))))
        return self._within_pieces(np.append(low, coarse.low), np.append(high, coarse.high))

    def certificate(self) -> CellCover:
        low, high, loose, scales, bounds = zip(*self.proved, strict=True)
        phases, free = self.piecewise.phases, np.concatenate(loose)
        no_turns = np.zeros((len(free), len(phases)))
        return CellCover(
            low=np.column_stack([np.concatenate(low), no_turns]),
            high=np.column_stack([np.concatenate(high), no_turns + 1]),
            free=np.repeat(free[:, None], len(phases), axis=1),
            middles=np.zeros((len(free), 0)),
            widths=np.concatenate(scales),
            scalings=UpperBounds.joined(bounds),
            widened=np.zeros(len(free), bool),
            bases=phases.bases,
            groups=phases.by_delay,
        )


def _fits_in_hole(model: ScaledResponse, piecewise: PiecewisePolynomial, peak_omega: float) -> bool:
    """Return whether M agrees with the polynomial about the origin, which holds only if it has no pole there."""
    if piecewise.arcs is None:
        return True
    omega = np.array([x for x in (0.0, model.grid[1], peak_omega) if x < piecewise.edges[1]])
    (true, error), (fitted, remainders) = model.enclose(omega), piecewise.values_at(omega)
    entries = np.s_[:, model.factors.rows, model.factors.cols]
    allowed = error + remainders[entries] + RESPONSE_RTOL * np.abs(fitted[entries])
    return bool(np.isfinite(true).all() and (np.abs(true - fitted[entries]) <= allowed).all())
