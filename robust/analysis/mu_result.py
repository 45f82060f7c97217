"""Bounds on μ as a result, with what proves them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from robust._support.display import summary_html
from robust._support.errors import RobustError
from robust.analysis.named import Named
from robust.analysis.source import Data
from robust.analysis.sweep import FULL_EFFORT, Effort, Sweep, sweep_at, sweep_for_peak, with_proof
from robust.models.convert import NYQUIST_RTOL
from robust.models.verdict import Stability
from robust.peaks.response import Model
from robust.proofs.gap import MATRIX_STEPS
from robust.proofs.prove import Claim, Proof, with_proved_stability
from robust.proofs.recheck.model import check_responses, check_stability
from robust.ssv.blocks import Block, Structure
from robust.ssv.branch import Box, branch_and_bound
from robust.ssv.scalings import Scalings
from robust.ssv.verify import Verification, check_boxes, check_lower, check_upper

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Guarantee = Literal["certified", "sampled"]

# A float for one matrix and an array over frequency, which a union would make every caller check.
Bounds = Any

NEGLIGIBLE = 1e-5  # of the peak: a bound whose convergence does not matter
FAR_BELOW_PEAK = 0.5  # of the peak: one whose convergence does not matter to the peak
ROUNDING = 1e-12  # relative, in a gap that branch and bound has just met

ENDLESS = "Several delays act with no roll-off, so at some high frequency their phases may meet worse than was seen."
REAL_ON_GRID = (
    "With a real block, μ can be a spike between the frequencies given. "
    "To search for those, give a model without omega, or use stability_margin."
)


def at_frequency(omega: float | None) -> str:
    return "" if omega is None else f" at ω = {omega:.5g}".replace("= inf", "→ ∞")


@dataclass(frozen=True, eq=False, repr=False)
class MuResult(Named):
    """Bounds on μ, with what proves them.

    Attributes
    ----------
    upper, lower : float, or array over `omega`
        lower ≤ μ ≤ upper. `lower` is 0 where no destabilizing Δ was found or asked for.
    omega : array, or None for a matrix
    peak, peak_omega : float
        The upper bound's peak, and where it lies.
    guarantee : "certified" or "sampled"
        "certified": μ ≤ `peak` is proved at every frequency. "sampled": only at those in `omega`.
    delta : array or None
        Δ at the peak: I − MΔ is singular, and σ̄(Δ) = 1/lower there.
    scalings : Scalings
        `left`, `right` and `g`, with frequency on the last axis.
    converged : bool
        Whether every search met its tolerance. The bounds are valid either way.
    nominally_stable : bool or None
        True only if shown; None for a matrix or frequency data. Unless it is True, μ says nothing of robustness.
    stability : Stability or None
        Its `status` tells "unstable" from "undecided", and its `reason` says why.
    notes : tuple of str
        Cautions, which are printed with the result.
    worst, sensitivity, most_important
        For an uncertain system: the values by name that give the lower bound's peak, and each one's share in μ.
    """

    upper: Bounds
    lower: Bounds
    omega: np.ndarray | None
    peak: float
    peak_omega: float | None
    delta: np.ndarray | None
    guarantee: Guarantee
    converged: bool
    nominally_stable: bool | None
    blocks: tuple[Block, ...]
    _sweep: Sweep
    _model: Model | None = None
    _boxes: dict[int, tuple[Box, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def stability(self) -> Stability | None:
        return None if self._model is None else self._model.stability

    @property
    def peak_omega_inside(self) -> float:
        """`peak_omega` as the package counts frequency, which for a discrete system is in the w-plane."""
        return float(self._sweep.omega[self._sweep.upper.value.argmax()])

    @property
    def proof(self) -> Proof:
        """Of the peak, over all frequencies."""
        return self._sweep.proof

    @cached_property
    def scalings(self) -> Scalings:
        sweep, balance = self._sweep, self._model and self._model.balance
        left, right, g = balance.undone(sweep.upper, sweep.omega) if balance else sweep.upper.scalings()
        if self.omega is None:
            return Scalings(left[0], right[0], g[0])
        return Scalings(*(np.moveaxis(x[: len(self.omega)], 0, -1) for x in (left, right, g)))

    def _check_bounds(self, scalings: Scalings) -> list[str]:
        sweep, failures = self._sweep, []
        upper, lower = np.atleast_1d(self.upper), np.atleast_1d(self.lower)
        top = int((lower if sweep.proof.branched else upper).argmax())
        for k, (above, below) in enumerate(zip(upper, lower, strict=True)):
            M, own = sweep.M[k], [stack[k] for stack in scalings]
            delta = self.delta if k == top or sweep.deltas is None else sweep.deltas[k]
            found = check_lower(M, self.blocks, below, delta, own)
            if k in self._boxes:
                found += check_boxes(M, self.blocks, above, self._boxes[k])
            elif not (sweep.proof.branched and above == self.peak):  # that is the cells' to show
                found += check_upper(M, self.blocks, above, own)
            if below > above:
                found.append("the lower bound is above the upper")
            failures += [text + at_frequency(None if self.omega is None else self.omega[k]) for text in found]
        if self.peak < upper.max():
            failures.append("the peak is below the upper bound")
        return failures

    def verify(self) -> Verification:
        """Recheck every bound from its scalings or its Δ, the responses against the model as it was given,
        and nominal stability by a second route. True if all hold.
        """
        sweep, model = self._sweep, self._model
        scalings = sweep.upper.scalings()
        failures = self._check_bounds(scalings) + check_stability(model, self.nominally_stable)
        if model is not None:
            peaks = [int(sweep.upper.value.argmax()), int(sweep.lower.argmax())]
            failures += check_responses(model, sweep.omega, sweep.M, scalings, peaks)
        if model is not None and sweep.proof.level is not None:
            failures += sweep.proof.failures(Claim(model, sweep.upper.structure), self.peak)
        elif self.guarantee == "certified" and self.omega is not None:
            failures.append("the peak is called certified, but has no proof")
        return Verification(tuple(failures))

    def plot(self, ax: "Axes | None" = None, time_unit: str = "time unit") -> "Axes":
        """Draw both bounds against frequency."""
        from robust._support.plotting import mu_axes

        if self.omega is None:
            raise RobustError("μ of a single matrix has no frequency axis to plot.")
        order = np.argsort(self.omega)
        curves = [(self.omega[order], self.upper[order], {"label": "upper bound"})]
        if self._sweep.deltas is not None:
            curves.append((self.omega[order], self.lower[order], {"label": "lower bound", "linestyle": "--"}))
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
                f"Peak μ is between {self.lower.max():.6g} and {self.peak:.6g}"
                f"{at_frequency(self.peak_omega)} ({self.guarantee})."
            )
        if self.stability is not None and not self.stability:
            text += f" The nominal system {self.stability.reason}, so μ says nothing of robustness."
        if not self.converged:
            text += " Not converged: the bounds are valid, but may be loose."
        return " ".join([text, *self.named_sentences(), *self.notes])


def _traps(sweep: Sweep, omega: np.ndarray, whole_axis: tuple[float, float], searched: bool) -> list[str]:
    """What a fixed set of frequencies may hide."""
    notes, upper = [], sweep.upper.value[: len(omega)]
    if sweep.upper.structure.has_real and not searched:
        notes.append(REAL_ON_GRID)
    top = int(upper.argmax())
    at_edge = omega[top] in (omega.min(), omega.max()) and whole_axis[0] < omega[top] < whole_axis[1]
    if at_edge and upper[top] > upper.min():
        notes.append(
            f"The peak is at the edge of the frequencies given, ω = {omega[top]:.5g}, and may lie beyond it."
        )
    return notes


def result_of(
    sweep: Sweep,
    omega: np.ndarray | None,
    model: Model | None = None,
    searched: bool = False,
    dt: float | None = None,
) -> MuResult:
    upper, lower, proof = sweep.upper.value, sweep.lower, sweep.proof
    top = int(upper.argmax())
    if proof.branched and proof.level is not None:
        upper, top = np.minimum(upper, max(proof.level, lower.max())), int(lower.argmax())
    peak = float(max(upper.max(), proof.level or 0))
    # A search is for the peak, which a loose bound well below it, or below one that is tight, cannot move.
    negligible = NEGLIGIBLE * upper[top]
    if searched:
        known = max(lower.max(), upper.max(where=sweep.upper.converged, initial=0))
        negligible = max(FAR_BELOW_PEAK * upper[top], (1 + FULL_EFFORT.rtol) * known)
    # The limit at infinity counts toward the peak, but joins the arrays only where it is the peak.
    if searched and omega is not None and np.isinf(omega[-1]) and top < len(omega) - 1:
        omega, upper, lower = omega[:-1], upper[:-1], lower[:-1]
    notes = list(model.notes) if model else []
    notes += proof.notes
    if sweep.endless and proof.level is None:
        notes.append(ENDLESS)
    if omega is not None and not (searched and model and model.stability is not None):
        dt = model.dt if model else dt
        notes += _traps(sweep, omega, (0.0, np.pi / dt * (1 - NYQUIST_RTOL) if dt else np.inf), searched)
    return MuResult(
        upper=float(upper[0]) if omega is None else upper.copy(),
        lower=float(lower[0]) if omega is None else lower.copy(),
        omega=omega,
        peak=peak,
        peak_omega=None if omega is None else float(omega[top]),
        delta=sweep.deltas[top].copy() if sweep.deltas is not None and lower[top] > 0 else None,
        guarantee="certified" if omega is None or proof.level is not None else "sampled",
        converged=bool(sweep.settled and (sweep.upper.converged | (sweep.upper.value < negligible)).all()),
        nominally_stable=None if model is None or model.stability is None else model.stability.stable,
        blocks=sweep.upper.structure.blocks,
        _sweep=sweep,
        _model=model,
        notes=tuple(notes),
    )


def peak_result(model: Model, structure: Structure, effort: Effort = FULL_EFFORT) -> MuResult:
    model = (with_proved_stability(model) if effort.prove else model).for_blocks(structure)
    sweep = sweep_for_peak(model, structure, effort)
    result = result_of(sweep, model.to_user(sweep.omega), model, searched=True)
    if effort.gap is None or not structure.has_real:
        return result
    lower = float(result.lower.max())
    vanished = lower == 0 and result.peak <= 2 * effort.gap.rtol * sweep.upper.value.max()
    return replace(result, converged=effort.gap.is_met(lower, result.peak) or bool(vanished))


def certified(result: MuResult, effort: Effort, slack: float) -> MuResult:
    """Prove a peak that was searched with this effort. With delays, the level starts `slack` above it."""
    assert result._model is not None
    model = with_proved_stability(result._model)
    slack = slack if model.delay else effort.rtol / 2
    sweep = with_proof(model, result._sweep, effort, slack)
    return result_of(sweep, model.to_user(sweep.omega), model, searched=True)


def _matrix_result(sweep: Sweep) -> MuResult:
    """As `result_of`, for one matrix. A user's own loop may call this millions of times."""
    upper, lower = float(sweep.upper.value[0]), float(sweep.lower[0])
    return MuResult(
        upper=upper,
        lower=lower,
        omega=None,
        peak=upper,
        peak_omega=None,
        delta=sweep.deltas[0].copy() if sweep.deltas is not None and lower > 0 else None,
        guarantee="certified",
        converged=bool(sweep.upper.converged[0]),
        nominally_stable=None,
        blocks=sweep.upper.structure.blocks,
        _sweep=sweep,
    )


def data_result(data: Data, structure: Structure, effort: Effort = FULL_EFFORT) -> MuResult:
    at = np.zeros(1) if data.omega is None else data.omega
    sweep = sweep_at(at, data.M, structure, effort.method, effort.rtol, effort.lower)
    result = _matrix_result(sweep) if data.omega is None else result_of(sweep, data.omega, dt=data.dt)
    return with_gap_closed(result, effort)


def with_gap_closed(result: MuResult, effort: Effort) -> MuResult:
    """At given frequencies: branch and bound at each that could hold the peak, the highest first."""
    if effort.gap is None or not result._sweep.upper.structure.has_real:
        return result
    method, gap, max_steps = effort.method, effort.gap.rtol, effort.gap.max_steps or MATRIX_STEPS
    sweep, boxes = result._sweep, {}
    assert sweep.deltas is not None
    upper, lower = sweep.upper.value, sweep.lower
    for k in np.argsort(-upper):
        if not lower.max() * (1 + gap) < upper[k] < np.inf:
            continue
        closed = branch_and_bound(
            sweep.M[k], sweep.upper.structure, method, upper[k], lower[k], sweep.deltas[k], gap, max_steps
        )
        upper[k], lower[k], sweep.deltas[k] = max(closed.upper, closed.lower), closed.lower, closed.delta
        if closed.boxes:
            boxes[int(k)] = closed.boxes
    target = lower.max() * (1 + gap) if lower.max() else gap * result.peak
    met = upper.max() <= target * (1 + ROUNDING)
    return replace(
        result_of(sweep, result.omega, result._model), converged=bool(met), _boxes=boxes, notes=result.notes
    )
