"""Recursive least squares in Bierman's UD form."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from robust._support.errors import RobustError, check_number, check_numbers

MIN_FORGETTING = 0.5  # a memory of two samples
MIN_COVARIANCE = 1e-100  # positive, with room to shrink


class RecursiveLeastSquares:
    """An estimate of θ in y = φᵀθ that is updated one sample at a time.

    The covariance is held as U D Uᵀ, so it stays positive whatever the rounding. Forgetting pauses whenever it
    would lift the covariance's trace above its first value, so quiet stretches cannot wind it up.

    Parameters
    ----------
    initial : list of float
        The first θ.
    forgetting : float
        The factor, from 0.5 to 1, by which each sample lowers the weight of the earlier ones.
    covariance : float
        The first variance of each estimate. As an attribute, it is the present matrix.

    Attributes
    ----------
    estimate : array
        The present θ.

    Methods
    -------
    update

    Raises
    ------
    RobustError
        If a number is out of its range.

    References
    ----------
    Bierman (1977), Factorization Methods for Discrete Sequential Estimation, Academic Press.

    Examples
    --------
    >>> from robust.identification import RecursiveLeastSquares
    >>> line = RecursiveLeastSquares([0, 0])
    >>> errors = [line.update([x, 1], 3 * x + 2) for x in range(5)]
    >>> line.estimate.round(2)
    array([3., 2.])
    """

    def __init__(self, initial: Sequence[float], forgetting: float = 1.0, covariance: float = 1e4) -> None:
        self._theta = check_numbers("initial", initial)
        self._forgetting = check_number("forgetting", forgetting, MIN_FORGETTING, 1)
        n = len(self._theta)
        self._D = [check_number("covariance", covariance, MIN_COVARIANCE)] * n
        self._columns = [[0.0] * j for j in range(n)]  # of U, above its unit diagonal
        self._ceiling = sum(self._D)

    @property
    def estimate(self) -> np.ndarray:
        return np.array(self._theta)

    @property
    def covariance(self) -> np.ndarray:
        U = np.eye(len(self._D), order="F")
        for j, column in enumerate(self._columns):
            U[:j, j] = column
        return U * self._D @ U.T

    def update(self, regressors: Sequence[float], value: float) -> float:
        """Take in one sample, and return the error of its prediction, scaled to have the noise's variance.

        Parameters
        ----------
        regressors : list of float
            φ.
        value : float
            y.

        Returns
        -------
        float
        """
        theta, D, columns = self._theta, self._D, self._columns
        try:
            is_finite = math.isfinite(value * value + sum(x * x for x in regressors))
        except TypeError:
            is_finite = False
        if not is_finite or len(regressors) != len(theta):
            raise RobustError(f"A sample needs {len(theta)} regressors and a value, all finite.")
        trace = sum(d * (1 + sum(u * u for u in column)) for d, column in zip(D, columns, strict=True))
        forgetting = self._forgetting if trace <= self._forgetting * self._ceiling else 1.0
        error = value
        total = forgetting
        gain = [0.0] * len(theta)
        for j, column in enumerate(columns):
            error -= regressors[j] * theta[j]
            f = regressors[j]
            for i in range(j):
                f += column[i] * regressors[i]
            gain[j] = D[j] * f
            before = total
            total += gain[j] * f
            D[j] *= before / (total * forgetting)
            for i in range(j):
                old = column[i]
                column[i] = old - gain[i] * f / before
                gain[i] += old * gain[j]
        for j, k in enumerate(gain):
            theta[j] += k * error / total
        return error / math.sqrt(total)
