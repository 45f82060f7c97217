"""A closed interconnection at one level of its uncertainty: its N, its nominal stability, and its peaks."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.case import Case, case_of
from robust.analysis.gain import search_gain, worst_delta
from robust.analysis.interconnection import Interconnection
from robust.analysis.margin import shares_at_peak
from robust.analysis.mu_result import MuResult, data_result, peak_result
from robust.analysis.perturbation import realizable_peak
from robust.analysis.source import Data
from robust.analysis.sweep import FULL_EFFORT, QUICK_EFFORT, Effort
from robust.models.network import Network
from robust.models.system import System
from robust.models.verdict import Stability, undecided
from robust.peaks.response import Model, model_of, stability_of
from robust.peaks.search import Samples
from robust.proofs.prove import with_proved_stability
from robust.ssv.blocks import Full, RealScalar, Structure, structure_of
from robust.uncertain.lft import Channel, Lft
from robust.uncertain.system import Uncertain, UncertainSystem

ILL_POSED_LEVEL = 1 + 1e-9  # the ends of the ranges count, whichever way they are rounded
SLOWEST_GAIN = 10.0  # times the grid's lowest frequency: below, a worst-case gain no longer changes

_SURPLUS_STATE = undecided("its LFT has a state that does not decay, which the nominal system lacks")
_CANCELS_BY_CHANCE = undecided(
    "a pole on the stability boundary or at infinity is not shown to cancel at other values of its uncertainty"
)


def peak_gain(system: System) -> MuResult:
    return peak_result(model_of(system), structure_of([Full(*system.shape[::-1])]), QUICK_EFFORT)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    interconnection: Interconnection
    effort: Effort = FULL_EFFORT
    level: float = 1.0
    whole_system: bool = False  # a user's own, in which no pole on the axis may show
    _levels: dict[float, "ClosedLoop"] = field(default_factory=dict)
    _twin: "ClosedLoop | None" = None  # the same loop, whose model and responses this one shares

    @classmethod
    def of_system(cls, system: Any) -> "ClosedLoop":
        """An uncertain system, with all its signals as the performance."""
        loop = cls(Interconnection.of_system(system.as_system), whole_system=True)
        if not loop.channels:
            raise RobustError("This system does not depend on its parameters. Analyse its `nominal` instead.")
        return loop

    def at_level(self, level: float) -> "ClosedLoop":
        if level not in self._levels:
            self._levels[level] = self if level == self.level else replace(self, level=level, _twin=None)
        return self._levels[level]

    def searched_with(self, effort: Effort) -> "ClosedLoop":
        """The same loop, with peaks of its own."""
        twin = self if effort.prove == self.effort.prove else None  # a proof changes the model's verdict
        return replace(self, effort=effort, _levels={}, _twin=twin)

    @property
    def system(self) -> UncertainSystem:
        assert isinstance(self.interconnection.system, UncertainSystem)
        return self.interconnection.system

    @cached_property
    def _lft(self) -> Lft | None:
        if not isinstance(self.interconnection.system, Uncertain):
            return None
        lft = self.system.opened(self.level)
        if self.level == 1:
            _check_well_posed(self.system, lft)
        return lft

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

    @property
    def nominal(self) -> "ClosedLoop":
        # A loop that kept a reference to itself would keep its arrays until a collection.
        return self if self._lft is None else self._without_uncertainty

    @cached_property
    def _without_uncertainty(self) -> "ClosedLoop":
        return ClosedLoop(replace(self.interconnection, system=self.system.nominal), self.effort)

    @cached_property
    def nominal_stability(self) -> Stability | None:
        """None for frequency data."""
        if self._lft is None:
            return self.model.stability
        stability = stability_of(self.system.nominal)
        return self.system.nominal.stability() if stability and self.whole_system else stability

    @property
    def stability(self) -> Stability | None:
        """As `model.stability`, without preparing a search where that is not needed."""
        return stability_of(self.N) if self._lft is None else self.model.stability

    @property
    def in_loop(self) -> int:
        """How many of the first blocks can destabilize it."""
        return len(self.channels) + self.interconnection.in_loop

    @property
    def central_case(self) -> Case:
        centres = {x.unknown.name: x.centre for x in self.channels if isinstance(x.block, RealScalar)}
        return Case(self.system, centres, {}, None, exact=False)

    @cached_property
    def model(self) -> Model:
        """Its stability is that in the middle of the ranges, unless the nominal system already fails."""
        if self._twin is not None:
            return self._twin.model
        model = model_of(self.N)
        model = with_proved_stability(model) if self.effort.prove else model
        if self._lft is None or model.stability is None:
            return model.remembering()
        stability = self.at_level(1.0).nominal_stability
        if stability and not model.stability:
            middle = stability_of(self.system.at(**self.central_case.reals))
            assert middle is not None
            where = " in the middle of its parameters' ranges"
            stability = _SURPLUS_STATE if middle else replace(middle, reason=middle.reason + where)
        elif stability and self.whole_system:
            points = np.union1d(self.N.boundary_points, np.inf)
            model = replace(model, closes_finitely=model.finite_when_closed(self.structure, points))
            stability = stability if model.closes_finitely else _CANCELS_BY_CHANCE
        return replace(model, stability=stability).remembering()

    def _problem(self, first: int, stop: int) -> tuple[Model, Structure]:
        low, high = self.structure.places[first], self.structure.places[stop - 1]
        rows, cols = slice(low.rows.start, high.rows.stop), slice(low.cols.start, high.cols.stop)
        return self.model.part(rows, cols), self.structure.subset(range(first, stop))

    @property
    def stability_problem(self) -> tuple[Model, Structure]:
        """The part of N that can destabilize it, with its blocks."""
        return self._problem(0, self.in_loop)

    @cached_property
    def robust_performance(self) -> MuResult:
        return self.named(peak_result(self.model, self.structure, self.effort))

    @cached_property
    def robust_stability(self) -> MuResult | None:
        """None if no uncertainty lies inside the loop."""
        if not self.in_loop:
            return None
        return self.named(peak_result(*self.stability_problem, self.effort))

    @cached_property
    def nominal_performance(self) -> MuResult:
        count = len(self.nominal.structure)
        return peak_result(*self.nominal._problem(count - 1, count), self.effort)

    @property
    def mu_rs(self) -> float:
        return self.robust_stability.peak if self.robust_stability else 0.0

    @cached_property
    def gain_samples(self) -> Samples:
        """Upper bounds on the worst-case gain, starting from where the other searches went."""
        results = list(
            filter(None, (self.robust_performance, self.robust_stability, self.nominal_performance))
        )
        model = self.model.for_blocks(self.structure)
        if (
            self.channels
        ):  # their searches leave swarms of points on a real μ's noise, so this one starts afresh
            grid = np.union1d(model.grid, [result.peak_omega_inside for result in results])
        else:
            grid = np.unique(np.concatenate([result._sweep.omega for result in results]))
        grid = grid[(grid == 0) | (grid >= SLOWEST_GAIN * self.model.grid[1])]
        return search_gain(model, self.structure, grid, self.effort.method, resolved=not self.channels)[0]

    def worst_case_gain(self) -> float:
        """An upper bound. Infinite unless the loop is robustly stable."""
        if len(self.structure) == 1:
            return self.nominal_performance.peak
        if self.mu_rs >= 1:
            return np.inf
        mu_rp = self.robust_performance.peak
        return min(self.gain_samples.peak, mu_rp if mu_rp < 1 else np.inf)  # a μ below 1 bounds it too

    @property
    def worst_case_omega(self) -> float:
        if len(self.structure) == 1:
            return self.nominal_performance.peak_omega_inside
        if self.robust_stability and self.mu_rs >= 1:
            return self.robust_stability.peak_omega_inside
        return float(self.gain_samples.omega[self.gain_samples.values.argmax()])

    @cached_property
    def worst(self) -> tuple[np.ndarray, float] | None:
        """A Δ of size at most 1 for the uncertainty, and its frequency: of the largest gain, or of instability."""
        if self.mu_rs < 1:
            samples = self.gain_samples
            N = self.model.for_blocks(self.structure).response(samples.omega)
            k, _, delta = worst_delta(samples, N, self.structure)
            return None if delta is None else (delta, float(samples.omega[k]))
        sweep = peak_result(*self.stability_problem, Effort(prove=False))._sweep
        assert sweep.deltas is not None
        k, last = realizable_peak(sweep.omega, sweep.lower, sweep.deltas), self.structure.places[-1]
        if sweep.lower[k] == 0:
            return None
        delta = np.zeros((last.cols.start, last.rows.start), complex)
        found = sweep.deltas[k] * min(sweep.lower[k], 1)
        delta[: found.shape[0], : found.shape[1]] = found
        return delta, float(sweep.omega[k])

    def case(self, delta: np.ndarray, omega: float) -> Case:
        return case_of(self.system, self.channels, delta, omega)

    def by_name(self, shares: np.ndarray) -> dict[str, float]:
        """The shares of the system's own unknowns, among themselves."""
        found = dict.fromkeys(self.system.uncertainty, 0.0)
        for channel, share in zip(self.channels, shares, strict=False):
            found[channel.unknown.name] += float(share)
        total = sum(found.values()) or 1.0
        return {name: share / total for name, share in found.items()}

    def named(self, result: MuResult) -> MuResult:
        """With the worst case by name, if the system has names."""
        sweep = result._sweep
        if not self.channels or sweep.deltas is None:
            return result
        k = realizable_peak(sweep.omega, sweep.lower, sweep.deltas)
        worst = self.case(sweep.deltas[k], float(sweep.omega[k])).values if sweep.lower[k] > 0 else None
        return replace(result, worst=worst, sensitivity=self.by_name(shares_at_peak(result)))


def _instantaneous(N: Network) -> np.ndarray:
    if N.dt:
        return N.realization.D if all(part.proper for part in N.parts) else np.full(N.shape, np.inf)
    undelayed = replace(N, parts=tuple(part.up_to(0.0) for part in N.parts), known_stages=None)
    return undelayed.at_infinity.limit.real


def _check_well_posed(system: UncertainSystem, lft: Lft) -> None:
    """Refuse ranges inside which a loop's instantaneous gain is 1, so that the system does not exist."""
    real = [k for k, x in enumerate(lft.channels) if isinstance(x.block, RealScalar) and not x.delay_unit]
    if not real or not all(part.settled for part in lft.network.parts):
        return
    whole, channels = structure_of(lft.blocks), [lft.channels[k] for k in real]
    rows, cols = np.isin(whole.row_block, real), np.isin(whole.col_block, real)
    radii = np.array([x.radius for x in lft.channels])[whole.row_block[rows], None]
    direct = radii * _instantaneous(lft.network)[np.ix_(np.flatnonzero(rows), np.flatnonzero(cols))]
    if not (np.isfinite(direct).all() and direct.any()):
        return
    found = data_result(Data(direct[None] + 0j, None), whole.subset(real))
    if found.delta is not None and found.lower * ILL_POSED_LEVEL > 1:
        values = case_of(system, channels, found.delta, 0.0).reals
        where = ", ".join(f"{name} = {value:.6g}" for name, value in values.items())
        raise RobustError(
            f"The system is ill-posed within its parameters' ranges: at {where} it divides by zero, loses a state, "
            "or has a loop whose instantaneous gain is exactly 1. End the ranges short of that, as a lag's above 0."
        )
