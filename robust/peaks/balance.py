"""Scale M's blocks by powers of s, so that M is finite at 0 and at ∞ wherever μ is.

An integrating plant under an integrating performance weight has an entry of N that grows like 1/s, opposite one
that falls like s. An ideal PID does the same at infinity. A factor for each full block, and for each copy of a
scalar, commutes with Δ. So it changes neither μ nor the worst Δ, and it can trade one such power against the other.
"""

from dataclasses import dataclass

import numpy as np

from robust.models.response.enclosure import Asymptote
from robust.ssv.blocks import Full, Structure, structure_of
from robust.ssv.scalings import Scalings, UpperBounds


def _powers(orders: np.ndarray, structure: Structure) -> np.ndarray:
    """Return k with order + k[row's block] − k[column's block] ≥ 0 for all entries; zeros if there is none.

    These are shortest paths (Bellman and Ford). A cycle of negative order means that μ is infinite.
    """
    between = np.array([[orders[row.rows, col.cols].min() for col in structure] for row in structure])
    powers = np.zeros(len(structure), int)
    for _ in range(len(structure) + 1):
        lowered = np.minimum(powers, (powers[:, None] + between).min(axis=0))
        if (lowered == powers).all():
            return powers
        powers = lowered
    return np.zeros(len(structure), int)


def _by_copies(structure: Structure) -> Structure:
    """Return the structure with a block for each factor: one for a full block, and one for each copy of a scalar."""
    split = [[block] if isinstance(block, Full) else [Full(1)] * block.n for block in structure.blocks]
    return structure_of([block for blocks in split for block in blocks])


def finite_when_closed(orders: np.ndarray, structure: Structure) -> bool:
    """Return whether no path through M and the blocks, back to where it began, has a negative order."""
    copies = _by_copies(structure)
    powers = _powers(orders, copies)
    return bool((orders + powers[copies.row_block, None] - powers[copies.col_block] >= 0).all())


@dataclass(frozen=True, eq=False)
class Balance:
    """Factors on M's blocks that keep it finite at 0 and at ∞.

    Block i of `copies` is scaled by (s/(s + slow))^low[i] · (fast/(s + fast))^high[i].
    """

    copies: Structure
    low: np.ndarray
    high: np.ndarray
    slow: float
    fast: float

    @classmethod
    def of(
        cls, origin: Asymptote, infinity: Asymptote, structure: Structure, slow: float, fast: float
    ) -> "Balance | None":
        """Return the balance that makes M finite at both ends, or None if there is nothing to gain."""
        if (origin.orders >= 0).all() and (infinity.orders >= 0).all():
            return None
        copies = _by_copies(structure)
        low, high = _powers(origin.orders, copies), _powers(infinity.orders, copies)
        return cls(copies, low, high, slow, fast) if low.any() or high.any() else None

    @property
    def poles(self) -> np.ndarray:
        return np.repeat([-self.slow + 0j, -self.fast], [np.ptp(self.low), np.ptp(self.high)])

    def _by_entry(self, by_block: np.ndarray) -> np.ndarray:
        return by_block[self.copies.row_block, None] - by_block[self.copies.col_block]

    def of_sides(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors of M's rows and of its columns, by frequency.

        They are 1 at the two ends, where there is only a limit.
        """
        inside = (omega > 0) & np.isfinite(omega)
        s = 1j * np.where(inside, omega, 1.0)[:, None]
        factors = (s / (s + self.slow)) ** self.low * (self.fast / (s + self.fast)) ** self.high
        factors = np.where(inside[:, None], factors, 1)
        return factors[:, self.copies.row_block], factors[:, self.copies.col_block]

    def of_entries(self, omega: np.ndarray) -> np.ndarray:
        rows, cols = self.of_sides(omega)
        return rows[:, :, None] / cols[:, None, :]

    def undone(self, bounds: UpperBounds, omega: np.ndarray) -> Scalings:
        """Return the scalings of the balanced M, as those of M itself."""
        (left, right, g), (rows, cols) = bounds.scalings(), self.of_sides(omega)
        # A phase that a whole block shares changes no bound, so a full block's scaling can stay real.
        structure = bounds.structure
        firsts = rows[:, [place.rows.start for place in structure]]
        phases = firsts / np.abs(firsts)
        rows, cols = rows / phases[:, structure.row_block], cols / phases[:, structure.col_block]
        return Scalings(left * rows[:, None, :], right * cols[:, None, :], g)

    def limit_at_origin(self, origin: Asymptote) -> np.ndarray:
        gained = self._by_entry(self.low)
        return Asymptote(origin.orders + gained, origin.leading.real / self.slow**gained).limit

    def limit_at_infinity(self, infinity: Asymptote) -> np.ndarray:
        gained = self._by_entry(self.high)
        return Asymptote(infinity.orders + gained, infinity.leading * self.fast**gained).limit
