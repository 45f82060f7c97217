"""Bounds on μ as a result, with what proves them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from robust._support.arrays import Complexes, Floats
from robust._support.display import summary_html
from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.figures import Named, at_frequency, unfounded
from robust.analysis.peak import FULL_EFFORT, Effort, Peak
from robust.analysis.source import Data
from robust.analysis.sweep import Sweep, sweep_at
from robust.models.timebase import NYQUIST_RTOL, Timebase
from robust.models.verdict import Guarantee, Stability
from robust.peaks.response import ScaledResponse
from robust.proofs.gap import MATRIX_STEPS, Gap
from robust.proofs.prove import NO_PROOF, Proof
from robust.proofs.recheck.model import check_responses, check_stability
from robust.proofs.target import Claim
from robust.ssv.blocks import Block, Structure
from robust.ssv.branch import Box, branch_and_bound
from robust.ssv.scalings import Scalings
from robust.ssv.verify import Verification, check_boxes, check_lower, check_upper

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Bounds = TypeVar("Bounds", float, Floats)  # for one matrix, and over frequency
NEGLIGIBLE = 1e-5  # of the peak: a bound whose convergence does not matter
GAP_ROUNDING = 1e-12  # relative, in a gap that branch and bound has just met

ENDLESS = "Several delays act with no roll-off, so at some high frequency their phases may meet worse than was seen."
REAL_ON_GRID = (
    "With a real block, μ can be a spike between the frequencies given. "
    "To search for those, give a model without omega, or use stability_margin."
)


class Evidence(NamedTuple):
    """All that a `MuResult` rests on."""

    sweep: Sweep
    omega: np.ndarray | None  # the user's; None for one matrix
    dt: float | None = None
    model: ScaledResponse | None = None
    peak: Peak | None = None  # if the frequencies were searched, and not given
    loop: ClosedLoop | None = None  # which has the names of an uncertain system
    boxes: dict[int, tuple[Box, ...]] | None = None  # of branch and bound at given frequencies, by index
    gap_met: bool | None = None  # by that

    @property
    def proof(self) -> Proof:
        return NO_PROOF if self.peak is None else self.peak.proof

    def _notes(self, omega: np.ndarray, upper: np.ndarray) -> tuple[str, ...]:
        """Return the cautions: the model's, the proof's, and what a fixed set of frequencies may hide."""
        notes = [*(self.model.notes if self.model else ()), *self.proof.notes]
        if self.peak and self.peak.endless and self.proof.level is None:
            notes.append(ENDLESS)
        if self.peak and self.model and not self.model.has_data:
            return tuple(notes)
        if self.sweep.upper.structure.has_real and not self.peak:
            notes.append(REAL_ON_GRID)
        top = omega[upper.argmax()]
        inside_axis = 0 < top < Timebase(self.dt).nyquist * (1 - NYQUIST_RTOL)
        if top in (omega.min(), omega.max()) and inside_axis and upper.max() > upper.min():
            notes.append(
                f"The peak is at the edge of the frequencies given, ω = {top:.5g}, and may lie beyond it."
            )
        return tuple(notes)

    def _over_frequency(self, omega: np.ndarray) -> dict[str, Any]:
        sweep, peak, loop = self.sweep, self.peak, self.loop
        upper, lower, top = sweep.upper.value, sweep.lower, int(sweep.upper.value.argmax())
        if peak is None:
            highest = float(upper[top])
            converged = bool((sweep.upper.converged | (upper < NEGLIGIBLE * highest)).all())
        else:
            highest, converged = peak.upper, peak.converged
            upper, top = np.minimum(upper, highest), int(np.searchsorted(sweep.omega, peak.omega))
            # The limit at infinity counts toward the peak, but joins the arrays only where it is the peak.
            if np.isinf(omega[-1]) and top < len(omega) - 1:
                omega, upper, lower = omega[:-1], upper[:-1], lower[:-1]
        worst = sensitivity = None
        if loop is not None and loop.channels and sweep.deltas is not None:
            k, sensitivity = sweep.worst, loop.by_name(sweep.shares)
            case = None if k is None else loop.case(sweep.deltas[k], float(sweep.omega[k]))
            worst = None if case is None or np.isinf(case.level) else case.values
        return {
            "upper": upper.copy(),
            "lower": lower.copy(),
            "omega": omega.copy(),
            "peak": highest,
            "peak_omega": float(omega[top]),
            "delta": sweep.deltas[top].copy() if sweep.deltas is not None and lower[top] > 0 else None,
            "guarantee": "sampled" if self.proof.level is None else "certified",
            "converged": converged if self.gap_met is None else self.gap_met,
            "nominally_stable": self.model and nominally_stable(self.model.stability),
            "blocks": sweep.upper.structure.public_blocks,
            "notes": self._notes(omega, upper),
            "worst": worst,
            "sensitivity": sensitivity,
        }

    def figures(self) -> dict[str, Any]:
        """Return the result's fields."""
        if self.omega is not None:
            return self._over_frequency(self.omega)
        sweep = self.sweep
        upper, lower = float(sweep.upper.value[0]), float(sweep.lower[0])
        return {
            "upper": upper,
            "lower": lower,
            "omega": None,
            "peak": upper,
            "peak_omega": None,
            "delta": sweep.deltas[0].copy() if sweep.deltas is not None and lower > 0 else None,
            "guarantee": "certified",
            "converged": bool(sweep.upper.converged[0]) if self.gap_met is None else self.gap_met,
            "nominally_stable": None,
            "blocks": sweep.upper.structure.public_blocks,
            "notes": (),
            "worst": None,
            "sensitivity": None,
        }

    def result(self) -> MuResult:
        return MuResult(**self.figures(), _evidence=self)


def nominally_stable(stability: Stability) -> bool | None:
    """Return what results report of this verdict: None where stability is only assumed."""
    return None if stability.status == "assumed" else stability.stable


@dataclass(frozen=True, eq=False, repr=False)
class MuResult(Named, Generic[Bounds]):
    """Bounds on μ, with what proves them, as `robust.mu` returns them.

    Attributes
    ----------
    upper, lower : float, or array over `omega`
        lower ≤ μ ≤ upper. `lower` is 0 where no destabilizing Δ was found or asked for.
    omega : array or None
        The frequencies that were given or searched; ∞ is among them only if the peak is there. None for a matrix.
    peak : float
        The highest value of the upper bound.
    peak_omega : float or None
        The frequency at which that lies.
    guarantee : {"certified", "sampled"}
        "certified": μ ≤ `peak` is proved at every frequency. "sampled": only at those in `omega`.
    delta : array or None
        Δ at the peak: I − MΔ is singular, and σ̄(Δ) = 1/lower there.
    scalings : Scalings
        The proof of the upper bound, with frequency on the last axis.
    blocks : tuple
        The structure of Δ.
    converged : bool
        Whether every search met its tolerance. The bounds are valid either way.
    nominally_stable : bool or None
        True only if that was shown. None for a matrix or frequency data, where it cannot be checked.
    stability : Stability or None
        The verdict on the nominal loop, which tells "unstable" from "undecided" and says why.
    notes : tuple of str
        Cautions, which are printed with the result.
    worst : dict or None
        For an uncertain system: the values by name that give the lower bound's peak. `UncertainSystem.at` takes them.
    sensitivity : dict or None
        For an uncertain system: each name's share in the result. The shares add to 1.
    most_important : str or None
        The name with the largest share.

    Methods
    -------
    plot
    verify
    """

    upper: Bounds
    lower: Bounds
    omega: Floats | None
    peak: float
    peak_omega: float | None
    delta: Complexes | None
    guarantee: Guarantee
    converged: bool
    nominally_stable: bool | None
    blocks: tuple[Block, ...]
    _evidence: Evidence
    notes: tuple[str, ...] = ()

    @property
    def stability(self) -> Stability | None:
        model = self._evidence.model
        return None if model is None or model.stability.status == "assumed" else model.stability

    @cached_property
    def scalings(self) -> Scalings:
        sweep, model = self._evidence.sweep, self._evidence.model
        balance = model and model.factors.balance
        left, right, g = balance.undone(sweep.upper, sweep.omega) if balance else sweep.upper.scalings()
        if self.omega is None:
            return Scalings(left[0], right[0], g[0])
        return Scalings(*(np.moveaxis(x[: len(self.omega)], 0, -1) for x in (left, right, g)))

    def _check_bounds(self, scalings: Scalings) -> list[str]:
        sweep, boxes = self._evidence.sweep, self._evidence.boxes or {}
        blocks, branched = sweep.upper.structure.blocks, self._evidence.proof.branched
        upper, lower, failures = np.atleast_1d(self.upper), np.atleast_1d(self.lower), []
        top = int((lower if branched else upper).argmax())
        for k, (above, below) in enumerate(zip(upper, lower, strict=True)):
            M, own = sweep.M[k], [stack[k] for stack in scalings]
            delta = self.delta if k == top or sweep.deltas is None else sweep.deltas[k]
            found = check_lower(M, blocks, below, delta, own)
            if k in boxes:
                found += check_boxes(M, blocks, above, boxes[k])
            elif not (branched and above == self.peak):  # that is the cells' to show
                found += check_upper(M, blocks, above, own)
            if below > above:
                found.append("the lower bound is above the upper")
            failures += [text + at_frequency(None if self.omega is None else self.omega[k]) for text in found]
        if self.peak < upper.max():
            failures.append("the peak is below the upper bound")
        return failures

    def verify(self) -> Verification:
        """Return whether all of it holds when checked again, by code that the solvers do not share.

        Each bound is rechecked from its scalings or its Δ, the responses against the model as it was given, and
        nominal stability by a second route. Every other figure must follow from those.

        Returns
        -------
        Verification
            True if every check passes.
        """
        sweep, model, proof = self._evidence.sweep, self._evidence.model, self._evidence.proof
        scalings = sweep.upper.scalings()
        failures: list[str] = self._check_bounds(scalings)
        if model is not None:
            failures += check_stability(model.system) if model.stability else []
            peaks = [int(sweep.upper.value.argmax()), int(sweep.lower.argmax())]
            failures += check_responses(model, sweep.omega, sweep.M, scalings, peaks)
            failures += proof.failures(Claim(model, sweep.upper.structure), self.peak)
        return Verification((*failures, *unfounded(self, self._evidence.figures())))

    def plot(self, ax: Axes | None = None, time_unit: str = "time unit") -> Axes:
        """Draw both bounds against frequency.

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
            For a single matrix, which has no frequencies.
        """
        from robust._support.plotting import mu_axes

        if self.omega is None:
            raise RobustError("μ of a single matrix has no frequency axis to plot.")
        order = np.argsort(self.omega)
        curves = [(self.omega[order], np.take(self.upper, order), {"label": "upper bound"})]
        if self._evidence.sweep.deltas is not None:
            curves.append(
                (self.omega[order], np.take(self.lower, order), {"label": "lower bound", "linestyle": "--"})
            )
        title = f"Peak μ {self.peak:.4g}{at_frequency(self.peak_omega)} ({self.guarantee})"
        if self.stability is not None and not self.stability:
            title += ", nominally UNSTABLE" if self.stability.decided else ", nominal stability UNDECIDED"
        return mu_axes(ax, curves, time_unit, title)

    def _repr_html_(self) -> str:
        return summary_html(self, lower=float(np.max(self.lower)), upper=self.peak, omega=self.peak_omega)

    def __repr__(self) -> str:
        if self.omega is None:
            text = f"μ is between {self.lower:.6g} and {self.upper:.6g}."
        else:
            text = (
                f"Peak μ is between {np.max(self.lower):.6g} and {self.peak:.6g}"
                f"{at_frequency(self.peak_omega)} ({self.guarantee})."
            )
        if self.stability is not None and not self.stability:
            text += f" The nominal system {self.stability.reason}, so μ says nothing of robustness."
        if not self.converged:
            text += " Not converged: the bounds are valid, but may be loose."
        return " ".join([text, *self._named_sentences(), *self.notes])


def peak_result(peak: Peak, loop: ClosedLoop | None = None) -> MuResult:
    """Return a searched peak as a result, with the names of the loop's uncertain system if it has one."""
    assert peak.sweep is not None
    assert peak.claim is not None
    model = peak.claim.model
    return Evidence(
        peak.sweep, model.timebase.to_user(peak.sweep.omega), model.system.dt, model, peak, loop
    ).result()


def fixed_result(
    source: Data | ScaledResponse,
    structure: Structure,
    omega: np.ndarray | None,
    effort: Effort = FULL_EFFORT,
    loop: ClosedLoop | None = None,
) -> MuResult:
    """Return the bounds for matrices, or for a model at the user's frequencies `omega`."""
    if isinstance(source, Data):
        model, omega, dt, M = None, source.omega, source.dt, source.M
        at = np.zeros(1) if omega is None else omega
    else:
        assert omega is not None
        model, dt, at = source.for_blocks(structure), source.system.dt, source.timebase.from_user(omega)
        M = model.response(at)
    evidence = Evidence(
        sweep_at(at, M, structure, effort.method, effort.rtol, effort.lower), omega, dt, model, None, loop
    )
    if effort.gap is not None and structure.has_real:
        evidence = _with_gap_closed(evidence, effort.method, effort.gap)
    return evidence.result()


def _with_gap_closed(evidence: Evidence, method: str, gap: Gap) -> Evidence:
    """Return it after branch and bound at each frequency that could hold the peak, the highest first."""
    sweep, boxes, max_steps = evidence.sweep, {}, gap.max_steps or MATRIX_STEPS
    assert sweep.deltas is not None
    upper, lower, before = sweep.upper.value, sweep.lower, sweep.upper.value.max()
    for k in np.argsort(-upper):
        if not lower.max() * (1 + gap.rtol) < upper[k] < np.inf:
            continue
        closed = branch_and_bound(
            sweep.M[k],
            sweep.upper.structure,
            method,
            upper[k],
            lower[k],
            sweep.deltas[k],
            gap.rtol,
            max_steps,
        )
        upper[k], lower[k], sweep.deltas[k] = max(closed.upper, closed.lower), closed.lower, closed.delta
        if closed.boxes:
            boxes[int(k)] = closed.boxes
    target = lower.max() * (1 + gap.rtol) if lower.max() else gap.rtol * before
    return evidence._replace(boxes=boxes, gap_met=bool(upper.max() <= target * (1 + GAP_ROUNDING)))
