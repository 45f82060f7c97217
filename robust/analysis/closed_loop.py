"""A closed interconnection at one level of its uncertainty: its N, its stability, and its peaks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.analysis.case import Case, case_of
from robust.analysis.interconnection import Interconnection
from robust.analysis.peak import FULL_EFFORT, SLACK, Effort, Peak, find_gain_peak, find_peak, response_of
from robust.analysis.perturbation import worst_delta
from robust.analysis.sweep import bound_above, sweep_at
from robust.models.network import Network
from robust.models.system import System
from robust.models.verdict import Rigor, Stability, undecided, worst_of
from robust.peaks.real_crossovers import Spikes, real_spikes
from robust.peaks.recurring import affordable
from robust.peaks.response import ScaledResponse
from robust.proofs.stability import stability_of
from robust.ssv.blocks import REAL, RealScalar, Structure, structure_of
from robust.ssv.lower import THOROUGH
from robust.uncertain.lft import Channel, Lft
from robust.uncertain.system import Uncertain, UncertainSystem

MuProblem = tuple[ScaledResponse, Structure]

ILL_POSED_LEVEL = 1 + 1e-9  # the ends of the ranges count, whichever way they are rounded
CLEARLY_BEFORE = 1 - 1e-4  # of the level at which a system is ill-posed: a margin that has another cause
CLEARLY_ABOVE = 1.01  # the ratio of two bounds that no tolerance or slack explains
# A tuner asks for many worst cases, and so seeks each from few starts; with so many rows, the last one too.
FEW_STARTS, MANY_ROWS = 12, 20
SLOWEST_GAIN = 10.0  # times the grid's lowest frequency: below, a worst-case gain no longer changes
_SURPLUS_STATE = undecided("its LFT has a state that does not decay, which the nominal system lacks")
_CANCELS_BY_CHANCE = undecided(
    "a pole on the stability boundary or at infinity is not shown to cancel at other values of its uncertainty"
)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Each figure is found with its `effort`, and is proved afterwards if it is asked for with more rigor than that."""

    interconnection: Interconnection
    effort: Effort = FULL_EFFORT
    level: float = 1.0
    whole_system: bool = False  # a user's own, in which no pole on the axis may show
    seeks_margin: bool = False  # which may end before the ranges reach a system that does not exist
    as_stable_as: "ClosedLoop | None" = None  # another with the same uncertainty inside the same loop

    @classmethod
    def of_system(cls, system: Any, seeks_margin: bool = False) -> "ClosedLoop":
        """Return the loop of an uncertain system, with all its signals as the performance."""
        loop = cls(Interconnection.of_system(system.as_system), whole_system=True, seeks_margin=seeks_margin)
        if not loop.channels:
            raise RobustError("This system does not depend on its parameters. Analyse its `nominal` instead.")
        return loop

    def at_level(self, level: float) -> "ClosedLoop":
        return self if level == self.level else replace(self, level=level)

    def with_effort(self, effort: Effort) -> "ClosedLoop":
        """Return the same loop with peaks of its own, which shares the responses that this one has computed."""
        other = replace(self, effort=effort)
        vars(other).update(_lft=self._lft, N=self.N, model=self.model)
        return other

    def at(self, case: Case) -> "ClosedLoop":
        """Return the loop of the user's own system at these values, with any other blocks still open."""
        return ClosedLoop(replace(self.interconnection, system=self.system.at(**case.values)), self.effort)

    @property
    def system(self) -> UncertainSystem:
        assert isinstance(self.interconnection.system, UncertainSystem)
        return self.interconnection.system

    @cached_property
    def _lft(self) -> Lft | None:
        if not isinstance(self.interconnection.system, Uncertain):
            return None
        lft = self.system.opened(self.level)
        if not self.seeks_margin:
            _check_well_posed(self.system, lft)
        return lft

    def check_well_posed(self, up_to: float) -> None:
        """Refuse ranges in which the system stops existing before this level."""
        assert self._lft is not None
        _check_well_posed(self.system, self._lft, up_to)

    @property
    def channels(self) -> tuple[Channel, ...]:
        return () if self._lft is None else self._lft.channels

    @cached_property
    def N(self) -> System:
        system = self.interconnection.system if self._lft is None else self._lft.M
        assert isinstance(system, System)
        return system

    @cached_property
    def structure(self) -> Structure:
        return structure_of([*(channel.block for channel in self.channels), *self.interconnection.blocks])

    @cached_property
    def affordable(self) -> Structure:
        """The block structure, with the parameters marked that recur too often for full scalings."""
        if not self.channels:
            return self.structure
        can_be_proved = not (self.system.nominal._has_data or self.system.nominal._period)
        may_cut = [can_be_proved and not channel.delay_unit for channel in self.channels]
        return affordable(self.structure, may_cut, self.effort.peak_only)

    @property
    def in_loop(self) -> int:
        """How many of the first blocks can destabilize it."""
        return len(self.channels) + self.interconnection.in_loop

    @property
    def central_case(self) -> Case:
        centres = {x.unknown.name: x.centre for x in self.channels if isinstance(x.block, RealScalar)}
        return Case(self.system, centres, {}, None, exact=False)

    def nominal_stability(self, rigor: Rigor) -> Stability:
        """Return the verdict on the user's own system at its nominal values."""
        return stability_of(self.interconnection.nominal, rigor, excuse_weights=not self.whole_system)

    def _central_stability(self, model: ScaledResponse) -> Stability:
        """Return the verdict on the LFT, which is taken about the middle of the ranges, in the user's terms."""
        nominal = self.nominal_stability(self.effort.rigor)
        if not nominal:
            return nominal if nominal.failed else worst_of([nominal, model.stability])
        if not model.stability:
            middle = stability_of(self.system.at(**self.central_case.reals))
            where = " in the middle of its parameters' ranges"
            return _SURPLUS_STATE if middle else replace(middle, reason=middle.reason + where)
        if self.whole_system and not model.finite_when_closed(
            self.structure, np.union1d(self.N._boundary_points, np.inf)
        ):
            return _CANCELS_BY_CHANCE
        return worst_of([nominal, model.stability])

    @cached_property
    def model(self) -> ScaledResponse:
        """N's response. Its stability is that in the middle of the ranges, unless the nominal system already fails."""
        model = response_of(self.N, self.effort.rigor)
        if self._lft is not None:
            stability = self._central_stability(model)
            model = replace(
                model, stability=stability, closes_finitely=self.whole_system and stability.stable
            )
        return model.remembering()

    def _blocks(self, first: int, stop: int) -> MuProblem:
        low, high = self.structure.places[first], self.structure.places[stop - 1]
        rows, cols = slice(low.rows.start, high.rows.stop), slice(low.cols.start, high.cols.stop)
        return self.model.with_factors(rows=rows, cols=cols), self.affordable.subset(range(first, stop))

    @property
    def stability_problem(self) -> MuProblem:
        """The part of N that can destabilize it, with its blocks."""
        return self._blocks(0, self.in_loop)

    @cached_property
    def _without_uncertainty(self) -> "ClosedLoop":
        return ClosedLoop(replace(self.interconnection, system=self.system.nominal), self.effort)

    @cached_property
    def _spikes(self) -> Spikes:
        """Where the ranges alone destabilize it, which is the same for all its peaks."""
        model, structure = self.stability_problem
        return real_spikes(model.for_blocks(structure), structure)

    def _spikes_for(self, structure: Structure) -> Spikes | None:
        if not self.channels or any(place.kind == REAL for place in structure.places[self.in_loop :]):
            return None
        rows, cols = structure.shape
        return {
            at: np.pad(x, [(0, cols - x.shape[0]), (0, rows - x.shape[1])]) for at, x in self._spikes.items()
        }

    @kept
    def _peak(self, first: int, stop: int, rigor: Rigor) -> Peak:
        if rigor > self.effort.rigor:
            return self._peak(first, stop, self.effort.rigor).certified()
        model, structure = self._blocks(first, stop)
        return find_peak(model, structure, self.effort, self._spikes_for(structure) if first == 0 else None)

    def robust_performance(self, rigor: Rigor = Rigor.SAMPLED) -> Peak:
        """Return the peak of μ for all the blocks."""
        return self._peak(0, len(self.structure), max(rigor, self.effort.rigor))

    def robust_stability(self, rigor: Rigor = Rigor.SAMPLED) -> Peak | None:
        """Return the peak of μ for the blocks inside the loop, or None if there are none."""
        if self.as_stable_as is not None:
            return self.as_stable_as.robust_stability(rigor)
        return self._peak(0, self.in_loop, max(rigor, self.effort.rigor)) if self.in_loop else None

    def nominal_performance(self, rigor: Rigor = Rigor.SAMPLED) -> Peak:
        """Return the peak gain of the last block's channel, without any uncertainty."""
        if self._lft is not None:
            return self._without_uncertainty.nominal_performance(rigor)
        return self._peak(len(self.structure) - 1, len(self.structure), max(rigor, self.effort.rigor))

    def mu_rs(self, rigor: Rigor = Rigor.SAMPLED) -> float:
        peak = self.robust_stability(rigor)
        return 0.0 if peak is None else peak.upper

    @cached_property
    def _sampled_gain(self) -> Peak:
        """The worst-case gain's own search, which also looks where μ RS peaks."""
        # With ranges it follows the ripple only roughly, and so needs to be shown the nominal peak too.
        peaks = filter(None, (self.robust_stability(), self.nominal_performance() if self.channels else None))
        grid = np.union1d(self.model.for_blocks(self.structure).grid, [peak.omega for peak in peaks])
        grid = grid[(grid == 0) | (grid >= SLOWEST_GAIN * self.model.grid[1])]
        return find_gain_peak(self.model, self.affordable, grid, self.effort.method, self.effort.peak_only)

    def _mu_reaches(self, gain: Peak) -> bool:
        """Return whether μ RP is clearly above this gain already at its frequency, and so is no better bound on it."""
        if gain.claim is None or self.affordable.cut or gain.upper == 0:
            return False
        N = gain.claim.model.response(np.array([gain.omega]))
        mu = bound_above(N, self.affordable, self.effort.method, self.effort.rtol, dual=False).value[0]
        return bool(mu > CLEARLY_ABOVE * gain.upper)

    @kept
    def worst_case_gain(self, rigor: Rigor) -> Peak:
        """Return an upper bound on the worst-case gain, which is infinite unless the loop is robustly stable."""
        if len(self.structure) == 1:
            return self.nominal_performance(rigor)
        if (stability := self.robust_stability(rigor)) and stability.upper >= 1:
            return replace(stability, upper=np.inf)
        # With a gain over 1, μ is over 1 too, and so no bound on it.
        if (gain := self._sampled_gain).upper > CLEARLY_ABOVE or self._mu_reaches(gain):
            return gain.certified() if rigor == Rigor.CERTIFIED else gain
        mu = self.robust_performance(rigor)
        # A μ below 1 bounds the worst-case gain too. If it is as tight, no second proof is needed.
        bounded_by_mu = mu.upper < 1 and (mu.upper <= gain.upper * (1 + SLACK) or gain.upper == 0)
        if rigor == Rigor.CERTIFIED and not bounded_by_mu:
            gain = gain.certified()
        if mu.upper < min(gain.upper, 1) or (rigor == Rigor.CERTIFIED and bounded_by_mu):
            return replace(gain, upper=mu.upper, proof=mu.proof)
        return gain

    @cached_property
    def destabilizing(self) -> Peak:
        """The peak of μ for robust stability with its lower bound, whatever the effort."""
        return find_peak(
            *self.stability_problem, Effort(rigor=Rigor.SAMPLED), self._spikes if self.channels else None
        )

    @kept
    def worst(self, rigor: Rigor) -> tuple[np.ndarray, float] | None:
        """Return an allowed Δ for the uncertainty, and its frequency: of the largest gain, or of instability."""
        if self.mu_rs(rigor) < 1:
            gain = self.worst_case_gain(rigor)
            assert gain.samples is not None
            assert gain.claim is not None
            N = gain.claim.model.response(gain.samples.omega)
            is_small = min(self.structure.shape) <= MANY_ROWS
            is_thorough = not self.effort.peak_only or (rigor == Rigor.CERTIFIED and is_small)
            index, _, delta = worst_delta(
                gain.samples, N, self.affordable, gain.effort.rtol, THOROUGH if is_thorough else FEW_STARTS
            )
            return None if delta is None else (delta, float(gain.samples.omega[index]))
        sweep, last = self.destabilizing.sweep, self.structure.places[-1]
        if sweep is None or sweep.deltas is None or (k := sweep.worst) is None:
            return None
        delta = np.zeros((last.cols.start, last.rows.start), complex)
        found = sweep.deltas[k] * min(sweep.lower[k], 1)
        delta[: found.shape[0], : found.shape[1]] = found
        return delta, float(sweep.omega[k])

    def worst_case(self, rigor: Rigor) -> Case | None:
        """Return the system's own unknowns in `worst`, or None if it has none.

        The first values that destabilize are only on the edge of that, so they go on to the end of the ranges.
        """
        if not self.channels or (found := self.worst(rigor)) is None:
            return None
        case = self.case(*found).within(1.0)
        if self.mu_rs(rigor) < 1 or not 0 < case.level < 1:
            return case
        further = case.scaled(1 / case.level).within(1.0)
        return further if stability_of(self.system.at(**further.values)).status == "unstable" else case

    def case(self, delta: np.ndarray, omega: float) -> Case:
        return case_of(self.system, self.channels, delta, omega)

    def by_name(self, shares: np.ndarray) -> dict[str, float]:
        """Return the shares of the system's own unknowns, among themselves."""
        found = dict.fromkeys(self.system.uncertainty, 0.0)
        for channel, share in zip(self.channels, shares, strict=False):
            found[channel.unknown.name] += float(share)
        total = sum(found.values()) or 1.0
        return {name: share / total for name, share in found.items()}


def _instantaneous(N: Network) -> np.ndarray:
    if N.dt:
        return N.realization.D if all(part.proper for part in N._parts) else np.full(N.shape, np.inf)
    undelayed = tuple(part._without_delays_over(0.0) for part in N._parts)
    return Network(N._diagram._replace(parts=undelayed))._at_infinity.limit.real


def _check_well_posed(system: UncertainSystem, lft: Lft, up_to: float = np.inf) -> None:
    """Refuse ranges inside which a loop's instantaneous gain is 1, so that the system does not exist."""
    real = [k for k, x in enumerate(lft.channels) if isinstance(x.block, RealScalar) and not x.delay_unit]
    if not real or not all(part._poles_placed for part in lft.network._parts):
        return
    whole, channels = structure_of(lft.blocks), [lft.channels[k] for k in real]
    rows, cols = np.isin(whole.row_block, real), np.isin(whole.col_block, real)
    radii = np.array([x.radius for x in lft.channels])[whole.row_block[rows], None]
    direct = radii * _instantaneous(lft.network)[np.ix_(np.flatnonzero(rows), np.flatnonzero(cols))]
    if not (np.isfinite(direct).all() and direct.any()):
        return
    found = sweep_at(np.zeros(1), direct[None] + 0j, whole.subset(real), "fast", FULL_EFFORT.rtol, lower=True)
    if found.deltas is None or found.lower[0] * ILL_POSED_LEVEL <= 1:
        return
    case = case_of(system, channels, found.deltas[0], 0.0)
    if up_to >= CLEARLY_BEFORE * case.level:
        where = ", ".join(f"{name} = {value:.6g}" for name, value in case.reals.items())
        raise RobustError(
            f"The system is ill-posed within its parameters' ranges: at {where} it divides by zero, loses a state, "
            "or has a loop whose instantaneous gain is exactly 1. End the ranges short of that, as a lag's above 0."
        )
