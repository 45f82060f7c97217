"""Where to start a fit: a grid of lags and delays for each input, since a delay has many local optima."""

from collections.abc import Sequence

import numpy as np
import scipy

from robust.identification.coincidence import is_coincidence
from robust.identification.forms import FIRST_ORDER, SECOND_ORDER, Form, Shape
from robust.identification.linear import errors_with_each
from robust.identification.regression import Model, Regression, Solution, Test

GRID_LAGS = 12
SHORT_DELAYS = 6  # one for each of the first samples
LONG_DELAYS = 44  # spaced geometrically from there
ECHOES, MAX_ECHO_POINTS = 3, 200_000
GRID_DAMPINGS = (0.35, 1.1)  # one that oscillates, and one that does not
FIRST_LAGS = [3, 7]  # positions in the grid: a fast start and a slow one
MAX_SEARCHES = 3
IMPROVEMENT = 1e-3  # the relative fall in the error that makes another search worthwhile


def echoes(test: Test, name: str, interval: float) -> np.ndarray:
    """Return the delays at which the output's changes best follow the input's.

    Under a fast PRBS no grid would hit them.
    """
    time = test.time[0] + interval * np.arange(min(np.ptp(test.time) / interval, MAX_ECHO_POINTS))
    if len(time) < SHORT_DELAYS:
        return np.zeros(0)
    moves = np.diff(test.moves[name].through_lag(interval)(time))
    likeness = np.abs(scipy.signal.correlate(np.diff(np.interp(time, test.time, test.output)), moves))[
        len(moves) - 1 :
    ]
    return interval * np.argsort(-likeness[: len(time) // 2])[:ECHOES]


class Grid:
    def __init__(self, problem: Regression, hints: dict[str, np.ndarray]) -> None:
        self.problem, interval = problem, problem.interval
        self.lags = np.geomspace(interval / 2, problem.duration, GRID_LAGS)
        longest = max(problem.duration / 2, (SHORT_DELAYS + 1) * interval)
        delays = [
            interval * np.arange(SHORT_DELAYS),
            np.geomspace(SHORT_DELAYS * interval, longest, LONG_DELAYS),
        ]
        self.delays = {name: np.concatenate([*delays, hinted]) for name, hinted in hints.items()}

    def best(self, model: Model, name: str, form: Form) -> Shape:
        """Return the best shape on the grid for one input, with the gains of all else free."""
        problem, best = self.problem, []
        lags = self.lags if form.lags else [1.0]
        for damping in GRID_DAMPINGS if form.lags == 2 else [1.0]:
            for lag in lags:
                shape = Shape(form, 0.0, float(lag), damping)
                others = problem.columns(model.with_shape(name, None))
                if model.background:  # how this input's own lag settles, too
                    others = np.vstack([others, problem.background(Model({name: shape}, model.background))])
                responses = problem.delayed_responses(name, shape, self.delays[name])
                errors = errors_with_each(responses, others, problem.target)
                best.append((errors.min(), shape._replace(delay=float(self.delays[name][errors.argmin()]))))
        return min(best, key=lambda pair: pair[0])[1]

    def fitted(self, inputs: Sequence[str], order: int, background: frozenset[str]) -> Solution:
        """Return the best fit with lags of this order from every input."""
        problem, form = self.problem, FIRST_ORDER if order == 1 else SECOND_ORDER
        # Alone, an input would use a long delay to explain another's step. So first fit all at once from no delay.
        firsts = [
            Shape(form, problem.interval, float(lag), GRID_DAMPINGS[-1]) for lag in self.lags[FIRST_LAGS]
        ]
        fits = [
            problem.refine(Model(dict.fromkeys(inputs, first), background), roughly=True) for first in firsts
        ]
        best = min(fits, key=lambda fit: fit.error)
        for _ in range(MAX_SEARCHES):  # with the others refined, an input's grid may show a better basin
            before = best.error
            for name in inputs:
                found = best.model.with_shape(name, self.best(best.model, name, form))
                other = problem.refine(found, name, roughly=True)
                if other.error < best.error and not is_coincidence(problem, other, name):
                    best = other
            if len(inputs) == 1 or best.error >= before * (1 - IMPROVEMENT):
                break
            best = problem.refine(best.model, roughly=True)
        return best
