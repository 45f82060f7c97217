"""Decentralized PI and PID: kc (1 + 1/(ti s) + td s/(α td s + 1)) for each output."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from robust.controllers.blocks import Fractions, Parameters, first_order
from robust.controllers.blt import blt
from robust.controllers.forms import PidLoop, Shown, most_td_for_series
from robust.controllers.pairing import Paired
from robust.controllers.sampling import Sampling
from robust.controllers.scales import time_scales
from robust.controllers.tunable import (
    ByRule,
    Plainer,
    Ranges,
    Rejected,
    Simpler,
    Tunable,
    around,
    excess_names,
)
from robust.models.diagram import Diagram
from robust.models.response.grid import log_grid

START_TI_OVER_TD = 40.0
SLOWEST_CROSSOVER, FASTEST_CROSSOVER = 0.01, 10.0  # over the plant's longest time scale, and its shortest
CROSSOVERS_PER_DECADE = 3
SMOOTH_MS = 1.4
# Of the middle of a loop's time scales: a Ti that is far below them, and the floors that are then tried.
SHORT_TI, LEAST_TI = 0.15, (0.5, 0.3, 0.16)
# Of the proportional term's loop gain at ω = 1/Ti, under which the integral does all the work.
IDLE_GAIN = 0.3
# The integral and derivative terms at crossover, beside the proportional one: from nearly P to nearly I, then leads.
PI_SHAPES = [(0.005, 0.01), (0.05, 0.01), (0.25, 0.01), (1.0, 0.01), (5.0, 0.01), (100.0, 0.01)]
LEAD_SHAPES = [(0.01, 0.4), (0.1, 1.0), (0.1, 3.0)]


def ideal_of_series(series: Parameters) -> Parameters:
    """Return the settings of kc (1 + 1/(ti s))(1 + td s) in the ideal form."""
    factor = 1 + series["td"] / series["ti"]
    return series | {"kc": series["kc"] * factor, "ti": series["ti"] * factor, "td": series["td"] / factor}


@dataclass(frozen=True, eq=False)
class Pid(Tunable):
    """With `on_measurement`, the set points are further inputs, which take the derivative's response to them away."""

    paired: Paired
    derivative: bool
    derivative_filter: float
    bounds: Mapping[str, np.ndarray]  # as for `Range.within`
    use_blt: bool = False
    on_measurement: bool = False
    series: Parameters | None = None  # fixed settings in the series form, whose filter differs

    prefix: str = ""  # of its parameters' names
    shown_in_series: bool = False  # and so typed into a controller of that form
    real_zeros: bool = False  # whether Td is held to what the series form can express

    @property
    def setpoint_inputs(self) -> int:  # type: ignore[override]
        return len(self.paired) if self.on_measurement else 0

    @property
    def _names(self) -> tuple[str, ...]:
        return ("kc", "ti", "td") if self.derivative else ("kc", "ti")

    def _blt(self) -> tuple[Parameters, float]:
        return blt(self.paired, self._is_stable)

    def by_rule(self) -> ByRule | None:
        if not self.use_blt:
            return None
        self.paired.check()
        settings, detuning = self._blt()
        return ByRule(settings, f"BLT detuned Ziegler-Nichols by {detuning:.4g}.")

    @cached_property
    def _shaped(self) -> list[Parameters]:
        """Settings with one crossover frequency for all loops, from far below the plant's dynamics to above them."""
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
        stacked = self._stacked
        L = self._loop_gains(omega)
        with np.errstate(all="ignore"):
            peaks = np.nan_to_num((1 + np.abs(L)) / np.abs(1 + L), nan=np.inf).max(axis=1)
        chosen = []
        for loop in loops:
            ranked = np.argsort(peaks[:, loop], kind="stable")
            stable = (k for k in ranked if self._is_stable(self._shaped[k], only=loop))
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
        """Return the strongest integral action with a low peak of S in each loop alone, within the bounds."""
        omega, loops = self.paired.plant._grid, range(len(self.paired))
        stacked = self._stacked
        peaks = 1 / np.abs(1 + self._loop_gains(omega)).min(axis=1)
        strength = np.where(peaks < SMOOTH_MS, np.abs(stacked["kc"]) / stacked["ti"], 0)
        start = {name: values.copy() for name, values in self._best_alone.items()}
        for loop in loops:
            ranked = [k for k in np.argsort(-strength[:, loop], kind="stable") if strength[k, loop]]
            stable = (k for k in ranked if self._is_stable(self._shaped[k], only=loop))
            if (chosen := next(stable, None)) is not None:
                for name in start:
                    start[name][loop] = stacked[name][chosen, loop]
        return self._named(
            {name: around(values).within(self.bounds[name]).start for name, values in start.items()}
        )

    def guesses(self) -> list[Parameters]:
        return self._shaped if self.paired.G.stability() else [*self._shaped, self._best_alone]

    def ranges(self) -> Ranges:
        self.paired.check()
        ranges = {}
        for name in self._names:
            span = replace(around(self._start[name]), is_gain=name == "kc")
            span = span.widened(np.array([shape[name] for shape in self._shaped]))
            ranges[name] = span.within(self.bounds[name])
        return self._named(ranges)

    def simpler(self) -> Simpler | None:
        """Return the same controller without derivative action, or None if it has none.

        However small td is, its filter multiplies the gain at high frequency, so td = 0 is a separate case.
        """
        if not self.derivative:
            return None
        exact = {"td": np.zeros(len(self.paired))} if np.isnan(self.bounds["td"]).all() else None
        note = "Derivative action does not help here, so td is 0."
        return Simpler(replace(self, derivative=False), {"td": self.ranges()["td"].low}, exact, note)

    def as_used(self, parameters: Parameters) -> Parameters:
        if not (self.real_zeros and "td" in parameters):
            return parameters
        td, most = parameters["td"], most_td_for_series(self.derivative_filter) * parameters["ti"]
        return parameters | {"td": np.where(td.real > most.real, most, td)}

    def _less_on_setpoints(
        self, kc: np.ndarray, ti: np.ndarray, td: np.ndarray | float
    ) -> np.ndarray | float:
        """Return how much less gain a set point gets if these ideal settings are typed into a series controller."""
        if not self.shown_in_series or self.series is not None:
            return 0.0
        total, product = 1 + self.derivative_filter * td / ti, (1 + self.derivative_filter) * td / ti
        root = np.sqrt(np.where((total**2 - 4 * product).real < 0, (2 - total) ** 2, total**2 - 4 * product))
        return kc * (1 - (total + root) / 2)

    def _fractions(self, unwinding: bool, rows: Parameters) -> np.ndarray:
        """Return the coefficients of each loop's terms, in the order of the diagram's places."""
        own = {name: rows[self.prefix + name] for name in ("kc", "ti", "td") if self.prefix + name in rows}
        given = (
            self.as_used(own) if self.series is None else {name: x[None] for name, x in self.series.items()}
        )
        kc, ti = given["kc"], given["ti"]
        terms = [first_order((kc, kc / ti), (1.0, 0.0))]
        if self.derivative:
            td = given.get("td", 0.0)
            lag = self.derivative_filter * td
            lead = (kc * td, 0.0) if self.series is None else (kc * (td - lag), kc * (td - lag) / ti)
            terms.append(first_order(lead, (lag, 1.0)))
            if self.on_measurement:
                less = self._less_on_setpoints(kc, ti, td)
                terms.append(first_order((-lead[0] - less * lag, -lead[1] - less), (lag, 1.0)))
        if unwinding:  # back-calculation, with the integral time as the tracking time
            terms.append(first_order((0.0, -1 / own["ti"]), (1.0, 0.0)))
        return np.concatenate(terms, axis=1)

    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        G, moved, errors = self.paired.G, np.array(self.paired.columns), np.arange(len(self.paired))
        inputs = [*G.outputs, *(f"setpoint[{name}]" for name in G.outputs[: self.setpoint_inputs])]
        columns = [errors]
        if self.derivative:
            columns += [errors, len(errors) + errors] if self.on_measurement else [errors]
        if unwinding:
            columns.append(len(inputs) + moved)
            inputs += excess_names(G.inputs)
        places = np.column_stack([np.tile(moved, len(columns)), np.concatenate(columns)])
        block = Fractions((len(G.inputs), len(inputs)), places, partial(self._fractions, unwinding))
        held = dict(zip(moved.tolist(), G.outputs, strict=True))
        loops = [held.get(k, "") for k in range(len(G.inputs))]
        return sampling.by_loop(block, loops)._replace(inputs=tuple(inputs), outputs=G.inputs)

    def _loop_gains(self, omega: np.ndarray) -> np.ndarray:
        """Return each loop's gain with the others open, shaped (shaped settings, frequencies, loops)."""
        loops = len(self.paired)
        terms = self._fractions(False, self._named(self._stacked))[:, : loops * (1 + self.derivative)]
        num, den = np.moveaxis(
            terms[:, None, ..., 0] + 1j * omega[:, None, None] * terms[:, None, ..., 1], -1, 0
        )
        return self.paired.diagonal(omega) * (num / den).reshape(len(terms), len(omega), -1, loops).sum(
            axis=2
        )

    def _named(self, settings: dict) -> dict:
        return {self.prefix + name: values for name, values in settings.items()}

    def _is_stable(self, settings: Parameters, only: int | None = None) -> bool:
        return self.paired.stable_with(self.system(self._named(settings)), only)

    @cached_property
    def _stacked(self) -> Parameters:
        return {name: np.array([setting[name] for setting in self._shaped]) for name in self._names}

    def loop_name(self, moved: str) -> str:
        G, columns = self.paired.G, self.paired.columns
        held = [G.outputs[i] for i, j in enumerate(columns) if G.inputs[j] == moved]
        return f"{held[0]} by {moved}" if held else moved

    def label(self, name: str, index: int) -> str:
        return f"{name} for {self.paired.G.outputs[index]}"

    def pid_loops(self, parameters: Parameters) -> list[PidLoop]:
        given, G, loops = self.series or parameters, self.paired.G, []
        for i, j in enumerate(self.paired.columns):
            kc, ti = (float(given[self.prefix + name][i]) for name in ("kc", "ti"))
            td = float(given["td"][i]) if self.prefix + "td" in given else None
            lag, series = self.derivative_filter * (td or 0), self.series is not None
            loops.append(PidLoop(G.outputs[i], G.inputs[j], kc, ti, td, lag, series, self.on_measurement))
        return loops

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        return []

    @cached_property
    def _usual_times(self) -> np.ndarray:
        G = self.paired.G
        return np.array([time_scales([G[i, j]]).middle for i, j in enumerate(self.paired.columns)])

    def almost_integral(self, parameters: Parameters) -> np.ndarray:
        """Return the loops whose Ti lies far below their plant's times, and whose proportional term does nothing."""
        kc, ti = parameters[self.prefix + "kc"], parameters[self.prefix + "ti"]
        if not len(short := np.flatnonzero(ti < SHORT_TI * self._usual_times)):
            return short
        gains = np.abs(self.paired.diagonal(1 / ti[short])[range(len(short)), short])
        return short[np.abs(kc[short]) * gains < IDLE_GAIN]

    def plainer(self, ranges: Ranges, parameters: Parameters) -> Iterator[Plainer]:
        """Yield narrower ranges that keep ti nearer the plant's time scales.

        Where only Kc/Ti counts, the search may end at values of both that no control system takes.
        """
        kc, ti, short = (
            self.prefix + "kc",
            self.prefix + "ti",
            tuple(self.almost_integral(parameters).tolist()),
        )
        for loops, share in itertools.product([short, *((loop,) for loop in short)], LEAST_TI):
            least = share * self._usual_times
            raised = np.isin(range(len(least)), loops) & (parameters[ti] < least) & (least < ranges[ti].high)
            if raised.any():
                low, times = np.where(raised, least, ranges[ti].low), np.where(raised, least, parameters[ti])
                narrowed = replace(ranges[ti], low=low, start=np.maximum(ranges[ti].start, low))
                start = {kc: parameters[kc] * times / parameters[ti], ti: times}
                names = ", ".join(itertools.compress(self.paired.G.outputs, raised))
                note = f"A shorter {ti} for {names} would gain under 1%, so it is kept nearer the plant's time scales."
                yield Plainer((ti, loops, share), {ti: narrowed}, start, note, drops_a_term=False)

    def notes(self) -> list[str]:
        return self.paired.notes()
