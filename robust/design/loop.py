"""One fully specified loop of a study: its N, its nominal stability, and its peaks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust.analysis.mu import MuResult, peak_result
from robust.analysis.source import Model, model_of
from robust.analysis.worst_case import search_gain
from robust.design.family import Family, Parameters
from robust.design.feedforward import lead_lag
from robust.design.interconnection import interconnection, loop_block_count
from robust.design.study import Rejected
from robust.errors import RobustError
from robust.models.network import Network
from robust.models.system import System
from robust.models.transfer import TransferMatrix
from robust.ssv.blocks import Structure, structure_of

SHAPING = ("fraction", "lead", "lag")


@dataclass(frozen=True, eq=False)
class Loop:
    family: Family
    parameters: Parameters
    method: str = "fast"
    peak_only: bool = True  # bounds far below a peak may be loose, which a plot would show

    @cached_property
    def shaping(self) -> TransferMatrix:
        """The filter on F: fraction · (lead·s + 1) / (lag·s + 1)."""
        given = {name: float(self.parameters[name][0]) for name in SHAPING if name in self.parameters}
        return lead_lag(len(self.family.sensors.study.inputs), **given)

    @cached_property
    def controller(self) -> System:
        return self.family.system(self.parameters, self.shaping)

    @cached_property
    def inner(self) -> Network:
        sensors = self.family.sensors
        return sensors.inner_loop(self.shaping) if "fraction" in self.parameters else sensors.static_loop

    @cached_property
    def interconnection(self) -> tuple[Network, Structure]:
        N, blocks = interconnection(self.family.sensors, self.controller, self.shaping)
        return N, structure_of(blocks)

    def check_stable(self) -> None:
        """Raise `Rejected` unless both the loop through F and Gs and the whole loop are stable."""
        self.family.sensors.check_inner(self.inner)
        N = self.interconnection[0]
        try:
            stability = N.stability()
        except RobustError as error:
            raise Rejected("unstable", str(error)) from None
        if not stability:
            raise Rejected("unstable", f"The nominal closed loop {stability.reason}.")

    @cached_property
    def _model(self) -> Model:
        """N's response. The searches for RP, RS and NP share most frequencies, so it is remembered."""
        model, known = model_of(self.interconnection[0]), dict[float, np.ndarray]()

        def response(omega: np.ndarray) -> np.ndarray:
            if new := [
                at
                for at in (omega.tolist() if known else model.grid.tolist() + omega.tolist())
                if at not in known
            ]:
                new = sorted(set(new))
                known.update(zip(new, model.response(np.array(new)), strict=True))
            return np.array([known[at] for at in omega.tolist()]).reshape(len(omega), *model.shape)

        return replace(model, response=response)

    def _peak(self, first: int, stop: int) -> MuResult:
        structure = self.interconnection[1]
        low, high = structure.places[first], structure.places[stop - 1]
        part = self._model.part(slice(low.rows.start, high.rows.stop), slice(low.cols.start, high.cols.stop))
        return peak_result(
            part, structure.subset(range(first, stop)), self.method, lower=False, peak_only=self.peak_only
        )

    @cached_property
    def robust_performance(self) -> MuResult:
        return self._peak(0, len(self.interconnection[1]))

    @cached_property
    def robust_stability(self) -> MuResult | None:
        """None if no uncertainty lies inside the loop."""
        count = loop_block_count(self.family.sensors)
        return self._peak(0, count) if count else None

    @cached_property
    def nominal_performance(self) -> MuResult:
        count = len(self.interconnection[1])
        return self._peak(count - 1, count)

    @property
    def mu_rs(self) -> float:
        return self.robust_stability.peak if self.robust_stability else 0.0

    def worst_case_gain(self) -> float:
        """An upper bound; infinite unless the loop is robustly stable."""
        structure = self.interconnection[1]
        if len(structure) == 1:
            return self.nominal_performance.peak
        if self.mu_rs >= 1:
            return np.inf
        results = self.robust_performance, self.robust_stability, self.nominal_performance
        grid = np.unique(np.concatenate([result._sweep.omega for result in results if result]))
        # Far below the dynamics nothing changes any more, and those frequencies would all be solved exactly.
        grid = grid[(grid == 0) | (grid >= 10 * self._model.grid[1])]
        return search_gain(self._model, structure, grid, self.method, resolved=True)[0].peak
