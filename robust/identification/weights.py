"""Uncertainty weights that cover a set of models. `sections` fits the shape, and the errors themselves set the gain."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_count, check_list, check_number
from robust.identification.linear import TINY
from robust.identification.relative import gain_delay_error, relative_error, ripple_limit, search_range
from robust.identification.sections import Sections, fit_sections, refitted
from robust.models.convert import as_system, sample_time
from robust.models.parts.transfer_matrix import TransferMatrix, is_control
from robust.models.response.grid import distinct, grid_for, log_grid
from robust.models.system import PlainLike, checked_omega
from robust.peaks.search import Measure, search_peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ORDER = 6
MARGIN = 1.002  # on top of the highest ratio found, for what lies between the samples
NO_ERROR = 1e-12  # a relative error that is only rounding
# Relative tolerances of the searches between the frequencies.
ROUGH_SEARCH = 1e-3  # for the errors, which only shape the weight
FINE_SEARCH = 1e-4  # for their ratio to it, which sets its gain
LOWEST, HIGHEST = 1e-5, 1e3  # frequencies that span a delay error's effect, relative to its inverse
PLOT_DEPTH = 30  # the axis ends this many times below the weight

# The envelope that is fitted.
TAIL_PARTS = 12  # the last of this many parts of the grid is taken to hold a whole ripple
FLOOR = 1e-3  # of the largest error, or of ANY_PHASE: a spike far above that must not lift the rest
ANY_PHASE = 2.0  # the relative error that an unknown phase makes
FIT_POINTS, DENSE_POINTS = 150, 1200
MAX_EXCHANGES, MOST_ADDED = 4, 12  # rounds in which the points that a shape misses most join the fit
MISSED = 1e-3  # in the logarithm: by so much, at least
FAR_BELOW, SETTLED = 1e3, 0.01  # errors that change so little down to there are covered at steady state too
MAX_REFITS = 3  # for peaks that lie between the points of the grid
WORTH_A_REFIT = 1.05  # the ratio by which such a peak has raised the gain

Errors = Callable[[np.ndarray], np.ndarray]  # from frequencies to an array (models, frequencies)


@dataclass(frozen=True, eq=False, repr=False)
class WeightFit:
    """An uncertainty weight that lies above some relative errors, as `fit_weight` and `gain_delay_weight` return it.

    Attributes
    ----------
    weight : TransferMatrix
        It is stable and minimum-phase.
    text : str
        The same, for a study file.
    omega : array
        The frequencies at which it was fitted.
    errors : array
        There, shaped (models, frequencies).
    looseness, typical_looseness : float
        The largest ratio of the weight to the errors' envelope, and the median ratio to the errors. 1 would be tight.

    Methods
    -------
    plot
    """

    weight: TransferMatrix
    omega: np.ndarray
    errors: np.ndarray
    looseness: float
    typical_looseness: float

    @property
    def text(self) -> str:
        """The weight as text for a study file."""
        return self.weight.to_text()[0][0]

    def __repr__(self) -> str:
        return (
            f"{self.text}: at most {self.looseness:.3g} times the errors' envelope, "
            f"typically {self.typical_looseness:.3g} times the errors."
        )

    def plot(self, ax: Axes | None = None, time_unit: str = "time unit") -> Axes:
        """Draw the weight and the errors against frequency.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        time_unit : str
            For the axis label, such as "min".

        Returns
        -------
        matplotlib.axes.Axes
        """
        from robust._support.plotting import COLORS, axes_or_new, finish

        ax = axes_or_new(ax)
        size = np.abs(self.weight._response(self.omega)[:, 0, 0])
        lines = ax.loglog(self.omega, self.errors.T + TINY, color="#aaaaaa", linewidth=0.7)
        lines[0].set_label("relative errors")
        ax.loglog(self.omega, size, color=COLORS[0], label="weight")
        ax.set_ylim(size.min() / PLOT_DEPTH, 2 * size.max())
        return finish(ax, f"Frequency ω (rad/{time_unit})", "Magnitude (dimensionless)")


def _without_valleys(errors: np.ndarray) -> np.ndarray:
    """Return the errors with any ripple of a delay filled in, since no rational weight can follow that."""
    highest_before = np.maximum.accumulate(errors)
    highest_after = np.maximum.accumulate(errors[::-1])[::-1]
    filled = np.minimum(highest_before, highest_after)
    # The last samples may have fallen into a valley too.
    tail = errors[-1 - len(errors) // TAIL_PARTS :]
    peak = errors.argmax()
    filled[peak:] = np.maximum(filled[peak:], tail.max())
    return filled


def _shape(grid: np.ndarray, envelope: np.ndarray, spaced: np.ndarray, order: int) -> Sections:
    """Return the sections that are fitted at the `spaced` frequencies, and wherever else they would fall short."""

    def points(omega: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return omega, np.exp(np.interp(np.log(omega), np.log(grid), np.log(envelope))), np.isin(omega, spaced)

    omega = np.union1d(spaced, grid[envelope.argmax()])
    sections = fit_sections(*points(omega), order)
    for _ in range(MAX_EXCHANGES):
        covered = (sections.log_size(omega)[0] - np.log(points(omega)[1])).min()
        short = np.pad(covered + np.log(envelope) - sections.log_size(grid)[0], 1, constant_values=-np.inf)
        tops = np.flatnonzero(short[1:-1] > np.maximum(np.maximum(short[:-2], short[2:]), MISSED))
        if len(tops) == 0:
            break
        omega = np.union1d(omega, grid[tops[np.argsort(-short[tops + 1])[:MOST_ADDED]]])
        sections = refitted(sections, *points(omega))
    return sections


def _covering(
    errors: Errors, worst: Measure, grid: np.ndarray, order: int, delay: float | None
) -> tuple[WeightFit, np.ndarray | None]:
    """Return a weight that is shaped on this grid; and a finer grid, if a peak between its points raised the gain."""
    largest, spaced = worst(grid), np.geomspace(grid[0], grid[-1], FIT_POINTS)
    floor = FLOOR * min(largest.max(), ANY_PHASE)
    envelope = np.hypot(largest if delay == 0 else _without_valleys(largest), floor)
    sections = _shape(grid, envelope, spaced, order)
    num, den = ([float(f"{value:.6g}") for value in side] for side in sections.polynomials())

    def shape(at: np.ndarray) -> np.ndarray:
        return np.abs(np.polyval(num, 1j * at) / np.polyval(den, 1j * at))

    # Whatever the solver did, the gain is set by the errors themselves.
    gain, finer = MARGIN * (envelope / shape(grid)).max(), None
    if delay is not None:
        own = grid_for(np.append(np.roots(num), np.roots(den)) + 0j)
        dense = distinct(grid, own[(own > grid[0]) & (own < grid[-1])])
        first, steady = worst(grid[0] / np.array([1, FAR_BELOW]))
        if abs(steady - first) < SETTLED * first:
            dense = np.append(grid[0] / FAR_BELOW, dense)
        ratios = search_peak(lambda w: worst(w) / shape(w), dense, delay, FINE_SEARCH)[0]
        gain, finer = (
            max(gain, MARGIN * ratios.peak),
            ratios.omega[ratios.omega >= grid[0]] if ratios.peak > WORTH_A_REFIT * gain else None,
        )
    weight = TransferMatrix.from_polynomials([[[float(f"{gain * value:.6g}") for value in num]]], [[den]])
    size, kept = gain * shape(grid), np.unique(np.searchsorted(grid, spaced).clip(0, len(grid) - 1))
    typical = np.median((size / np.maximum(largest, TINY))[kept])
    return WeightFit(weight, grid, errors(grid), float((size / envelope).max()), float(typical)), finer


def cover(
    errors: Errors,
    omega: np.ndarray,
    order: int,
    delay: float | None,
    ripple: tuple[np.ndarray, float] | None = None,
) -> WeightFit:
    """Return a weight that covers the errors.

    With a `delay`, which may be 0, the errors can be evaluated between the frequencies as well.

    `ripple` is what `ripple_limit` returns.
    """
    if check_count("order", order, low=0) > MAX_ORDER:
        raise RobustError(f"A weight's order is at most {MAX_ORDER}.")

    resolved, beyond = ripple or (omega[:0], 0.0)
    omega = distinct(omega, resolved[(resolved > omega[0]) & (resolved < omega[-1])])

    def worst(at: np.ndarray) -> np.ndarray:
        return np.maximum(errors(at).max(axis=0), beyond * (at >= resolved.max(initial=0)))

    grid = omega
    if delay is not None:
        dense = distinct(omega, np.geomspace(omega[0], omega[-1], DENSE_POINTS))
        grid = search_peak(worst, dense, delay, ROUGH_SEARCH)[0].omega
    if not worst(grid).max() > NO_ERROR:
        raise RobustError("The models equal the nominal one, so there is no error to cover.")
    for _ in range(MAX_REFITS):
        fit, missed = _covering(errors, worst, grid, order, delay)
        if missed is None:
            break
        grid = missed
    return fit


def _is_data(model: Any) -> bool:
    return is_control(model, "FrequencyResponseData") or (
        isinstance(model, np.ndarray) and model.ndim in (1, 3)
    )


def _check_unstable_poles(given: Sequence[Any]) -> None:
    """Refuse models that no stable error turns the nominal one, which comes first, into. Data shows no poles."""
    nominal, *others = given
    for number, model in enumerate(others, 1):
        if _is_data(nominal) or _is_data(model):
            continue
        if model._unstable_count != nominal._unstable_count:
            raise RobustError(
                f"Model {number} has {model._unstable_count} unstable poles and the nominal one has "
                f"{nominal._unstable_count}. A weight covers only models with as many as the nominal one. "
                "Give the pole a range with a Parameter instead."
            )
        if model._at_origin.orders.min() < min(nominal._at_origin.orders.min(), 0):
            raise RobustError(
                f"Model {number} has an integrator that the nominal one lacks, which no weight covers."
            )


def fit_weight(
    nominal: PlainLike,
    models: Sequence[PlainLike],
    omega: ArrayLike | None = None,
    *,
    order: int = 2,
    at: str = "outputs",
) -> WeightFit:
    """Return a scalar weight W such that every model is (I + WΔ)·nominal for some Δ of size at most 1.

    Systems are covered between the frequencies too. Frequency data is covered at its own points.

    Parameters
    ----------
    nominal : system, str or array
        The nominal model. An array is a frequency response, shaped (outputs, inputs, frequencies).
    models : list
        The others, each of any of those kinds.
    omega : array_like, optional
        Rising frequencies that span what is to be covered. By default a thousand times beyond the models' dynamics.
    order : int
        The highest order that the weight may have, up to 6.
    at : {"outputs", "inputs"}
        Where the error acts: as (I + E)·nominal, or as nominal·(I + E).

    Returns
    -------
    WeightFit

    Raises
    ------
    RobustError
        If no stable error can cover a model, as when it has another number of unstable poles, or a model is discrete.

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 7.

    Examples
    --------
    >>> from robust.identification import fit_weight
    >>> fit = fit_weight("2 exp(-3s) / (10s + 1)", ["2.4 exp(-4s) / (9s + 1)"])
    >>> round(float(fit.weight.dcgain()), 1)
    0.2
    """
    given: list[Any] = [nominal, *check_list("models", models)]
    stored = [model for model in given if is_control(model, "FrequencyResponseData")]
    sampled = any(map(_is_data, given))
    if sampled and omega is None and not stored:
        raise RobustError("Frequency responses given as arrays need omega.")
    given = [model if _is_data(model) else as_system(model) for model in given]
    _check_unstable_poles(given)
    if sampled:
        grid = stored[0].omega if stored else omega
        delay = ripple = None
    else:
        if sample_time(*given):
            raise RobustError(
                "Weights are fitted in continuous time. Give a discrete model as frequency data."
            )
        grid, delay = search_range(given)
        ripple = ripple_limit(given[0], given[1:], at)
    grid = checked_omega(grid if omega is None else omega)
    if len(grid) < 3 or not (grid[0] > 0 and np.isfinite(grid[-1]) and (np.diff(grid) > 0).all()):
        raise RobustError("omega must be at least three rising, positive, finite frequencies.")
    return cover(lambda w: relative_error(given[0], given[1:], w, at), grid, order, delay, ripple)


def gain_delay_weight(gain_error: float, delay_error: float, *, order: int = 1) -> WeightFit:
    """Return an uncertainty weight that covers an error in gain together with one in dead time.

    Parameters
    ----------
    gain_error : float
        As a fraction: 0.2 is ±20%.
    delay_error : float
        Either way, in the model's unit of time.
    order : int
        The highest order that the weight may have, up to 6.

    Returns
    -------
    WeightFit

    Raises
    ------
    RobustError
        If an error is negative, or both are 0.

    Examples
    --------
    >>> from robust.identification import gain_delay_weight
    >>> round(float(gain_delay_weight(0.2, 1.0).weight.dcgain()), 1)
    0.2
    """
    gain = check_number("gain_error", gain_error, 0)
    delay = check_number("delay_error", delay_error, 0)
    time_scale = delay or 1
    omega = log_grid(LOWEST / time_scale, HIGHEST / time_scale)
    return cover(lambda w: gain_delay_error(gain, delay, w)[None], omega, order, 0.0)
