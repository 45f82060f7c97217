"""One output as a sum of its inputs' responses, over several records, by least squares on the simulated response.

Gains, offsets, drift and a start away from rest enter linearly, and are solved for at each trial of the shapes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from robust.identification.forms import Shape
from robust.identification.lags import Moves
from robust.identification.linear import least_norm
from robust.identification.noise import Wander, Whitener
from robust.identification.record import held_rows, runs_of

KEPT_COLUMNS = 64  # a derivative changes one shape at a time, and the others' responses are used again

LAG_RANGE = 20  # a lag may be this many times shorter than a sample, or longer than the record
MIN_DAMPING, MAX_DAMPING = 0.05, 30
DELAY_SCALE = 3  # a delay is varied on the scale of its lag over this, plus a sample
FIRST_DELAY = 1e-3  # in samples: the least start, since the solver stalls on a bound
# SciPy's stopping rules, for a residual that is scaled by the size of the data.
STOPPING = {"gtol": 1e-11, "ftol": 1e-7, "max_nfev": 60}
ROUGH_STOPPING = {"gtol": 1e-9, "ftol": 1e-4, "max_nfev": 25}

# What a record may hold beside the response to its moves.
DRIFT = "drift"
DECAY = "decay"  # the lags were not at rest
EARLIER_STEP = "earlier step"  # an input had another level until the first row
BACKGROUNDS = (DRIFT, DECAY, EARLIER_STEP)


def scattered(length: int, count: int) -> np.ndarray:
    """Return a random index from each of about `count` equal stretches, so that no period in the data can alias."""
    every = math.ceil(length / count)
    starts = np.arange(0, length, every)
    return np.minimum(starts + np.random.default_rng(0).integers(every, size=len(starts)), length - 1)


@dataclass(frozen=True, eq=False)
class Test:
    """One record's part in a fit. `moves` has the inputs that moved in it."""

    time: np.ndarray
    output: np.ndarray
    moves: dict[str, Moves]
    start: float
    starts_known: frozenset[str] = frozenset()  # the inputs whose earlier level the user gave

    def thinned(self, count: int) -> "Test":
        kept = scattered(len(self.time), count)
        return replace(self, time=self.time[kept], output=self.output[kept])

    def without_repeats(self) -> "Test":
        """Return it with each of an analyser's readings once, in the middle of the rows for which it stands."""
        if (held := held_rows(self.output)) == 1:
            return self
        firsts, lengths = runs_of(self.output)
        lasts = firsts + np.minimum(lengths, 2 * held) - 1  # a longer run is of several equal readings
        return replace(self, time=(self.time[firsts] + self.time[lasts]) / 2, output=self.output[firsts])


class Model(NamedTuple):
    shapes: Mapping[str, Shape]  # by input
    background: frozenset[str] = frozenset()

    def with_shape(self, name: str, shape: Shape | None) -> "Model":
        shapes = {**self.shapes, name: shape}
        return self._replace(shapes={key: found for key, found in shapes.items() if found is not None})


class Solution(NamedTuple):
    model: Model
    gains: dict[str, np.ndarray]  # of each shape's responses
    background: np.ndarray  # the coefficients of its columns, which begin with any drift's
    residual: np.ndarray
    response: np.ndarray  # to the moves alone

    @property
    def error(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def size(self) -> int:
        """How many parameters were fitted, beside the offsets."""
        return sum(shape.form.size for shape in self.model.shapes.values()) + len(self.background)


def _less_mean(signals: np.ndarray) -> np.ndarray:
    return signals - signals.mean(axis=-1, keepdims=True)


@dataclass(eq=False)
class Regression:
    tests: Sequence[Test]
    interval: float  # between samples
    wander: Wander | None = None  # with one, all signals are filtered so that the noise is white
    _known: dict[tuple[str, Shape], np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.filters = [
            _less_mean if self.wander is None else Whitener(test.time, self.wander) for test in self.tests
        ]
        self.target = self.centred([test.output - test.output.mean() for test in self.tests])
        ends = np.cumsum([len(test.time) for test in self.tests])
        self.spans = [slice(end - len(test.time), end) for test, end in zip(self.tests, ends, strict=True)]
        self.duration = max(float(test.time[-1]) - test.start for test in self.tests)

    def centred(self, pieces: Sequence[np.ndarray]) -> np.ndarray:
        """Return each record's piece without its offset, and whitened if a disturbance wanders."""
        return np.concatenate([f(piece) for f, piece in zip(self.filters, pieces, strict=True)], axis=-1)

    def responses(self, name: str, shape: Shape) -> np.ndarray:
        if (name, shape) not in self._known:
            pieces = [
                np.array(shape.responses(test.moves[name], test.time))
                if name in test.moves
                else np.zeros((1 + shape.form.has_zero, len(test.time)))
                for test in self.tests
            ]
            if len(self._known) == KEPT_COLUMNS:
                del self._known[next(iter(self._known))]
            self._known[name, shape] = self.centred(pieces)
        return self._known[name, shape]

    def delayed_responses(self, name: str, shape: Shape, delays: np.ndarray) -> np.ndarray:
        """Return a row for each of these further delays."""
        return self.centred(
            [
                shape.responses(test.moves[name], test.time - delays[:, None])[0]
                if name in test.moves
                else np.zeros((len(delays), len(test.time)))
                for test in self.tests
            ]
        )

    @staticmethod
    def _background_of(kind: str, test: Test, model: Model) -> list[np.ndarray]:
        if kind == DRIFT:
            return [test.time - test.start]
        columns = []
        for name, shape in model.shapes.items():
            if name not in test.moves or name in test.starts_known:
                continue
            if kind == DECAY:
                columns += shape.free_responses(test.time)
            else:
                columns += shape.responses(Moves.step(test.start), test.time)[:1]
        return columns

    def background(self, model: Model) -> np.ndarray:
        """Return the regressors of the model's background. Each belongs to one record."""
        found = [
            (span, centre(column))
            for kind in BACKGROUNDS
            if kind in model.background
            for test, span, centre in zip(self.tests, self.spans, self.filters, strict=True)
            for column in self._background_of(kind, test, model)
        ]
        columns = np.zeros((len(found), len(self.target)))
        for row, (span, column) in zip(columns, found, strict=True):
            row[span] = column
        return columns

    def columns(self, model: Model) -> np.ndarray:
        responses = [self.responses(name, shape) for name, shape in model.shapes.items()]
        return np.vstack([*responses, self.background(model)])

    def solve(self, model: Model) -> Solution:
        columns = self.columns(model)
        coefficients = least_norm(columns, self.target)
        ends = np.cumsum([1 + shape.form.has_zero for shape in model.shapes.values()], dtype=int)
        *gains, background = np.split(coefficients, ends)
        count = len(coefficients) - len(background)
        residual, response = self.target - coefficients @ columns, coefficients[:count] @ columns[:count]
        return Solution(model, dict(zip(model.shapes, gains, strict=True)), background, residual, response)

    def _limits(self, shape: Shape) -> np.ndarray:
        """Return rows of the lowest, the least start, the highest, and the scale, of its vector."""
        shortest, longest = np.log(self.interval / LAG_RANGE), np.log(LAG_RANGE * self.duration)
        delay_scale = (shape.lag / DELAY_SCALE if shape.form.lags else 0) + self.interval
        rows = [
            [0, shortest, np.log(MIN_DAMPING)],
            [FIRST_DELAY * self.interval, shortest, np.log(MIN_DAMPING)],
            [self.duration, longest, np.log(MAX_DAMPING)],
            [delay_scale, 1, 1],
        ]
        return np.array(rows)[:, : len(shape.vector)]

    def refine(self, model: Model, only: str | None = None, roughly: bool = False) -> Solution:
        free = {name: shape for name, shape in model.shapes.items() if only in (None, name)}
        if not free:
            return self.solve(model)
        low, least, high, scale = np.hstack([self._limits(shape) for shape in free.values()])
        ends, size = np.cumsum([len(shape.vector) for shape in free.values()]), np.linalg.norm(self.target)

        def solved(x: np.ndarray) -> Solution:
            pairs = zip(free.items(), np.split(x * scale, ends), strict=False)
            shapes = {name: shape.at(vector) for (name, shape), vector in pairs}
            return self.solve(model._replace(shapes={**model.shapes, **shapes}))

        first = np.clip(np.concatenate([shape.vector for shape in free.values()]), least, high)
        result = scipy.optimize.least_squares(
            lambda x: solved(x).residual / size,
            first / scale,
            bounds=(low / scale, high / scale),
            **(ROUGH_STOPPING if roughly else STOPPING),
        )
        return solved(result.x)
