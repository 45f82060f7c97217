"""Newton's method on log σ̄(D M D⁻¹) over log D, for full blocks.

The function is convex, and smooth wherever the top singular value is simple. There Newton needs one or two
evaluations from a neighbouring frequency's answer. Elsewhere it gives up, and `interior` takes over.

A stack is cut into runs of neighbours. The lanes are evaluated together, and each moves through a run at its own pace,
and then takes the next. The runs are the same for any number of lanes, and so are the results.

For a worst-case gain the last block's columns are divided by that gain, which is one more unknown: the one at which the
least σ̄ is 1. The logarithm of σ̄ is convex in its logarithm too.
"""

import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import entry, inner
from robust.compiled.lanes import MOST_LANES, WIDTH, in_lane, set_lane
from robust.compiled.linalg import TINY, Array, abs2, times
from robust.ssv.kernels.diagonal import MAX_SCALING, balance
from robust.ssv.kernels.norms import Workspace, evaluate, workspace

MAX_EVALUATIONS = 60
MAX_REJECTIONS = 4  # in a row
MAX_STEP = 1.5  # in log D
SUFFICIENT_DECREASE = 0.05  # Armijo's rule: the share of the predicted fall that a step must deliver
RETREAT = 0.35  # what is left of a step after a rejection
CLEARLY = 0.999  # of `enough`: room for what the callers add to a bound

NEIGHBOURLY = 0.3  # the most that a neighbour's squared entries change, as a relative sum of squares
UNDER_ONE = 0.4  # of the tolerance: how far above its least value a gain is aimed, so that σ̄ ends under 1
NO_NEIGHBOUR = -1.0  # in place of a trend
# Limits on the extrapolation of log D, which only supplies a start.
MAX_TREND = 1.5  # relative to the last move
MAX_DRIFT = 1.0  # of that move
MAX_UNTRIED_STEP = 0.1  # of the Newton step that was left over

GOING, SOLVED, FAILED = range(3)

# The state of one lane. `streak` counts the neighbours in a row that it has solved.
RUN = np.dtype(
    [(name, np.int64) for name in ("matrix", "stop", "streak", "evaluations", "rejections")]
    + [(name, np.float64) for name in ("best", "length", "decrement", "gain")]
)


class Logs(NamedTuple):
    """Values of log D, with a row for each lane."""

    best: Array
    step: Array
    last: Array  # for the two matrices before
    earlier: Array


@inner
def _trend(M: Array, k: int, row_node: Array, col_node: Array, d: Array) -> float:
    """Return how far M[k] continues the move from M[k − 2] to M[k − 1], or NO_NEIGHBOUR after a jump."""
    size = change = along = before = 0.0
    for j in range(M.shape[2]):
        right = 1.0 / d[k - 1, col_node[j]].real
        for i in range(M.shape[1]):
            # Sizes only: delays spin the phases long before they move the best scalings.
            weight = d[k - 1, row_node[i]].real * right
            last = abs2(times(weight, M[k - 1, i, j]))
            new = abs2(times(weight, M[k, i, j])) - last
            old = last - abs2(times(weight, M[max(k - 2, 0), i, j]))
            size += last * last
            change += new * new
            before += old * old
            along += new * old
    if not change < NEIGHBOURLY * size:
        return NO_NEIGHBOUR
    if before > 0.0:
        return min(max(along / before, 0.0), MAX_TREND)
    return 0.0


@inner
def _start(
    M: Array, row_node: Array, col_node: Array, d: Array, weights: Array, run: np.void, lane: int, logs: Logs
) -> None:
    """Start a lane on its matrix: from the scalings given, or a neighbour's, or else from balancing."""
    k, x = run["matrix"], logs.best[lane]
    run["evaluations"] = run["rejections"] = 0
    run["best"], run["length"], run["decrement"] = math.inf, 0.0, 0.0
    if len(x) == 1:
        return
    if d[k, 0].real > 0.0:
        for b in range(len(x)):
            x[b] = math.log(d[k, b].real)
        return
    trend = _trend(M, k, row_node, col_node, d) if run["streak"] else NO_NEIGHBOUR
    if trend == NO_NEIGHBOUR:
        balance(M[k], row_node, col_node, weights, x, MAX_SCALING)
        run["streak"] = 0
        return
    for b in range(len(x)):
        drift = min(max(logs.last[lane, b] - logs.earlier[lane, b], -MAX_DRIFT), MAX_DRIFT)
        x[b] = logs.last[lane, b] + (trend * drift if run["streak"] > 1 else 0.0)


@inner
def _judge(
    value: float, tol: float, enough: float, run: np.void, lane: int, logs: Logs, work: Workspace
) -> int:
    """Take or reject the point just evaluated, and choose the next. Return GOING, SOLVED or FAILED."""
    run["evaluations"] += 1
    if not value < run["best"] * (1.0 - SUFFICIENT_DECREASE * run["length"] * run["decrement"]):
        run["rejections"] += 1
        run["length"] *= RETREAT
        return GOING if run["rejections"] <= MAX_REJECTIONS and run["best"] < math.inf else FAILED
    run["best"], run["rejections"] = value, 0
    decrement = steepest = longest = 0.0
    for b in range(len(work.step)):
        step, slope = in_lane(work.step[b], lane), in_lane(work.gradient[b], lane)
        logs.best[lane, b] += run["length"] * logs.step[lane, b]
        logs.step[lane, b] = step if abs(step) < math.inf else 0.0
        decrement -= slope * step
        steepest, longest = max(steepest, abs(slope)), max(longest, abs(step))
    run["decrement"], run["length"] = decrement, min(1.0, MAX_STEP / longest)
    # Next to a kink the curvature is huge, so a small decrement alone proves nothing.
    if value <= CLEARLY * enough or (decrement < tol and steepest * steepest < tol):
        return SOLVED
    return GOING if run["evaluations"] < MAX_EVALUATIONS else FAILED


@inner
def _move_gain(outcome: int, value: float, share: float, tol: float, enough: float, run: np.void) -> int:
    """Update the worst-case gain after a point was taken, and return GOING, SOLVED or FAILED.

    `share` is how fast log σ̄ falls with the logarithm of the gain.
    """
    excess = math.log(value)
    if excess <= 0.0 and (run["gain"] <= enough or (outcome == SOLVED and -excess < tol * share)):
        return SOLVED
    if outcome == FAILED or run["evaluations"] >= MAX_EVALUATIONS:
        return FAILED
    least = excess - 0.5 * run["decrement"]
    if outcome == SOLVED or run["decrement"] < abs(least):
        step = min(max(least / (share + TINY) + UNDER_ONE * tol, -MAX_STEP), MAX_STEP)
        gain = max(run["gain"] * math.exp(step), enough)
        if gain != run["gain"]:
            run["gain"], run["best"] = gain, math.inf
    return GOING


@inner
def _finish(solved: bool, run: np.void, lane: int, logs: Logs, work: Workspace, results: tuple) -> None:
    upper, converged, d, duals = results
    k, v = run["matrix"], work.v
    upper[k], converged[k] = run["best"], solved
    for b in range(d.shape[1]):
        d[k, b] = in_lane(work.d[b], lane) if solved else math.exp(logs.best[lane, b])
        untried = min(max(logs.step[lane, b], -MAX_UNTRIED_STEP), MAX_UNTRIED_STEP)
        logs.earlier[lane, b], logs.last[lane, b] = logs.last[lane, b], logs.best[lane, b] + untried
    for i in range(duals.shape[1]):
        for j in range(duals.shape[1]):
            duals[k, i, j] = in_lane(v[i], lane) * in_lane(v[j], lane).conjugate()
    run["streak"] = run["streak"] + 1 if solved else 0
    run["matrix"] += 1
    run["evaluations"] = 0


@entry
def newton_sweep(
    M: Array,
    row_node: Array,
    col_node: Array,
    skewed: bool,
    tol: float,
    enough: Array,
    upper: Array,
    converged: Array,
    d: Array,
    duals: Array,
) -> int:
    """Fill in the last four arrays, and return how many have not converged. A D that is given is the start.

    If `skewed`, `upper` gets the worst-case gains, which should be near 1.
    """
    (count, p, q), m = M.shape, d.shape[1]
    work, runs = workspace(p, q, m), np.zeros(WIDTH, RUN)
    rows = np.zeros((4 * WIDTH + m, m), np.float64)
    logs = Logs(
        rows[:WIDTH], rows[WIDTH : 2 * WIDTH], rows[2 * WIDTH : 3 * WIDTH], rows[3 * WIDTH : 4 * WIDTH]
    )
    for b in range(m):
        work.d[b] = 1.0
    left, failures, begun, run_count = count, 0, 0, min(count, MOST_LANES)
    while left:  # each matrix has a limit on its evaluations
        for lane in range(WIDTH):
            run = runs[lane]
            if run["matrix"] == run["stop"] and begun < run_count:
                run["matrix"], run["stop"] = begun * count // run_count, (begun + 1) * count // run_count
                run["streak"], begun = 0, begun + 1
            if run["matrix"] == run["stop"]:
                continue
            if run["evaluations"] == 0:
                is_given = d[run["matrix"], 0].real > 0.0
                _start(M, row_node, col_node, d, rows[4 * WIDTH :], run, lane, logs)
                run["gain"] = max(
                    run["gain"] if run["streak"] and not is_given else 1.0, enough[run["matrix"]]
                )
            if run["evaluations"] == 0 or (skewed and run["best"] == math.inf):
                for j in range(q):
                    factor = 1.0 / run["gain"] if skewed and col_node[j] == m - 1 else 1.0
                    for i in range(p):
                        set_lane(work.M, (i, j), lane, times(factor, M[run["matrix"], i, j]))
            for b in range(m):
                set_lane(
                    work.d, (b,), lane, math.exp(logs.best[lane, b] + run["length"] * logs.step[lane, b])
                )
        values = evaluate(row_node, col_node, m > 1 or duals.size > 0, work)
        for lane in range(WIDTH):
            run = runs[lane]
            if run["matrix"] == run["stop"]:
                continue
            value, wanted = in_lane(values, lane), enough[run["matrix"]]
            share = in_lane(work.share[m - 1], lane) if skewed else 1.0
            outcome = _judge(value, tol * share, 0.0 if skewed else wanted, run, lane, logs, work)
            if skewed and value == run["best"]:
                outcome = _move_gain(outcome, value, share, tol, wanted, run)
            if skewed and outcome != GOING:
                run["best"] = run["gain"]
            if outcome != GOING:
                _finish(outcome == SOLVED, run, lane, logs, work, (upper, converged, d, duals))
                left, failures = left - 1, failures + (outcome == FAILED)
    return failures
