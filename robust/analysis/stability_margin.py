"""`robust.stability_margin`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop, MuProblem
from robust.analysis.levels import fails_or_is_ill_posed, first_failure, largest_level
from robust.analysis.margin import Bracket, Failure, StabilityMargin, bracket_of
from robust.analysis.source import (
    Blocks,
    MatrixOrSystem,
    is_uncertain,
    searchable,
    with_frequencies,
    with_text_read,
)
from robust.models.timebase import Timebase
from robust.models.verdict import IMPROPER, Rigor
from robust.peaks.response import ScaledResponse
from robust.proofs.gap import Gap
from robust.proofs.stability import stability_of

LARGEST_MARGIN = 1e10  # of an uncertain system: beyond, what is left of its ranges in the loop is rounding
JUST_BEYOND = 1 + 1e-4  # times a case that puts a pole on the axis: where that pole has plainly crossed


def case_in(loop: ClosedLoop, bracket: Bracket, scale: float) -> Case | None:
    """Return the values that the bracket's Δ stands for, if it is for the loop's M over `scale`."""
    if bracket.mu is None:
        return loop.central_case if bracket.stability.status == "unstable" else None
    return None if bracket.delta is None else loop.case(bracket.delta[0] / scale, bracket.delta[1])


def failure_at(case: Case | None, fails: Callable[[Case], bool]) -> Failure | None:
    if case is None:
        return None
    omega = None if case.omega is None else float(Timebase(case.system.dt).to_user(case.omega))
    return Failure(case.level, omega, case, partial(fails_or_is_ill_posed, fails, case))


def _is_unstable(case: Case) -> bool:
    return stability_of(case.system.at(**case.values), excuse_weights=False).status == "unstable"


def _is_on_boundary(case: Case) -> bool:
    """Return whether the user's own system is unstable there or just beyond. Frequency data must be believed."""
    if case.system.nominal._has_data:
        return True
    return _is_unstable(case.scaled(JUST_BEYOND)) or _is_unstable(case)


def _instability(case: Case | None) -> Failure | None:
    """Return the case once the user's own system has confirmed it, since an LFT may have states that it lacks."""
    if case is None or np.isinf(case.level):
        return None
    if case.exact and fails_or_is_ill_posed(_is_on_boundary, case):
        return failure_at(case, _is_on_boundary)
    return failure_at(first_failure(case, _is_unstable), _is_unstable)


def robust_bracket(loop: ClosedLoop, omega: ArrayLike | None = None, gap: Gap | None = None) -> Bracket:
    """Return the evidence for the stability margin of an uncertain system's loop."""
    if (nominal := loop.nominal_stability(Rigor.CERTIFIED)).failed:
        return Bracket(nominal, len(loop.channels))

    def problem(level: float) -> MuProblem:
        model, structure = loop.at_level(level).stability_problem
        return with_frequencies(model, omega), structure

    def failure_from(level: float, tried: Bracket) -> Failure | None:
        return _instability(case_in(loop.at_level(level), tried, level))

    if not loop.system.scales_linearly:
        bracket = largest_level(problem, failure_from, loop, gap)
    elif (bracket := bracket_of(*problem(1.0), gap, 1 / LARGEST_MARGIN)).mu is not None:
        bracket = replace(bracket, loop=loop, failure=failure_from(1.0, bracket))
    loop.check_well_posed(up_to=bracket.upper)
    return bracket


def stability_margin(
    M: MatrixOrSystem,
    blocks: Blocks | None = None,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> StabilityMargin:
    """Return how many times the modelled uncertainty a loop tolerates before it can go unstable.

    That is the size of the smallest structured Δ that destabilizes the loop of M and Δ. For an uncertain system it is
    the factor by which all its ranges can grow, each side from its nominal value. Above 1, the loop is robustly stable.

    Parameters
    ----------
    M : system, array_like or str
        An uncertain closed loop, or anything else that `mu` takes.
    blocks : list, optional
        The structure of Δ: `Full`, `ComplexScalar` and `RealScalar`, or MATLAB's pairs [r, c], [n, 0] and [-n, 0].
        Leave it out for an uncertain system, which brings its own.
    omega : array_like, optional
        Frequencies to add to the search, which covers all from 0 to ∞. An array of responses needs its own.
    gap : float, optional
        Use branch and bound on the real blocks, until the two bounds are within this relative gap, such as 0.01.
    max_steps : int, optional
        The most boxes that branch and bound tries: by default 2,000 at one frequency, or 30,000 over all.

    Returns
    -------
    StabilityMargin
        The loop tolerates `lower`, and `worst` or `delta` destabilizes it at `upper`. The margin is 0 unless the
        nominal loop is shown to be stable.

    Raises
    ------
    RobustError
        If the blocks do not fit M, or the system does not exist somewhere within the margin, as at a lag of 0.

    See Also
    --------
    worst_case_gain, performance_margin, disk_margins

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 8.

    Examples
    --------
    >>> import robust
    >>> G = robust.system("k exp(-s) / s", [robust.Parameter("k", 1, percent=20)])
    >>> margin = robust.stability_margin(robust.feedback(G))
    >>> round(margin.lower, 2), round(margin.worst["k"], 3)
    (2.85, 1.571)
    """
    asked, M = Gap.asked(gap, max_steps), with_text_read(M)
    if is_uncertain(M, blocks):
        return StabilityMargin._of(robust_bracket(ClosedLoop.of_system(M, seeks_margin=True), omega, asked))
    source, structure = searchable(M, blocks, omega, "M")
    if (
        isinstance(source, ScaledResponse)
        and source.stability
        and not source.system.dt
        and not source.finite_when_closed(structure, np.array([np.inf]))
    ):
        return StabilityMargin._of(Bracket(IMPROPER, len(structure)))
    return StabilityMargin._of(bracket_of(source, structure, asked))
