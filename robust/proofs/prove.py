"""Prove a sampled peak at every frequency, by the first engine that can."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robust.peaks.recurring import WorstPoint
from robust.peaks.response import ScaledResponse
from robust.peaks.search import Samples
from robust.proofs.certificate import CellCover, Certificate
from robust.proofs.driver import Covering, cover
from robust.proofs.linear.cover import LinearCovering
from robust.proofs.linear.cutting import CutCovering
from robust.proofs.plain_form import SAMPLED_CONTROLLER, NoProof
from robust.proofs.polynomial.cover import PolynomialCovering
from robust.proofs.rational.cover import RationalCovering
from robust.proofs.recheck.cells import check_cells
from robust.proofs.recheck.model import check_cover
from robust.proofs.target import Claim, TargetLevel, column_scales
from robust.ssv.blocks import Structure

_log = logging.getLogger(__name__)

LOOSEST = 1e-2  # a level further above the sampled peak than this is not worth proving

# A real μ that peaks at infinity is that of a lag's range grown to 0. Just short of that, delays ripple without end.
LOOSEST_AT_INFINITY, FAR_BELOW_ONE = 0.1, 0.8
CUT_SLACK, COSTLY_CUT_SLACK = 5e-5, 2e-4  # the second where the other blocks' solver is slow
LEAST_OF_LOOSE = (
    0.02  # a level further below the bound by copies is not sought, since the ranges grow as it falls
)
Engine = Callable[[TargetLevel], Covering]


class Proof(NamedTuple):
    """The outcome of a proof of a peak.

    `certificate` proves `level`. Without those, `obstacle` says why, if a proof was tried.
    """

    level: float | None = None
    certificate: Certificate = ()
    obstacle: str = ""
    slack: float = 0.0  # by which the level lies above the highest value that was found, relative to that

    @property
    def branched(self) -> bool:
        """Whether the level may lie below the D,G bounds."""
        return isinstance(self.certificate, CellCover) and self.certificate.middles.size > 0

    @property
    def notes(self) -> tuple[str, ...]:
        return (f"The peak is not certified, because {self.obstacle}.",) if self.obstacle else ()

    def failures(self, claim: Claim, level: float) -> list[str]:
        """Return what the recheck finds wrong with it as a proof of this level."""
        if isinstance(self.certificate, CellCover):
            scales = column_scales(claim.structure, level, claim.skewed)
            return check_cells(claim.model, claim.structure, scales, self.certificate)
        return check_cover(*claim.at(level), self.certificate) if self.certificate else []


NO_PROOF = Proof()


def _loosest(structure: Structure, omega: float, peak: float) -> float:
    return LOOSEST_AT_INFINITY if structure.has_real and omega == np.inf and peak < FAR_BELOW_ONE else LOOSEST


def _by_first_of(engines: dict[str, Engine], target: TargetLevel) -> Proof:
    obstacle = ""
    for name, engine in engines.items():
        attempt = replace(target)  # each starts from the tightest level
        try:
            cover(covering := engine(attempt))
        except NoProof as why:
            obstacle = str(why)
            _log.debug("The %s engine has no proof, because %s", name, why)
            continue
        _log.debug("The %s engine proved the level %.9g", name, attempt.level)
        return Proof(attempt.level, covering.certificate(), slack=attempt.slack)
    return Proof(obstacle=obstacle)


def prove_on_cells(model: ScaledResponse, target: TargetLevel, peak_omega: float) -> Proof:
    """Return a proof from Taylor models, which take delays and can branch, but need a stable loop."""
    if model.has_data:
        return Proof(obstacle="frequency data says nothing between its points")
    if model.system._period:
        return Proof(obstacle=SAMPLED_CONTROLLER)
    if not model.stability:
        return Proof(obstacle="the nominal system is not shown to be stable")
    engines: dict[str, Engine] = {
        "polynomial": lambda level: PolynomialCovering.of(model, level, peak_omega),
        "linear": lambda level: LinearCovering(model, level, peak_omega),
    }
    if target.cuts:
        engines = {"cutting": lambda level: CutCovering(model, level, peak_omega)}
    return _by_first_of(engines, target)


def prove_by_cutting(claim: Claim, worst: WorstPoint, loose: float) -> Proof:
    """Return the proof of a level just above the worst point, which it may move, and below this `loose` bound."""
    least = LEAST_OF_LOOSE * loose if loose < np.inf else 0.0

    def peak() -> float:
        return max(worst.value, least)

    if not 0 < peak() < np.inf:
        return NO_PROOF
    slack = CUT_SLACK if worst.cut.is_quick else COSTLY_CUT_SLACK
    loosest = _loosest(claim.structure, worst.omega, peak())
    loosest = max(min(loose / peak() - 1, 1.0), loosest)
    target = TargetLevel(claim.structure, claim.skewed, peak, worst.look, slack, loosest, cuts=True)
    return prove_on_cells(claim.model, target, worst.omega)


def prove_peak(
    claim: Claim, samples: Samples, rtol: float, slack: float, floor: float = 0.0, is_hurried: bool = False
) -> Proof:
    """Return the lowest level from `slack` above the peak that can be proved. Higher points met join `samples`."""
    if claim.model.has_data or not np.isfinite(samples.peak):
        return NO_PROOF
    target = TargetLevel.above(
        samples,
        claim.structure,
        claim.skewed,
        rtol,
        slack,
        max(_loosest(claim.structure, samples.peak_omega, samples.peak), slack),
    )
    target.floor, target.is_hurried = floor, is_hurried
    if claim.model.poles is not None:
        return _by_first_of({"rational": partial(RationalCovering, claim, samples, rtol)}, target)
    return prove_on_cells(claim.model, target, samples.peak_omega)
