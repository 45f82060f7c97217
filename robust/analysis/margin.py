"""A margin as a result, and the evidence that it rests on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from robust._support.arrays import Complexes, Floats
from robust._support.display import summary_html
from robust._support.errors import RobustError
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.figures import SAME_FIGURE, STRADDLES, TRY_GAP, Named, at_frequency, unfounded
from robust.analysis.mu_result import MuResult, fixed_result, nominally_stable, peak_result
from robust.analysis.peak import Effort, find_peak
from robust.analysis.perturbation import delta_system
from robust.analysis.source import Data
from robust.models.timebase import Timebase
from robust.models.verdict import ASSUMED, Guarantee, Stability
from robust.peaks.response import ScaledResponse
from robust.proofs.gap import Gap
from robust.ssv.blocks import RealScalar, Structure
from robust.ssv.verify import Verification

if TYPE_CHECKING:
    import control
    from matplotlib.axes import Axes

CLOSE_ENOUGH = 1e-4  # the relative gap between a margin's bounds within which they agree
UNCHECKED = "Nominal stability cannot be checked without a model, and is assumed."


class Failure(NamedTuple):
    """Values of the uncertainty at which the user's own system misses what the margin demands."""

    level: float
    omega: float | None  # the user's
    case: Case | None  # None for the nominal values
    recheck: Callable[[], bool]  # whether it does


@dataclass(frozen=True, eq=False)
class Bracket:
    """The evidence for a margin: bounds on μ that show it, and for an uncertain system a failure that limits it."""

    stability: Stability
    blocks: int
    mu: MuResult | None = None
    level: float | None = (
        None  # what a search over levels has shown; `mu` is then for that level, and over it
    )
    loop: ClosedLoop | None = None  # of an uncertain system
    failure: Failure | None = None
    gap_left: bool = False  # after a search over levels, which `mu` cannot tell

    @property
    def _shown(self) -> float:
        if self.mu is None:
            return 0.0
        if self.level is not None:
            return self.level
        return 1 / self.mu.peak if self.mu.peak else np.inf

    @property
    def _refuted(self) -> bool:
        """Whether the user's own system fails within what its LFT was shown to stand."""
        return self.failure is not None and self.failure.level * (1 + CLOSE_ENOUGH) < self._shown

    @property
    def lower(self) -> float:
        return self.failure.level if self.failure and self._refuted else self._shown

    @property
    def delta(self) -> tuple[np.ndarray, float] | None:
        """The least destabilizing Δ that `mu` has, and its frequency on the package's axis."""
        sweep = None if self.mu is None else self.mu._evidence.sweep
        if sweep is None or sweep.deltas is None or (k := sweep.worst) is None:
            return None
        return sweep.deltas[k].copy(), float(sweep.omega[k])

    @property
    def upper(self) -> float:
        if self.failure is not None:
            return max(self.failure.level, self.lower)
        if self.loop is not None:  # its Δ counts only once the user's own system has confirmed it
            return np.inf
        if self.mu is None:
            return 0.0 if self.stability.status == "unstable" else np.inf
        sweep = self.mu._evidence.sweep
        return np.inf if sweep.worst is None else float(1 / sweep.lower[sweep.worst])

    @property
    def guarantee(self) -> Guarantee:
        if self.mu is None:
            return "sampled" if self.stability.status == "undecided" else "certified"
        return "sampled" if self._refuted else self.mu.guarantee

    @property
    def converged(self) -> bool:
        return (self.mu is None or self.mu.converged) and not (self.gap_left or self._refuted)

    def figures(self) -> dict[str, Any]:
        """Return the result's fields."""
        mu, failure, assumed = self.mu, self.failure, self.stability.status == "assumed"
        delta, omega = None, mu and mu.peak_omega
        if mu is not None and self.delta is not None and np.isfinite(self.upper):
            delta, inside = self.delta
            omega = None if mu.omega is None else float(Timebase(mu._evidence.dt).to_user(inside))
        shares = np.zeros(self.blocks) if mu is None else mu._evidence.sweep.shares.copy()
        return {
            "lower": self.lower,
            "upper": self.upper,
            "omega": failure.omega if failure else omega,
            "delta": delta,
            "guarantee": self.guarantee,
            "nominally_stable": nominally_stable(self.stability),
            "contributions": shares,
            "mu": mu,
            "stability": None if assumed else self.stability,
            "notes": (UNCHECKED,) * assumed + (() if mu is None else mu.notes),
            "worst": failure and failure.case and failure.case.values,
            "sensitivity": self.loop and self.loop.by_name(shares),
        }

    def failures(self) -> list[str]:
        """Return what a recheck finds wrong with the bounds on μ, with the level, or with the failing case."""
        failures: list[str] = []
        if self.mu is not None:
            failures += self.mu.verify().failures
            if self.lower * self.mu.peak > 1 + SAME_FIGURE:
                failures.append("the margin is larger than was shown")
        if self.failure is not None and not self.failure.recheck():
            failures.append("the system does not fail at its worst case")
        return failures


def bracket_of(
    source: Data | ScaledResponse, structure: Structure, gap: Gap | None = None, negligible: float = 0.0
) -> Bracket:
    """Return the evidence for the stability margin of a plain M."""
    if isinstance(source, Data):
        return Bracket(ASSUMED, len(structure), fixed_result(source, structure, None, Effort(gap=gap)))
    model = source.as_loop()
    if model.stability.failed:
        return Bracket(model.stability, len(structure))
    return Bracket(
        model.stability,
        len(structure),
        peak_result(find_peak(model, structure, Effort(gap=gap, negligible=negligible))),
    )


@dataclass(frozen=True, eq=False, repr=False)
class StabilityMargin(Named):
    """How many times the modelled uncertainty the loop tolerates, as `robust.stability_margin` returns it.

    Attributes
    ----------
    lower : float
        No Δ smaller than this destabilizes. It is 0 unless the nominal loop is shown to be stable.
    upper : float
        The size of a Δ that does; infinite if none was found.
    delta : array or None
        That Δ.
    omega : float or None
        The frequency at which it puts a closed-loop pole on the stability boundary.
    guarantee : {"certified", "sampled"}
        Whether `lower` is proved for every frequency.
    converged : bool
        Whether every search met its tolerance, and any `gap`. The bounds are valid either way.
    contributions : array
        Each block's share in limiting the margin.
    mu : MuResult or None
        The bounds on μ over frequency.
    nominally_stable : bool or None
        True only if that was shown. None for a matrix or frequency data, where it cannot be checked.
    stability : Stability or None
        The verdict on the nominal loop, which tells "unstable" from "undecided" and says why.
    notes : tuple of str
        Cautions, which are printed with the result.
    worst : dict or None
        For an uncertain system: the values by name at the level `upper`. `UncertainSystem.at` takes them.
    sensitivity : dict or None
        For an uncertain system: each name's share in the result. The shares add to 1.
    most_important : str or None
        The name with the largest share.

    Methods
    -------
    plot
    delta_system
    verify
    """

    lower: float
    upper: float
    omega: float | None
    delta: Complexes | None
    guarantee: Guarantee
    nominally_stable: bool | None
    contributions: Floats
    mu: MuResult[Floats] | None
    stability: Stability | None
    notes: tuple[str, ...]
    _bracket: Bracket
    _given: dict[str, Any]  # the fields that the caller adds to the bracket's, or puts in their place

    @classmethod
    def _of(cls, bracket: Bracket, **given: Any) -> Self:
        return cls(**(bracket.figures() | given), _bracket=bracket, _given=given)

    @property
    def converged(self) -> bool:
        return self._bracket.converged

    def _without_margin(self) -> str:
        assert self.stability is not None
        if self.stability.decided:
            return f"Not stable: the nominal loop {self.stability.reason}, so it has no margin."
        return f"Undecided: the nominal loop {self.stability.reason}. So no margin is claimed."

    def _bounds(self) -> MuResult:
        if self.mu is None:
            raise RobustError(self._without_margin())
        return self.mu

    def delta_system(self) -> control.StateSpace:
        """Return `delta` as a stable system of the same size, to close the loop with.

        Returns
        -------
        control.StateSpace

        Raises
        ------
        RobustError
            If no such Δ was found.
        """
        evidence, found = self._bounds()._evidence, self._bracket.delta
        omega = None if found is None or evidence.omega is None else found[1]
        if omega is not None and evidence.model is None:
            omega = float(Timebase(evidence.dt).from_user(omega))
        return delta_system(self.delta, evidence.sweep.upper.structure, omega, evidence.dt)

    def verify(self) -> Verification:
        """Return whether all of it holds when checked again.

        The bounds on μ are rechecked as by `MuResult.verify`, and `worst` on your own system. Every other figure
        must follow from those.

        Returns
        -------
        Verification
            True if every check passes.
        """
        return Verification(
            (*self._bracket.failures(), *unfounded(self, self._bracket.figures() | self._given))
        )

    def plot(self, ax: Axes | None = None, time_unit: str = "time unit") -> Axes:
        """Draw the bounds on μ, from which the margin follows, against frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        time_unit : str
            For the axis label, such as "min".

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        RobustError
            If the nominal loop is not shown to be stable.
        """
        return self._bounds().plot(ax, time_unit)

    def _verdict(self) -> str:
        verdict = "Undecided"
        if self.lower > 1:
            verdict = "Robustly stable"
        elif self.upper <= 1:
            verdict = "Not robustly stable"
        if self.nominally_stable is None and self.lower > 1:
            verdict += " if nominally stable"
        text = f"{verdict} ({self.guarantee}): the loop tolerates {self.lower:.5g} times the modelled uncertainty"
        failure = self._bracket.failure
        if np.isinf(self.upper):
            text += ", and no destabilizing Δ was found."
        elif failure and failure.case and failure.case.is_ill_posed:
            text += f", and {self.upper:.5g} times makes it ill-posed."
        else:
            text += f", and {self.upper:.5g} times destabilizes it{at_frequency(self.omega)}."
        if not self.lower <= 1 < self.upper:
            return text
        peak, model = self._bounds()._evidence.peak, self._bounds()._evidence.model
        has_real = any(isinstance(x, RealScalar) for x in self._bounds().blocks)
        may_branch = has_real and peak and peak.effort.gap is None and model and not model.has_data
        return f"{text} {STRADDLES} {TRY_GAP}" if may_branch else f"{text} {STRADDLES}"

    def _repr_html_(self) -> str:
        return summary_html(self, lower=self.lower, upper=self.upper, omega=self.omega)

    def __repr__(self) -> str:
        if self.mu is None:
            return " ".join([self._without_margin(), *self._named_sentences(), *self.notes])
        return " ".join([self._verdict(), *self._share_sentences(self.contributions), *self.notes])
