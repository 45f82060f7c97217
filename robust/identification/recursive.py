"""Recursive least squares in Bierman's UD form."""

import math
from collections.abc import Sequence

import numpy as np

from robust.errors import RobustError, check_number


class RecursiveLeastSquares:
    """Estimates θ in y = φᵀθ, one sample at a time.

    The covariance is held as U D Uᵀ, so it stays positive whatever the rounding. Forgetting pauses whenever it
    would lift the covariance's trace above its first value, so quiet stretches cannot wind it up.
    """

    def __init__(self, initial: Sequence[float], forgetting: float = 1.0, covariance: float = 1e4) -> None:
        self._theta = [check_number("An initial estimate", value, -1e300) for value in initial]
        self._forgetting, n = check_number("forgetting", forgetting, 0.5, 1), len(self._theta)
        self._D = [check_number("covariance", covariance, 1e-100)] * n
        self._columns = [[0.0] * j for j in range(n)]  # of U, above its unit diagonal
        self._ceiling = sum(self._D)

    @property
    def estimate(self) -> np.ndarray:
        return np.array(self._theta)

    @property
    def covariance(self) -> np.ndarray:
        n = len(self._D)
        U = np.array([[*column, 1.0, *[0.0] * (n - j - 1)] for j, column in enumerate(self._columns)]).T
        return U * self._D @ U.T

    def update(self, regressors: Sequence[float], value: float) -> float:
        """Take in one sample. Returns the error of its prediction, scaled to have the noise's variance."""
        theta, D, columns = self._theta, self._D, self._columns
        if len(regressors) != len(theta) or not math.isfinite(value * value + sum(x * x for x in regressors)):
            raise RobustError(f"A sample needs {len(theta)} regressors and a value, all finite.")
        trace = sum(d * (1 + sum(u * u for u in column)) for d, column in zip(D, columns, strict=True))
        forgetting = self._forgetting if trace <= self._forgetting * self._ceiling else 1.0
        error, total, gain = value, forgetting, [0.0] * len(theta)
        for j, column in enumerate(columns):
            error -= regressors[j] * theta[j]
            f = regressors[j]
            for i in range(j):
                f += column[i] * regressors[i]
            gain[j], before = D[j] * f, total
            total += gain[j] * f
            D[j] *= before / (total * forgetting)
            for i in range(j):
                column[i], gain[i] = column[i] - gain[i] * f / before, gain[i] + column[i] * gain[j]
        for j, k in enumerate(gain):
            theta[j] += k * error / total
        return error / math.sqrt(total)
