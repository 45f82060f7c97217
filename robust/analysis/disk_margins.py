"""`robust.disk_margins`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robust._support.errors import RobustError, check_choice, check_number
from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop, MuProblem
from robust.analysis.figures import at_frequency
from robust.analysis.interconnection import Interconnection, Site, open_loop
from robust.analysis.levels import largest_level
from robust.analysis.margin import CLOSE_ENOUGH, Bracket, Failure, StabilityMargin, bracket_of
from robust.analysis.stability_margin import robust_bracket
from robust.models.convert import sample_time
from robust.models.operands import Operand, SystemLike, operand
from robust.proofs.gap import SURELY_STABLE, Gap
from robust.uncertain.system import Uncertain

LARGEST_SKEW = 1e6
LARGEST_DISK = 1e100  # replaces an infinite one


@dataclass(frozen=True, eq=False, repr=False)
class DiskMargins(StabilityMargin):
    """A `StabilityMargin` whose `lower` is the disk's size α, with the gain and phase changes that it allows.

    Every channel may be multiplied at once by its own (1 + (1 − skew)δ/2) / (1 − (1 + skew)δ/2), with δ under α in
    size. For an uncertain loop that holds throughout its ranges, and `worst` gives a loop whose disk is `upper`.

    Attributes
    ----------
    gain_margin : tuple of float
        The least and the greatest factor on every channel's gain.
    phase_margin : float
        The greatest phase change in every channel, in degrees.
    skew : float
        As it was given.
    """

    skew: float = 0.0

    def _without_margin(self) -> str:
        if self.nominally_stable is False:
            return super()._without_margin()
        found = "is not" if self.upper == 0 else "is not shown to be"
        return f"No disk margin: the loop {found} stable throughout its parameters' ranges."

    @property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the greatest factor on every channel's gain."""
        alpha, up, down = min(self.lower, LARGEST_DISK), (1 - self.skew) / 2, (1 + self.skew) / 2
        least = (1 - up * alpha) / (1 + down * alpha) if down * alpha > -1 else -np.inf
        return least, (1 + up * alpha) / (1 - down * alpha) if down * alpha < 1 else np.inf

    @property
    def phase_margin(self) -> float:
        """The greatest phase change in every channel, in degrees."""
        alpha, up, down = min(self.lower, LARGEST_DISK), (1 - self.skew) / 2, (1 + self.skew) / 2
        # From |f − 1| = α |up + down·f| with f on the unit circle.
        divisor = 2 + 2 * up * down * alpha**2
        cosine = (2 - alpha**2 * (up**2 + down**2)) / divisor if divisor > 0 else -1.0
        return float(np.degrees(np.arccos(np.clip(cosine, -1, 1))))

    def _verdict(self) -> str:
        least, greatest = self.gain_margin
        return (
            f"Disk margin {self.lower:.4g} ({self.guarantee}){at_frequency(self.omega)}: all channels at once "
            f"tolerate gain factors from {least:.3g} to {greatest:.3g}, or phase changes of ±{self.phase_margin:.3g}°."
        )


def _skew_hint(K: object) -> str:
    """Return a hint if K may have been meant as the skew. MATLAB's diskmargin(L, 0) has the skew in second place."""
    if isinstance(K, int | float) and abs(K) <= 1:
        return (
            f" K = {K:g} was taken as the controller's gain. For the skew of a disk margin, write skew={K:g}."
        )
    return ""


def plant_and_controller(G: SystemLike, K: SystemLike | None, dt: float | None) -> tuple[Operand, Operand]:
    plant = operand(G, dt)
    controller = operand(np.eye(plant.shape[0]) if K is None else K, dt)
    if controller.shape != plant.shape[::-1]:
        outputs, inputs = plant.shape
        given = "is missing" if K is None else "is {}×{}".format(*controller.shape)
        raise RobustError(
            f"G has {outputs} outputs and {inputs} inputs, so K must be {inputs}×{outputs}, but it {given}."
            + _skew_hint(K)
        )
    return plant, controller


def _own_disk(loop: ClosedLoop, case: Case) -> Bracket:
    plain = loop.at(case)
    return bracket_of(plain.model, plain.structure)


def _has_disk_within(size: float, loop: ClosedLoop, case: Case) -> bool:
    return _own_disk(loop, case).upper <= size * (1 + CLOSE_ENOUGH)


def _worst_case(closed: Interconnection, gap: Gap | None) -> tuple[Bracket, dict[str, Any]]:
    """Return the largest disk that holds while the model's own uncertainty keeps its full size.

    Where that uncertainty alone is too much, the evidence is its own margin, and the fields say that no disk is left.
    """
    alone = ClosedLoop(replace(closed, in_loop=0), seeks_margin=True)
    own = robust_bracket(alone, gap=gap and gap._replace(enough=SURELY_STABLE))
    if own.stability.failed:
        return own, {}
    if own.lower <= 1:
        return own, {"lower": 0.0, "mu": None} | (
            {"upper": 0.0} if own.upper <= 1 else {"upper": np.inf, "worst": None}
        )
    loop = ClosedLoop(closed)

    def problem(size: float) -> MuProblem:
        on_disk = loop.structure.col_block >= len(loop.channels)
        return loop.model.with_factors(column_gains=np.where(on_disk, size, 1.0)), loop.structure

    def failure_from(size: float, tried: Bracket) -> Failure | None:
        if tried.delta is None:
            return None
        case = loop.case(tried.delta[0] / size, tried.delta[1]).within(1.0)
        exact = _own_disk(loop, case)
        return Failure(
            exact.upper, exact.figures()["omega"], case, partial(_has_disk_within, exact.upper, loop, case)
        )

    return largest_level(problem, failure_from, loop, gap), {}


def disk_margins(
    G: SystemLike,
    K: SystemLike | None = None,
    *,
    at: str = "inputs",
    skew: float = 0.0,
    gap: float | None = None,
    max_steps: int | None = None,
) -> DiskMargins:
    """Return the gain and phase changes that all channels of the loop u = −K y, y = G u tolerate at once.

    Parameters
    ----------
    G : system or str
        The plant, with or without delays, or frequency data. Without `K` it is the loop transfer function.
    K : system or str, optional
        The controller. If it or the plant is uncertain, the margin is the least within the ranges.
    at : {"inputs", "outputs", "both"}
        Where on the plant every channel varies.
    skew : float
        0 for a disk that is symmetric in gain up and down, 1 for one on S, −1 for one on T.
    gap : float, optional
        Use branch and bound on the real blocks, until the two bounds are within this relative gap, such as 0.01.
    max_steps : int, optional
        The most boxes that branch and bound tries: by default 2,000 at one frequency, or 30,000 over all.

    Returns
    -------
    DiskMargins
        With `gain_margin`, `phase_margin` and the disk's size `lower`.

    Raises
    ------
    RobustError
        If the shapes of G and K do not fit.

    References
    ----------
    Seiler, Packard and Gahinet (2020), "An introduction to disk margins", IEEE Control Systems Magazine 40(5), 78-95.

    Examples
    --------
    >>> import robust
    >>> margins = robust.disk_margins("25 / (s^3 + 10s^2 + 10s + 10)")
    >>> round(margins.lower, 3), round(margins.phase_margin)
    (0.458, 26)
    """
    check_choice("place for the margins", at, ("inputs", "outputs", "both"))
    skew = check_number("skew", skew, -LARGEST_SKEW, LARGEST_SKEW)
    asked = Gap.asked(gap, max_steps)
    plant, controller = plant_and_controller(G, K, sample_time(G, K))
    # With w added to a signal x, the disk's δ sees x + (1 + skew)/2 · w.
    sites = {
        "inputs": Site("input", "u", diagonal=True, own_share=(1 + skew) / 2),
        "outputs": Site("output", "y", diagonal=True, own_share=(1 + skew) / 2),
    }
    closed = open_loop(plant, [site for place, site in sites.items() if at in (place, "both")]).closed(
        controller
    )
    if isinstance(closed.system, Uncertain):
        bracket, given = _worst_case(closed, asked)
    else:
        loop = ClosedLoop(closed)
        bracket, given = bracket_of(loop.model, loop.structure), {}
    if skew == 0 and (hint := _skew_hint(K)):
        given["notes"] = (*bracket.figures()["notes"], hint.strip())
    return DiskMargins._of(bracket, skew=skew, **given)
