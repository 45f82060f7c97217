"""Both bounds on μ over a set of frequencies: a given one, or one grown until it holds the peak."""

from dataclasses import dataclass, replace

import numpy as np

from robust.peaks.pole_migration import migrated
from robust.peaks.real_crossovers import real_spikes
from robust.peaks.response import Model
from robust.peaks.search import FLOOR, Samples, above_floor, refine, search_peak
from robust.proofs.gap import Gap, branched
from robust.proofs.prove import Claim, Proof, prove_peak
from robust.ssv.blocks import Structure
from robust.ssv.lower import QUICK, THOROUGH, lower_bounds
from robust.ssv.scalings import UpperBounds, block_sizes
from robust.ssv.upper import upper_bounds

ZERO_PEAK = 1e-9  # of M's size: a peak that counts as 0
ZERO_FLOOR = 1e-3  # of M's size: what such a peak's tolerance is relative to
LEAST_LEVEL = 1e-100
MIGRATION_STARTS = 8  # of the upper bound's maxima, and of the crossovers
SHORTER_TAIL = 15  # times fewer of the endless ripples, where a proof or a later search covers the rest
MET = 1e-4  # the relative gap under which no better lower bound is sought
NO_PROOF = Proof()


@dataclass(frozen=True, eq=False)
class Sweep:
    omega: np.ndarray
    M: np.ndarray
    upper: UpperBounds
    lower: np.ndarray
    deltas: np.ndarray | None
    settled: bool = True  # the search for the peak met its tolerance
    proof: Proof = NO_PROOF
    endless: bool = False  # several delays ripple on for ever


def bound_above(
    M: np.ndarray, structure: Structure, method: str, rtol: float, dual: bool, enough: float = 0.0
) -> UpperBounds:
    """Upper bounds, infinite where M is: on a pole."""
    if np.count_nonzero(np.isfinite(M)) == M.size:  # quicker than all() for one small matrix
        return upper_bounds(M, structure, method, rtol, enough, dual)
    finite = np.isfinite(M).all(axis=(1, 2))
    bounds = upper_bounds(np.where(finite[:, None, None], M, 0), structure, method, rtol, enough, dual)
    bounds.value[~finite] = np.inf
    return bounds


def _attained(delta: np.ndarray) -> float:
    return float(1 / np.linalg.norm(delta, 2))


def _with_lower(sweep: Sweep, rtol: float, known: dict[float, np.ndarray]) -> Sweep:
    M, upper = sweep.M, sweep.upper
    lower, deltas = np.zeros(len(M)), np.zeros((len(M), *M.shape[:0:-1]), complex)

    def search(which: np.ndarray, starts: int) -> None:
        if len(which):
            found, delta = lower_bounds(M[which], upper[which], rtol, starts)
            better = found > lower[which]
            lower[which[better]], deltas[which[better]] = found[better], delta[better]

    finite = np.flatnonzero(np.isfinite(upper.value))
    search(finite, QUICK)
    for k in np.flatnonzero(np.isin(sweep.omega, list(known))):
        if (size := _attained(known[sweep.omega[k]])) > lower[k]:
            lower[k], deltas[k] = size, known[sweep.omega[k]]
    tops = np.intersect1d([upper.value.argmax(), lower.argmax()], finite)
    search(tops[lower[tops] < (1 - rtol) * upper.value[tops]], THOROUGH)
    # They can cross by rounding alone, and a raised upper bound is still one.
    np.maximum(upper.value, lower, out=upper.value)
    return replace(sweep, lower=lower, deltas=deltas)


def sweep_at(
    omega: np.ndarray, M: np.ndarray, structure: Structure, method: str, rtol: float, lower: bool
) -> Sweep:
    sweep = Sweep(omega, M, bound_above(M, structure, method, rtol, lower), np.zeros(len(M)), None)
    return _with_lower(sweep, rtol, {}) if lower else sweep


def _loop_gain(M: np.ndarray, structure: Structure) -> float:
    """A size of M that no choice of units changes: the spectral radius of its blocks' sizes."""
    sizes = block_sizes(M, structure)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(sizes, posinf=0))).max())


@dataclass(frozen=True)
class Effort:
    """How a peak is searched for."""

    method: str = "fast"
    rtol: float = 1e-6
    lower: bool = True
    peak_only: bool = False  # bounds far below the peak may then be loose, which a plot would show
    prove: bool = True
    gap: Gap | None = None


FULL_EFFORT = Effort()
QUICK_EFFORT = Effort(lower=False, peak_only=True, prove=False)


class _Search:
    """Keeps every matrix and bound that the search for a peak, its proof and its lower bound ask for."""

    samples: Samples

    def __init__(self, model: Model, structure: Structure, effort: Effort) -> None:
        self.model, self.structure, self.effort = model, structure, effort
        self.pieces: list[tuple[np.ndarray, np.ndarray, UpperBounds]] = []
        self.known: dict[float, np.ndarray] = {}  # destabilizing Δ, by frequency
        self.unconverged: set[float] = set()

    def bound(self, omega: np.ndarray, enough: float = 0.0) -> np.ndarray:
        M, effort = self.model.response(omega), self.effort
        bounds = bound_above(M, self.structure, effort.method, effort.rtol, effort.lower, enough)
        self.pieces.append((omega, M, bounds))
        if self.structure.has_real:
            self.unconverged.update(omega[~bounds.converged])
        for k in np.flatnonzero(np.isin(omega, list(self.known))) if self.known else []:
            bounds.value[k] = max(bounds.value[k], _attained(self.known[omega[k]]))
        return bounds.value.copy()

    def sweep(self) -> Sweep:
        count, structure = len(self.samples.omega), self.structure
        M, upper = (
            np.empty((count, *structure.shape), complex),
            UpperBounds.blank(structure, count, self.effort.lower),
        )
        for omega, responses, bounds in self.pieces:
            at = np.searchsorted(self.samples.omega, omega)
            M[at], upper[at] = responses, bounds
        return Sweep(self.samples.omega, M, upper, np.zeros(count), None)

    def finish(self, settled: bool, proof: Proof, endless: bool) -> Sweep:
        sweep = replace(self.sweep(), settled=settled, proof=proof, endless=endless)
        del self.samples  # they refer back to this search, which would keep its arrays until a collection
        return sweep

    @property
    def lower(self) -> float:
        return max(map(_attained, self.known.values()), default=0.0)

    def offer(self, found: dict[float, np.ndarray]) -> None:
        """Keep the Δ that are smaller than any so far."""
        least = self.lower
        found = {omega: delta for omega, delta in found.items() if _attained(delta) > least}
        self.known |= found
        before = self.samples.peak
        if found and self.samples.add(np.array(list(found))) and self.samples.peak > before:
            refine(self.samples, self.effort.rtol)

    def migrate(self) -> None:
        """From the highest crossovers, and from the Δ at the upper bound's highest maxima."""
        sweep, values = self.sweep(), np.pad(self.samples.values, 1)
        tops = np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] > values[2:]))
        tops = tops[np.argsort(-self.samples.values[tops], kind="stable")[:MIGRATION_STARTS]]
        sizes, deltas = lower_bounds(sweep.M[tops], sweep.upper[tops], self.effort.rtol)
        if max(self.lower, sizes.max(initial=0)) >= (1 - MET) * self.samples.peak:
            return
        crossovers = sorted(self.known, key=lambda omega: -_attained(self.known[omega]))[:MIGRATION_STARTS]
        starts = np.concatenate([deltas, *(self.known[omega][None] for omega in crossovers)])
        self.offer(migrated(self.model, self.structure, np.append(sweep.omega[tops], crossovers), starts))

    def prove(self, slack: float) -> Proof:
        # Where real blocks make μ zero throughout, the level has to be set by the size of M instead.
        real = self.structure.has_real
        size = max(_loop_gain(M, self.structure) for _, M, _ in self.pieces) if real else 0.0
        floor = LEAST_LEVEL if self.samples.peak > ZERO_PEAK * size else ZERO_FLOOR * size + LEAST_LEVEL
        return prove_peak(Claim(self.model, self.structure), self.samples, self.effort.rtol, slack, floor)

    def _look(self, omega: np.ndarray, deltas: np.ndarray | None) -> None:
        assert deltas is not None
        self.offer(migrated(self.model, self.structure, omega, deltas, flips=0))

    def close(self, gap: Gap) -> Proof:
        """No level if branch and bound is not needed, or gains nothing."""
        sweep = _with_lower(self.sweep(), self.effort.rtol, self.known)
        assert sweep.deltas is not None
        k = sweep.lower.argmax()
        if gap.is_met(sweep.lower[k], self.samples.peak * (1 + MET)) or not 0 < self.samples.peak < np.inf:
            return Proof()
        if sweep.lower[k] > 0:
            self.known[float(sweep.omega[k])] = sweep.deltas[k]
        claim = Claim(self.model, self.structure)
        return branched(claim, gap, lambda: self.lower, self._look, self.samples.peak, float(sweep.omega[k]))


def _is_costly(structure: Structure, effort: Effort) -> bool:
    """A tuner's searches with real blocks, each point of which takes some hundred times as long as without."""
    return effort.peak_only and structure.has_real


def sweep_for_peak(model: Model, structure: Structure, effort: Effort) -> Sweep:
    """A proof covers an endless ripple by itself, so all of that is sampled only where there is none."""
    tail = model.endless_ripple
    if _is_costly(structure, effort):
        tail = tail[: len(tail) // SHORTER_TAIL]
    if effort.prove and model.stability and len(tail):
        sweep = _swept(model, structure, effort, tail[: len(tail) // SHORTER_TAIL])
        if sweep.proof.level is not None:
            return sweep
        return replace(
            _swept(model, structure, replace(effort, prove=False, gap=None), tail), proof=sweep.proof
        )
    return _swept(model, structure, effort, tail)


def _swept(model: Model, structure: Structure, effort: Effort, tail: np.ndarray) -> Sweep:
    search = _Search(model, structure, effort)
    if structure.has_real:
        search.known = real_spikes(model, structure)
    grid = np.union1d(model.grid, [*search.known, *tail, *model.last_ripple])
    fraction = FLOOR if effort.peak_only and not model.sharp_ripple else 0.0
    measure = above_floor(search.bound, fraction)
    search.samples, settled = search_peak(
        measure, grid, model.delay, effort.rtol, search.unconverged, _is_costly(structure, effort)
    )
    if effort.lower and structure.has_real and np.isfinite(search.samples.peak):
        search.migrate()
    proof = search.close(effort.gap) if effort.gap and structure.has_real else Proof()
    if effort.prove and proof.level is None:
        proof = search.prove(effort.rtol / 2)
    sweep = search.finish(settled, proof, endless=len(tail) > 0)
    return _with_lower(sweep, effort.rtol, search.known) if effort.lower else sweep


def with_proof(model: Model, sweep: Sweep, effort: Effort, slack: float) -> Sweep:
    """For a sweep that was searched without a proof or a lower bound."""
    search = _Search(model, sweep.upper.structure, effort)
    search.pieces.append((sweep.omega, sweep.M, sweep.upper))
    search.samples = Samples.known(search.bound, sweep.omega, sweep.upper.value)
    return search.finish(sweep.settled, search.prove(slack), sweep.endless)
