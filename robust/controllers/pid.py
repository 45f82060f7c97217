"""Decentralized PI and PID: kc (1 + 1/(ti s) + td s/(α td s + 1)) for each output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust.controllers.blt import blt
from robust.controllers.family import (
    ByRule,
    Family,
    Fixed,
    Parameters,
    Range,
    Rejected,
    Simpler,
    around,
    excess_names,
)
from robust.controllers.pairing import Paired
from robust.models.exact.terms import Element, product, single, total
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.grid import log_grid
from robust.models.system import System

START_TI_OVER_TD = 40.0
SLOWEST_CROSSOVER, FASTEST_CROSSOVER = 0.01, 10.0  # over the plant's longest time scale, and its shortest
CROSSOVERS_PER_DECADE = 3
SMOOTH_MS = 1.4
# The integral and derivative terms at crossover, beside the proportional one: from nearly P to nearly I, then leads.
PI_SHAPES = [(0.005, 0.01), (0.05, 0.01), (0.25, 0.01), (1.0, 0.01), (5.0, 0.01), (100.0, 0.01)]
LEAD_SHAPES = [(0.01, 0.4), (0.1, 1.0), (0.1, 3.0)]


def _pi(kc: float, ti: float) -> Element:
    return single(kc) if np.isinf(ti) else single([kc * ti, kc], [ti, 0.0])


def ideal_of_series(series: Parameters) -> Parameters:
    """kc (1 + 1/(ti s))(1 + td s) in the ideal form."""
    factor = 1 + series["td"] / series["ti"]
    return series | {"kc": series["kc"] * factor, "ti": series["ti"] * factor, "td": series["td"] / factor}


@dataclass(frozen=True, eq=False)
class Pid(Family):
    """With `on_measurement`, the set points are further inputs, which take the derivative's response to them away."""

    paired: Paired
    derivative: bool
    derivative_filter: float
    bounds: Mapping[str, np.ndarray]  # as for `Range.within`
    use_blt: bool = False
    on_measurement: bool = False
    series: Parameters | None = None  # fixed settings in the series form, whose filter differs

    steps_by_samples = True

    @property
    def setpoint_inputs(self) -> int:  # type: ignore[override]
        return len(self.paired) if self.on_measurement else 0

    @property
    def _names(self) -> tuple[str, ...]:
        return ("kc", "ti", "td") if self.derivative else ("kc", "ti")

    def _blt(self) -> tuple[Parameters, float]:
        return blt(self.paired, lambda settings: self.paired.stable_with(self.system(settings)))

    def by_rule(self) -> ByRule | None:
        if not self.use_blt:
            return None
        self.paired.check()
        settings, detuning = self._blt()
        return ByRule(settings, f"BLT detuned Ziegler-Nichols by {detuning:.4g}.")

    @cached_property
    def _shaped(self) -> list[Parameters]:
        """Every loop crosses over at one frequency, from far below the plant's dynamics to above them."""
        scales, ones, settings = self.paired.scales, np.ones(len(self.paired)), []
        omega = log_grid(
            SLOWEST_CROSSOVER / scales.longest, FASTEST_CROSSOVER / scales.shortest, CROSSOVERS_PER_DECADE
        )
        for crossover, gain in zip(omega, np.abs(self.paired.diagonal(omega)), strict=True):
            if not (np.isfinite(gain).all() and gain.all()):
                continue
            for integral, derivative in PI_SHAPES + LEAD_SHAPES if self.derivative else PI_SHAPES:
                kc = self.paired.signs / gain / abs(1 + 1j * (derivative - integral))
                shape = {"kc": kc, "ti": ones / (integral * crossover), "td": ones * derivative / crossover}
                settings.append({name: shape[name] for name in self._names})
        return settings

    @cached_property
    def _best_alone(self) -> Parameters:
        """For each loop, the shaped setting with the lowest peaks of S and T that is stable with the others open."""
        omega, loops = self.paired.plant._grid, range(len(self.paired))
        stacked = {name: np.array([setting[name] for setting in self._shaped]) for name in self._names}
        L = self.paired.diagonal(omega) * self._loop_responses(stacked, omega)
        with np.errstate(all="ignore"):
            peaks = np.nan_to_num((1 + np.abs(L)) / np.abs(1 + L), nan=np.inf).max(axis=1)
        chosen = []
        for loop in loops:
            ranked = np.argsort(peaks[:, loop], kind="stable")
            stable = (k for k in ranked if self.paired.stable_with(self.system(self._shaped[k]), only=loop))
            chosen.append(next(stable, ranked[0]))
        return {name: values[chosen, loops] for name, values in stacked.items()}

    @cached_property
    def _start(self) -> Parameters:
        try:
            start = self._blt()[0]
        except Rejected:
            return self._best_alone
        return start | {"td": start["ti"] / START_TI_OVER_TD}

    def smooth_start(self) -> Parameters:
        """The strongest integral action with a low peak of S in each loop alone, within the bounds."""
        omega, loops = self.paired.plant._grid, range(len(self.paired))
        stacked = {name: np.array([setting[name] for setting in self._shaped]) for name in self._names}
        peaks = 1 / np.abs(1 + self.paired.diagonal(omega) * self._loop_responses(stacked, omega)).min(axis=1)
        strength = np.where(peaks < SMOOTH_MS, np.abs(stacked["kc"]) / stacked["ti"], 0)
        start = {name: values.copy() for name, values in self._best_alone.items()}
        for loop in loops:
            ranked = [k for k in np.argsort(-strength[:, loop], kind="stable") if strength[k, loop]]
            stable = (k for k in ranked if self.paired.stable_with(self.system(self._shaped[k]), only=loop))
            if (chosen := next(stable, None)) is not None:
                for name in start:
                    start[name][loop] = stacked[name][chosen, loop]
        return {name: around(values).within(self.bounds[name]).start for name, values in start.items()}

    def guesses(self) -> list[Parameters]:
        return self._shaped if self.paired.G.stability() else [*self._shaped, self._best_alone]

    def ranges(self) -> dict[str, Range]:
        self.paired.check()
        ranges = {}
        for name in self._names:
            span = replace(around(self._start[name]), is_gain=name == "kc")
            span = span.widened(np.array([shape[name] for shape in self._shaped]))
            ranges[name] = span.within(self.bounds[name])
        return ranges

    def simpler(self) -> Simpler | None:
        """However small td is, its filter multiplies the gain at high frequency, so td = 0 is a separate case."""
        if not self.derivative:
            return None
        exact = {"td": np.zeros(len(self.paired))} if np.isnan(self.bounds["td"]).all() else None
        note = "Derivative action does not help here, so td is 0."
        return Simpler(replace(self, derivative=False), {"td": self.ranges()["td"].low}, exact, note)

    def _terms(self, parameters: Parameters, loop: int) -> tuple[Element, Element]:
        """One loop's PI part, and what the derivative adds to it."""
        given = self.series or parameters
        kc, td = given["kc"][loop], given["td"][loop] if "td" in given else 0.0
        pi, lag = _pi(kc, given["ti"][loop]), [self.derivative_filter * td, 1.0]
        if self.series:
            return pi, product(pi, single([(1 - self.derivative_filter) * td, 0.0], lag))
        return pi, single([kc * td, 0.0], lag)

    def system(self, parameters: Parameters) -> TransferMatrix:
        G = self.paired.G
        inputs = [*G.outputs, *(f"setpoint[{name}]" for name in G.outputs[: self.setpoint_inputs])]
        entries: list[list[Element]] = [[() for _ in inputs] for _ in G.inputs]
        for i, j in enumerate(self.paired.columns):
            pi, derivative = self._terms(parameters, i)
            entries[j][i] = total([*pi, *derivative])
            if self.on_measurement:
                entries[j][len(G.outputs) + i] = product(single(-1.0), derivative)
        return TransferMatrix(entries, inputs, G.inputs)

    def unwinding(self, parameters: Parameters) -> System:
        """Back-calculation, with each loop's integral time as its tracking time."""
        C = self.system(parameters)
        entries = [[*row, *[()] * len(C.outputs)] for row in C.elements]
        for ti, j in zip(parameters["ti"], self.paired.columns, strict=True):
            if np.isfinite(ti):
                entries[j][len(C.inputs) + j] = single(-1.0, [ti, 0.0])
        return TransferMatrix(entries, [*C.inputs, *excess_names(C.outputs)], C.outputs)

    def _derivatives(self, parameters: Parameters, omega: np.ndarray) -> np.ndarray:
        """Shaped (controllers, frequencies, loops)."""
        s, td = 1j * omega[:, None], parameters["td"][:, None]
        return parameters["kc"][:, None] * td * s / (self.derivative_filter * td * s + 1)

    def _loop_responses(self, parameters: Parameters, omega: np.ndarray) -> np.ndarray:
        kc, ti = parameters["kc"][:, None], parameters["ti"][:, None]
        pi = kc + kc / ti * (1 / (1j * omega[:, None]))
        return pi + self._derivatives(parameters, omega) if self.derivative else pi

    def response(self, parameters: Parameters, omega: np.ndarray, fixed: Fixed) -> np.ndarray:
        loops, moved = np.arange(len(self.paired)), self.paired.columns
        shape = len(self.paired.G.inputs), len(loops) + self.setpoint_inputs
        C = np.zeros((len(parameters["kc"]), len(omega), *shape), complex)
        C[:, :, moved, loops] = self._loop_responses(parameters, omega)
        if self.on_measurement and self.derivative:
            C[:, :, moved, len(loops) + loops] = -self._derivatives(parameters, omega)
        return C

    def loop_name(self, moved: str) -> str:
        G, columns = self.paired.G, self.paired.columns
        held = [G.outputs[i] for i, j in enumerate(columns) if G.inputs[j] == moved]
        return f"{held[0]} by {moved}" if held else moved

    def label(self, name: str, index: int) -> str:
        return f"{name} for {self.paired.G.outputs[index]}"

    def settings(self, parameters: Parameters, time_unit: str) -> list[str]:
        given, lines = self.series or parameters, []
        for i, j in enumerate(self.paired.columns):
            kc, ti = given["kc"][i], given["ti"][i]
            action = "reverse" if kc > 0 else "direct"
            integral = f"Ti = {ti:.4g} {time_unit}" if np.isfinite(ti) else "no integral action"
            line = f"{self.loop_name(self.paired.G.inputs[j])}: Kc = {kc:.4g} ({action} acting), {integral}"
            if "td" in given:
                td = given["td"][i]
                lag = self.derivative_filter * td
                line += f", Td = {td:.4g} {time_unit}, derivative filter = {lag:.4g} {time_unit}"
                line += ", series form" if self.series else ", ideal form"
            if self.on_measurement:
                line += ", derivative on the measurement"
            lines.append(line)
        return lines

    def notes(self) -> list[str]:
        return self.paired.notes()
