"""`robust.performance_margin`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import POSITIVE, RobustError, check_number
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop, MuProblem
from robust.analysis.figures import at_frequency
from robust.analysis.levels import first_failure, largest_level
from robust.analysis.margin import Bracket, Failure, StabilityMargin
from robust.analysis.peak import peak_gain
from robust.analysis.source import with_frequencies
from robust.analysis.stability_margin import case_in, failure_at
from robust.models.timebase import Timebase
from robust.models.verdict import Rigor
from robust.peaks.skewed import column_gains
from robust.proofs.gap import Gap
from robust.proofs.stability import stability_of
from robust.uncertain.system import Uncertain


@dataclass(frozen=True, eq=False, repr=False)
class PerformanceMargin(StabilityMargin):
    """A `StabilityMargin` for keeping a system stable and its peak gain below a limit.

    That holds up to the level `lower` of the uncertainty. `worst`, at the level `upper`, breaks it.

    Attributes
    ----------
    gain : float
        The limit.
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


def _misses(gain: float, case: Case) -> bool:
    system = case.system.at(**case.values)
    return stability_of(system).status == "unstable" or peak_gain(system).upper >= gain


def performance_margin(
    system: Uncertain,
    gain: float,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> PerformanceMargin:
    """Return the factor by which an uncertain system's ranges can grow while its peak gain stays below a limit.

    Parameters
    ----------
    system : UncertainSystem
        A closed loop, such as the sensitivity.
    gain : float
        The limit on its peak gain.
    omega : array_like, optional
        Frequencies to add to the search, which covers all from 0 to ∞.
    gap : float, optional
        Use branch and bound on the real blocks, until the two bounds are within this relative gap, such as 0.01.
    max_steps : int, optional
        The most boxes that branch and bound tries: by default 2,000 at one frequency, or 30,000 over all.

    Returns
    -------
    PerformanceMargin
        The limit holds up to `lower` times the ranges, and `worst` breaks it.

    Raises
    ------
    RobustError
        If the system has no uncertainty.

    See Also
    --------
    worst_case_gain : The highest gain within the ranges as they are.

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 8.

    Examples
    --------
    >>> import robust
    >>> G = robust.system("k / (s + 1)", [robust.Parameter("k", 1, percent=10)])
    >>> round(robust.performance_margin(G, 1.5).upper, 3)
    5.0
    """
    if not isinstance(system, Uncertain):
        raise RobustError(
            "performance_margin needs an uncertain system: one with a Parameter or Dynamics in it."
        )
    gain = check_number("gain", gain, POSITIVE)
    loop, asked = ClosedLoop.of_system(system, seeks_margin=True), Gap.asked(gap, max_steps)
    stability, misses = loop.nominal_stability(Rigor.CERTIFIED), partial(_misses, gain)
    if stability.failed:
        return PerformanceMargin._of(Bracket(stability, len(loop.channels)), gain=gain)
    if (nominal := peak_gain(loop.system.nominal)).upper >= gain:
        at = float(Timebase(loop.system.dt).to_user(nominal.omega))
        failure = Failure(0.0, at, None, partial(misses, Case(loop.system, {}, {}, None, exact=True)))
        return PerformanceMargin._of(Bracket(stability, len(loop.channels), failure=failure), gain=gain)

    def problem(level: float) -> MuProblem:
        at_level = loop.at_level(level)
        model = at_level.model.with_factors(column_gains=column_gains(at_level.structure, gain))
        return with_frequencies(model, omega), at_level.structure

    def failure_from(level: float, tried: Bracket) -> Failure | None:
        case = case_in(loop.at_level(level), tried, level)
        return failure_at(case and first_failure(case, misses), misses)

    bracket = largest_level(problem, failure_from, loop, asked)
    loop.check_well_posed(up_to=bracket.upper)
    return PerformanceMargin._of(bracket, gain=gain)
