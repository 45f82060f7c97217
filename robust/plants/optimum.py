"""A column's best steady state under constraints."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from robust._support.errors import RobustError, check_numbers
from robust.plants.balances import by_values
from robust.plants.signals import Signals
from robust.plants.steady import continued, sensitivities

Cost = Callable[[Signals], Any]
Limits = Mapping[str, tuple[float | None, float | None]]

MAX_ROUNDS = 40
REACH = 0.15  # of each input's size, in one round
MIN_SIZE = 0.2  # relative to its start, so that an input near zero can still move
MIN_SCALE = 1e-3  # added to each input's start, in its own unit, since that may be zero
MIN_OUTFLOW = 1e-3  # relative to the largest
PURE = 1e-15  # keeps the logit of a pure product finite

# In the scaled cost and margins, whose slopes are about 1.
SLACK_PRICE = 100
FAILED_COST, FAILED_MARGIN = 1e6, -1e3  # where there is no steady state, so that the line search backs away
SQP_OPTIONS = {"maxiter": 40, "ftol": 1e-13}
ACTIVE = 1e-6  # a margin that lies on its limit
BROKEN = -1e-7  # one that lies beyond it
STATIONARY = 1e-6  # what the active limits leave of the cost's gradient at an optimum
NEARLY_STATIONARY = 1e-4  # enough once the moves are small

# A round's move, relative to its reach.
SMALL_MOVE = 1e-3
STUCK = 1e-6


def economic_cost(feed: float, top: float, bottom: float, energy: float) -> Cost:
    """Return the cost pF·F − pD·D − pB·B + pV·V of a two-product column, for `Column.optimum` (Skogestad, eq 2).

    Parameters
    ----------
    feed, top, bottom, energy : float
        The prices pF, pD, pB and pV, for a unit of each flow.

    Returns
    -------
    function
        From a column's state to its cost.

    Raises
    ------
    RobustError
        If a price is not a finite number.

    Examples
    --------
    >>> from robust.plants import column_a, economic_cost
    >>> round(float(economic_cost(1, 2, 1, 0.002)(column_a().state)), 3)
    -0.494
    """
    feed, top, bottom, energy = check_numbers("the prices", [feed, top, bottom, energy])
    return lambda state: feed * state["F"] - top * state["D"] - bottom * state["B"] + energy * state["V"]


class _Side(NamedTuple):
    """One limit on one signal."""

    name: str
    sign: int  # 1 for a lower limit, −1 for an upper one
    limit: float


class _Point(NamedTuple):
    """The scaled cost and the margins, with their gradients."""

    cost: float
    margins: np.ndarray
    gradient: np.ndarray
    margin_slopes: np.ndarray


class _Problem:
    """In coordinates z = inputs / scale."""

    def __init__(self, start: Signals, cost: Cost | str, limits: Limits, free: Sequence[str]) -> None:
        self.state = start
        self.free = free
        self.scale = np.abs(start.pick(free)) + MIN_SCALE
        self.sides = [
            _Side(name, sign, limit)
            for name, pair in limits.items()
            for sign, limit in zip((1, -1), pair, strict=True)
            if limit is not None
        ]
        self.wanted = [cost, *(self._margin(*side) for side in self.sides)]
        self.unit = np.abs(sensitivities(start, [cost], free) * self.scale).max() or 1.0
        self.known: dict[bytes, _Point] = {}

    def _margin(self, name: str, sign: int, limit: float) -> Cost:
        """Return the margin to a limit as a function of the steady state, which is positive inside the limit.

        Compositions go by their logit, in which a column is nearly linear.
        """
        whole = self.state.stages.composition_unit
        if name in self.state.stages.compositions and 0 < limit < whole:
            return lambda s: sign * np.log(s[name] / (whole - s[name] + PURE) * (whole - limit) / limit)
        return lambda s: sign * (s[name] - limit) / (abs(limit) or 1.0)

    def inputs(self, z: np.ndarray) -> dict[str, float]:
        return dict(zip(self.free, (z * self.scale).tolist(), strict=True))

    def flows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the margins of the free outflows, which must stay positive, and their slopes.

        They are taken at the latest compositions.
        """
        values = {**self.state.given, **self.inputs(z)}

        def outflows(moved: Mapping[str, Any]) -> np.ndarray:
            return self.state.stages.steady_outflows(self.state.x, moved) / self.state.outflows.max()

        return outflows(values) - MIN_OUTFLOW, by_values(outflows, values, self.free) * self.scale

    def _evaluate(self, z: np.ndarray) -> _Point:
        try:
            self.state = continued(self.state, self.inputs(z), {}, [])
            values = self.state.pick(self.wanted)
        except RobustError:
            values = np.array([FAILED_COST * self.unit] + [FAILED_MARGIN] * len(self.sides))
        slopes = sensitivities(self.state, self.wanted, self.free) * self.scale
        return _Point(
            cost=values[0] / self.unit,
            margins=values[1:],
            gradient=slopes[0] / self.unit,
            margin_slopes=slopes[1:],
        )

    def __call__(self, z: np.ndarray) -> _Point:
        key = z.tobytes()
        if key not in self.known:
            self.known[key] = self._evaluate(z)
        return self.known[key]


def _best_within(problem: _Problem, z: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the scaled inputs after one round of SQP within `reach` of z.

    Limits that are out of reach are approached by a slack, which costs dearly.

    The solver's variables v are z followed by that slack.
    """

    def objective(v: np.ndarray) -> tuple[float, np.ndarray]:
        point, slack = problem(v[:-1]), v[-1]
        return point.cost + SLACK_PRICE * slack, np.append(point.gradient, SLACK_PRICE)

    def constraints(v: np.ndarray) -> np.ndarray:
        point, slack = problem(v[:-1]), v[-1]
        flows, _ = problem.flows(v[:-1])
        return np.append(point.margins + slack, flows)

    def constraint_slopes(v: np.ndarray) -> np.ndarray:
        point = problem(v[:-1])
        flows, flow_slopes = problem.flows(v[:-1])
        by_inputs = np.vstack([point.margin_slopes, flow_slopes])
        by_slack = np.append(np.ones(len(point.margins)), np.zeros(len(flows)))
        return np.column_stack([by_inputs, by_slack])

    first_slack = -problem(z).margins.min(initial=0)
    box = zip(np.maximum(z - reach, 0), z + reach, strict=True)
    result = minimize(
        objective,
        np.append(z, first_slack),
        jac=True,
        method="SLSQP",
        bounds=[*box, (0, None)],
        constraints={"type": "ineq", "fun": constraints, "jac": constraint_slopes},
        options=SQP_OPTIONS,
    )
    return result.x[:-1]


def _multipliers(point: _Point, active: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the active limits' Lagrange multipliers, and what they leave of the cost's gradient."""
    if len(active) == 0:
        return np.zeros(0), float(np.linalg.norm(point.gradient))
    return nnls(point.margin_slopes[active].T, point.gradient)


def optimum(
    start: Signals, cost: Cost | str, limits: Limits, free: Sequence[str]
) -> tuple[Signals, float, dict[str, float]]:
    """Return the optimal steady state, its cost, and the price of each active limit.

    It uses SQP within a box that moves with it, because a column is far from linear over long steps.
    """
    problem = _Problem(start, cost, limits, free)
    z = start.pick(free) / problem.scale
    for _ in range(MAX_ROUNDS):
        reach = REACH * np.maximum(np.abs(z), MIN_SIZE)
        previous = z
        z = _best_within(problem, previous, reach)
        moved = (np.abs(z - previous) / reach).max()
        point = problem(z)
        active = np.flatnonzero(point.margins < ACTIVE)
        multipliers, residual = _multipliers(point, active)
        feasible = min(point.margins, default=0) > BROKEN
        tolerance = NEARLY_STATIONARY if moved < SMALL_MOVE else STATIONARY
        if feasible and residual < tolerance:
            break
        if moved < STUCK:
            _fail(problem, point.margins)
    else:
        _fail(problem, point.margins)

    state = continued(problem.state, problem.inputs(z), {}, [])
    prices = {}
    for k, multiplier in zip(active, multipliers, strict=True):
        name = problem.sides[k].name
        signal_slopes = sensitivities(state, [name], free) * problem.scale
        margin_per_unit = np.linalg.norm(point.margin_slopes[k]) / np.linalg.norm(signal_slopes)
        prices[name] = float(multiplier * problem.unit * margin_per_unit)
    return state, float(point.cost * problem.unit), prices


def _fail(problem: _Problem, margins: np.ndarray) -> None:
    broken = [side.name for side, margin in zip(problem.sides, margins, strict=True) if margin <= BROKEN]
    if broken:
        raise RobustError(
            f"No steady state was found within the limits on {', '.join(broken)}: they are probably infeasible."
        )
    raise RobustError(
        "The optimization did not converge. The cost may fall without end, or until a flow is zero: add a limit."
    )
