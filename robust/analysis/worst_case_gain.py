"""`robust.worst_case_gain`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.arrays import Complexes, Floats
from robust._support.display import summary_html
from robust._support.errors import RobustError
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.figures import Named, at_frequency, unfounded
from robust.analysis.margin import CLOSE_ENOUGH, Bracket, StabilityMargin, bracket_of
from robust.analysis.peak import MET, QUICK_EFFORT, Peak, find_gain_peak, peak_gain, response_of
from robust.analysis.perturbation import contributions, delta_system, worst_delta
from robust.analysis.source import (
    Blocks,
    Data,
    MatrixOrSystem,
    is_uncertain,
    searchable,
    with_frequencies,
    with_text_read,
)
from robust.analysis.stability_margin import robust_bracket
from robust.models.parts.part import Part
from robust.models.timebase import Timebase
from robust.models.verdict import IMPROPER, Guarantee, Stability
from robust.peaks.response import ScaledResponse
from robust.peaks.search import Samples
from robust.peaks.skewed import closed_gain, column_gains, skewed_upper
from robust.proofs.gap import SURELY_STABLE, Gap, branched
from robust.proofs.recheck.model import check_responses
from robust.proofs.stability import stability_of
from robust.proofs.target import Claim
from robust.ssv.blocks import FULL, Structure
from robust.ssv.verify import Verification, check_gain, check_upper

if TYPE_CHECKING:
    import control

RTOL = 1e-6
SHARE_RTOL = 1e-7


def _responses(source: Data | ScaledResponse, omega: np.ndarray) -> np.ndarray:
    return source.response(omega) if isinstance(source, ScaledResponse) else source.M


class _Worst:
    """The largest gain that a Δ is known to give."""

    def __init__(self, source: Data | ScaledResponse, structure: Structure, samples: Samples) -> None:
        self.source, self.structure, self.samples = source, structure, samples
        self.index, self.gain, self.delta = worst_delta(samples, _responses(source, samples.omega), structure)
        self.omega = float(samples.omega[self.index])

    def look(self, omega: np.ndarray, deltas: np.ndarray | None) -> None:
        assert deltas is not None
        last = self.structure.places[-1]
        for at, N, whole in zip(omega, _responses(self.source, omega), deltas, strict=True):
            delta = whole[: last.cols.start, : last.rows.start]
            delta = delta / max(np.linalg.norm(delta, 2), 1)
            if (gain := closed_gain(N, delta)) > self.gain:
                self.gain, self.delta, self.omega = gain, delta, float(at)
                self.samples.add(np.array([at]))
                self.index = int(np.searchsorted(self.samples.omega, at))


@dataclass(frozen=True, eq=False)
class _Evidence:
    """All that a `WorstCaseGain` rests on. Without robust stability, that is only the margin."""

    margin: StabilityMargin
    worst: _Worst | None = None
    peak: Peak | None = None
    gap: Gap | None = None  # if branch and bound was asked for, and has real blocks to work on
    loop: ClosedLoop | None = None  # of an uncertain system

    @property
    def timebase(self) -> Timebase:
        assert self.worst is not None
        source = self.worst.source
        return Timebase(source.dt) if isinstance(source, Data) else source.timebase

    def _unbounded(self) -> dict[str, Any]:
        margin = self.margin
        return {
            "lower": np.inf if margin.upper <= 1 else 0.0,
            "upper": np.inf,
            "omega": margin.omega,
            "delta": margin.delta,
            "guarantee": margin.guarantee,
            "converged": margin.converged,
            "contributions": margin.contributions,
            "worst": margin.worst if margin.upper <= 1 else None,
            "sensitivity": margin.sensitivity,
        }

    def _bounded(self, worst: _Worst, peak: Peak) -> dict[str, Any]:
        source, structure, samples, margin = worst.source, worst.structure, worst.samples, self.margin
        single = isinstance(source, Data) and source.omega is None
        at_peak = _responses(source, samples.omega)[samples.values.argmax()]
        upper = float(max(peak.upper, worst.gain)) if margin.lower > 1 else np.inf
        certified = single or (peak.proof.level is not None and margin.guarantee == "certified")
        omega = worst.omega if isinstance(source, Data) else float(source.timebase.to_user(worst.omega))
        return {
            "lower": float(worst.gain),
            "upper": upper,
            "omega": None if single else omega,
            "delta": None if worst.delta is None else worst.delta.copy(),
            "guarantee": "certified" if certified else "sampled",
            "converged": self.gap.is_met(worst.gain, upper)
            if self.gap
            else peak.settled and margin.converged,
            "contributions": contributions(
                lambda M: skewed_upper(M, structure, SHARE_RTOL)[0], at_peak, structure, len(structure) - 1
            ),
            "worst": None,
            "sensitivity": None,
        }

    def _in_names(self, figures: dict[str, Any], loop: ClosedLoop, case: Case) -> dict[str, Any]:
        """Return the figures with the gain of the user's own system in this case, over all frequencies."""
        system = loop.system.at(**case.values)
        attained, verdict = peak_gain(system), stability_of(system)
        lower = np.inf if verdict.status == "unstable" else attained.upper
        upper = np.inf if verdict.failed else max(figures["upper"], lower)
        refuted = attained.upper > figures["upper"] * (1 + CLOSE_ENOUGH)
        gap_left = self.gap is not None and not self.gap.is_met(lower, upper)
        return figures | {
            "lower": lower,
            "upper": upper,
            "omega": float(self.timebase.to_user(attained.omega)),
            "guarantee": "sampled" if refuted else figures["guarantee"],
            "converged": figures["converged"] and not (gap_left or refuted),
            "worst": case.values,
            "sensitivity": loop.by_name(figures["contributions"]),
        }

    def figures(self) -> dict[str, Any]:
        """Return the result's fields."""
        worst, loop = self.worst, self.loop
        figures = self._unbounded() if worst is None or self.peak is None else self._bounded(worst, self.peak)
        if loop is not None and worst is not None and worst.delta is not None:
            figures = self._in_names(figures, loop, loop.case(worst.delta, worst.omega).within(1.0))
        return figures | {"margin": self.margin}

    def failures(self, upper: float) -> list[str]:
        """Return what a recheck finds wrong with robust stability, with the worst Δ, or with this upper bound."""
        failures, worst = list(self.margin.verify().failures), self.worst
        if worst is None or self.peak is None or worst.delta is None:
            return failures
        source, structure, omega, proof = worst.source, worst.structure, worst.samples.omega, self.peak.proof
        N = _responses(source, omega)
        failures += check_gain(N[worst.index], structure.blocks[:-1], worst.gain, worst.delta)
        if not 0 < upper < np.inf:
            return failures
        gains, scalings = column_gains(structure, upper), skewed_upper(N, structure, RTOL)[1].scalings()
        for matrix, *own in () if proof.branched else zip(N, *scalings, strict=True):
            failures += check_upper(matrix * gains, structure.blocks, 1 + RTOL, own)
        if isinstance(source, ScaledResponse):
            failures += check_responses(source, omega, N, scalings, [worst.index])
            failures += proof.failures(Claim(source, structure, skewed=True), upper)
        return failures


@dataclass(frozen=True, eq=False, repr=False)
class WorstCaseGain(Named):
    """The largest peak gain within the uncertainty, as `robust.worst_case_gain` returns it.

    Attributes
    ----------
    upper : float
        No allowed Δ gives more. It is infinite unless robust stability has been shown.
    lower : float
        The gain that `delta` gives.
    delta : array or None
        The worst Δ that was found, for the uncertainty blocks only.
    omega : float or None
        The frequency at which it gives that gain.
    guarantee : {"certified", "sampled"}
        Whether `upper` is proved for every frequency.
    converged : bool
        Whether every search met its tolerance, and any `gap`. The bounds are valid either way.
    contributions : array
        Each uncertainty block's share in raising the gain.
    margin : StabilityMargin
        The robust stability that all this rests on.
    nominally_stable : bool or None
        True only if that was shown. None for a matrix or frequency data, where it cannot be checked.
    stability : Stability or None
        The verdict on the nominal loop, which tells "unstable" from "undecided" and says why.
    worst : dict or None
        For an uncertain system: the values by name that give `lower`. `UncertainSystem.at` takes them.
    sensitivity : dict or None
        For an uncertain system: each name's share in the result. The shares add to 1.
    most_important : str or None
        The name with the largest share.

    Methods
    -------
    delta_system
    verify
    """

    lower: float
    upper: float
    omega: float | None
    delta: Complexes | None
    guarantee: Guarantee
    converged: bool
    contributions: Floats
    margin: StabilityMargin
    _evidence: _Evidence

    @property
    def nominally_stable(self) -> bool | None:
        return self.margin.nominally_stable

    @property
    def stability(self) -> Stability | None:
        return self.margin.stability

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
        if (worst := self._evidence.worst) is None:
            return self.margin.delta_system()
        uncertain, timebase = worst.structure.subset(range(len(worst.structure) - 1)), self._evidence.timebase
        omega = float(timebase.from_user(worst.omega)) if isinstance(worst.source, Data) else worst.omega
        return delta_system(self.delta, uncertain, omega, timebase.dt)

    def verify(self) -> Verification:
        """Return whether all of it holds when checked again.

        That is robust stability, the gain that `delta` gives, the gain of your own system at `worst`, and `upper`
        at every frequency sampled and on its proof. Every other figure must follow from those.

        Returns
        -------
        Verification
            True if every check passes.
        """
        failures = [*self._evidence.failures(self.upper), *unfounded(self, self._evidence.figures())]
        return Verification(tuple(dict.fromkeys(failures)))

    def _repr_html_(self) -> str:
        return summary_html(self, lower=self.lower, upper=self.upper, omega=self.omega)

    def __repr__(self) -> str:
        if self._evidence.peak is None:
            return f"The worst-case gain is {'infinite' if np.isinf(self.lower) else 'not bounded'}. {self.margin}"
        if np.isinf(self.lower) and self.worst is not None:
            return " ".join(
                ["The worst-case gain is infinite: the worst case is unstable.", *self._named_sentences()]
            )
        if np.isinf(self.lower):
            return f"The gain is infinite{at_frequency(self.omega)}: a pole on the axis is not cancelled."
        text = (
            f"The worst-case gain is between {self.lower:.5g} and {self.upper:.5g}"
            f"{at_frequency(self.omega)} ({self.guarantee})."
        )
        notes = dict.fromkeys([*self._evidence.peak.proof.notes, *self.margin.notes])
        return " ".join([text, *self._share_sentences(self.contributions), *notes])


def _searched(
    model: ScaledResponse, structure: Structure, bracket: Bracket, gap: Gap | None
) -> tuple[_Worst, Peak]:
    assert bracket.mu is not None
    stability = bracket.mu._evidence.sweep
    critical = stability.omega[[stability.upper.value.argmax(), stability.lower.argmax()]]
    peak = find_gain_peak(model, structure, np.union1d(model.for_blocks(structure).grid, critical))
    provable = bracket.lower > 1 and peak.upper > 0
    if provable and peak.worst_point is not None:
        peak = peak.certified()
    assert peak.claim is not None
    assert peak.samples is not None
    if gap and provable:
        worst = _Worst(peak.claim.model, structure, peak.samples)
        if 0 < worst.gain < np.inf and not gap.is_met(worst.gain, peak.upper * (1 + MET)):
            proof = branched(peak.claim, gap, lambda: worst.gain, worst.look, peak.upper, worst.omega)
            if proof.level is not None:
                return worst, replace(peak, upper=proof.level, proof=proof)
    peak = peak.certified(slack=5 * RTOL) if provable else peak
    assert peak.claim is not None
    assert peak.samples is not None
    return _Worst(peak.claim.model, structure, peak.samples), peak


def _evidence_of(
    source: Data | ScaledResponse,
    structure: Structure,
    bracket: Bracket,
    gap: Gap | None,
    loop: ClosedLoop | None,
) -> _Evidence:
    """Return the evidence for the gain, where `bracket` is that for the stability under the uncertainty blocks."""
    margin, gap = StabilityMargin._of(bracket), gap if structure.has_real else None
    if bracket.mu is None or bracket.upper <= 1 or (loop and loop.model.stability.failed):
        return _Evidence(margin)
    if isinstance(source, ScaledResponse):
        return _Evidence(margin, *_searched(source, structure, bracket, gap), gap, loop)
    stack = source.M
    samples = Samples(
        lambda _: skewed_upper(stack, structure, RTOL)[0],
        np.zeros(1) if source.omega is None else source.omega,
    )
    return _Evidence(
        margin, _Worst(source, structure, samples), Peak(samples.peak, samples.peak_omega, QUICK_EFFORT), gap
    )


def _stable_enough(bracket_for: Callable[[Gap | None], Bracket], gap: Gap | None) -> Bracket:
    """Return the evidence for robust stability, with branch and bound only if it is left open."""
    bracket = bracket_for(None)
    if gap is None or not bracket.lower <= 1 < bracket.upper:
        return bracket
    return bracket_for(gap._replace(rtol=min(gap.rtol, (bracket.upper - 1) / 2), enough=SURELY_STABLE))


def _first_entries(source: Data | ScaledResponse, rows: int, cols: int) -> Data | ScaledResponse:
    if isinstance(source, Data):
        return replace(source, M=source.M[:, :rows, :cols])
    given = source.given
    if not isinstance(given, Part) or source.has_data:
        return source.with_factors(rows=slice(rows), cols=slice(cols))
    # As in a network, a ready-made N's other entries may have a weight's poles, but none beyond the boundary.
    whole = IMPROPER if given.dt and not given.proper else given._verdict_as_weight()
    part = response_of(given[:rows, :cols])
    return replace(part, grid=source.grid, stability=part.stability if whole else whole)


def worst_case_gain(
    N: MatrixOrSystem,
    blocks: Blocks | None = None,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> WorstCaseGain:
    """Return the largest peak gain that a system can have within its uncertainty.

    This is skewed μ: the uncertainty keeps its full size. Peak μ is another thing, since it scales the uncertainty
    together with the gain.

    Parameters
    ----------
    N : system, array_like or str
        An uncertain closed loop. Or anything else that `mu` takes, whose last inputs and outputs are then the ones
        that the gain is measured between.
    blocks : list, optional
        As for `mu`, with one `Full` block for those signals last. Leave it out for an uncertain system.
    omega : array_like, optional
        Frequencies to add to the search, which covers all from 0 to ∞. An array of responses needs its own.
    gap : float, optional
        Use branch and bound on the real blocks, until the two bounds are within this relative gap, such as 0.01.
    max_steps : int, optional
        The most boxes that branch and bound tries: by default 2,000 at one frequency, or 30,000 over all.

    Returns
    -------
    WorstCaseGain
        The gain lies between `lower` and `upper`. It is infinite unless the loop is robustly stable.

    Raises
    ------
    RobustError
        If the blocks do not fit N, or do not end with a full one.

    See Also
    --------
    stability_margin, performance_margin

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 8.

    Examples
    --------
    >>> import robust
    >>> G = robust.system("k exp(-s) / s", [robust.Parameter("k", 0.5, percent=20)])
    >>> peak = robust.worst_case_gain(robust.feedback(1, G))
    >>> round(peak.upper, 2), round(peak.worst["k"], 2)
    (1.77, 0.6)
    """
    asked, N = Gap.asked(gap, max_steps), with_text_read(N)
    if is_uncertain(N, blocks):
        loop = ClosedLoop.of_system(N, seeks_margin=True)
        bracket = _stable_enough(partial(robust_bracket, loop, omega), asked)
        evidence = _evidence_of(with_frequencies(loop.model, omega), loop.affordable, bracket, asked, loop)
    else:
        source, structure = searchable(N, blocks, omega, "N")
        if len(structure) == 1 or structure.places[-1].kind != FULL:
            raise RobustError(
                "worst_case_gain needs uncertainty blocks, followed by one full block for performance."
            )
        uncertain = structure.subset(range(len(structure) - 1))
        bracket = _stable_enough(
            partial(bracket_of, _first_entries(source, *uncertain.shape), uncertain), asked
        )
        evidence = _evidence_of(source, structure, bracket, asked, None)
    return WorstCaseGain(**evidence.figures(), _evidence=evidence)
