"""A column in time. The state is each stage's fractions but the last, then its holdup."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from robust._support.errors import RobustError, check_number
from robust.models.realization import Realization
from robust.plants.balances import Streams, by_states, by_values
from robust.plants.signals import Signals

DRY = 0.01  # of a stage's usual holdup
RTOL = 1e-10  # of an open-loop response
STEP_RTOL = 1e-7  # of one step in a closed-loop simulation, which takes many
TRACE = 1e-3  # the size of a state below which its tolerance is absolute


@dataclass(frozen=True, eq=False)
class Dynamics:
    """Around the steady state `rest`, whose flows are the weirs' and the level loops' biases."""

    rest: Signals
    gains: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.column_stack([self.rest.x[:, :-1], self.rest.stages.holdups])

    def signals(self, state: np.ndarray, values: Mapping[str, Any]) -> Signals:
        fractions = state[..., :-1]
        x = np.concatenate([fractions, 1 - fractions.sum(axis=-1, keepdims=True)], axis=-1)
        outflows = self.rest.outflows + self.gains * (state[..., -1] - self.rest.stages.holdups)
        return Signals(self.rest.stages, x, np.where(outflows.real > 0, outflows, 0), values)

    def rate(self, state: np.ndarray, streams: Streams) -> np.ndarray:
        now = self.signals(state, {})
        gained = self.rest.stages.accumulation(now.x, now.outflows, streams)
        total = gained.sum(axis=-1, keepdims=True)
        return np.concatenate([(gained - now.x * total)[..., :-1] / state[..., -1:], total], axis=-1)

    def linearized(self, wanted: Sequence[str], names: Sequence[str]) -> Realization:
        stages, values, start = self.rest.stages, self.rest.given, self.start
        streams = stages.streams(values)
        return Realization(
            by_states(lambda state: self.rate(state, streams), start),
            by_values(lambda moved: self.rate(start, stages.streams(moved)), values, names),
            by_states(lambda state: self.signals(state, values).pick(wanted), start),
            by_values(lambda moved: self.signals(start, moved).pick(wanted), values, names),
        )

    def integrate(
        self, state: np.ndarray, values: Mapping[str, float], times: np.ndarray, rtol: float = RTOL
    ) -> np.ndarray:
        """Return the states at `times` from now, the last of which is the end, with the inputs held."""
        streams = self.rest.stages.streams(values)
        shape, holdups = state.shape, self.rest.stages.holdups

        def emptied(_: float, flat: np.ndarray) -> float:
            return float((flat.reshape(shape)[:, -1] / holdups).min() - DRY)

        emptied.terminal = True  # type: ignore[attr-defined]
        solution = solve_ivp(
            lambda _, flat: self.rate(flat.reshape(shape), streams).ravel(),
            (0, times[-1]),
            state.ravel(),
            method="LSODA",
            t_eval=times,
            events=emptied,
            jac=lambda _, flat: by_states(lambda batch: self.rate(batch, streams), flat.reshape(shape)),
            rtol=rtol,
            atol=TRACE * rtol,
        )
        if solution.status != 0:
            cause = "a stage ran dry" if solution.status == 1 else solution.message
            raise RobustError(f"The column's simulation stopped: {cause}.")
        return solution.y.T.reshape(-1, *shape)


class ColumnPlant:
    """A column behind the interface of `robust.simulate`, with analyser delays on the named signals."""

    def __init__(self, dynamics: Dynamics, delays: Mapping[str, float]) -> None:
        self._dynamics = dynamics
        self._names = list(dict.fromkeys([*dynamics.rest, *delays]))
        self._delays = {
            name: check_number(f"The delay of {name}", delay, 0) for name, delay in delays.items()
        }
        self._rest = dynamics.rest.pick(self._names)
        self.reset()

    def reset(self) -> None:
        self._state = self._dynamics.start
        self._times = [0.0]
        self._past = [0 * self._rest]  # the signals' deviations at those times

    def advance(self, inputs: dict[str, float], step: float) -> dict[str, float]:
        """Hold these changes of the inputs for one step, and return the signals' changes at its end.

        Once the column has failed, by running dry, every signal is NaN.
        """
        rest = self._dynamics.rest
        values = {**rest.given, **{name: rest[name] + change for name, change in inputs.items()}}
        try:
            self._state = self._dynamics.integrate(self._state, values, np.array([step]), STEP_RTOL)[0]
        except RobustError:
            return dict.fromkeys(self._names, np.nan)
        self._times.append(self._times[-1] + step)
        self._past.append(self._dynamics.signals(self._state, values).pick(self._names) - self._rest)
        now = dict(zip(self._names, self._past[-1].tolist(), strict=True))
        for name, delay in self._delays.items():
            now[name] = self._delayed(name, delay)
        return now

    def _delayed(self, name: str, delay: float) -> float:
        """Return a signal's value `delay` ago, interpolated between the two steps around that time."""
        then = self._times[-1] - delay
        after = bisect(self._times, then)
        near = slice(max(after - 1, 0), after + 1)
        column = self._names.index(name)
        return float(np.interp(then, self._times[near], [row[column] for row in self._past[near]]))
