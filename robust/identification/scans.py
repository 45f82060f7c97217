"""A fit's error along one dead time, where its slope says too little.

A response that is over within a row has no slope by its lag or its dead time. And a filter against a wandering
disturbance leaves mostly the start of each response, so that the error has a dip in every row.
"""

from typing import NamedTuple

import numpy as np

from robust.identification.forms import FIRST_ORDER, Shape
from robust.identification.linear import errors_with_each
from robust.identification.regression import Regression, Solution

# In samples, for a response within a row.
NEAR_DELAYS, SHORT_LAGS = np.linspace(-2.5, 2.5, 51), np.geomspace(0.05, 3, 13)
# For a filtered one: in shares of its lag, but at least so many samples either way.
FAR_DELAYS, LEAST_REACH = np.linspace(-0.6, 0.6, 61), 5.0
LAG_FACTORS = np.array([0.6, 0.8, 1.0, 1.25, 1.6])


class Scan(NamedTuple):
    delays: np.ndarray
    lags: np.ndarray
    errors: np.ndarray  # with a row for each delay, and all gains free

    def best(self, shape: Shape) -> Shape:
        row, column = np.unravel_index(self.errors.argmin(), self.errors.shape)
        return shape._replace(delay=float(self.delays[row]), lag=float(self.lags[column]))


def is_within_a_row(problem: Regression, shape: Shape) -> bool:
    return shape.form == FIRST_ORDER and shape.lag < problem.interval


def scanned(problem: Regression, solution: Solution, name: str) -> Scan | None:
    """Return the errors about this input's dead time and lag, or None where the linearization will do."""
    shape, interval = solution.model.shapes[name], problem.interval
    if is_within_a_row(problem, shape):
        shifts, lags = interval * NEAR_DELAYS, interval * SHORT_LAGS
    elif problem.wander is not None and shape.form == FIRST_ORDER:
        shifts, lags = FAR_DELAYS * max(shape.lag, LEAST_REACH * interval), shape.lag * LAG_FACTORS
    else:
        return None
    delays = np.unique(np.maximum(shape.delay + shifts, 0))
    others = problem.columns(solution.model.with_shape(name, None))
    responses = (
        problem.delayed_responses(name, Shape(FIRST_ORDER, 0.0, lag), delays) for lag in lags.tolist()
    )
    return Scan(
        delays, lags, np.column_stack([errors_with_each(x, others, problem.target) for x in responses])
    )
