"""The one door to "how high is the peak?": of μ, of a gain, or of a worst-case gain."""

import copy
import logging
from dataclasses import dataclass, replace

import numpy as np

from robust.analysis.sweep import Sweep, attained, bound_above, sweep_at, with_lower
from robust.models.system import System
from robust.models.verdict import Rigor
from robust.peaks.pole_migration import migrated
from robust.peaks.real_crossovers import Spikes, real_spikes
from robust.peaks.recurring import WorstPoint, with_unlinked_copies
from robust.peaks.response import ScaledResponse, scaled_response
from robust.peaks.search import (
    FLOOR,
    PILOT_SPACING,
    Samples,
    above_floor,
    by_early_stops,
    refine,
    search_peak,
)
from robust.peaks.skewed import skewed_upper
from robust.peaks.unseen import unseen_peak
from robust.proofs.gap import Gap, branched
from robust.proofs.prove import NO_PROOF, Proof, prove_by_cutting, prove_peak
from robust.proofs.stability import stability_of
from robust.proofs.target import Claim
from robust.ssv.blocks import FULL, REAL, Full, Structure, structure_of
from robust.ssv.lower import lower_bounds
from robust.ssv.scalings import UpperBounds, block_sizes

_log = logging.getLogger(__name__)

SLACK = 2e-5  # above a sampled peak, for a later proof on cells: below the four digits that are printed
MIXED_SLACK = 6e-5  # the same with real blocks, whose cells are dear
ZERO_PEAK = 1e-9  # of M's size: a peak that counts as 0
ZERO_FLOOR = 1e-3  # of M's size: what such a peak's tolerance is relative to
LEAST_LEVEL = 1e-100
MIGRATION_STARTS = 8  # of the upper bound's maxima, and of the crossovers
SHORTER_TAIL = 15  # times fewer of the endless ripples, where a proof or a later search covers the rest
MET = 1e-4  # the relative gap under which no better lower bound is sought
FAR_BELOW_PEAK = 0.5  # of the peak: one whose convergence does not matter to the peak
MIXED_FLOOR = 0.75  # each point is dear, and a full block beside the real ones widens every spike
ROUGH_RTOL = 1e-2  # of a search that only shows a better one where to start
# Of that search: so many of its highest frequencies, and these sizes of the parameters times its peak.
CUT_STARTS, CUT_RADII = 4, np.array([1.0, 1.3, 2.0, 4.0])
HURRIED_RTOL = 2e-5  # of a worst-case gain for a tuner or a study, of which four digits are printed


@dataclass(frozen=True)
class Effort:
    """What a search is asked for, and by which solver."""

    method: str = "fast"
    rtol: float = 1e-6
    lower: bool = True
    peak_only: bool = False  # bounds far below the peak may then be loose, which a plot would show
    rigor: Rigor = Rigor.CERTIFIED
    gap: Gap | None = None
    negligible: float = 0.0  # a peak that is as good as 0
    cuts: bool = True  # whether the loose bound of a recurring parameter is tightened, which takes a proof


FULL_EFFORT = Effort()
QUICK_EFFORT = Effort(lower=False, peak_only=True, rigor=Rigor.SAMPLED)


@dataclass(frozen=True, eq=False)
class Peak:
    """An upper bound over all frequencies, where it lies, and how it is known.

    `omega` is on the package's own axis. The peak keeps its search: a `sweep` for μ, and `samples` for a
    worst-case gain.
    """

    upper: float
    omega: float
    effort: Effort
    claim: Claim | None = None
    sweep: Sweep | None = None
    samples: Samples | None = None
    proof: Proof = NO_PROOF
    settled: bool = True  # whether the search over frequency met its tolerance
    endless: bool = False  # whether several delays ripple on for ever
    worst_point: WorstPoint | None = (
        None  # if `upper` is only what a search over recurring parameters has found
    )

    @property
    def lower(self) -> float:
        """The peak of the lower bound on μ, which is 0 unless that was asked for."""
        return 0.0 if self.sweep is None else float(self.sweep.lower.max())

    @property
    def converged(self) -> bool:
        """Whether the search, and the solver wherever that could move the peak, met their tolerances."""
        if self.sweep is None:
            return self.settled
        upper, gap = self.sweep.upper, self.effort.gap
        if gap is not None and upper.structure.has_real:
            vanished = self.lower == 0 and self.upper <= 2 * gap.rtol * upper.value.max()
            return bool(gap.is_met(self.lower, self.upper) or vanished)
        tight = max(self.lower, upper.value.max(where=upper.converged, initial=0))
        negligible = max(FAR_BELOW_PEAK * upper.value.max(), (1 + FULL_EFFORT.rtol) * tight)
        return bool(self.settled and (upper.converged | (upper.value < negligible)).all())

    def certified(self, slack: float = SLACK) -> "Peak":
        """Return it proved at every frequency, if that can be done. With delays, the level starts `slack` above it."""
        assert self.claim is not None
        claim, effort = self.claim, replace(self.effort, rigor=Rigor.CERTIFIED)
        if claim.model.has_data or self.proof.level is not None:
            return replace(self, effort=effort)
        if self.worst_point is not None:
            return self._proved_by_cutting(effort, slack)
        if self.effort.peak_only and claim.structure.has_real:
            slack = max(slack, MIXED_SLACK)
        if claim.model.stability:
            verdict = stability_of(claim.model.system, Rigor.CERTIFIED)
            claim = claim._replace(model=replace(claim.model, stability=verdict))
        if self.sweep is None:
            assert self.samples is not None
            samples = Samples.known(self.samples.measure, self.samples.omega, self.samples.values)
            proof = prove_peak(claim, samples, effort.rtol, slack, is_hurried=effort.peak_only)
            return Peak(
                proof.level or samples.peak,
                samples.peak_omega,
                effort,
                claim,
                None,
                samples,
                proof,
                self.settled,
            )
        search = _Search(claim, effort)
        search.pieces.append((self.sweep.omega, self.sweep.M, self.sweep.upper))
        search.samples = Samples.known(search.bound, self.sweep.omega, self.sweep.upper.value)
        return search.finish(
            self.settled, search.prove(slack if claim.model.delay else effort.rtol / 2), self.endless
        )

    def _proved_by_cutting(self, effort: Effort, slack: float) -> "Peak":
        """Return it with that proof, or else the looser bound that takes the copies as independent."""
        assert self.claim is not None
        (model, structure, _), worst = self.claim, copy.copy(self.worst_point)
        assert worst is not None
        proof = prove_by_cutting(
            self.claim, worst, np.inf if self.sweep is None else self.sweep.upper.value.max()
        )
        if proof.level is not None:
            samples = self.samples and worst.samples_on(self.samples.omega)
            return Peak(proof.level, worst.omega, effort, self.claim, self.sweep, samples, proof)
        if self.samples is None:
            return find_peak(model, structure, replace(self.effort, cuts=False)).certified(slack)
        return find_gain_peak(model, structure, self.samples.omega, effort.method, cuts=False).certified(
            slack
        )


def _loop_gain(M: np.ndarray, structure: Structure) -> float:
    """Return a size of M that no choice of units changes: the spectral radius of its blocks' sizes."""
    sizes = block_sizes(M, structure)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(sizes, posinf=0))).max())


class _Search:
    """Keeps every matrix and bound that the search for a peak, its proof and its lower bound ask for."""

    samples: Samples

    def __init__(self, claim: Claim, effort: Effort) -> None:
        self.claim, self.effort = claim, effort
        self.model, self.structure, _ = claim
        self.pieces: list[tuple[np.ndarray, np.ndarray, UpperBounds]] = []
        self.known: dict[float, np.ndarray] = {}  # destabilizing Δ, by frequency
        self.unconverged: set[float] = set()
        self.seeks_lower = effort.lower
        self.worst_omega: float | None = None  # if the ranges were cut

    def bound(self, omega: np.ndarray, enough: float = 0.0) -> np.ndarray:
        M, effort = self.model.response(omega), self.effort
        bounds = bound_above(M, self.structure, effort.method, effort.rtol, effort.lower, enough)
        self.pieces.append((omega, M, bounds))
        if self.structure.has_real:
            self.unconverged.update(omega[~bounds.converged])
        for k in np.flatnonzero(np.isin(omega, list(self.known))) if self.known else []:
            bounds.value[k] = max(bounds.value[k], attained(self.known[omega[k]]))
        return bounds.value.copy()

    def sweep(self) -> Sweep:
        omega, M, bounds = zip(*self.pieces, strict=True)
        # The last result for each frequency, since one that only showed the peak's rough height is found again.
        every = np.concatenate(omega)
        order = every.argsort(kind="stable")
        at = order[every[order].searchsorted(self.samples.omega, "right") - 1]
        return Sweep(
            self.samples.omega, np.concatenate(M)[at], UpperBounds.joined(bounds)[at], np.zeros(len(at)), None
        )

    def finish(self, settled: bool, proof: Proof, endless: bool) -> Peak:
        sweep = self.sweep()
        del self.samples  # they refer back to this search, which would keep its arrays until a collection
        if self.seeks_lower:
            sweep = with_lower(sweep, self.effort.rtol, self.known)
        # Branch and bound proves a level below the D,G bounds, whose own peak then says little.
        highest = sweep.lower if proof.branched else sweep.upper.value
        upper, omega = max(highest.max(), proof.level or 0), sweep.omega[highest.argmax()]
        if self.worst_omega is not None and not self.seeks_lower:
            omega = self.worst_omega
        return Peak(float(upper), float(omega), self.effort, self.claim, sweep, None, proof, settled, endless)

    @property
    def lower(self) -> float:
        return max(map(attained, self.known.values()), default=0.0)

    def offer(self, found: dict[float, np.ndarray]) -> None:
        """Keep the Δ that are smaller than any so far."""
        least = self.lower
        found = {omega: delta for omega, delta in found.items() if attained(delta) > least}
        self.known |= found
        before = self.samples.peak
        if found and self.samples.add(np.array(list(found))) and self.samples.peak > before:
            refine(self.samples, self.effort.rtol)

    def migrate(self) -> None:
        """Seek a smaller Δ from the highest crossovers, and from the Δ at the upper bound's highest maxima."""
        sweep, values = self.sweep(), np.pad(self.samples.values, 1)
        tops = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:]))
        tops = tops[np.argsort(-self.samples.values[tops], kind="stable")[:MIGRATION_STARTS]]
        sizes, deltas = lower_bounds(sweep.M[tops], sweep.upper[tops], self.effort.rtol)
        if max(self.lower, sizes.max(initial=0)) >= (1 - MET) * self.samples.peak:
            return
        crossovers = sorted(self.known, key=lambda omega: -attained(self.known[omega]))[:MIGRATION_STARTS]
        starts = np.concatenate([deltas, *(self.known[omega][None] for omega in crossovers)])
        self.offer(migrated(self.model, self.structure, np.append(sweep.omega[tops], crossovers), starts))

    def prove(self, slack: float) -> Proof:
        # Where real blocks make μ zero throughout, the level has to be set by the size of M instead.
        real = self.structure.has_real
        size = max(_loop_gain(M, self.structure) for _, M, _ in self.pieces) if real else 0.0
        floor = LEAST_LEVEL if self.samples.peak > ZERO_PEAK * size else ZERO_FLOOR * size + LEAST_LEVEL
        if self.samples.peak < self.effort.negligible:
            floor = max(floor, self.effort.negligible / slack)
        return prove_peak(self.claim, self.samples, self.effort.rtol, slack, floor, self.effort.peak_only)

    def _look(self, omega: np.ndarray, deltas: np.ndarray | None) -> None:
        assert deltas is not None
        self.offer(migrated(self.model, self.structure, omega, deltas, flips=0))

    def worst_point(self) -> WorstPoint:
        """Return the worst values of the recurring parameters, sought from where their bound by copies is highest."""
        worst, omega = WorstPoint(*self.claim), self.samples.omega
        # Real blocks act where M is real, as it is at the two ends.
        ends = omega[(omega == 0) | np.isinf(omega)]
        at_ends = sweep_at(
            ends, self.model.response(ends), self.structure, "fast", self.effort.rtol, lower=True
        )
        assert at_ends.deltas is not None
        worst.offer_destabilizing(
            {at: x for at, x in zip(ends, at_ends.deltas, strict=True) if x.any()} | self.known
        )
        tops = omega[np.argsort(-self.samples.values, kind="stable")[: CUT_STARTS**2 : CUT_STARTS]]
        for radius in CUT_RADII / self.samples.peak:
            worst.offer_corners(tops, radius)
        worst.climb()
        worst.scan(self.model.grid)
        return worst

    def take(self, worst: WorstPoint) -> None:
        self.worst_omega, self.known = worst.omega, self.known | worst.known
        self.samples.add(np.array([worst.omega, *worst.known]))

    def close(self, gap: Gap) -> Proof:
        """Return branch and bound's proof, which has no level if that is not needed, or gains nothing."""
        sweep = with_lower(self.sweep(), self.effort.rtol, self.known)
        assert sweep.deltas is not None
        k = sweep.lower.argmax()
        if gap.is_met(sweep.lower[k], self.samples.peak * (1 + MET)) or not 0 < self.samples.peak < np.inf:
            return NO_PROOF
        if sweep.lower[k] > 0:
            self.known[float(sweep.omega[k])] = sweep.deltas[k]
        return branched(
            self.claim, gap, lambda: self.lower, self._look, self.samples.peak, float(sweep.omega[k])
        )


def _with_unseen(peak: Peak) -> Peak:
    """Return it raised to what the response could do where frequency data does not show it."""
    assert peak.claim is not None
    if not (peak.claim.model.has_data and peak.upper < np.inf):
        return peak
    level, obstacle = unseen_peak(*peak.claim, peak.upper)
    return replace(peak, upper=level, proof=Proof(obstacle=obstacle)) if obstacle else peak


def _floor_for(structure: Structure) -> float:
    """Return the share of the peak under which a search need not find the curve."""
    return MIXED_FLOOR if structure.has_real and structure.places[-1].kind == FULL else FLOOR


def _searched(claim: Claim, effort: Effort, tail: np.ndarray, spikes: Spikes) -> tuple[_Search, bool]:
    """Return the search of the upper bound, and whether it has settled."""
    (model, structure, _), search = claim, _Search(claim, effort)
    search.known = dict(spikes)
    floor = _floor_for(structure) if effort.peak_only and not model.sharp_ripple else 0.0
    far, exceeding = np.append(tail, model.last_ripple), None
    if effort.peak_only and structure.has_real:  # each point then takes some hundred times as long
        exceeding = by_early_stops(
            lambda at, enough: (
                bound_above(model.response(at), structure, effort.method, effort.rtol, False, enough).value
            )
        )
    further = [*spikes, *(far if exceeding is None else ())]
    grid = np.union1d(model.grid, further) if further else model.grid
    search.samples, settled = search_peak(
        above_floor(search.bound, floor), grid, model.delay, effort.rtol, search.unconverged, exceeding
    )
    if exceeding is not None and search.samples.add(exceeding(far, search.samples.peak)):
        settled = refine(search.samples, effort.rtol)
    return search, settled


def _search_mu(claim: Claim, effort: Effort, tail: np.ndarray, spikes: Spikes) -> Peak:
    has_real, cuts = claim.structure.has_real, effort.cuts and bool(claim.structure.cut)
    is_only_a_start = cuts and effort.peak_only
    search, settled = _searched(
        claim, replace(effort, rtol=ROUGH_RTOL) if is_only_a_start else effort, tail, spikes
    )
    search.effort, proof, loose = effort, NO_PROOF, search.samples.peak
    if cuts and effort.negligible < loose < np.inf:
        worst = search.worst_point()
        # With real blocks alone a search can miss the crossing that matters, so only a proof will do.
        if is_only_a_start and worst.value > 0 and any(place.kind != REAL for place in claim.structure):
            return Peak(worst.value, worst.omega, effort, claim, search.sweep(), worst_point=worst)
        if (proof := prove_by_cutting(claim, worst, loose)).level is not None:
            search.take(worst)
        elif is_only_a_start:
            return _search_mu(claim, replace(effort, cuts=False), tail, spikes)
        else:
            proof = NO_PROOF
    if loose < effort.negligible:  # a Δ would only be one for M's rounding
        search.known, search.seeks_lower = {}, False
    elif effort.lower and has_real and np.isfinite(search.samples.peak):
        search.migrate()
    if effort.gap and has_real and not effort.gap.is_met(search.lower, proof.level or np.inf):
        proof = min(proof, search.close(effort.gap), key=lambda one: one.level or np.inf)
    if effort.rigor == Rigor.CERTIFIED and proof.level is None:
        proof = search.prove(effort.rtol / 2)
    return _with_unseen(search.finish(settled, proof, endless=len(tail) > 0))


def find_peak(
    model: ScaledResponse, structure: Structure, effort: Effort = FULL_EFFORT, spikes: Spikes | None = None
) -> Peak:
    """Return the peak of μ over all frequencies. `spikes` are those of `real_spikes`, if they are known."""
    claim = Claim(model.for_blocks(structure), structure)
    if structure.has_real and structure.packed_size > len(structure):
        structure = with_unlinked_copies(claim.model.response(claim.model.grid), structure)
        claim = claim._replace(structure=structure)
    if spikes is None:
        spikes = real_spikes(claim.model, structure) if structure.has_real else {}
    tail = claim.model.endless_ripple
    if effort.peak_only and structure.has_real:
        tail = tail[: len(tail) // SHORTER_TAIL]
    if not (effort.rigor == Rigor.CERTIFIED and model.stability and len(tail)):
        return _search_mu(claim, effort, tail, spikes)
    # A proof covers an endless ripple by itself, so all of that is sampled only where there is none.
    peak = _search_mu(claim, effort, tail[: len(tail) // SHORTER_TAIL], spikes)
    if peak.proof.level is not None:
        return peak
    _log.debug("Without a proof, searching %d frequencies of the delays' endless ripple", len(tail))
    sampled = _search_mu(claim, replace(effort, rigor=Rigor.SAMPLED, gap=None), tail, spikes)
    return replace(sampled, effort=effort, proof=peak.proof)


def _gain_at_worst_point(claim: Claim, grid: np.ndarray, effort: Effort) -> Peak:
    """Return the worst-case gain that a search over the recurring parameters finds, with its curve at their worst."""
    worst = WorstPoint(*claim)
    worst.offer_corners(grid[PILOT_SPACING // 2 :: PILOT_SPACING], 1.0)
    worst.climb()
    worst.scan(grid)
    return Peak(worst.value, worst.omega, effort, claim, samples=worst.samples_on(grid), worst_point=worst)


def find_gain_peak(
    model: ScaledResponse,
    structure: Structure,
    grid: np.ndarray,
    method: str = "fast",
    is_hurried: bool = False,
    cuts: bool = True,
) -> Peak:
    """Return the sampled peak of the last block's worst-case gain."""
    model = model.for_blocks(structure)
    fraction, rtol = (_floor_for(structure), HURRIED_RTOL) if is_hurried else (FLOOR, FULL_EFFORT.rtol)

    def bound(omega: np.ndarray, enough: float) -> np.ndarray:
        # The iteration converges quadratically, so its last step overstates the error left.
        return skewed_upper(model.response(omega), structure, 10 * rtol, enough, method, enough / fraction)[0]

    effort = replace(QUICK_EFFORT, method=method, rtol=max(rtol, 10 * FULL_EFFORT.rtol), peak_only=is_hurried)
    claim = Claim(model, structure, skewed=True)
    if structure.cut and cuts:
        return _gain_at_worst_point(claim, grid, effort)
    measure = above_floor(bound, 0.0 if model.sharp_ripple else fraction)
    samples, settled = search_peak(
        measure,
        grid,
        model.delay,
        rtol,
        exceeding=by_early_stops(bound) if is_hurried and structure.has_real else None,
    )
    return _with_unseen(
        Peak(samples.peak, samples.peak_omega, effort, claim, samples=samples, settled=settled)
    )


def response_of(system: System, rigor: Rigor = Rigor.SAMPLED) -> ScaledResponse:
    """Return the system's response, with the verdict on its stability, ready to be searched."""
    return scaled_response(system, stability_of(system, rigor))


def peak_gain(system: System) -> Peak:
    """Return the largest singular value that a search over frequency sees."""
    peak = find_peak(response_of(system), structure_of([Full(*system.shape[::-1])]), QUICK_EFFORT)
    assert peak.sweep is not None
    return replace(peak, upper=float(peak.sweep.upper.value.max()))
