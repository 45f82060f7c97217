"""Gains and Hessians of a user's steady-state function at its optimum, by central differences."""

from collections.abc import Callable

import numpy as np
import scipy
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_number

SteadyState = Callable[[np.ndarray, np.ndarray], tuple[float, ArrayLike]]  # (u, d) to cost and measurements

COST = 0  # its place among a `_Function`'s values
MEASUREMENTS = slice(1, None)

MAX_NEWTON_STEPS = 30
EVALUATIONS_PER_INPUT = 400  # in the rough search
MIN_STEP, MAX_STEP = 1e-8, 0.1  # rounding rules below, and nonlinearity above

# In units of `step`, which suits second differences.
GRADIENT_STEP = 0.1  # first differences lose less to rounding, so theirs can be shorter
DISTURBANCE_STEP = 3  # for optimizing again
ROUGHLY = 10  # the accuracy of the search that precedes Newton's method
CONVERGED = 1e-4  # a last Newton step
FLAT = 1e-6  # an eigenvalue of Juu that counts as zero, relative to its largest entry


class _Function:
    """In coordinates z = (u, d) / scale."""

    def __init__(
        self,
        steady_state: SteadyState,
        u: np.ndarray,
        d: np.ndarray,
        step: float,
    ) -> None:
        self.steady_state = steady_state
        self.nu = len(u)
        self.step = step
        start = np.concatenate([u, d])
        self.scale = np.where(start == 0, 1.0, np.abs(start))
        self.start = start / self.scale

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the cost, then the measurements."""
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
        step = GRADIENT_STEP * self.step
        moves = step * np.eye(count, len(z))
        return np.array([self(z + move) - self(z - move) for move in moves]).T / (2 * step)

    def hessian(self, z: np.ndarray, count: int) -> np.ndarray:
        """Return the cost's Hessian, with a row for each input and `count` columns."""
        moves = self.step * np.eye(len(z))
        H = np.zeros((self.nu, count))
        for i, j in zip(*np.triu_indices(self.nu, m=count), strict=True):
            for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
                H[i, j] += a * b * self(z + a * moves[i] + b * moves[j])[COST]
        H[:, : self.nu] += np.triu(H[:, : self.nu], 1).T
        return H / (4 * self.step**2)

    def polished(self, z: np.ndarray) -> np.ndarray:
        curvature = self.hessian(z, self.nu)
        if np.linalg.eigvalsh(curvature)[0] <= FLAT * np.abs(curvature).max() * self.step:
            raise RobustError(
                "The cost has no strict minimum where the search ended: Juu is not positive definite there."
            )
        for _ in range(MAX_NEWTON_STEPS):
            move = np.linalg.solve(curvature, self.jacobian(z, self.nu)[COST])
            z = z - np.pad(move, (0, len(z) - self.nu))
            if np.abs(move).max() < CONVERGED * self.step:
                return z
        raise RobustError(
            "The search for the optimal inputs did not converge. Start nearer, or change `step`."
        )

    def optimum(self) -> np.ndarray:
        def cost(u: np.ndarray) -> float:
            try:
                return self(np.concatenate([u, self.start[self.nu :]]))[COST]
            except RobustError:  # no steady state there
                return np.inf

        self(self.start)  # a fault at the start is the user's to see
        options = {"xatol": ROUGHLY * self.step, "fatol": np.inf, "maxfev": EVALUATIONS_PER_INPUT * self.nu}
        rough = scipy.optimize.minimize(cost, self.start[: self.nu], method="Nelder-Mead", options=options).x
        return self.polished(np.concatenate([rough, self.start[self.nu :]]))


def derivatives_at_optimum(
    steady_state: SteadyState,
    u: np.ndarray,
    d: np.ndarray,
    reoptimize: bool,
    step: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return Gy, Gyd, Juu and Jud at the optimum, by finite differences."""
    function = _Function(steady_state, u, d, check_number("step", step, MIN_STEP, MAX_STEP))
    nu, scale = len(u), function.scale
    z = function.optimum()
    gains = function.jacobian(z, len(z))[MEASUREMENTS]
    hessian = function.hessian(z, len(z))
    if reoptimize:
        length = DISTURBANCE_STEP * step
        moves = length * np.eye(len(z))[nu:]
        changes = [function.polished(z + move) - function.polished(z - move) for move in moves]
        slopes = np.array(changes).T / (2 * length)
        hessian[:, nu:] = -hessian[:, :nu] @ slopes[:nu]
    gains = gains / scale
    hessian = hessian / scale / scale[:nu, None]
    return gains[:, :nu], gains[:, nu:], hessian[:, :nu], hessian[:, nu:]
