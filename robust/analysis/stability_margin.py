"""`robust.stability_margin` and `robust.performance_margin`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_number
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop, peak_gain
from robust.analysis.levels import Scaled, first_failure, largest_level, with_gap_closed
from robust.analysis.margin import StabilityMargin, margin_of, no_margin
from robust.analysis.mu_result import at_frequency
from robust.analysis.source import Blocks, MatrixOrSystem, is_uncertain, searchable, with_frequencies
from robust.models.verdict import IMPROPER
from robust.peaks.response import Model
from robust.peaks.skewed import column_gains
from robust.proofs.gap import Gap
from robust.uncertain.system import Uncertain

CLOSE_ENOUGH = 1e-4  # relative gap between a margin's bounds, beyond which another worst case is tried


def _found_case(loop: ClosedLoop, margin: StabilityMargin, scale: float) -> Case | None:
    """From a margin of the loop's M over `scale`."""
    if margin.mu is None:
        return loop.central_case if margin.stability is not None and margin.stability.decided else None
    if margin.delta is None or margin.omega is None:
        return None
    return loop.case(margin.delta / scale, float(loop.model.from_user(np.array([margin.omega]))[0]))


def _searched(
    loop: ClosedLoop,
    problem: Callable[[ClosedLoop], Scaled],
    confirmed: Callable[[Case], Case | None],
    gap: Gap | None,
) -> StabilityMargin:
    """The largest level at which μ of the problem is below 1, and the lowest at which a case is known to fail."""
    level, margin, failing = largest_level(lambda level: problem(loop.at_level(level)))
    cases = [_found_case(loop.at_level(level), margin, level)] if level else []
    worst = min(filter(None, map(confirmed, filter(None, cases))), key=lambda case: case.level, default=None)
    if np.isfinite(failing) and (worst is None or worst.level > level * (1 + CLOSE_ENOUGH)):
        beyond = loop.at_level(failing)
        found = _found_case(beyond, margin_of(*problem(beyond)), 1.0)
        options = [worst, found and confirmed(found)]
        worst = min(filter(None, options), key=lambda case: case.level, default=None)

    def improved(margin: StabilityMargin, level: float, tried: StabilityMargin) -> StabilityMargin:
        found = _found_case(loop.at_level(level), tried, level)
        case = found and confirmed(found)
        return _with_case(margin, loop, case) if case and case.level < margin.upper else margin

    margin = _with_case(replace(margin, lower=level), loop, worst)
    return with_gap_closed(margin, lambda level: problem(loop.at_level(level)), gap, improved)


def _with_case(margin: StabilityMargin, loop: ClosedLoop, case: Case | None) -> StabilityMargin:
    margin = replace(margin, sensitivity=loop.by_name(margin.contributions))
    if case is None:
        return replace(margin, upper=np.inf)
    if case.level * (1 + CLOSE_ENOUGH) < margin.lower:  # the user's own system refutes the bound
        margin = replace(margin, lower=case.level, guarantee="sampled", _gap_left=True)
    omega = None if case.omega is None else float(loop.model.to_user(np.array(case.omega)))
    return replace(margin, upper=max(case.level, margin.lower), omega=omega, worst=case.values)


def robust_margin(
    loop: ClosedLoop, omega: ArrayLike | None = None, gap: Gap | None = None
) -> StabilityMargin:
    """Of a closed loop of an uncertain system."""
    if loop.nominal_stability is not None and not loop.nominal_stability:
        return no_margin(loop.nominal_stability, len(loop.channels))

    def problem(at_level: ClosedLoop) -> Scaled:
        model, structure = at_level.stability_problem
        return with_frequencies(model, omega), structure

    def unstable(case: Case) -> bool:
        return loop.system.at(**case.values).stability().status == "unstable"

    def confirmed(case: Case) -> Case | None:
        return case if case.exact else first_failure(case, unstable)

    if not loop.system.scales_linearly:
        return _searched(loop, problem, confirmed, gap)
    margin = margin_of(*problem(loop), gap)
    found = _found_case(loop, margin, 1.0)
    return margin if margin.mu is None else _with_case(margin, loop, found and confirmed(found))


def stability_margin(
    M: MatrixOrSystem,
    blocks: Blocks | None = None,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> StabilityMargin:
    """The size of the smallest structured Δ that destabilizes the loop of M and Δ.

    The arguments are as for `mu`. A model is searched over all frequencies, to which `omega` only adds.
    For an uncertain system, the margin is the factor by which all its ranges can grow while it stays stable.

    Examples
    --------
    >>> from robust import TransferMatrix
    >>> round(stability_margin(TransferMatrix("-s / (s^2 + s + 1)"), [[-1, 0]]).upper, 9)
    1.0
    """
    asked = Gap.asked(gap, max_steps)
    if is_uncertain(M, blocks):
        return robust_margin(ClosedLoop.of_system(M), omega, asked)
    source, structure = searchable(M, blocks, omega, "M")
    if isinstance(source, Model) and source.stability and source.improper_when_closed(structure):
        return no_margin(IMPROPER, len(structure))
    return margin_of(source, structure, asked)


@dataclass(frozen=True, eq=False, repr=False)
class PerformanceMargin(StabilityMargin):
    """A `StabilityMargin` for keeping the system stable and its peak gain below `gain`.

    That holds up to the level `lower` of the uncertainty. `worst`, at the level `upper`, breaks it.
    """

    gain: float = 1.0

    def _without_margin(self) -> str:
        if self.nominally_stable is False:
            return super()._without_margin()
        return f"No margin: even without uncertainty, the gain is not below {self.gain:.5g}."

    def _verdict(self) -> str:
        text = f"The gain stays below {self.gain:.5g} for {self.lower:.5g} times the modelled uncertainty"
        if np.isinf(self.upper):
            return f"{text} ({self.guarantee}), and no case was found that passes it."
        return (
            f"{text} ({self.guarantee}), and passes it for {self.upper:.5g} times{at_frequency(self.omega)}."
        )


def performance_margin(
    system: Uncertain,
    gain: float,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> PerformanceMargin:
    """The factor by which an uncertain system's ranges can grow while its peak gain stays below `gain`.

    `gap` and `max_steps` are as for `mu`.

    Examples
    --------
    >>> from robust import Parameter, system
    >>> G = system("k / (s + 1)", [Parameter("k", 1, percent=10)])
    >>> round(performance_margin(G, 1.5).upper, 3)
    5.0
    """
    if not isinstance(system, Uncertain):
        raise RobustError(
            "performance_margin needs an uncertain system: one with a Parameter or Dynamics in it."
        )
    gain, loop = check_number("gain", gain, np.finfo(float).tiny), ClosedLoop.of_system(system)
    asked = Gap.asked(gap, max_steps)
    stability, blocks = loop.nominal_stability, len(loop.channels)
    if stability is not None and not stability:
        return PerformanceMargin(**vars(no_margin(stability, blocks)), gain=gain)
    nominal = peak_gain(loop.system.nominal)
    if nominal.peak >= gain:
        return PerformanceMargin(
            lower=0.0,
            upper=0.0,
            omega=nominal.peak_omega,
            delta=None,
            guarantee="certified",
            nominally_stable=nominal.nominally_stable,
            contributions=np.zeros(blocks),
            mu=None,
            stability=stability,
            gain=gain,
        )

    def problem(at_level: ClosedLoop) -> Scaled:
        model = replace(at_level.model, column_gains=column_gains(at_level.structure, gain))
        return with_frequencies(model, omega), at_level.structure

    def breaks(case: Case) -> bool:
        result = peak_gain(loop.system.at(**case.values))
        return result.peak >= gain or (result.stability is not None and result.stability.status == "unstable")

    margin = _searched(loop, problem, lambda case: first_failure(case, breaks), asked)
    return PerformanceMargin(**vars(margin), gain=gain)
