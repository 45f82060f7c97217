"""From some turns on, the phase of a group of delays is set free, so that a finite cover reaches to infinity.

That is exact in the limit, where unrelated phases meet in every way. At a finite frequency it may show more than μ
ever reaches there, and then the true phases are followed for longer.
"""

from typing import NamedTuple

import numpy as np

from robust.proofs.linear.boxes import Boxes
from robust.proofs.linear.scaling import entry_weights, on_discs, scalings_for
from robust.proofs.regions import FREQUENCY, Regions

FIRST_TURNS, MORE_TURNS = 4.0, 4.0
MAX_RIPPLES = 20_000  # that are followed
LIGHT_DAMPING, PAST_RESONANCE, RIPPLES_TO_RESONANCE = 0.05, 1.5, 2000
MAX_GROUPS = 6  # beyond so many, no phase is cut
PROBE_WIDTH = 1e-6  # of a phase's side, for its slope
WITNESS_TURNS, WITNESSES = 200_000, 6


class Probed(NamedTuple):
    """Regions with their phases held at their middles."""

    bound: np.ndarray
    doubt: np.ndarray  # that the frequency alone leaves
    side: np.ndarray  # that moves M most


class FreePhases:
    def __init__(self, boxes: Boxes) -> None:
        self.boxes, self.enclosing = boxes, boxes.enclosing
        self.bases, self.turns = self.enclosing.flow.phases.bases, FIRST_TURNS
        self.can_be_cut = len(self.bases) <= MAX_GROUPS
        # Across a narrow resonance a phase hardly turns, so it is far from free.
        roots, longest = self.enclosing.model.system._roots, self.enclosing.flow.phases.longest_multiples
        narrow = roots.imag[np.abs(roots.real) < LIGHT_DAMPING * roots.imag]
        ripples = np.outer(self.bases * longest, narrow) / (2 * np.pi)
        passed = np.where(ripples <= RIPPLES_TO_RESONANCE, PAST_RESONANCE * narrow, 0).max(axis=1, initial=0)
        self._earliest = np.maximum(passed, self.enclosing.hole_edges.max(initial=0))

    @property
    def starts(self) -> np.ndarray:
        """The frequency from which each group's phase is free."""
        return np.maximum(self.turns * 2 * np.pi / self.bases, self._earliest)

    def probed(self, regions: Regions) -> Probed:
        cells = regions.cells
        M, varied = self.enclosing.on_cells(
            cells._replace(width=PROBE_WIDTH * cells.width), regions.frequencies[1]
        )
        M = self.boxes.closed(M, self.boxes.extent(regions))
        bound, moves = np.full(regions.size, np.inf), np.zeros((regions.size, 1 + len(self.bases)))
        moves[:, FREQUENCY], sizes = np.inf, np.ones(regions.size)
        if len(known := np.flatnonzero(M.finite)):
            M = M.chosen(known)
            structure, target = self.boxes.structure, self.boxes.target
            # Cutting asks only which side moves M most.
            bounds = on_discs(M, structure)[0] if target.cuts else scalings_for(M, structure, target.slack)
            bound[known], weights = bounds.value, entry_weights(M, structure, bounds)
            slopes, centres = (np.abs(x) * weights for x in (M.coefficients[1:], M.centre))
            moves[known, FREQUENCY] = (slopes[0] + M.remainder * weights).max(axis=(1, 2))
            moves[known[:, None], 1 + varied] = slopes[1:].max(axis=(2, 3)).T / PROBE_WIDTH
            sizes[known] = np.maximum(centres.max(axis=(1, 2)), 1) if structure.all_full else 1
        return Probed(bound, moves[:, FREQUENCY] / sizes, moves.argmax(axis=1))

    def witnesses(self, region: Regions) -> list[float]:
        """Return frequencies at which the true phases come nearest to one region's: close to it, and far beyond."""
        cells, free = region.cells, region.free[0]
        if not free.any():
            return [cells.omega[0]]
        bases, phases = self.bases[free], cells.phase[0, free]
        first = np.floor(cells.omega[0] * bases[0] / (2 * np.pi))
        turns = first + np.arange(WITNESS_TURNS if len(bases) > 1 else 2)
        options = (phases[0] + 2 * np.pi * turns) / bases[0]
        nearness = np.cos(options[:, None] * bases[1:] - phases[1:]).sum(axis=1)
        counts = np.geomspace(1, len(options), WITNESSES).astype(int)
        return [options[1], *(options[nearness[:count].argmax()] for count in counts)]

    def exceeds(self, region: Regions, omega: float) -> bool:
        """Return whether the level is passed at this frequency, with the phases of one region."""
        low, high = region.low.copy(), region.high.copy()
        low[:, FREQUENCY] = high[:, FREQUENCY] = omega
        return bool(self.probed(Regions(low, high, region.free)).bound[0] >= 1)

    def worth_following(self, region: Regions) -> bool:
        """Return whether the region's excess fades within the ripples that can be followed."""
        free = region.free[0]
        most_turns = MAX_RIPPLES / self.enclosing.flow.phases.longest_multiples[free].max()
        farthest = most_turns * 2 * np.pi / self.bases[free].min()
        has_room = self.turns * MORE_TURNS <= most_turns and region.cells.omega[0] < farthest
        return has_room and not self.exceeds(region, farthest)

    def follow_further(self) -> None:
        self.turns *= MORE_TURNS
