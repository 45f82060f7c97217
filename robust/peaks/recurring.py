"""The peak where a parameter recurs in many entries of a model.

Full scalings for n copies of a real number have 2n² unknowns, and take the sixth power of n to find. But at any one
value of that parameter the loop through it can be closed, which leaves a small problem in the other blocks. So its
value is searched for, as the frequency is. `proofs/linear/cutting.py` then covers all the values between.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from robust.models.modes import paths
from robust.models.response.inverse import inverses
from robust.peaks.pole_migration import migrated
from robust.peaks.response import ScaledResponse
from robust.peaks.search import Samples
from robust.peaks.skewed import skewed_upper
from robust.ssv.blocks import REAL, RealScalar, RecurringReal, Structure, structure_of
from robust.ssv.terms import nodes_of
from robust.ssv.upper import upper_bounds

# In the full scalings of all repeated reals together. Cutting multiplies the cells, each of which needs its scalings.
MOST_UNKNOWNS, MOST_UNKNOWNS_IN_A_HURRY, MOST_UNKNOWNS_BESIDE_CUTS = 64, 20, 10
MOST_CUT = 3  # parameters, each of which multiplies the cells
RTOL = 1e-5
STEPS = np.array([-1, -0.4, -0.15, 0.15, 0.4, 1])  # along each side, as shares of a climb's reach
FIRST_REACH, LAST_REACH, SHRINKING = 0.4, 1e-3, 0.15  # in log ω, and in shares of half a range
MAX_CLIMBS, MAX_LEVELS, MAX_RAY_ROUNDS = 30, 4, 4
INSIDE = 0.998  # of a level's corners, at which μ can still be higher than that level
NEAR_PEAK = 0.98
RAY_POINTS = 12


def affordable(structure: Structure, may_cut: Sequence[bool], is_hurried: bool) -> Structure:
    """Return the structure, with its most repeated reals as `RecurringReal` if its scalings have too many unknowns.

    `may_cut` says of each of the first blocks whether its range can be cut. A tuner `is_hurried`: it needs only peaks,
    but many.
    """
    blocks = list(structure.blocks)
    repeated = [k for k in range(len(may_cut)) if isinstance(blocks[k], RealScalar) and blocks[k].rows > 1]
    repeated.sort(key=lambda k: (not may_cut[k], -blocks[k].rows))
    most = MOST_UNKNOWNS_IN_A_HURRY if is_hurried and any(may_cut) else MOST_UNKNOWNS
    for rank, k in enumerate(repeated):
        if sum(2 * blocks[other].rows ** 2 for other in repeated[rank:]) > most:
            blocks[k] = RecurringReal(blocks[k].rows, is_cut=may_cut[k] and rank < MOST_CUT)
            most = MOST_UNKNOWNS_BESIDE_CUTS if may_cut[k] else most
    return structure_of(blocks)


def with_unlinked_copies(M: np.ndarray, structure: Structure) -> Structure:
    """Return the structure with diagonal scalings for each real block whose copies share no loop in M.

    Those are then the best.
    """
    links = (M != 0).any(axis=0)
    nodes, (rows, cols) = len(links), np.nonzero(links)
    row_node, col_node = nodes_of(structure)
    feeds = np.zeros((nodes, nodes), bool)
    feeds[row_node[rows], col_node[cols]] = True
    reaches, blocks = paths(feeds), list(structure.blocks)
    for k, place in enumerate(structure):
        own = row_node[place.rows]
        if place.kind == REAL and 1 < len(own) == np.count_nonzero((reaches & reaches.T)[np.ix_(own, own)]):
            blocks[k] = RecurringReal(len(own))
    return structure_of(blocks)


class CutBlocks:
    """Where the cut parameters lie in M, and what is left without them."""

    def __init__(self, structure: Structure) -> None:
        cut, others = structure.cut, [k for k in range(len(structure)) if k not in structure.cut]
        self.places, self.rest = (
            [structure.places[k] for k in cut],
            structure.subset(others) if others else None,
        )
        in_rows, in_cols = np.isin(structure.row_block, cut), np.isin(structure.col_block, cut)
        self.rows, self.other_rows = np.flatnonzero(in_rows), np.flatnonzero(~in_rows)
        self.cols, self.other_cols = np.flatnonzero(in_cols), np.flatnonzero(~in_cols)
        self.owners = np.searchsorted(cut, structure.row_block[self.rows])  # the parameter of each copy

    @property
    def is_quick(self) -> bool:
        """Whether the other blocks need no interior-point method."""
        return self.rest is None or self.rest.all_full

    def quarters(self, M: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return M11, M12, M21 and M22, where 1 stands for the cut parameters."""
        return tuple(
            M[..., rows[:, None], cols]
            for rows in (self.rows, self.other_rows)
            for cols in (self.cols, self.other_cols)
        )

    def closed(self, M: np.ndarray, deltas: np.ndarray) -> np.ndarray:
        """Return each M with the parameters at its row of `deltas`. It is not finite where that loop is singular."""
        (M11, M12, M21, M22), each = self.quarters(M), deltas[:, None, self.owners]
        with np.errstate(all="ignore"):
            return M22 + (M21 * each) @ inverses(np.eye(len(self.rows)) - M11 * each) @ M12


class WorstPoint:
    """The highest bound found at single values of the frequency and of the cut parameters. It proves nothing.

    For the worst-case gain those keep within ±1. μ lets them grow as it falls, so at δ it is at most 1/|δ|.
    """

    def __init__(self, model: ScaledResponse, structure: Structure, skewed: bool) -> None:
        self.model, self.structure, self.skewed, self.cut = model, structure, skewed, CutBlocks(structure)
        self.value, self.omega, self.deltas = 0.0, 0.0, np.zeros(len(self.cut.places))
        self.known: dict[
            float, np.ndarray
        ] = {}  # the least destabilizing Δ that was offered, by its frequency

    @cached_property
    def corners(self) -> np.ndarray:
        """The centre and the corners of the cut parameters' box."""
        count = len(self.deltas)
        return np.array([(0.0,) * count, *itertools.product((-1.0, 1.0), repeat=count)])

    def others_bound(self, omega: np.ndarray, deltas: np.ndarray, enough: float = 0.0) -> np.ndarray:
        """Return the bound over the other blocks, with a row of `deltas` for each frequency."""
        if (rest := self.cut.rest) is None:
            return np.zeros(len(omega))
        N = self.cut.closed(self.model.response(omega), deltas)
        values, finite = np.full(len(N), np.inf), np.isfinite(N).all(axis=(1, 2))
        if self.skewed and len(rest) > 1 and finite.any():
            values[finite] = skewed_upper(N[finite], rest, 10 * RTOL, enough, guess=enough)[0]
        elif finite.any():
            values[finite] = upper_bounds(N[finite], rest, rtol=RTOL, enough=enough).value
        return values

    def offer(self, omega: np.ndarray, deltas: np.ndarray) -> bool:
        """Keep the highest of these points if it is higher than any so far, and return whether it is."""
        values = self.others_bound(omega, deltas, self.value)
        if not self.skewed:
            with np.errstate(divide="ignore"):
                values = np.minimum(values, 1 / np.abs(deltas).max(axis=1))
        return self._keep(float(values.max()), omega[values.argmax()], deltas[values.argmax()])

    def offer_corners(self, omega: np.ndarray, radius: float) -> bool:
        """Offer each corner of this size at each of these frequencies, and return whether any was higher."""
        raised = [self.offer(omega, np.tile(radius * corner, (len(omega), 1))) for corner in self.corners]
        return any(raised)

    def scan(self, grid: np.ndarray) -> None:
        """Try the corners of the present level at all these frequencies, and climb from any that is higher."""
        if 0 < self.value < np.inf and self.offer_corners(grid, 1.0 if self.skewed else INSIDE / self.value):
            self.climb()

    def samples_on(self, grid: np.ndarray) -> Samples:
        """Return the curve at these worst values, which is flat below the peak."""
        deltas, floor = self.deltas, NEAR_PEAK * self.value if self.value < np.inf else 0.0
        return Samples(
            lambda omega: self.others_bound(omega, np.tile(deltas, (len(omega), 1)), floor),
            np.union1d(grid, self.omega),
        )

    def _keep(self, value: float, omega: float, deltas: np.ndarray) -> bool:
        if is_higher := value > self.value * (1 + RTOL):
            self.value, self.omega, self.deltas = value, float(omega), deltas
        return is_higher

    def offer_destabilizing(self, known: dict[float, np.ndarray]) -> None:
        """Keep the smallest of these destabilizing Δ, given by frequency, if its μ is higher than any so far."""
        for omega, delta in known.items():
            own = np.array([delta[x.cols.start, x.rows.start].real for x in self.cut.places])
            if self._keep(float(1 / np.linalg.norm(delta, 2)), omega, own):
                self.known = {omega: delta}

    def _highest_nearby(self, radius: float) -> tuple[float, np.ndarray]:
        """Return the top of the others' bound within this size of δ, by trying steps along one side at a time."""
        omega, deltas, reach = self.omega, np.clip(self.deltas, -radius, radius), FIRST_REACH
        steps = np.vstack([np.zeros(1 + len(deltas)), np.kron(np.eye(1 + len(deltas)), STEPS[:, None])])
        for _ in range(MAX_CLIMBS):
            at, each = (
                omega * np.exp(reach * steps[:, 0]),
                np.clip(deltas + reach * radius * steps[:, 1:], -radius, radius),
            )
            values = self.others_bound(at, each)
            k = int(values.argmax()) if values.max() > values[0] * (1 + RTOL) else 0
            omega, deltas = float(at[k]), each[k]
            reach *= 1 if np.abs(steps[k]).max() == 1 else SHRINKING
            if reach < LAST_REACH or values[k] == np.inf:
                break
        return omega, deltas

    def _along_ray(self, omega: float, deltas: np.ndarray) -> None:
        """Offer ever closer points about where the others' bound meets 1/|δ|, between here and the nominal values."""
        low, high = 0.0, 1.0
        for _ in range(MAX_RAY_ROUNDS):
            shares = np.linspace(low, high, RAY_POINTS + 1)
            at, each = np.full(len(shares), omega), shares[:, None] * deltas
            values, sizes = self.others_bound(at, each), np.abs(each).max(axis=1)
            with np.errstate(divide="ignore", invalid="ignore"):
                least, first = np.minimum(values, 1 / sizes), int((values * sizes > 1).argmax())
            self._keep(float(least.max()), omega, each[least.argmax()])
            if first == 0:
                break
            low, high = shares[first - 1], shares[first]

    def climb(self) -> None:
        """Move the worst point to the nearest local maximum."""
        for _ in range(MAX_LEVELS if self.cut.rest is not None else 0):
            before = self.value
            if not 0 < before < np.inf:
                break
            omega, deltas = self._highest_nearby(1.0 if self.skewed else 1 / before)
            if self.skewed:
                self.offer(np.array([omega]), deltas[None])
                break
            self._along_ray(omega, deltas)
            if self.value < before * (1 + 100 * RTOL):
                break

    def look(self, omega: np.ndarray, wholes: np.ndarray | None) -> None:
        """Seek a higher point from these, each with a Δ for all the blocks."""
        assert wholes is not None
        deltas = np.column_stack([wholes[:, x.cols.start, x.rows.start].real for x in self.cut.places])
        if all(
            place.kind == REAL for place in self.structure
        ):  # whose μ shows only on the crossings themselves
            self.offer_destabilizing(migrated(self.model, self.structure, omega, wholes, flips=0))
        if self.offer(omega, deltas):
            self.climb()
