"""What all results share: the user's own names for an uncertain system, and that each figure can be checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robust.models.parts.transfer_matrix import is_control

SAME_FIGURE = 1e-9  # relative: what computing a figure again may change
STRADDLES = "The bounds lie on both sides of 1."
TRY_GAP = "With gap=0.01, branch and bound may close them."


def at_frequency(omega: float | None) -> str:
    return "" if omega is None else f" at ω = {omega:.5g}".replace("= inf", "→ ∞")


def _same(reported: Any, right: Any) -> bool:
    if isinstance(right, dict):
        return (
            isinstance(reported, dict)
            and reported.keys() == right.keys()
            and all(_same(reported[k], right[k]) for k in right)
        )
    if is_control(right, "StateSpace"):
        return is_control(reported, "StateSpace") and all(
            _same(getattr(reported, x), getattr(right, x)) for x in "ABCD"
        )
    if isinstance(right, float | np.ndarray):
        comparable = reported is not None and np.shape(reported) == np.shape(right)
        return comparable and np.allclose(reported, right, rtol=SAME_FIGURE, atol=0)
    return bool(reported == right)


def unfounded(result: Any, figures: dict[str, Any]) -> list[str]:
    """Return a failure for each field of the result that is not the figure which its evidence gives."""
    wrong = [name for name, right in figures.items() if not _same(getattr(result, name), right)]
    return [f"`{name}` does not follow from what was shown" for name in wrong]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Named:
    worst: dict[str, Any] | None = None  # numbers and systems, ready for `at`
    sensitivity: dict[str, float] | None = None  # shares that add to 1

    @property
    def most_important(self) -> str | None:
        """The name of the parameter or the dynamics that matters most."""
        shares = self.sensitivity or {}
        return max(shares, key=shares.__getitem__) if any(shares.values()) else None

    def _named_sentences(self) -> list[str]:
        sentences = []
        numbers = [f"{name} = {x:.5g}" for name, x in (self.worst or {}).items() if isinstance(x, float)]
        if numbers:
            sentences.append(f"Worst case: {', '.join(numbers)}.")
        if self.sensitivity and len(self.sensitivity) > 1 and self.most_important:
            sentences.append(
                f"{self.most_important} matters most ({self.sensitivity[self.most_important]:.0%})."
            )
        return sentences

    def _share_sentences(self, shares: np.ndarray) -> list[str]:
        """Return what matters most: by name where there are names, and otherwise by block."""
        if self.sensitivity is not None:
            return self._named_sentences()
        if len(shares) < 2 or not shares.any():
            return []
        return ["Share of each block: " + ", ".join(f"{share:.0%}" for share in shares) + "."]
