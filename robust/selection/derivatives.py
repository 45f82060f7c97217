"""Gains and Hessians of a user's steady-state function at its optimum, by central differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from robust.errors import RobustError, check_number

MAX_NEWTON_STEPS = 30


class _Function:
    """In coordinates z = (u, d) / scale."""

    def __init__(
        self,
        steady_state: Callable[[np.ndarray, np.ndarray], tuple[float, Any]],
        u: np.ndarray,
        d: np.ndarray,
        step: float,
    ) -> None:
        self.steady_state, self.nu, self.step = steady_state, len(u), step
        start = np.concatenate([u, d])
        self.scale = np.where(start == 0, 1.0, np.abs(start))
        self.start = start / self.scale

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The cost, then the measurements."""
        u, d = np.split(z * self.scale, [self.nu])
        returned = self.steady_state(u, d)
        try:
            cost, measurements = returned
            values = np.concatenate([np.reshape(cost, 1), np.ravel(measurements)]).astype(float)
        except (TypeError, ValueError):
            raise RobustError(
                "The steady-state function must return a cost and a list of measurements."
            ) from None
        if not np.isfinite(values).all():
            raise RobustError(
                f"The steady-state function gave NaN or infinity at u = {u.tolist()}, d = {d.tolist()}."
            )
        return values

    def jacobian(self, z: np.ndarray, count: int) -> np.ndarray:
        moves = 0.1 * self.step * np.eye(count, len(z))
        return np.array([self(z + move) - self(z - move) for move in moves]).T / (0.2 * self.step)

    def hessian(self, z: np.ndarray, count: int) -> np.ndarray:
        """The cost's, with a row for each input and `count` columns."""
        moves, H = self.step * np.eye(len(z)), np.zeros((self.nu, count))
        for i, j in zip(*np.triu_indices(self.nu, m=count), strict=True):
            H[i, j] = sum(a * b * self(z + a * moves[i] + b * moves[j])[0] for a in (1, -1) for b in (1, -1))
        H[:, : self.nu] += np.triu(H[:, : self.nu], 1).T
        return H / (4 * self.step**2)

    def polished(self, z: np.ndarray) -> np.ndarray:
        curvature = self.hessian(z, self.nu)
        if np.linalg.eigvalsh(curvature)[0] <= 1e-6 * np.abs(curvature).max() * self.step:
            raise RobustError(
                "The cost has no strict minimum where the search ended: Juu is not positive definite there."
            )
        for _ in range(MAX_NEWTON_STEPS):
            move = np.linalg.solve(curvature, self.jacobian(z, self.nu)[0])
            z = z - np.pad(move, (0, len(z) - self.nu))
            if np.abs(move).max() < 1e-4 * self.step:
                return z
        raise RobustError(
            "The search for the optimal inputs did not converge. Start nearer, or change `step`."
        )

    def optimum(self) -> np.ndarray:
        def cost(u: np.ndarray) -> float:
            try:
                return self(np.concatenate([u, self.start[self.nu :]]))[0]
            except RobustError:  # no steady state there
                return np.inf

        self(self.start)
        options = {"xatol": 10 * self.step, "fatol": np.inf, "maxfev": 400 * self.nu}
        rough = minimize(cost, self.start[: self.nu], method="Nelder-Mead", options=options).x
        return self.polished(np.concatenate([rough, self.start[self.nu :]]))


def derivatives_at_optimum(
    steady_state: Callable[[np.ndarray, np.ndarray], tuple[float, Any]],
    u: np.ndarray,
    d: np.ndarray,
    reoptimize: bool,
    step: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Gy, Gyd, Juu and Jud."""
    function, nu = _Function(steady_state, u, d, check_number("step", step, 1e-8, 0.1)), len(u)
    z, scale = function.optimum(), function.scale
    gains, hessian = function.jacobian(z, len(z))[1:], function.hessian(z, len(z))
    if reoptimize:
        moves = 3 * step * np.eye(len(z))[nu:]
        slopes = np.array([function.polished(z + move) - function.polished(z - move) for move in moves]).T / (
            6 * step
        )
        hessian[:, nu:] = -hessian[:, :nu] @ slopes[:nu]
    gains, hessian = gains / scale, hessian / scale / scale[:nu, None]
    return gains[:, :nu], gains[:, nu:], hessian[:, :nu], hessian[:, nu:]
