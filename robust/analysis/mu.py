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
    """Return bounds on the structured singular value μ of a matrix, or of a system over frequency.

    μ is 1 over the size of the smallest Δ with this structure that makes I − MΔ singular. If M is stable and the
    peak of μ is below 1, no Δ of size 1 destabilizes the loop of M and Δ.

    Parameters
    ----------
    M : array_like, system or str
        A matrix; an array shaped (outputs, inputs, frequencies); a python-control system or frequency data; or a
        system of this package, or its text. For an uncertain system, μ is that for robust performance, with a gain
        of 1 from its inputs to its outputs as the demand.
    blocks : list, optional
        The structure of Δ: `Full`, `ComplexScalar` and `RealScalar`, or MATLAB's pairs [r, c], [n, 0] and [-n, 0].
        Leave it out for an uncertain system, which brings its own.
    omega : array_like, optional
        The frequencies, in rad per time unit. Without them a model is searched for its peak from 0 to ∞, or to π/dt,
        and the peak is proved.
    method : {"fast", "lmi", "slicot"}
        The solver for the upper bound on μ: ours, cvxpy, or SLICOT's AB13MD.
    lower : bool
        Whether to compute the lower bound and its Δ too.
    rtol : float
        The relative tolerance of the upper bound and of its peak.
    gap : float, optional
        Use branch and bound on the real blocks, until the two bounds are within this relative gap, such as 0.01.
    max_steps : int, optional
        The most boxes that branch and bound tries: by default 2,000 at one frequency, or 30,000 over all.

    Returns
    -------
    MuResult
        With `upper`, `lower` and `peak`, a `plot`, and `verify` to check them again.

    Raises
    ------
    RobustError
        If the blocks do not fit M, or M is not finite.

    See Also
    --------
    stability_margin : The uncertainty that a loop tolerates.
    analyze_loop : Builds M and its blocks for an ordinary feedback loop.

    References
    ----------
    Fan, Tits and Doyle (1991), "Robustness in the presence of mixed parametric uncertainty and unmodeled dynamics",
    IEEE Transactions on Automatic Control 36(1), 25-38.

    Packard and Doyle (1993), "The complex structured singular value", Automatica 29(1), 71-109.

    Examples
    --------
    >>> import robust
    >>> robust.mu([[2, 2], [-1, -1]], [robust.Full(1), robust.Full(1)])
    μ is between 3 and 3.
    >>> result = robust.mu("0.8 exp(-2s) / (5s + 1)", [robust.Full(1)])
    >>> round(result.peak, 3), result.guarantee
    (0.8, 'certified')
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
