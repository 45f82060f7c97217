"""Fit one output to several inputs, over several records, by least squares on the simulated response.

Gains and offsets enter linearly and are solved for at each trial of the lags and delays.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from robust.identification.lags import Moves
from robust.models.terms import Element, single

SEARCH_POINTS = 1500  # of each record, in the search for a start
FIT_POINTS = 20_000
SIGNIFICANT = 25.0  # times the noise variance: what an input must explain to be kept


@dataclass(frozen=True, eq=False)
class Test:
    """One record's part in a fit. `moves` has the inputs that moved in it."""

    time: np.ndarray
    output: np.ndarray
    moves: dict[str, Moves]

    def thinned(self, count: int) -> "Test":
        every = -(-len(self.time) // count)
        return Test(self.time[::every], self.output[::every], self.moves)


Shape = np.ndarray  # log lag, delay, and for second order the log damping


class _Problem:
    def __init__(self, tests: Sequence[Test]) -> None:
        self.tests, self.target = tests, np.concatenate([test.output - test.output.mean() for test in tests])

    def columns(self, name: str, shape: Shape, delays: Sequence[float]) -> np.ndarray:
        """The unit-gain response for each delay, less each record's mean, which takes out its offset."""
        pieces = []
        for test in self.tests:
            piece = np.zeros((len(delays), len(test.time)))
            if name in test.moves:
                response = test.moves[name].through(
                    np.exp(shape[0]), np.exp(shape[2]) if len(shape) > 2 else None
                )
                piece = response(test.time - np.array(delays)[:, None])
            pieces.append(piece - piece.mean(axis=1, keepdims=True))
        return np.hstack(pieces)

    def basis(self, shapes: dict[str, Shape]) -> np.ndarray:
        return np.vstack(
            [np.zeros((0, len(self.target))), *(self.columns(name, s, [s[1]]) for name, s in shapes.items())]
        ).T

    def solve(self, shapes: dict[str, Shape]) -> tuple[np.ndarray, np.ndarray]:
        """The gains and the residual."""
        basis = self.basis(shapes)
        unit = np.linalg.norm(basis, axis=0) + 1e-300
        gains = np.linalg.lstsq(basis / unit, self.target)[0] / unit
        return gains, self.target - basis @ gains

    def error(self, shapes: dict[str, Shape]) -> float:
        return float(np.sum(self.solve(shapes)[1] ** 2))

    def search(
        self,
        name: str,
        others: dict[str, Shape],
        lags: np.ndarray,
        delays: np.ndarray,
        extra: Sequence[float],
    ) -> Shape:
        """The best point of a grid for one input, with the others' gains free."""
        Q = np.linalg.qr(self.basis(others))[0]
        rest, scores = self.target - Q @ (Q.T @ self.target), []
        for lag in np.log(lags):
            columns = self.columns(name, np.array([lag, 0, *extra]), list(delays))
            floor = 1e-12 * (columns**2).sum(axis=1) + 1e-300
            columns -= columns @ Q @ Q.T
            scores.append((columns @ rest) ** 2 / ((columns**2).sum(axis=1) + floor))
        i, j = np.unravel_index(np.argmax(scores), (len(lags), len(delays)))
        return np.array([np.log(lags[i]), delays[j], *extra])

    def refine(self, shapes: dict[str, Shape], interval: float, duration: float) -> dict[str, Shape]:
        if not shapes:
            return shapes
        start = np.array(list(shapes.values()))
        low, high = (
            np.tile(ends[: start.shape[1]], len(start))
            for ends in (
                [np.log(interval / 20), 0, np.log(0.05)],
                [np.log(20 * duration), duration, np.log(30)],
            )
        )
        scale = np.column_stack(
            [np.ones(len(start)), np.exp(start[:, 0]) / 3 + interval, np.ones(len(start))]
        )
        size = np.linalg.norm(self.target)

        def unpacked(x: np.ndarray) -> dict[str, Shape]:
            return dict(zip(shapes, x.reshape(start.shape), strict=True))

        result = least_squares(
            lambda x: self.solve(unpacked(x))[1] / size,
            np.clip(start.ravel(), low + 1e-3 * interval * (low == 0), high),
            bounds=(low, high),
            x_scale=scale[:, : start.shape[1]].ravel(),
            gtol=1e-11,
            ftol=1e-7,
            max_nfev=60,
        )
        return unpacked(result.x)


def _shapes(tests: Sequence[Test], inputs: Sequence[str], order: int, interval: float) -> dict[str, Shape]:
    duration = max(np.ptp(test.time) for test in tests)
    rough = _Problem([test.thinned(SEARCH_POINTS) for test in tests])
    lags = np.geomspace(interval / 2, duration, 12)
    delays = np.concatenate(
        [interval * np.arange(6), np.geomspace(6 * interval, max(duration / 2, 7 * interval), 44)]
    )
    # Alone, an input would use a long delay to explain another's step. So first fit all at once from no delay.
    starts = [
        dict.fromkeys(inputs, np.array([np.log(lag), interval, 0.1][: order + 1])) for lag in lags[[3, 7]]
    ]
    shapes = min((rough.refine(start, interval, duration) for start in starts), key=rough.error)
    best = rough.error(shapes)
    for _ in range(3):  # with the others refined, an input's grid may show a better basin
        for name in inputs:
            others = {key: shape for key, shape in shapes.items() if key != name}
            dampings = [[]] if order == 1 else [[np.log(0.35)], [np.log(1.1)]]
            options = [rough.search(name, others, lags, delays, extra) for extra in dampings]
            shapes[name] = min(
                [shapes[name], *options], key=lambda option: rough.error(others | {name: option})
            )
        if rough.error(shapes) >= best * (1 - 1e-6):
            break
        shapes = rough.refine(shapes, interval, duration)
        best = rough.error(shapes)

    problem = _Problem([test.thinned(FIT_POINTS) for test in tests])
    shapes = problem.refine(shapes, interval, duration)
    error = problem.error(shapes)
    variance = max(error / max(len(problem.target) - 4 * len(shapes), 1), 1e-12 * np.mean(problem.target**2))
    kept = {
        name: shape
        for name, shape in shapes.items()
        if problem.error({key: other for key, other in shapes.items() if key != name}) - error
        > SIGNIFICANT * variance
    }
    return shapes if len(kept) == len(shapes) else problem.refine(kept, interval, duration)


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def fit_output(
    tests: Sequence[Test], inputs: Sequence[str], order: int, interval: float
) -> tuple[dict[str, Element], list[np.ndarray]]:
    """The elements that the data supports, and the fitted output at each test's times."""
    problem = _Problem(tests)
    shapes = _shapes(tests, inputs, order, interval) if any(np.ptp(test.output) for test in tests) else {}
    gains, residual = problem.solve(shapes)
    elements = {}
    for (name, shape), gain in zip(shapes.items(), gains, strict=True):
        lag, delay = np.exp(shape[0]), shape[1] if shape[1] > 2e-3 * interval else 0.0
        den = [lag, 1] if order == 1 else [lag**2, 2 * np.exp(shape[2]) * lag, 1]
        elements[name] = single(_rounded(gain), [_rounded(value) for value in den], _rounded(delay))
    pieces = np.split(residual, np.cumsum([len(test.time) for test in tests])[:-1])
    return elements, [test.output - piece for test, piece in zip(tests, pieces, strict=True)]
