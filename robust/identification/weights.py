"""Uncertainty weights that cover a set of models.

|W(jω)|² is a ratio of polynomials in ω², so lying between the errors and γ times them is linear in the
coefficients. Bisection on γ over that linear program finds the tightest cover. With no negative coefficient,
the polynomials factor into a stable, minimum-phase W.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.errors import RobustError, check_count, check_number
from robust.identification.relative import TINY, gain_delay_error, relative_error, ripple_limit, search_range
from robust.models.convert import as_system, sample_time
from robust.models.parts.transfer_matrix import TransferMatrix, is_control
from robust.models.response.grid import distinct, log_grid
from robust.models.system import checked_omega
from robust.peaks.search import search_peak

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
FLOOR = 1e-3  # relative to the largest error
FLAT = 1.001  # a ratio of largest to smallest that a constant covers
FIT_POINTS = 150

# The linear program, in which the denominator is scaled to at most 1.
BISECTIONS = 14
MIN_DENOMINATOR = 1e-4  # rules out the zero solution
MIN_END_COEFFICIENT = 1e-6  # keeps the poles away from zero and infinity
MIN_COEFFICIENT = 1e-9  # in place of the solver's zeros, which may be slightly negative

Errors = Callable[[np.ndarray], np.ndarray]  # from frequencies to an array (models, frequencies)


@dataclass(frozen=True, eq=False, repr=False)
class WeightFit:
    """A stable, minimum-phase `weight` that lies above `errors`, shaped (models, frequencies), over `omega`.

    `looseness` is the largest ratio of the weight to the errors' envelope, and `typical_looseness` the median
    ratio to the errors themselves. 1 would be tight.
    """

    weight: TransferMatrix
    omega: np.ndarray
    errors: np.ndarray
    looseness: float
    typical_looseness: float

    @property
    def text(self) -> str:
        """For a study file."""
        return self.weight.to_text()[0][0]

    def __repr__(self) -> str:
        return (
            f"{self.text}: at most {self.looseness:.3g} times the errors' envelope, "
            f"typically {self.typical_looseness:.3g} times the errors."
        )

    def plot(self, ax: "Axes | None" = None, time_unit: str = "time unit") -> "Axes":
        from robust._support.plotting import COLORS, axes_or_new, finish

        ax = axes_or_new(ax)
        size = np.abs(self.weight._response(self.omega)[:, 0, 0])
        lines = ax.loglog(self.omega, self.errors.T + TINY, color="#aaaaaa", linewidth=0.7)
        lines[0].set_label("relative errors")
        ax.loglog(self.omega, size, color=COLORS[0], label="weight")
        ax.set_ylim(size.min() / PLOT_DEPTH, 2 * size.max())
        return finish(ax, f"Frequency ω (rad/{time_unit})", "Magnitude (dimensionless)")


def _envelope(errors: np.ndarray) -> np.ndarray:
    """With the valleys of a delay's ripple filled, and a floor, so that neither can rule the fit."""
    highest_before = np.maximum.accumulate(errors)
    highest_after = np.maximum.accumulate(errors[::-1])[::-1]
    filled = np.minimum(highest_before, highest_after)
    # The last samples may have fallen into a valley too.
    tail = errors[-1 - len(errors) // TAIL_PARTS :]
    peak = errors.argmax()
    filled[peak:] = np.maximum(filled[peak:], tail.max())
    return np.maximum(filled, FLOOR * errors.max())


def _coefficients(top: np.ndarray, bottom: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray] | None:
    """n and d that best meet bottom·d ≤ top·n ≤ γ bottom·d. None if the solver finds nothing."""
    import cvxpy as cp

    top_unit, bottom_unit = top.max(axis=0), bottom.max(axis=0)
    count = top.shape[1]
    n = cp.Variable(count, nonneg=True)
    d = cp.Variable(count, nonneg=True)
    margin = cp.Variable()
    N = (top / top_unit) @ n
    D = (bottom / bottom_unit) @ d
    constraints = [
        D + margin <= N,
        N + margin <= gamma * D,
        D <= 1,
        D >= MIN_DENOMINATOR,
        d[0] >= MIN_END_COEFFICIENT,
        d[count - 1] >= MIN_END_COEFFICIENT,
    ]
    problem = cp.Problem(cp.Maximize(margin), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None
    if n.value is None:
        return None
    return np.maximum(n.value, MIN_COEFFICIENT) / top_unit, np.maximum(d.value, MIN_COEFFICIENT) / bottom_unit


def _polynomials(omega: np.ndarray, target: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """|W|²'s numerator and denominator, in rising powers of ω²."""
    if order == 0 or target.max() < FLAT * target.min():
        return np.array([target.max() ** 2]), np.ones(1)
    change = np.cumsum(np.abs(np.diff(np.log(target))))
    centre = omega[np.searchsorted(change, change[-1] / 2)]
    exponents = 2 * np.arange(order + 1)
    powers = (omega[:, None] / centre) ** exponents
    # Start from a constant.
    best_den = np.eye(order + 1)[0]
    best_num = best_den * target.max() ** 2
    low, high = 1.0, (target.max() / target.min()) ** 2
    # Rows and columns are scaled by the answer so far, since the powers of ω span too many decades otherwise.
    scale = (1 + (omega / centre) ** 2) ** order
    for _ in range(BISECTIONS):
        gamma = np.sqrt(low * high)
        found = _coefficients(powers / (scale * target**2)[:, None], powers / scale[:, None], gamma)
        if found is not None:
            num, den = found
            ratio = powers @ num / (powers @ den) / target**2
            spread = ratio.max() / ratio.min()
            if spread < high:
                best_num, best_den = num, den
                high = spread
                scale = powers @ den / den[0]
        if high > gamma:
            low = gamma
    return best_num / centre**exponents, best_den / centre**exponents


def _left_factor(coefficients: np.ndarray) -> list[float]:
    """p(s) with its roots on the left, p(0) = 1, and |p(jω)|² proportional to the polynomial in ω²."""
    roots = -np.sqrt(-np.roots(coefficients[::-1]).astype(complex))
    polynomial = np.atleast_1d(np.poly(roots).real)
    return [float(f"{value:.5g}") for value in polynomial / polynomial[-1]]


def cover(
    errors: Errors,
    omega: np.ndarray,
    order: int,
    delay: float | None,
    ripple: tuple[np.ndarray, float] | None = None,
) -> WeightFit:
    """With a `delay`, which may be 0, the errors can be evaluated between the frequencies as well.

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
        grid = search_peak(worst, omega, delay, ROUGH_SEARCH)[0].omega
    largest = worst(grid)
    if not largest.max() > NO_ERROR:
        raise RobustError("The models equal the nominal one, so there is no error to cover.")
    envelope = _envelope(largest)
    spaced = np.geomspace(grid[0], grid[-1], FIT_POINTS)
    kept = np.unique(np.searchsorted(grid, spaced).clip(0, len(grid) - 1))
    num, den = map(_left_factor, _polynomials(grid[kept], envelope[kept], order))

    def shape(at: np.ndarray) -> np.ndarray:
        return np.abs(np.polyval(num, 1j * at) / np.polyval(den, 1j * at))

    # Whatever the solver did, the gain is set by the errors themselves.
    if delay is None:
        ratios = largest / shape(grid)
    else:
        ratios = search_peak(lambda w: worst(w) / shape(w), grid, delay, FINE_SEARCH)[0].values
    gain = MARGIN * max(ratios.max(), (envelope / shape(grid)).max())
    rounded = [float(f"{gain * value:.6g}") for value in num]
    weight = TransferMatrix.from_polynomials([[rounded]], [[den]])
    size = gain * shape(grid)
    typical = np.median((size / np.maximum(largest, TINY))[kept])
    return WeightFit(weight, grid, errors(grid), float((size / envelope).max()), float(typical))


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
    nominal: Any, models: Sequence[Any], omega: Any = None, *, order: int = 2, at: str = "outputs"
) -> WeightFit:
    """A low-order scalar weight W such that every model is (I + WΔ)·nominal for some Δ of size at most 1.

    Systems are covered between the frequencies too, over `omega`'s range or else a thousand times beyond
    their dynamics. Frequency data is covered at its own points.
    """
    given = [nominal, *models]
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
    """The weight for a relative gain error (0.2 for ±20%) together with an error in the delay."""
    gain = check_number("gain_error", gain_error, 0)
    delay = check_number("delay_error", delay_error, 0)
    time_scale = delay or 1
    omega = log_grid(LOWEST / time_scale, HIGHEST / time_scale)
    return cover(lambda w: gain_delay_error(gain, delay, w)[None], omega, order, 0.0)
