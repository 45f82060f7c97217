"""Close the gap between a peak's two bounds, by branch and bound over the frequency and the real parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError, check_count, check_number
from robust.proofs.prove import Proof, prove_on_cells
from robust.proofs.target import Claim, TargetLevel
from robust.ssv.blocks import Structure

MATRIX_STEPS, SEARCH_STEPS = 2000, 30_000  # the default limits at one frequency, and over all
INSIDE = 1 - 1e-6  # of the gap, so that rounding does not push a level over it
SURELY_STABLE = 0.99  # a bound on μ that is enough where only robust stability is asked for
FURTHEST = 1e3  # times the lower bound, where there is no upper one to improve on


class Gap(NamedTuple):
    """How close branch and bound should bring the bounds, and with how many boxes."""

    rtol: float
    max_steps: int | None = None
    enough: float = 0.0  # an upper bound that need not be improved

    @classmethod
    def asked(cls, gap: float | None, max_steps: int | None) -> "Gap | None":
        steps = None if max_steps is None else check_count("max_steps", max_steps)
        return None if gap is None else cls(check_number("gap", gap, 1e-6, 1), steps)

    def is_met(self, lower: float, upper: float) -> bool:
        return upper <= max(lower * (1 + self.rtol), self.enough)


def check_can_branch(gap: Gap | None, structure: Structure) -> None:
    if gap is not None and not structure.has_real:
        raise RobustError("`gap` branches on real parameters, but there is no RealScalar block.")


def branched(
    claim: Claim,
    gap: Gap,
    lower: Callable[[], float],
    look: Callable[[np.ndarray, np.ndarray | None], None],
    upper: float,
    omega: float,
) -> Proof:
    """Return the proof of a level below `upper`. `look` may raise the `lower` bound, which lies at `omega`.

    While no Δ is known, the aim is `gap` times the upper bound.
    """
    slack = gap.rtol * INSIDE
    least = max(gap.enough / (1 + gap.rtol), 0.0 if lower() else gap.rtol * upper)

    def peak() -> float:
        return max(lower(), least)

    loosest = min(upper / peak(), FURTHEST) - 1
    target = TargetLevel(
        claim.structure, claim.skewed, peak, look, slack, loosest, max_steps=gap.max_steps or SEARCH_STEPS
    )
    return prove_on_cells(claim.model, target, omega)
