"""Steady states of a column, and their sensitivities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robust.errors import RobustError
from robust.plants.balances import Stages, by_states, by_values
from robust.plants.signals import Signals

TOLERANCE = 1e-13  # of a balance, relative to the largest flow
MAX_NEWTON_STEPS = 12
MAX_STAGES_OF_CONTINUATION = 120
MAX_PSEUDO_STEPS = 400


def signals_at(stages: Stages, x: np.ndarray, values: Mapping[str, Any]) -> Signals:
    return Signals(stages, x, stages.streams(values).steady_outflows(), values)


def _equations(stages: Stages, x: np.ndarray, values: Mapping[str, Any], wanted: Sequence[Any]) -> np.ndarray:
    """The component balances, then the wanted signals."""
    streams = stages.streams(values)
    outflows = streams.steady_outflows()
    balances = stages.accumulation(x, outflows, streams).reshape(*x.shape[:-2], -1)
    return np.concatenate([balances, Signals(stages, x, outflows, values).pick(wanted)], axis=-1)


def _jacobian(
    stages: Stages, x: np.ndarray, values: Mapping[str, float], wanted: Sequence[Any], free: Sequence[str]
) -> np.ndarray:
    by_x = by_states(lambda batch: _equations(stages, batch, values, wanted), x)
    return np.hstack([by_x, by_values(lambda moved: _equations(stages, x, moved, wanted), values, free)])


def impossible_flow(stages: Stages, values: Mapping[str, float]) -> str | None:
    streams = stages.streams(values)
    outflows = streams.steady_outflows()
    for name, stage in stages.products.items():
        if not outflows[stage] > 0:
            return f"{name} would be {outflows[stage]:.4g}"
    liquid = streams.route * outflows + streams.pumped
    if (
        not min(outflows.min(), liquid.min(), streams.vapour.min(), streams.drawn.min(), streams.feed.min())
        >= 0
    ):
        return "a flow or a feed fraction would be negative"
    return None


def _stepped(x: np.ndarray, change: np.ndarray) -> np.ndarray:
    """No fraction falls by more than nine tenths at once, so all stay positive."""
    moved = np.maximum(x + change.reshape(x.shape), 0.1 * x)
    return moved / moved.sum(axis=1, keepdims=True)


def from_scratch(stages: Stages, values: Mapping[str, float]) -> Signals:
    """Follow the column's own transient from the feed's composition, with ever longer implicit steps."""
    if why := impossible_flow(stages, values):
        raise RobustError(f"There is no steady state at these inputs: {why}.")
    streams = stages.streams(values)
    flow = streams.steady_outflows().max()
    x, pace, before = (
        np.tile(streams.feed.sum(axis=0) / streams.feed.sum(), (len(streams.feed), 1)),
        1.0,
        np.inf,
    )
    for _ in range(MAX_PSEUDO_STEPS):
        residual = _equations(stages, x, values, [])
        size = np.abs(residual).max() / flow
        if size < TOLERANCE:
            return signals_at(stages, x, values)
        pace, before = pace * (2.0 if size < 1.2 * before else 0.3), size
        x = _stepped(
            x, np.linalg.solve(flow / pace * np.eye(x.size) - _jacobian(stages, x, values, [], []), residual)
        )
    raise RobustError("The steady state did not converge.")


def _newton(
    start: Signals, given: Mapping[str, float], held: Sequence[Any], targets: np.ndarray, free: Sequence[str]
) -> Signals | None:
    stages, x, values = start.stages, start.x, {**start.given, **given}
    goal = np.concatenate([np.zeros(x.size), targets])
    unit = np.concatenate([np.full(x.size, start.outflows.max()), 1e3 * (np.abs(targets) + 1)])
    for _ in range(MAX_NEWTON_STEPS):
        if impossible_flow(stages, values):
            return None
        residual = _equations(stages, x, values, held) - goal
        if np.abs(residual / unit).max() < TOLERANCE:
            return signals_at(stages, x, values)
        try:
            change = np.linalg.solve(_jacobian(stages, x, values, held, free), -residual)
        except np.linalg.LinAlgError:
            return None
        if not np.abs(change[: x.size]).max() < 0.5:
            return None
        x = _stepped(x, change[: x.size])
        values.update(
            {name: values[name] + move for name, move in zip(free, change[x.size :].tolist(), strict=True)}
        )
    return None


def continued(
    start: Signals, given: Mapping[str, float], hold: Mapping[Any, float], free: Sequence[str]
) -> Signals:
    """Walk from a known steady state to the wanted one, in steps as long as Newton's method manages."""
    if not hold and (why := impossible_flow(start.stages, {**start.given, **given})):
        raise RobustError(f"There is no steady state at these inputs: {why}.")
    held, state, done, length = list(hold), start, 0.0, 1.0
    first, last = start.pick(held), np.array(list(hold.values()), float)
    for _ in range(MAX_STAGES_OF_CONTINUATION):
        t = min(1.0, done + length)
        between = {name: (1 - t) * start.given[name] + t * value for name, value in given.items()}
        found = _newton(state, between, held, (1 - t) * first + t * last, free)
        if found is not None and t == 1:
            return found
        state, done, length = (state, done, (t - done) / 2) if found is None else (found, t, 1.5 * length)
        if length < 1e-3:
            break
    if not hold:
        return from_scratch(start.stages, {**start.given, **given})
    raise RobustError(
        f"The steady state did not converge: it was lost {done:.0%} of the way to the values asked for, which "
        "are probably infeasible."
    )


def sensitivities(state: Signals, wanted: Sequence[Any], names: Sequence[str]) -> np.ndarray:
    """Steady-state gains from the named inputs and disturbances to the wanted signals."""
    J, n = _jacobian(state.stages, state.x, state.given, wanted, names), state.x.size
    return J[n:, n:] - J[n:, :n] @ np.linalg.solve(J[:n, :n], J[:n, n:])
