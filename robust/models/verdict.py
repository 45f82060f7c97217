"""The answers to "is it stable?", and how sure an answer is."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

import numpy as np

Guarantee = Literal["certified", "sampled"]

LEAST_DAMPING = 1e-13  # |Re p| / |p| under which rounding in a model's numbers decides the sign
INTEGRATOR_MARGIN = 100.0  # times the distance by which rounding moved an integrator: as far as it might have


class Rigor(IntEnum):
    """How hard to work for a verdict or a peak."""

    RANKED = 0  # as SAMPLED, but the figures that a ranking does not need wait until they are read
    SAMPLED = 1  # searched over all frequencies
    CERTIFIED = 2  # searched, and then proved wherever that can be done


@dataclass(frozen=True)
class Stability:
    """A verdict on stability, and how it is known. It is true only if its status is "stable".

    Attributes
    ----------
    status : {"stable", "unstable", "undecided"}
        "unstable" includes a pole on the stability boundary. "undecided" means that neither was shown.
    reason : str
        Completes the sentence "It ...". Empty if it is stable without reservation.
    guarantee : {"certified", "sampled", None}
        "certified": from the poles themselves, or from a proved count of them. "sampled": from the loop's phase
        at many frequencies, which is reliable but no proof. None where nothing is claimed.
    stable, decided : bool
        Whether the status is "stable"; and whether it is that or "unstable".
    """

    status: Literal[
        "stable", "unstable", "undecided", "assumed"
    ]  # the last, for frequency data, stays inside
    reason: str = ""
    guarantee: Guarantee | None = "certified"
    # Whether no loop has failed, and a part such as a weight is to blame.
    outside_loops: bool = field(default=False, compare=False)

    def __bool__(self) -> bool:
        return self.stable

    @property
    def stable(self) -> bool:
        return self.status == "stable"

    @property
    def decided(self) -> bool:
        return self.status in ("stable", "unstable")

    @property
    def failed(self) -> bool:
        """Whether it is neither shown nor assumed to be stable, so that no margin may be claimed."""
        return self.status in ("unstable", "undecided")

    def __repr__(self) -> str:
        how = " (sampled)" if self.guarantee == "sampled" else ""
        if self.stable:
            return f"Stable{how}, but it {self.reason}." if self.reason else f"Stable{how}."
        return f"{'Not stable' if self.decided else 'Undecided'}{how}: it {self.reason}."


def undecided(why: str) -> Stability:
    return Stability("undecided", f"cannot be judged, because {why}", None)


def unstable(reason: str) -> Stability:
    return Stability("unstable", reason)


def unstable_poles(count: int) -> Stability:
    poles = "1 pole" if count == 1 else f"{count} poles"
    return unstable(f"has {poles} in the unstable region")


STABLE = Stability("stable")
ASSUMED = Stability(
    "assumed", "cannot be judged, because it is frequency data, which has no poles to check", None
)
ON_BOUNDARY = unstable("has a pole on the stability boundary")
NEAR_BOUNDARY = undecided(
    "a pole lies within the rounding of the model's numbers from the stability boundary"
)
IMPROPER = unstable("is improper, with more zeros than poles")


def stability_of_poles(poles: np.ndarray, integrator_error: float = 0.0) -> Stability:
    """Return the verdict on these poles. Within `integrator_error` of 0, rounding could have put one anywhere."""
    size = np.abs(poles)
    unsure = (size <= integrator_error) | (np.abs(poles.real) <= LEAST_DAMPING * size)
    if count := int(np.sum((poles.real > 0) & ~unsure)):
        return unstable_poles(count)
    if (poles.real == 0).any():
        return ON_BOUNDARY
    return NEAR_BOUNDARY if unsure.any() else STABLE


def worst_of(verdicts: Iterable[Stability]) -> Stability:
    """Return the verdict on a whole, from those on its pieces. It is as sure as the piece that it rests on."""
    worst_first = ["unstable", "undecided", "assumed", "stable"]

    def place(verdict: Stability) -> tuple[int, bool]:
        return worst_first.index(verdict.status), verdict.stable and verdict.guarantee == "certified"

    return min(verdicts, key=place, default=STABLE)
