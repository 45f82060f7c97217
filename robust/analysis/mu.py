"""`robust.mu`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from robust._support.arrays import Floats
from robust._support.errors import check_choice, check_number
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.mu_result import MuResult, fixed_result, peak_result
from robust.analysis.peak import Effort, find_peak
from robust.analysis.source import Blocks, Data, MatrixOrSystem, is_uncertain, source_of, with_text_read
from robust.models.system import checked_omega
from robust.models.verdict import Rigor
from robust.proofs.gap import Gap, check_can_branch
from robust.ssv.blocks import structure_of
from robust.ssv.upper import METHODS

_effort = lru_cache(Effort)  # making one anew takes a twentieth of a call on a small matrix


@overload
def mu(  # type: ignore[overload-overlap]
    M: np.ndarray | Sequence[Sequence[complex]],
    blocks: Blocks,
    omega: None = None,
    *,
    method: str = "fast",
    lower: bool = True,
    rtol: float = 1e-6,
    gap: float | None = None,
    max_steps: int | None = None,
) -> MuResult[float]: ...
@overload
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
) -> MuResult[Floats]: ...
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
) -> MuResult[float] | MuResult[Floats]:
    """Bound the structured singular value of a matrix, or of a system over frequency.

    Parameters
    ----------
    M
        A matrix; an array shaped (outputs, inputs, frequencies); a python-control system or frequency
        data; or a system of this package, with delays or with uncertainty, or its text.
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
    M = with_text_read(M)
    loop = ClosedLoop.of_system(M) if is_uncertain(M, blocks) else None
    structure = loop.structure if loop else structure_of(blocks)
    source = loop.model if loop else source_of(M, frequencies, "M", Rigor.CERTIFIED)
    structure.check_fits(source.shape)
    check_can_branch(effort.gap, structure)
    if isinstance(source, Data) or frequencies is not None:
        return fixed_result(source, structure, frequencies, effort, loop)
    return peak_result(find_peak(source, structure, effort), loop)
