"""A column's best steady state under constraints."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize, nnls

from robust.errors import RobustError
from robust.plants.balances import by_values
from robust.plants.signals import Signals
from robust.plants.steady import continued, sensitivities

Cost = Callable[[Signals], Any]
Limits = Mapping[str, tuple[float | None, float | None]]

MAX_ROUNDS = 40
REACH = 0.15  # of each input's size, in one round


def economic_cost(feed: float, top: float, bottom: float, energy: float) -> Cost:
    """J = pF·F − pD·D − pB·B + pV·V, from these prices (Skogestad, eq 2)."""
    return lambda state: feed * state["F"] - top * state["D"] - bottom * state["B"] + energy * state["V"]


class _Problem:
    def __init__(self, start: Signals, cost: Cost | str, limits: Limits, free: Sequence[str]) -> None:
        self.state, self.free, self.scale = start, free, np.abs(start.pick(free)) + 1e-3
        self.sides = [
            (name, sign, limit)
            for name, pair in limits.items()
            for sign, limit in zip((1, -1), pair, strict=True)
            if limit is not None
        ]
        self.wanted = [cost, *(self._margin(*side) for side in self.sides)]
        self.unit = np.abs(sensitivities(start, [cost], free) * self.scale).max() or 1.0
        self.known: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _margin(self, name: str, sign: int, limit: float) -> Cost:
        """Positive inside the limit. Compositions go by their logit, in which a column is nearly linear."""
        whole = self.state.stages.composition_unit
        if name in self.state.stages.compositions and 0 < limit < whole:
            return lambda s: sign * np.log(s[name] / (whole - s[name] + 1e-15) * (whole - limit) / limit)
        return lambda s: sign * (s[name] - limit) / (abs(limit) or 1.0)

    def flows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free outflows, which must stay positive. They need no steady state."""
        values = {**self.state.given, **dict(zip(self.free, (z * self.scale).tolist(), strict=True))}

        def outflows(moved: Mapping[str, Any]) -> np.ndarray:
            return self.state.stages.streams(moved).steady_outflows() / self.state.outflows.max()

        return outflows(values) - 1e-3, by_values(outflows, values, self.free) * self.scale

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled cost and the margins, with their gradients."""
        if z.tobytes() not in self.known:
            try:
                self.state = continued(
                    self.state, dict(zip(self.free, (z * self.scale).tolist(), strict=True)), {}, []
                )
                values = self.state.pick(self.wanted)
            except RobustError:  # the line search backs away from this
                values = np.array([1e6 * self.unit, *[-1e3] * len(self.sides)])
            units = np.array([self.unit, *[1.0] * len(self.sides)])
            self.known[z.tobytes()] = (
                values / units,
                sensitivities(self.state, self.wanted, self.free) * self.scale / units[:, None],
            )
        return self.known[z.tobytes()]


def optimum(
    start: Signals, cost: Cost | str, limits: Limits, free: Sequence[str]
) -> tuple[Signals, float, dict[str, float]]:
    """SQP within a box that moves with it, because a column is far from linear over long steps."""
    problem = _Problem(start, cost, limits, free)
    z = start.pick(free) / problem.scale

    def constraints(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (values, slopes), (flows, flow_slopes) = problem(v[:-1]), problem.flows(v[:-1])
        eased = np.arange(len(values) - 1 + len(flows)) < len(values) - 1
        return np.append(values[1:] + v[-1], flows), np.column_stack(
            [np.vstack([slopes[1:], flow_slopes]), eased]
        )

    for _ in range(MAX_ROUNDS):
        reach = REACH * np.maximum(np.abs(z), 0.2)
        # Limits that are out of this box's reach are approached by a slack, which costs dearly.
        result = minimize(
            lambda v: (problem(v[:-1])[0][0] + 100 * v[-1], np.append(problem(v[:-1])[1][0], 100)),
            np.append(z, -problem(z)[0][1:].min(initial=0)),
            jac=True,
            method="SLSQP",
            bounds=[*zip(np.maximum(z - reach, 0), z + reach, strict=True), (0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda v: constraints(v)[0],
                "jac": lambda v: constraints(v)[1],
            },
            options={"maxiter": 40, "ftol": 1e-13},
        )
        moved, z = np.abs(result.x[:-1] - z) / reach, result.x[:-1]
        (value, *margins), slopes = problem(z)
        active = np.flatnonzero(np.array(margins) < 1e-6)
        multipliers, residual = (
            nnls(slopes[1 + active].T, slopes[0]) if len(active) else ([], np.linalg.norm(slopes[0]))
        )
        if min(margins, default=0) > -1e-7 and residual < (1e-4 if moved.max() < 1e-3 else 1e-6):
            break
        if moved.max() < 1e-6:
            _fail(problem, margins)
    else:
        _fail(problem, margins)

    state = continued(problem.state, dict(zip(free, (z * problem.scale).tolist(), strict=True)), {}, [])
    prices = {}
    for k, multiplier in zip(active, multipliers, strict=True):
        name = problem.sides[k][0]
        per_unit = np.linalg.norm(slopes[1 + k]) / np.linalg.norm(
            sensitivities(state, [name], free) * problem.scale
        )
        prices[name] = float(multiplier * problem.unit * per_unit)
    return state, float(value * problem.unit), prices


def _fail(problem: _Problem, margins: Sequence[float]) -> None:
    if broken := [side[0] for side, margin in zip(problem.sides, margins, strict=True) if margin <= -1e-7]:
        raise RobustError(
            f"No steady state was found within the limits on {', '.join(broken)}: they are probably infeasible."
        )
    raise RobustError(
        "The optimization did not converge. The cost may fall without end, or until a flow is zero: add a limit."
    )
