"""`robust.mu`."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import check_choice, check_number
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.mu_result import MuResult, data_result, peak_result, result_of, with_gap_closed
from robust.analysis.source import Blocks, Data, MatrixOrSystem, checked_omega, is_uncertain, source_of
from robust.analysis.sweep import Effort, sweep_at
from robust.peaks.response import Model
from robust.proofs.gap import Gap, check_can_branch
from robust.ssv.blocks import Structure, structure_of
from robust.ssv.upper import METHODS

_effort = lru_cache(Effort)  # making one anew takes a twentieth of a call on a small matrix


def _bounds(source: Data | Model, structure: Structure, omega: np.ndarray | None, effort: Effort) -> MuResult:
    if isinstance(source, Data):
        return data_result(source, structure, effort)
    if omega is None:
        return peak_result(source, structure, effort)
    model, at = source.for_blocks(structure), source.from_user(omega)
    sweep = sweep_at(at, model.response(at), structure, effort.method, effort.rtol, effort.lower)
    return with_gap_closed(result_of(sweep, omega, model), effort)


def mu(
    M: MatrixOrSystem,
    blocks: Blocks | None = None,
    omega: ArrayLike | None = None,
    *,
    method: str = "fast",
    lower: bool = True,
    rtol: float = 1e-6,
    gap: float | None = None,
    max_steps: int | None = None,
) -> MuResult:
    """Bound the structured singular value of a matrix, or of a system over frequency.

    Parameters
    ----------
    M
        A matrix; an array shaped (outputs, inputs, frequencies); a python-control system or frequency
        data; or a system of this package, with delays or with uncertainty.
    blocks
        A list of `Full`, `ComplexScalar` and `RealScalar`, or MATLAB's pairs [r, c], [n, 0] and [-n, 0].
        An uncertain system brings its own: its μ is for robust performance, with a gain of 1 as the demand.
    omega
        Frequencies. Without them, a model is searched for its peak from 0 to ∞.
    method
        "fast", "lmi" (cvxpy) or "slicot" (AB13MD), for the upper bound.
    lower
        Whether to compute the lower bound and its Δ.
    rtol
        Relative tolerance of the upper bound and of its peak.
    gap, max_steps
        Opt in to branch and bound on the real blocks, until the peaks of the two bounds are within this
        relative gap. It stops after `max_steps` boxes: by default 2,000 at one frequency, or 30,000 over all.

    Examples
    --------
    >>> mu([[2, 2], [-1, -1]], [[1, 1], [1, 1]])
    μ is between 3 and 3.
    """
    check_choice("method", method, METHODS)
    rtol = check_number("rtol", rtol, 1e-12, 0.1)
    effort = _effort(method, rtol, bool(lower) or gap is not None, gap=Gap.asked(gap, max_steps))
    frequencies = None if omega is None else checked_omega(omega)
    loop = ClosedLoop.of_system(M) if is_uncertain(M, blocks) else None
    structure = loop.structure if loop else structure_of(blocks)
    source = loop.model if loop else source_of(M, frequencies)
    structure.check_fits(source.shape)
    check_can_branch(effort.gap, structure)
    result = _bounds(source, structure, frequencies, effort)
    return loop.named(result) if loop else result
