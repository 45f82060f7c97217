"""Steady states of a column, and their sensitivities."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.plants.balances import Stages, by_states, by_values
from robust.plants.signals import Signals

TOLERANCE = 1e-13  # of a balance, relative to the largest flow
MAX_NEWTON_STEPS = 12
MAX_STAGES_OF_CONTINUATION = 120
MAX_PSEUDO_STEPS = 400
HELD_SLACK = 1e3  # a held signal's tolerance over a balance's, and relative to its target plus 1
LEAST_LEFT = 0.1  # of a fraction after one step, so that all stay positive
MAX_CHANGE = 0.5  # of a fraction in one Newton step; more means that the start was too far away

# The implicit steps along the transient lengthen, unless the residual rises by more than a little.
TOLERATED_RISE = 1.2
SPEED_UP, SLOW_DOWN = 2.0, 0.3

# Steps of continuation, relative to the whole way.
GROWTH = 1.5
MIN_LENGTH = 1e-3


def signals_at(stages: Stages, x: np.ndarray, values: Mapping[str, Any]) -> Signals:
    return Signals(stages, x, stages.steady_outflows(x, values), values)


def _equations(stages: Stages, x: np.ndarray, values: Mapping[str, Any], wanted: Sequence[Any]) -> np.ndarray:
    """Return the component balances, then the wanted signals."""
    streams = stages.streams(values)
    outflows = stages.thermodynamics.steady_outflows(x, streams)
    balances = stages.accumulation(x, outflows, streams).reshape(*x.shape[:-2], -1)
    return np.concatenate([balances, Signals(stages, x, outflows, values).pick(wanted)], axis=-1)


def _jacobian(
    stages: Stages, x: np.ndarray, values: Mapping[str, float], wanted: Sequence[Any], free: Sequence[str]
) -> np.ndarray:
    by_x = by_states(lambda batch: _equations(stages, batch, values, wanted), x)
    return np.hstack([by_x, by_values(lambda moved: _equations(stages, x, moved, wanted), values, free)])


def impossible_flow(stages: Stages, x: np.ndarray, values: Mapping[str, float]) -> str | None:
    streams = stages.streams(values)
    outflows = stages.thermodynamics.steady_outflows(x, streams)
    negative = "a flow or a feed fraction would be negative"
    if streams.feed.min() < 0:  # first, since such a feed's enthalpy makes nonsense of the other flows
        return negative
    for name, stage in stages.products.items():
        if not outflows[stage] > 0:
            return f"{name} would be {outflows[stage]:.4g}"
    liquid = streams.route * outflows + streams.pumped
    flows = (outflows, liquid, streams.vapour, streams.drawn)
    if not min(flow.min() for flow in flows) >= 0:
        return negative
    return None


def _check_flows(stages: Stages, x: np.ndarray, values: Mapping[str, float]) -> None:
    why = impossible_flow(stages, x, values)
    if why:
        raise RobustError(f"There is no steady state at these inputs: {why}.")


def _next_compositions(x: np.ndarray, change: np.ndarray) -> np.ndarray:
    moved = np.maximum(x + change.reshape(x.shape), LEAST_LEFT * x)
    return moved / moved.sum(axis=1, keepdims=True)


def from_scratch(stages: Stages, values: Mapping[str, float]) -> Signals:
    """Return the steady state, found without a first guess.

    It follows the column's own transient from the feed's composition, with ever longer implicit steps.
    """
    feed = stages.streams(values).feed
    with np.errstate(divide="ignore", invalid="ignore"):  # the check refuses a column with no feed
        x = np.tile(feed.sum(axis=0) / feed.sum(), (len(feed), 1))
    if stages.thermodynamics.constant_flows:
        _check_flows(stages, x, values)
    flow = stages.steady_outflows(x, values).max()
    pace, before = 1.0, np.inf
    for _ in range(MAX_PSEUDO_STEPS):
        residual = _equations(stages, x, values, [])
        size = np.abs(residual).max() / flow
        if size < TOLERANCE:
            _check_flows(stages, x, values)
            return signals_at(stages, x, values)
        pace *= SPEED_UP if size < TOLERATED_RISE * before else SLOW_DOWN
        before = size
        implicit = flow / pace * np.eye(x.size) - _jacobian(stages, x, values, [], [])
        x = _next_compositions(x, np.linalg.solve(implicit, residual))
    raise RobustError("The steady state did not converge.")


def _newton(
    start: Signals, given: Mapping[str, float], held: Sequence[Any], targets: np.ndarray, free: Sequence[str]
) -> Signals | None:
    stages, x = start.stages, start.x
    values = {**start.given, **given}
    goal = np.concatenate([np.zeros(x.size), targets])
    unit = np.concatenate([np.full(x.size, start.outflows.max()), HELD_SLACK * (np.abs(targets) + 1)])
    for _ in range(MAX_NEWTON_STEPS):
        if impossible_flow(stages, x, values):
            return None
        residual = _equations(stages, x, values, held) - goal
        if np.abs(residual / unit).max() < TOLERANCE:
            return signals_at(stages, x, values)
        try:
            change = np.linalg.solve(_jacobian(stages, x, values, held, free), -residual)
        except np.linalg.LinAlgError:
            return None
        x_change, input_changes = np.split(change, [x.size])
        if not np.abs(x_change).max() < MAX_CHANGE:
            return None
        x = _next_compositions(x, x_change)
        values.update(
            {name: values[name] + move for name, move in zip(free, input_changes.tolist(), strict=True)}
        )
    return None


def continued(
    start: Signals, given: Mapping[str, float], hold: Mapping[Any, float], free: Sequence[str]
) -> Signals:
    """Return the wanted steady state, reached from a known one in steps as long as Newton's method manages."""
    stages, values = start.stages, {**start.given, **given}
    if not hold and stages.thermodynamics.constant_flows:
        _check_flows(stages, start.x, values)
    held = list(hold)
    first = start.pick(held)
    last = np.array(list(hold.values()), float)
    state = start
    done, length = 0.0, 1.0  # as shares of the way
    for _ in range(MAX_STAGES_OF_CONTINUATION):
        t = min(1.0, done + length)
        between = {name: (1 - t) * start.given[name] + t * value for name, value in given.items()}
        found = _newton(state, between, held, (1 - t) * first + t * last, free)
        if found is None:
            length = (t - done) / 2
        elif t == 1:
            return found
        else:
            state, done = found, t
            length *= GROWTH
        if length < MIN_LENGTH:
            break
    if not hold:
        # Flows that depend on the compositions are judged only now, by the nearest that were reached.
        _check_flows(stages, state.x, values)
        return from_scratch(stages, values)
    raise RobustError(
        f"The steady state did not converge: it was lost {done:.0%} of the way to the values asked for, which "
        "are probably infeasible."
    )


def sensitivities(state: Signals, wanted: Sequence[Any], names: Sequence[str]) -> np.ndarray:
    """Return the steady-state gains from the named inputs and disturbances to the wanted signals."""
    J = _jacobian(state.stages, state.x, state.given, wanted, names)
    n = state.x.size
    return J[n:, n:] - J[n:, :n] @ np.linalg.solve(J[:n, :n], J[:n, n:])
