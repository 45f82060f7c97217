"""`robust.worst_case_gain`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop, peak_gain
from robust.analysis.gain import WorstCaseGain, gain_of, without_robust_stability
from robust.analysis.margin import StabilityMargin, margin_of
from robust.analysis.source import Blocks, Data, MatrixOrSystem, is_uncertain, searchable, with_frequencies
from robust.analysis.stability_margin import CLOSE_ENOUGH, robust_margin
from robust.proofs.gap import SURELY_STABLE, Gap
from robust.ssv.blocks import FULL


def _stable_enough(margin_for: Callable[[Gap | None], StabilityMargin], gap: Gap | None) -> StabilityMargin:
    """Branch and bound only if robust stability is left open."""
    margin = margin_for(None)
    if gap is None or not margin.lower <= 1 < margin.upper:
        return margin
    return margin_for(gap._replace(rtol=min(gap.rtol, (margin.upper - 1) / 2), enough=SURELY_STABLE))


def _of_uncertain(loop: ClosedLoop, omega: ArrayLike | None, gap: Gap | None) -> WorstCaseGain:
    margin = _stable_enough(partial(robust_margin, loop, omega), gap)
    if not loop.model.stability and loop.model.stability is not None:
        return without_robust_stability(margin)
    result = gain_of(with_frequencies(loop.model, omega), loop.structure, margin, gap)
    if result._proof is None or result.delta is None:
        return result
    case = loop.case(result.delta, result._proof.samples.omega[result._proof.index]).within(1.0)
    # The reported gain is that of the user's own system at these values, over all frequencies.
    attained = peak_gain(loop.system.at(**case.values))
    unstable = attained.nominally_stable is False
    upper = max(result.upper, attained.peak)
    gap_left = (
        gap is not None and loop.structure.has_real and not unstable and not gap.is_met(attained.peak, upper)
    )
    refuted = attained.peak > result.upper * (1 + CLOSE_ENOUGH)
    return replace(
        result,
        guarantee="sampled" if refuted else result.guarantee,
        converged=result.converged and not (gap_left or refuted),
        lower=np.inf if unstable else attained.peak,
        upper=np.inf if unstable else upper,
        omega=attained.peak_omega,
        worst=case.values,
        sensitivity=loop.by_name(result.contributions),
    )


def worst_case_gain(
    N: MatrixOrSystem,
    blocks: Blocks | None = None,
    omega: ArrayLike | None = None,
    *,
    gap: float | None = None,
    max_steps: int | None = None,
) -> WorstCaseGain:
    """The largest peak gain from N's last inputs to its last outputs, over all Δ of size at most 1.

    This is skewed μ. Peak μ of N is another thing: it scales the uncertainty together with the gain.
    The arguments are as for `stability_margin`; the last block is full and is the performance.
    For an uncertain system it is the largest peak gain within its ranges.

    Examples
    --------
    >>> round(worst_case_gain([[0.5, 1], [1, 1]], [[1, 1], [1, 1]]).upper, 6)
    3.0
    """
    asked = Gap.asked(gap, max_steps)
    if is_uncertain(N, blocks):
        return _of_uncertain(ClosedLoop.of_system(N), omega, asked)
    source, structure = searchable(N, blocks, omega, "N")
    if len(structure) == 1 or structure.places[-1].kind != FULL:
        raise RobustError(
            "worst_case_gain needs uncertainty blocks, followed by one full block for performance."
        )
    uncertain = structure.subset(range(len(structure) - 1))
    rows, cols = uncertain.shape
    part = (
        replace(source, M=source.M[:, :rows, :cols])
        if isinstance(source, Data)
        else source.part(slice(rows), slice(cols))
    )
    return gain_of(source, structure, _stable_enough(partial(margin_of, part, uncertain), asked), asked)
