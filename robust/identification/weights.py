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

from robust.analysis.peak import search_peak
from robust.analysis.source import checked_omega
from robust.errors import RobustError, check_count, check_number
from robust.identification.relative import gain_delay_error, relative_error, ripple_limit, search_range
from robust.models.convert import as_system, sample_time
from robust.models.grid import distinct, log_grid
from robust.models.transfer import TransferMatrix, is_control

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_ORDER = 6
MARGIN = 1.002  # on top of the highest ratio found, for what lies between the samples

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
        from robust.plotting import COLORS, axes_or_new, finish

        ax, size = axes_or_new(ax), np.abs(self.weight.response(self.omega)[:, 0, 0])
        ax.loglog(self.omega, self.errors.T + 1e-300, color="#aaaaaa", linewidth=0.7)[0].set_label(
            "relative errors"
        )
        ax.loglog(self.omega, size, color=COLORS[0], label="weight")
        ax.set_ylim(size.min() / 30, 2 * size.max())
        return finish(ax, f"Frequency ω (rad/{time_unit})", "Magnitude (dimensionless)")


def _envelope(errors: np.ndarray) -> np.ndarray:
    """With the valleys of a delay's ripple filled, and a floor, so that neither can rule the fit."""
    filled = np.minimum(np.maximum.accumulate(errors), np.maximum.accumulate(errors[::-1])[::-1])
    # The last samples may have fallen into a valley too.
    filled[errors.argmax() :] = np.maximum(filled, errors[-1 - len(errors) // 12 :].max())[errors.argmax() :]
    return np.maximum(filled, 1e-3 * errors.max())


def _polynomials(omega: np.ndarray, target: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """|W|²'s numerator and denominator, in rising powers of ω²."""
    import cvxpy as cp

    if order == 0 or target.max() < 1.001 * target.min():
        return np.array([target.max() ** 2]), np.ones(1)
    change = np.cumsum(np.abs(np.diff(np.log(target))))
    centre = omega[np.searchsorted(change, change[-1] / 2)]
    powers = (omega[:, None] / centre) ** (2 * np.arange(order + 1))
    num, den = np.eye(order + 1)[0] * target.max() ** 2, np.eye(order + 1)[0]
    best, low, high = (num, den), 1.0, (target.max() / target.min()) ** 2
    # Rows and columns are scaled by the answer so far, since the powers of ω span too many decades otherwise.
    scale = (1 + (omega / centre) ** 2) ** order
    for _ in range(14):
        gamma, top, bottom = (
            np.sqrt(low * high),
            powers / (scale * target**2)[:, None],
            powers / scale[:, None],
        )
        units = top.max(axis=0), bottom.max(axis=0)
        n, d, margin = cp.Variable(order + 1, nonneg=True), cp.Variable(order + 1, nonneg=True), cp.Variable()
        N, D = (top / units[0]) @ n, (bottom / units[1]) @ d
        problem = cp.Problem(
            cp.Maximize(margin),
            [D + margin <= N, N + margin <= gamma * D, D <= 1, D >= 1e-4, d[0] >= 1e-6, d[order] >= 1e-6],
        )
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL)
        if n.value is not None:
            num, den = np.maximum(n.value, 1e-9) / units[0], np.maximum(d.value, 1e-9) / units[1]
            ratio = powers @ num / (powers @ den) / target**2
            if ratio.max() / ratio.min() < high:
                best, high, scale = (num, den), ratio.max() / ratio.min(), powers @ den / den[0]
        low = gamma if high > gamma else low
    return best[0] / centre ** (2 * np.arange(order + 1)), best[1] / centre ** (2 * np.arange(order + 1))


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

    grid = omega if delay is None else search_peak(worst, omega, delay, 1e-3)[0].omega
    largest = worst(grid)
    if not largest.max() > 1e-12:
        raise RobustError("The models equal the nominal one, so there is no error to cover.")
    envelope = _envelope(largest)
    kept = np.unique(np.searchsorted(grid, np.geomspace(grid[0], grid[-1], 150)).clip(0, len(grid) - 1))
    num, den = map(_left_factor, _polynomials(grid[kept], envelope[kept], order))

    def shape(at: np.ndarray) -> np.ndarray:
        return np.abs(np.polyval(num, 1j * at) / np.polyval(den, 1j * at))

    # Whatever the solver did, the gain is set by the errors themselves.
    ratios = (
        largest / shape(grid)
        if delay is None
        else search_peak(lambda w: worst(w) / shape(w), grid, delay, 1e-4)[0].values
    )
    gain = MARGIN * max(ratios.max(), (envelope / shape(grid)).max())
    weight = TransferMatrix.from_polynomials([[[float(f"{gain * value:.6g}") for value in num]]], [[den]])
    size = gain * shape(grid)
    typical = np.median((size / np.maximum(largest, 1e-300))[kept])
    return WeightFit(weight, grid, errors(grid), float((size / envelope).max()), float(typical))


def fit_weight(
    nominal: Any, models: Sequence[Any], omega: Any = None, *, order: int = 2, at: str = "outputs"
) -> WeightFit:
    """A low-order scalar weight W such that every model is (I + WΔ)·nominal for some Δ of size at most 1.

    Systems are covered between the frequencies too, over `omega`'s range or else a thousand times beyond
    their dynamics. Frequency data is covered at its own points.
    """
    given = [nominal, *models]
    stored = [model for model in given if is_control(model, "FrequencyResponseData")]
    sampled = bool(stored) or any(isinstance(model, np.ndarray) and model.ndim in (1, 3) for model in given)
    if sampled and omega is None and not stored:
        raise RobustError("Frequency responses given as arrays need omega.")
    if sampled:
        grid, delay, ripple = stored[0].omega if stored else omega, None, None
    else:
        if sample_time(*given):
            raise RobustError(
                "Weights are fitted in continuous time. Give a discrete model as frequency data."
            )
        given = [as_system(model) for model in given]
        (grid, delay), ripple = search_range(given), ripple_limit(given[0], given[1:], at)
    grid = checked_omega(grid if omega is None else omega)
    if len(grid) < 3 or not (grid[0] > 0 and np.isfinite(grid[-1]) and (np.diff(grid) > 0).all()):
        raise RobustError("omega must be at least three rising, positive, finite frequencies.")
    return cover(lambda w: relative_error(given[0], given[1:], w, at), grid, order, delay, ripple)


def gain_delay_weight(gain_error: float, delay_error: float, *, order: int = 1) -> WeightFit:
    """The weight for a relative gain error (0.2 for ±20%) together with an error in the delay."""
    gain, delay = check_number("gain_error", gain_error, 0), check_number("delay_error", delay_error, 0)
    omega = log_grid(1e-5 / (delay or 1), 1e3 / (delay or 1))
    return cover(lambda w: gain_delay_error(gain, delay, w)[None], omega, order, 0.0)
