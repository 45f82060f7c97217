"""A transfer function that follows a table of a unit step's response, whatever its shape.

A few lags side by side, with one dead time, are fitted first. Wherever they still miss a row, a short lag is added that
starts at the row before. So the result is within TOLERANCE of every row, and is of low order if the table allows that.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.identification.forms import (
    FIRST_ORDER,
    INTEGRATING,
    SECOND_ORDER,
    WITH_ZERO,
    Form,
    Shape,
    polynomials,
    values_of,
)
from robust.identification.lags import Moves
from robust.models.exact.terms import MAX_DELAYS, Element, Term, single, total

# Of the response's largest value: how closely every row is followed, and a fit that needs no further lag.
TOLERANCE, CLOSE_FIT = 5e-3, 2e-4
RIPPLE = 1e-3  # of the largest value, from row to row: more than a table printed to three digits has
LOOSER = (1, 2, 4, 8)  # times that tolerance, for a table that is too rough for it
SHORT_LAG = 1 / 3  # of the time between two rows
SOON, LEAST_HEIGHT = 5.0, 1e-3  # a row is judged by the height at so many times its own time, or by this
WORTH_A_LAG = 0.7  # of the error without it
FITTED_ROWS = 300
# Of the largest value, in the table's last quarter: a change that is none, and one that is still under way.
FLAT, MOVING = 0.01, 0.04
STRAIGHT = 0.9, 1.25  # that change over the one in the quarter before, for a ramp
WIDE_SWING = 0.2  # of the largest value: one that is no noise
STILL_TO_COME = 0.02  # of the largest value, from which the table has not settled
SHORTEST_LAG, LONGEST_LAG = 0.05, 3.0  # times the spacing of its rows, and times its length
DAMPING = 0.01, 30.0
HELD_ON = np.array(
    [1.25, 1.5, 2.0, 3.0, 5.0, 10.0]
)  # times its length, where a settled table keeps its last value
SIMPLEST_FIRST: list[tuple[Form, ...]] = [
    (FIRST_ORDER,),
    (SECOND_ORDER,),
    (WITH_ZERO,),
    (WITH_ZERO, FIRST_ORDER),
    (WITH_ZERO, WITH_ZERO),
    (WITH_ZERO, WITH_ZERO, WITH_ZERO),
]
UNIT_STEP = Moves.step(0.0)


class Followed(NamedTuple):
    element: Element
    caution: str = ""  # completes "The step response ..."


class _Table(NamedTuple):
    """It is 1 long and 1 high."""

    time: np.ndarray
    values: np.ndarray
    heights: np.ndarray  # to which each row's error is relative


def _table_of(time: np.ndarray, values: np.ndarray) -> _Table:
    """Return a step response, with the height against which each row's error is measured.

    A quick first move decides a tuning, even if a slow drift dwarfs it later. So early rows count for more.
    """
    so_far = np.maximum.accumulate(np.abs(values))
    heights = np.interp(SOON * np.maximum(time, time[np.flatnonzero(values)[0]]), time, so_far)
    noise = np.quantile(np.abs(np.diff(values, 3)), 0.75)
    return _Table(time, values, np.clip(np.maximum(heights, noise / TOLERANCE), LEAST_HEIGHT, 1))


class _Fit(NamedTuple):
    shapes: list[Shape]
    gains: np.ndarray
    error: float  # root mean square

    def at(self, time: np.ndarray) -> np.ndarray:
        return _responses(self.shapes, time) @ self.gains

    @property
    def terms(self) -> Element:
        sizes = np.cumsum([1 + shape.form.has_zero for shape in self.shapes])
        values = map(values_of, self.shapes, np.split(self.gains, sizes[:-1]))
        pairs = zip(self.shapes, values, strict=True)
        return total(term for x, own in pairs for term in single(*polynomials(x.form, own), x.delay))


def _responses(shapes: list[Shape], time: np.ndarray) -> np.ndarray:
    return np.column_stack([response for shape in shapes for response in shape.responses(UNIT_STEP, time)])


def _fitted(first: list[Shape], table: _Table, spacing: float) -> _Fit:
    """Return the best lags and dead time near these. The gains follow by least squares."""
    ends = np.log([[SHORTEST_LAG * spacing, LONGEST_LAG], DAMPING])
    low, high = np.vstack([[0.0, 1.0], *(ends[: shape.form.lags] for shape in first)]).T
    splits = np.cumsum([1, *(shape.form.lags for shape in first)])[:-1]

    def solved(x: np.ndarray) -> tuple[_Fit, np.ndarray]:
        delay, *own = np.split(x, splits)
        shapes = [shape.at(np.append(delay, vector)) for shape, vector in zip(first, own, strict=True)]
        responses, values = (
            _responses(shapes, table.time) / table.heights[:, None],
            table.values / table.heights,
        )
        gains = np.linalg.lstsq(responses, values)[0]
        errors = responses @ gains - values
        return _Fit(shapes, gains, float(np.sqrt(np.mean(errors**2)))), errors

    start = np.clip(np.concatenate([[first[0].delay], *(shape.vector[1:] for shape in first)]), low, high)
    return solved(
        scipy.optimize.least_squares(
            lambda x: solved(x)[1], start, bounds=(low, high), method="dogbox", max_nfev=60
        ).x
    )[0]


def _starts(forms: tuple[Form, ...], known: list[Shape], delay: float, rise: float) -> Iterator[list[Shape]]:
    """Yield the lags that are known already, with the last one at several speeds."""
    kept = [shape._replace(form=form) for shape, form in zip(known, forms[:-1], strict=False)]
    for share, damping in itertools.product((0.1, 0.4, 1.0), (0.3, 1.3)[: forms[-1].lags]):
        yield [x._replace(delay=delay) for x in (*kept, Shape(forms[-1], delay, share * rise, damping))]


def _best_fit(table: _Table, ramps: bool, settles: bool) -> _Fit:
    time, values, heights = table
    spacing, moved = float(np.diff(time).min()), np.abs(values) > 2 * TOLERANCE * heights
    delay = time[max(moved.argmax() - 1, 0)]
    rise = 0.1 if ramps else max(time[(np.abs(values) > 0.6).argmax()] - delay, spacing)
    rows = np.unique(
        np.append(np.linspace(1, len(time), FITTED_ROWS), np.geomspace(1, len(time), FITTED_ROWS)).round()
    )
    table = _Table(*(column[rows.astype(int) - 1] for column in table))
    if settles:
        table = _Table(*map(np.append, table, (HELD_ON, values[-1] + 0 * HELD_ON, np.ones(len(HELD_ON)))))
    slope = [Shape(INTEGRATING, delay)] * ramps
    fits = [_fitted(slope, table, spacing)] if ramps else []
    best = fits[0] if ramps else None
    for forms in SIMPLEST_FIRST:
        if best is not None and best.error < CLOSE_FIT:
            break
        known = fits[-1].shapes[ramps:] if fits else []
        found = (_fitted(slope + first, table, spacing) for first in _starts(forms, known, delay, rise))
        fits.append(min(found, key=lambda fit: fit.error))
        best = fits[-1] if best is None or fits[-1].error < WORTH_A_LAG * best.error else best
    assert best is not None
    return best


def _corrections(
    time: np.ndarray, missed: np.ndarray, tolerances: np.ndarray
) -> tuple[list[Term], np.ndarray] | None:
    """Return the short lags that the rows need and what is then still missed, or None if those are too many."""
    found: list[Term] = []
    for _ in range(MAX_DELAYS):
        if not (far := np.flatnonzero(np.abs(missed[1:]) > tolerances[1:])).size:
            return found, missed
        start, end = time[far[0] : far[0] + 2]
        rise = -np.expm1(-np.maximum(time - start, 0) / (lag := SHORT_LAG * (end - start)))
        gain = missed[far[0] + 1] / rise[far[0] + 1]
        found += single(gain, [lag, 1.0], start)
        missed = missed - gain * rise
    return None


def _corrected(fit: _Fit, table: _Table) -> tuple[list[Term], float, np.ndarray]:
    """Return the fit's terms with those corrections, the tolerance that they meet, and what they miss in each row."""
    missed = table.values - fit.at(table.time)
    for tolerance in (TOLERANCE * factor for factor in LOOSER):
        if found := _corrections(table.time, missed, tolerance * table.heights):
            added, left = found
            return [*fit.terms, *added], tolerance, left
    raise RobustError(
        f"it is too rough to be followed within {tolerance:.0%} of its height. Smooth it, or if it is a plant test, "
        "use `robust identify`."
    )


def _last_changes(time: np.ndarray, values: np.ndarray) -> list[float]:
    """Return the change along a straight line through the third quarter of the table, and through the last."""
    times = np.linspace([0.5, 0.75], [0.75, 1.0], FITTED_ROWS).T
    return [float(np.polyfit(x, np.interp(x, time, values), 1)[0]) / 4 for x in times]


class _Ending(NamedTuple):
    ramps: bool
    settles: bool
    is_moving: bool


def _ending(time: np.ndarray, values: np.ndarray) -> _Ending:
    """Return how the table ends, or raise if it does not show a stable or integrating plant."""
    before, last = _last_changes(time, values)
    earlier, swing = (
        np.ptp(np.interp(np.linspace(x, x + 0.25, FITTED_ROWS), time, values)) for x in (0.5, 0.75)
    )
    is_monotone = (
        abs(last) > MOVING and before * last > 0 and abs(before + last) > 0.9 * np.ptp(values[time >= 0.5])
    )
    if last / before > STRAIGHT[1] if is_monotone else swing > max(WIDE_SWING, STRAIGHT[0] * earlier):
        raise RobustError(
            "it does not slow down towards its end, so the plant may be unstable. Give a longer table, or a "
            "transfer function."
        )
    ramps = bool(is_monotone and last / before > STRAIGHT[0])
    return _Ending(
        ramps, not ramps and abs(last) < FLAT and swing < MOVING, max(abs(last), swing / 2) > MOVING
    )


def following(time: np.ndarray, values: np.ndarray) -> Followed:
    """Return a transfer function with this response to a unit step at time 0. The times must rise from 0."""
    length, size = float(time[-1]), float(np.abs(values).max())
    if not np.ptp(values):
        return Followed(single(float(values[0])))
    if abs(values[0]) > TOLERANCE * size:
        raise RobustError(
            f"it starts at {values[0]:g}. Give the change after a unit step, which is 0 at time 0."
        )
    time, values = time / length, values / size
    (ramps, settles, is_moving), table = _ending(time, values), _table_of(time, values)
    fit = _best_fit(table, ramps, settles)
    terms, tolerance, missed = _corrected(fit, table)
    element = total(
        new
        for term in terms
        for new in single(size * _in_time(term.num, length), _in_time(term.den, length), term.delay * length)
    )
    doubts = [f"is rough, and is followed only within {tolerance:.0%} of its height"] * (
        tolerance > TOLERANCE
    )
    if not doubts and (ripple := np.std(np.diff(missed, 2)) / 2) > RIPPLE:
        doubts.append(
            f"differs from its model by a ripple of {ripple:.1%} of its height, so a high gain from row to row, "
            "as with derivative action, may do worse than the figures say"
        )
    if ramps:
        doubts.append(
            f"ramps to its end, and is taken to go on so, by {fit.gains[0] * size / length:.4g} per unit of time"
        )
    elif not settles:
        final = sum(term.num[-1] / term.den[-1] for term in element)
        if is_moving or abs(final / size - values[-1]) > STILL_TO_COME:
            doubts.append(
                f"has not settled: it ends at {values[-1] * size:.4g}, and is guessed to go on to {final:.4g}"
            )
    return Followed(element, ". It ".join(doubts))


def _in_time(coefficients: Sequence[float], unit: float) -> np.ndarray:
    return np.array(coefficients) * unit ** np.arange(len(coefficients))[::-1]
