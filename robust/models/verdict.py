"""The three answers to "is it stable?"."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Stability:
    """True only if stability has been shown.

    Attributes
    ----------
    status : "stable", "unstable" or "undecided"
        "unstable" is shown too, and includes a pole on the stability boundary.
    reason : str
        Completes the sentence "It ...". Empty if it is stable without reservation.
    """

    stable: bool
    reason: str = ""
    decided: bool = True

    def __bool__(self) -> bool:
        return self.stable

    @property
    def status(self) -> Literal["stable", "unstable", "undecided"]:
        if not self.decided:
            return "undecided"
        return "stable" if self.stable else "unstable"

    def __repr__(self) -> str:
        if self.stable:
            return f"Stable, but it {self.reason}." if self.reason else "Stable."
        return f"{'Not stable' if self.decided else 'Undecided'}: it {self.reason}."


def undecided(why: str) -> Stability:
    return Stability(False, f"cannot be judged, because {why}", decided=False)


def unstable_poles(count: int) -> Stability:
    poles = "1 pole" if count == 1 else f"{count} poles"
    return Stability(False, f"has {poles} in the unstable region")


STABLE = Stability(True)
STABLE_AS_SEEN = Stability(True, "has poles on the stability boundary that cancel outside its loops")
ON_BOUNDARY = Stability(False, "has a pole on the stability boundary")
NEAR_BOUNDARY = undecided(
    "a pole lies within the rounding of the model's numbers from the stability boundary"
)
IMPROPER = Stability(False, "is improper, with more zeros than poles")

LEAST_DAMPING = 1e-13  # |Re p| / |p| under which rounding in a model's numbers decides the sign
BLUR_MARGIN = 100.0  # times the distance by which rounding moved an integrator: as far as it might have


def stability_of_poles(poles: np.ndarray, blur: float = 0.0) -> Stability:
    """Within `blur` of the origin, the rounding in the model's numbers could have put a pole anywhere."""
    size = np.abs(poles)
    unsure = (size <= blur) | (np.abs(poles.real) <= LEAST_DAMPING * size)
    if count := int(np.sum((poles.real > 0) & ~unsure)):
        return unstable_poles(count)
    if (poles.real == 0).any():
        return ON_BOUNDARY
    return NEAR_BOUNDARY if unsure.any() else STABLE


def worst_of(verdicts: Iterable[Stability]) -> Stability:
    """The verdict on a whole, from those on its pieces."""
    failures = [verdict for verdict in verdicts if not verdict]
    shown = [verdict for verdict in failures if verdict.decided]
    return next(iter(shown + failures), STABLE)
