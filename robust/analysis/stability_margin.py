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
    """Return the size of the smallest structured Δ that destabilizes the loop of M and Δ.

    The arguments are as for `mu`. A model is searched over all frequencies, to which `omega` only adds.
    For an uncertain system, the margin is the factor by which all its ranges can grow while it stays stable.

    Examples
    --------
    >>> from robust import TransferMatrix
    >>> round(stability_margin(TransferMatrix("-s / (s^2 + s + 1)"), [[-1, 0]]).upper, 9)
    1.0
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
