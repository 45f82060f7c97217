"""The matrix whose μ must be below 1 on a region: M, closed about the middle of the region's real δ and scaled."""

from typing import NamedTuple

import numpy as np

from robust.proofs.linear.enclosing import Enclosing
from robust.proofs.linear.taylor import Feedback, Taylor
from robust.proofs.regions import Regions
from robust.proofs.target import TargetLevel
from robust.ssv.blocks import REAL
from robust.ssv.branch import branching_merits
from robust.ssv.lower import lower_bounds
from robust.ssv.scalings import UpperBounds

SEARCH_RTOL = 1e-4


class Extent(NamedTuple):
    """The extent of Δ, for each region."""

    middles: np.ndarray  # of each real δ that is a side
    widths: np.ndarray  # for each column: the size of its Δ, or half its side


class Boxes:
    def __init__(self, enclosing: Enclosing, target: TargetLevel) -> None:
        self.enclosing, self.target, self.structure = enclosing, target, target.structure
        self.reals = [self.structure.places[k] for k in self.structure.cut if target.cuts]
        if target.max_steps:
            self.reals = [place for place in self.structure if place.kind == REAL]
        self._first_columns = [place.cols.start for place in self.reals]

    @property
    def sizes(self) -> np.ndarray:
        """The sizes, at the present level, of the real δ that are sides of the cells."""
        return self.target.scales[self._first_columns]

    def extent(self, regions: Regions) -> Extent:
        widths = np.tile(self.target.scales, (regions.size, 1))
        low, high = regions.low[:, regions.reals], regions.high[:, regions.reals]
        if self.reals:
            # An uncertain delay is given its widest β, so its true δ·β may lie nearer to 0 than its side.
            shares = self.enclosing.least_shares(*regions.frequencies)[:, [x.rows.start for x in self.reals]]
            low, high = np.minimum(low, shares * low), np.maximum(high, shares * high)
        for place, half in zip(self.reals, (high - low).T / 2, strict=True):
            widths[:, place.cols] = half[:, None]
        return Extent((low + high) / 2, widths)

    def as_delta(self, middles: np.ndarray) -> np.ndarray:
        delta = np.zeros((len(middles), *self.structure.shape[::-1]))
        for place, values in zip(self.reals, middles.T, strict=True):
            delta[:, np.r_[place.cols], np.r_[place.rows]] = values[:, None]
        return delta

    def closed(self, M: Taylor, extent: Extent) -> Taylor:
        if extent.middles.any():
            columns = self.structure.shape[1]
            eye = np.zeros((*M.coefficients.shape[:2], columns, columns))
            eye[0] = np.eye(columns)
            M = Feedback(M, self.as_delta(extent.middles)).output(Taylor(eye, np.zeros(eye.shape[1:])))
        return M.scaled(extent.widths[:, None])

    def unlimited(self, regions: Regions) -> np.ndarray:
        """Return the columns of uncertain delays that have every phase."""
        first_rows = [self.structure.places[block].rows.start for block in self.structure.col_block]
        return self.enclosing.every_phase(regions.frequencies[1])[:, first_rows]

    def merits(self, regions: Regions, M: np.ndarray, bounds: UpperBounds) -> np.ndarray:
        """Return what cutting each real δ would gain. One that stands for every phase gains nothing."""
        return branching_merits(M, bounds) * ~self.unlimited(regions)[:, self._first_columns]

    def worst_within(self, regions: Regions, M: np.ndarray, bounds: UpperBounds) -> np.ndarray:
        """Return, for each region, a Δ in it that comes close to making the loop singular."""
        middles, widths = self.extent(regions)
        size, delta = lower_bounds(M, bounds, SEARCH_RTOL)
        return self.as_delta(middles) + widths[:, :, None] * delta * np.minimum(size, 1)[:, None, None]
