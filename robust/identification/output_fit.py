"""Fit one output to several inputs, over records of any length."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from robust.identification.choice import Chooser
from robust.identification.confidence import estimates, misfit, unseen_gain, within_records
from robust.identification.forms import FIRST_ORDER, Estimate, Shape, values_of
from robust.identification.lags import Moves
from robust.identification.linear import least_norm
from robust.identification.noise import Wander
from robust.identification.regression import DRIFT, Model, Regression, Solution, Test
from robust.identification.scans import scanned
from robust.identification.starts import Grid, echoes
from robust.identification.wandering import is_precise, noise_of, wandering_noise

SEARCH_POINTS = 1500  # of each record, in the choice of a model
FIT_POINTS = 20_000
MAX_MOVES = 20_000  # of an input, beyond which each trial would take too long
FEW_SAMPLES = 5
ALIKE = 0.9  # the correlation of two inputs' responses, from which one can pass for the other
TRIED_DELAYS = 9
UNSEEN_LAGS = np.array([1.0, 4.0])
BINS_PER_LAG = 20  # from here, an input's means over bins serve as well as the input


@dataclass(frozen=True, eq=False)
class OutputFit:
    model: Model
    estimates: dict[str, Estimate]  # of the inputs that were seen to act
    unseen: dict[str, Estimate]  # of the others: the largest response that could have gone unseen
    rivals: dict[str, Estimate]  # longer forms that fit better
    mistakable: dict[str, str]  # for an input that was not seen to act: one whose effect could be its own
    misfit: float
    drift: list[float]  # for each record, in a unit of time
    curves: list[np.ndarray]  # the fitted output at each test's times
    explained: float  # as a fit's quality, but of the data less its background
    wander: float  # the standard deviation of a wandering disturbance that was filtered out, or 0

    def response(self, moves: Mapping[str, Moves], time: np.ndarray) -> np.ndarray:
        """Return the model's response to these moves, without any offset or background."""
        total = np.zeros(len(time))
        for name in self.estimates.keys() & moves.keys():
            values, own = self.estimates[name].values, self.model.shapes[name].responses(moves[name], time)
            total += values["gain"] * (own[0] + values.get("zero", 0.0) * own[-1])
        return total


def _binned(test: Test) -> Test:
    edges = np.linspace(test.start, test.time[-1], MAX_MOVES + 1)
    moves = {name: x.averaged(edges) if len(x.times) > MAX_MOVES else x for name, x in test.moves.items()}
    return replace(test, moves=moves)


def _shortened(test: Test) -> Test:
    """Return the test cut short: until each input has made so many moves, and the last to begin has made some."""
    ends = [moves.times[MAX_MOVES] for moves in test.moves.values() if len(moves.times) > MAX_MOVES]
    if not ends:
        return test
    sizes = [(moves, np.abs(moves.levels)) for moves in test.moves.values()]
    last_begins = max(moves.times[(size > size.max() / 2).argmax()] for moves, size in sizes)
    kept = test.time <= last_begins + min(ends) - test.start
    moves = {name: moves.until(test.time[kept][-1]) for name, moves in test.moves.items()}
    return replace(test, time=test.time[kept], output=test.output[kept], moves=moves)


class _Attempt:
    def __init__(
        self,
        tests: Sequence[Test],
        inputs: Sequence[str],
        order: int | None,
        interval: float,
        like: Model | None,
        wander: Wander | None = None,
    ) -> None:
        self.tests = tests
        self.problem = Regression([test.thinned(FIT_POINTS) for test in tests], interval, wander)
        self.rivals: dict[str, Solution] = {}
        if not any(np.ptp(test.output) for test in tests):
            self.solution = self.problem.solve(Model({}))
            return
        rough = Regression([test.thinned(SEARCH_POINTS) for test in tests], interval, wander)
        hints = {
            name: np.concatenate([echoes(test, name, interval) for test in tests if name in test.moves])
            for name in inputs
        }
        chooser = Chooser(Grid(rough, hints), order, any(len(test.time) > SEARCH_POINTS for test in tests))
        if like is None:
            chosen = chooser.chosen(inputs)
            self.rivals = chooser.rivals(chosen)
        else:
            shapes = {name: shape for name, shape in like.shapes.items() if name in inputs}
            chosen = chooser.significant(rough.refine(like._replace(shapes=shapes)))
        self.solution = self.problem.refine(chosen.model)
        if wander is not None:  # which was judged from a fit that it had spoilt
            self.problem = Regression(
                self.problem.tests, interval, noise_of(self.problem, self.solution).wander
            )
            self.solution = self.problem.refine(self.solution.model)
        self.solution = self._settled(self.solution)

    def _settled(self, solution: Solution) -> Solution:
        """Return the solution with each delay at the best optimum nearby.

        A lag near one sample leaves an optimum of the delay in each sample, so the neighbours are tried.
        """
        interval = self.problem.interval
        for name, shape in solution.model.shapes.items():
            for shift in (-interval, interval) if shape.lag < FEW_SAMPLES * interval else ():
                moved = solution.model.with_shape(name, shape._replace(delay=max(shape.delay + shift, 0)))
                solution = min(solution, self.problem.refine(moved, name), key=lambda found: found.error)
            scan = scanned(self.problem, solution, name)
            if scan is not None and scan.errors.min() < solution.error:
                solution = self.problem.refine(solution.model.with_shape(name, scan.best(shape)))
        return solution

    def resolved_by_bins(self) -> bool:
        shapes, least = self.solution.model.shapes.values(), BINS_PER_LAG * self.problem.duration / MAX_MOVES
        return bool(shapes) and all(shape.form.lags == 0 or shape.lag > least for shape in shapes)

    def mistakable_for(self, name: str) -> str | None:
        """Return an input of the model whose response this one, which was left out, could give too."""
        for other, shape in self.solution.model.shapes.items():
            lag = FEW_SAMPLES * self.problem.interval if shape.form.integrates else shape.lag
            (own,) = self.problem.responses(other, Shape(FIRST_ORDER, shape.delay, lag))
            for delay in np.linspace(0, shape.delay + lag, TRIED_DELAYS).tolist():
                (rival,) = self.problem.responses(name, Shape(FIRST_ORDER, delay, lag))
                if abs(own @ rival) > ALIKE * np.linalg.norm(own) * np.linalg.norm(rival):
                    return other
        return None

    def unseen(self, name: str) -> Estimate:
        """Return the largest element that could have gone unseen.

        It is taken to be as slow as the slowest that was seen. A filter hides a slower one better, so it may be that.
        """
        shapes = [shape for shape in self.solution.model.shapes.values() if not shape.form.integrates]
        slowest = max(
            shapes, key=lambda shape: shape.lag, default=Shape(FIRST_ORDER, 0, self.problem.interval)
        )
        lags = slowest.lag * (UNSEEN_LAGS if self.problem.wander else np.ones(1))
        options = [Shape(FIRST_ORDER, slowest.delay, lag) for lag in lags.tolist()]
        gain, like = max((unseen_gain(self.problem, self.solution, name, like), like) for like in options)
        return Estimate(FIRST_ORDER, values_of(like, np.array([gain])), {})


def fit_output(
    tests: Sequence[Test],
    inputs: Sequence[str],
    order: int | None,
    interval: float,
    like: Model | None = None,
) -> OutputFit:
    """Return the fit of one output to the tests.

    With `like`, it has that model's forms. An input that moves at every row is averaged, or the record shortened.
    """
    busy = any(len(moves.times) > MAX_MOVES for test in tests for moves in test.moves.values())
    readings = [test.without_repeats() for test in tests]
    attempt = _Attempt(
        [_binned(test) for test in readings] if busy else readings, inputs, order, interval, like
    )
    if busy and not attempt.resolved_by_bins():
        attempt = _Attempt([_shortened(test) for test in readings], inputs, order, interval, like)
    noise = wandering_noise(attempt.problem, attempt.solution)
    if noise is not None and not is_precise(attempt.problem, attempt.solution, noise):
        attempt = _Attempt(attempt.tests, inputs, order, interval, like, noise.wander)
        noise = None
    solution, model = within_records(attempt.problem, attempt.solution), attempt.solution.model

    whole, is_filtered = Regression(tests, interval), attempt.problem.wander is not None
    response = sum(
        (gains @ whole.responses(x, model.shapes[x]) for x, gains in solution.gains.items()), 0 * whole.target
    )
    columns = whole.background(model)
    background = least_norm(columns, whole.target - response)
    residual = whole.target - response - background @ columns
    spread = np.linalg.norm(response + residual)
    rivals = {
        name: Estimate(
            rival.model.shapes[name].form, values_of(rival.model.shapes[name], rival.gains[name]), {}
        )
        for name, rival in attempt.rivals.items()
    }
    return OutputFit(
        model,
        estimates(attempt.problem, solution, noise),
        {name: attempt.unseen(name) for name in inputs if name not in model.shapes},
        rivals,
        {x: other for x in inputs if x not in model.shapes and (other := attempt.mistakable_for(x))},
        misfit(solution, is_filtered) if model.shapes else 0.0,
        background[: len(tests)].tolist() if DRIFT in model.background else [0.0] * len(tests),
        [test.output - residual[span] for test, span in zip(tests, whole.spans, strict=True)],
        float(1 - np.linalg.norm(residual) / spread) if spread else 0.0,
        float(residual.std()) if is_filtered else 0.0,
    )
