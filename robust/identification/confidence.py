"""Confidence ranges for a fit's parameters, from its linearization.

They allow for residuals that are not white, and for drift and an unsettled start too small to have been chosen.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from robust.identification.choice import correlation_length
from robust.identification.forms import Estimate, Shape, values_of
from robust.identification.linear import COLLINEAR, TINY, least_norm
from robust.identification.noise import NoiseFit, Whitener
from robust.identification.regression import (
    BACKGROUNDS,
    LAG_RANGE,
    Regression,
    Solution,
)
from robust.identification.scans import is_within_a_row, scanned

NO_SLOPE = 1e-100  # replaces 0, and leaves an error that is huge but can be squared
REACH = 3.5  # standard errors. An element's few parameters then all lie inside about 99 times in 100
STEP = 1e-3  # for derivatives: of a sample in a delay, and else in the logarithm
UNSEEN = 15.0  # times a gain's standard error: a background that would raise it further cannot be told from the test
WIDEST = np.log(20.0)  # of a range in the logarithm, either side; beyond, the linearization says nothing
NO_DELAY = 2e-3  # in samples: a delay that has not left its start


def slopes_of(problem: Regression, solution: Solution, name: str) -> np.ndarray:
    """Return the slopes of the fitted output by the gain, the shape's vector, and any zero, as rows."""
    shape, gains = solution.model.shapes[name], solution.gains[name]
    responses = problem.responses(name, shape)
    background = solution.background @ problem.background(solution.model)
    rows = [gains @ responses / (gains[0] or 1)]
    for k, step in enumerate(STEP * np.array([problem.interval, 1, 1])[: len(shape.vector)]):
        moved = shape.at(shape.vector + step * np.eye(len(shape.vector))[k])
        change = gains @ (problem.responses(name, moved) - responses)
        change += (
            solution.background @ problem.background(solution.model.with_shape(name, moved)) - background
        )
        rows.append(change / step)
    return np.vstack([*rows, gains[0] * responses[1:]])


def within_records(problem: Regression, solution: Solution) -> Solution:
    """Return the solution with what each record's own parameters would explain taken out of the residual.

    That is no noise, but the plant's spread between the tests, which the weights cover apart.
    """
    if len(problem.tests) == 1 or not solution.model.shapes:
        return solution
    slopes = np.vstack([slopes_of(problem, solution, name) for name in solution.model.shapes])
    residual = solution.residual.copy()
    for span in problem.spans:
        own = np.vstack([slopes[:, span], problem.background(solution.model)[:, span]])
        residual[span] -= least_norm(own, residual[span]) @ own
    return solution._replace(residual=residual)


def _influences(slopes: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's weight in each parameter, with `others` free too, and rows that span them all."""
    rows = np.vstack([slopes, others])
    lengths = np.linalg.norm(rows, axis=1) + NO_SLOPE
    left, sizes, right = np.linalg.svd(rows / lengths[:, None], full_matrices=False)
    return left[: len(slopes)] / np.maximum(sizes, COLLINEAR) / lengths[: len(slopes), None] @ right, right


def _linearized(
    slopes: np.ndarray, others: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the parameters would move with `others` free too, and their standard errors then."""
    weights, span = _influences(slopes, others)
    rest = residual - span @ residual @ span
    variance = rest @ rest / max(len(rest) - len(span), 1) * correlation_length(rest)
    return weights @ residual, np.sqrt(variance) * np.linalg.norm(weights, axis=1)


def errors_under(noise: NoiseFit, problem: Regression, slopes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the standard errors that this noise gives the parameters of a fit that does not filter it out."""
    weights = _influences(slopes, others)[0]
    pairs = zip(problem.tests, problem.spans, strict=True)
    each = [Whitener(test.time, noise.wander).variances(weights[:, span]) for test, span in pairs]
    return np.sqrt(noise.variance * np.sum(each, axis=0))


def _stepped_both_ways(problem: Regression, name: str) -> bool:
    """Return whether the input was stepped both up and down, in records of their own.

    A background then biases them differently, and shows in their spread.
    """
    levels = [test.moves[name].levels for test in problem.tests if name in test.moves]
    return len({np.sign(x[np.abs(x).argmax()]) for x in levels}) > 1


def _reaches(
    problem: Regression, solution: Solution, slopes: list[np.ndarray], noise: NoiseFit | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the confidence range reaches below and above each parameter."""
    model, stacked = solution.model, np.vstack(slopes)
    gains = np.cumsum([0, *map(len, slopes)])[:-1]
    _, plain = _linearized(stacked, problem.background(model), solution.residual)
    if noise is not None:
        plain = np.maximum(plain, errors_under(noise, problem, stacked, problem.background(model)))
    below, above = -REACH * plain, REACH * plain
    for kind in () if all(_stepped_both_ways(problem, name) for name in model.shapes) else BACKGROUNDS:
        wider = model._replace(background=model.background | {kind})
        if wider == model:
            continue
        shift, errors = _linearized(stacked, problem.background(wider), solution.residual)
        if (errors[gains] <= UNSEEN * plain[gains]).all():
            below, above = (
                np.minimum(below, shift - REACH * errors),
                np.maximum(above, shift + REACH * errors),
            )
    return below, above


def _gain_range(gain: float, below: float, above: float) -> tuple[float, float]:
    """Return the ends of the gain's confidence range.

    A test that ends before it settles bounds the gain's size from below better than from above.
    """
    inward, outward = (-below, above) if gain > 0 else (above, -below)
    size = abs(gain) or TINY
    ends = np.sign(gain) * np.array(
        [size - inward, max(size * np.exp(min(outward / size, WIDEST)), size + outward)]
    )
    return float(ends.min()), float(ends.max())


def _estimate(
    problem: Regression, shape: Shape, gains: np.ndarray, below: np.ndarray, above: np.ndarray
) -> Estimate:
    if shape.delay <= NO_DELAY * problem.interval:
        shape = shape._replace(delay=0.0)
    values, ranges = values_of(shape, gains), {}
    for (key, value), down, up in zip(values.items(), below.tolist(), above.tolist(), strict=True):
        if key == "gain":
            ranges[key] = _gain_range(value, down, up)
        elif key == "delay":
            ranges[key] = max(value + down, 0.0), min(value + up, max(problem.duration, value))
        elif key == "zero":
            ranges[key] = value + down, value + up
        else:
            ranges[key] = value * float(np.exp(max(down, -WIDEST))), value * float(np.exp(min(up, WIDEST)))
            if key == "lag" and down < -WIDEST:
                ranges[key] = min(ranges[key][0], problem.interval / LAG_RANGE), ranges[key][1]
    if ranges["gain"][0] <= 0 <= ranges["gain"][1]:  # what may be no response at all rules out no earlier one
        ranges["delay"] = 0.0, ranges["delay"][1]
    return Estimate(shape.form, values, ranges)


def _spanned(values: np.ndarray, allowed: ArrayLike, linearized: tuple[float, float]) -> tuple[float, float]:
    """Return the scanned values next beyond the allowed ones. Past the scan's end, the linearization counts."""
    ends = np.concatenate([[min(linearized[0], values[0])], values, [max(linearized[1], values[-1])]])
    first, last = np.flatnonzero(allowed)[[0, -1]]
    return float(ends[first]), float(ends[last + 2])


def _with_scan(problem: Regression, solution: Solution, name: str, found: Estimate) -> Estimate:
    """Return it with all the dead times that fit about as well; within a row, with only those, and only such lags."""
    if (scan := scanned(problem, solution, name)) is None:
        return found
    variance = solution.error / len(solution.residual) * correlation_length(solution.residual)
    fits = scan.errors <= max(scan.errors.min(), solution.error) + REACH**2 * variance
    held = {"delay": [*_spanned(scan.delays, fits.any(axis=1), found.ranges["delay"]), found.values["delay"]]}
    if is_within_a_row(problem, solution.model.shapes[name]):
        held["lag"] = [*_spanned(scan.lags, fits.any(axis=0), found.ranges["lag"]), found.values["lag"]]
    else:
        held["delay"] += found.ranges["delay"]
    return replace(found, ranges=found.ranges | {key: (min(x), max(x)) for key, x in held.items()})


def estimates(problem: Regression, solution: Solution, noise: NoiseFit | None) -> dict[str, Estimate]:
    """Return each element with its ranges, which allow for any `noise` that the fit has not filtered out."""
    shapes = solution.model.shapes
    if not shapes:
        return {}
    slopes = [slopes_of(problem, solution, name) for name in shapes]
    ends = np.cumsum(list(map(len, slopes)))
    below, above = (np.split(side, ends) for side in _reaches(problem, solution, slopes, noise))
    found = {
        name: _estimate(problem, shape, solution.gains[name], below[k], above[k])
        for k, (name, shape) in enumerate(shapes.items())
    }
    return {name: _with_scan(problem, solution, name, x) for name, x in found.items()}


def unseen_gain(problem: Regression, solution: Solution, name: str, like: Shape) -> float:
    """Return the largest gain that an input which was left out could have, with this shape, and not have shown."""
    shift, error = _linearized(
        problem.responses(name, like)[:1],
        np.vstack(
            [
                *(slopes_of(problem, solution, other) for other in solution.model.shapes),
                problem.background(solution.model),
            ]
        ),
        solution.residual,
    )
    return float(abs(shift[0]) + REACH * error[0])


def _growth_with_response(solution: Solution) -> float:
    """Return the part of the residual that comes and goes with the response, beside that."""
    squares, own = solution.residual**2, solution.response**2
    is_active = own > own.mean()
    (excess,), (error,) = _linearized(is_active[None] * 1.0, np.ones((1, len(own))), squares)
    return (
        float(np.sqrt(excess / own[is_active].mean())) if is_active.any() and excess > REACH * error else 0.0
    )


def misfit(solution: Solution, is_filtered: bool) -> float:
    """Return the part of the residual that is no noise, beside the fitted response."""
    if is_filtered:
        return _growth_with_response(solution)
    white = np.mean(np.diff(solution.residual) ** 2) / 2
    variance = np.mean(solution.residual**2)
    # White noise alone leaves the two apart by about this much.
    systematic = variance - white - REACH * variance / np.sqrt(len(solution.residual))
    return float(np.sqrt(max(systematic, 0) / (np.mean(solution.response**2) + TINY)))
