"""Prove a sampled peak at every frequency, by the route that suits the model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robust.models.network import Network
from robust.models.response.grid import distinct
from robust.peaks.response import Model
from robust.peaks.search import Samples, refine
from robust.proofs.linear.cover import CellCover, cover_by_cells
from robust.proofs.linear.pole_count import proved
from robust.proofs.plain_form import NoProof
from robust.proofs.polynomial.cover import quick_cover
from robust.proofs.polynomial.piecewise import atlas_of
from robust.proofs.rational.cover import cover
from robust.proofs.rational.inequality import Interval
from robust.proofs.recheck.cells import check_cells
from robust.proofs.recheck.model import check_cover
from robust.proofs.target import Aim, column_scales
from robust.ssv.blocks import Structure

NOT_CERTIFIED = "The peak is not certified, because"
MAX_CERTIFICATIONS = 12
TIGHT_SLACK = 1e-5  # a level this close to the peak may fail on rounding alone, so the next is far above
LOOSEST = 1e-2  # a level further above the sampled peak than this is not worth proving


class Claim(NamedTuple):
    """What is to be bounded: μ of the model, or if `skewed` the worst-case gain of its last block."""

    model: Model
    structure: Structure
    skewed: bool = False

    def at(self, level: float) -> tuple[Model, float]:
        """The system, and the bound on its μ, that would prove this level."""
        if not self.skewed:
            return self.model, level
        return replace(self.model, column_gains=column_scales(self.structure, level, skewed=True)), 1.0


class Proof(NamedTuple):
    """`level` is proved by `intervals` or by `cells`. Without it, `obstacle` says why, if a proof was tried."""

    level: float | None = None
    intervals: tuple[Interval, ...] = ()
    cells: CellCover | None = None
    obstacle: str = ""

    @property
    def branched(self) -> bool:
        """Whether the level may lie below the D,G bounds."""
        return self.cells is not None and self.cells.branched

    @property
    def notes(self) -> tuple[str, ...]:
        return (f"{NOT_CERTIFIED} {self.obstacle}.",) if self.obstacle else ()

    def failures(self, claim: Claim, level: float) -> list[str]:
        """Of the recheck that it proves this level."""
        if self.cells is not None:
            scales = column_scales(claim.structure, level, claim.skewed)
            return check_cells(claim.model, claim.structure, scales, self.cells)
        return check_cover(*claim.at(level), self.intervals) if self.intervals else []


def with_proved_stability(model: Model) -> Model:
    """The proved count of unstable poles overrules a sampled one that found none."""
    system = model.system
    if not model.stability or not isinstance(system, Network) or system.entry_poles is not None:
        return model
    if atlas_of(system) is not None:
        return model
    stability = proved(system).stability
    return model if stability else replace(model, stability=stability)


def _by_intervals(claim: Claim, samples: Samples, rtol: float, slack: float, floor: float) -> Proof:
    for _ in range(MAX_CERTIFICATIONS):
        if slack > LOOSEST or not np.isfinite(samples.peak):
            break
        level = samples.peak + slack * max(samples.peak, floor)
        model, bound = claim.at(level)
        omega = distinct(samples.omega, samples.omega[[samples.values.argmax()]])
        outcome = cover(model, claim.structure, bound, omega)
        if outcome.intervals:
            return Proof(level, outcome.intervals)
        if outcome.exceeded is not None:
            samples.add(np.array([outcome.exceeded]))
            refine(samples, rtol)
        if samples.peak < level:
            slack *= 100 if slack < TIGHT_SLACK else 10
    return Proof(obstacle=f"no level within {LOOSEST:.0%} of it could be proved")


def by_cells(model: Model, aim: Aim, peak_omega: float) -> Proof:
    if model.stability is None:
        return Proof(obstacle="frequency data says nothing between its points")
    if not model.stability:
        return Proof(obstacle="the nominal system is not shown to be stable")
    try:
        cells = quick_cover(model, aim, peak_omega) or cover_by_cells(model, aim, peak_omega)
    except NoProof as why:
        return Proof(obstacle=str(why))
    return Proof(aim.level, cells=cells)


def prove_peak(claim: Claim, samples: Samples, rtol: float, slack: float, floor: float = 0.0) -> Proof:
    """The lowest level from `slack` above the peak that can be proved. A higher point that is met joins `samples`."""
    if claim.model.stability is None or not np.isfinite(samples.peak):
        return Proof()
    if claim.model.poles is not None:
        return _by_intervals(claim, samples, rtol, slack, floor)

    def look(omega: np.ndarray, _: object) -> None:
        before = samples.peak
        if samples.add(omega) and samples.peak > before * (1 + rtol):
            refine(samples, rtol)

    aim = Aim(claim.structure, claim.skewed, lambda: samples.peak, look, slack, max(LOOSEST, slack), floor)
    return by_cells(claim.model, aim, float(samples.omega[samples.values.argmax()]))
