"""How a response behaves where it cannot simply be evaluated: at a pole that may cancel, and at infinity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from flint import acb, acb_mat, arb

from robust._support.errors import RobustError
from robust._support.precision import precision
from robust.models.exact.rationals import ACCURATE_BITS, EPS
from robust.models.realization import ILL_POSED
from robust.models.response.enclosure import ZERO_ORDER, Asymptote, Enclosure

NEAR, NEARER = 150, 200  # an asymptote is read at 2⁻¹⁵⁰ and 2⁻²⁰⁰ of the dynamics, far beyond their rounding
ASYMPTOTE_BITS = (640, 4096)  # the first is enough for an order of 2

POWERS = np.arange(-8, 24)
CIRCLE = np.exp(2j * np.pi * (np.arange(len(POWERS)) + 0.5) / len(POWERS))
NOISE_MARGIN = 16  # times the bound on the rounding: a smaller coefficient is not told from 0
SMALLEST_CIRCLE = 1e-10  # of its centre's frequency, whose rounding misplaces its points
UNKNOWN_ORDER = POWERS[0]
HIGHEST_LEADING_POWER = 12  # a series that begins higher is a pole of high order, aliased


def asymptote(in_balls: Callable[[acb], acb_mat], rate: float, at_infinity: bool) -> Asymptote:
    """Return the asymptote through two points on the axis, far below `rate` or far above it."""
    direction = 1 if at_infinity else -1
    for working_bits in ASYMPTOTE_BITS:
        with precision(working_bits):
            points = [acb(0, rate) * arb(2) ** (direction * bits) for bits in (NEAR, NEARER)]
            try:
                near, nearer = (in_balls(point) for point in points)
            except ZeroDivisionError:
                if working_bits < ASYMPTOTE_BITS[-1]:
                    continue
                raise RobustError(ILL_POSED) from None
        if all(
            x.is_zero() or x.rel_accuracy_bits() > ACCURATE_BITS for x in near.entries() + nearer.entries()
        ):
            break
    with precision(working_bits):
        x = 1 / points[1] if at_infinity else points[1]
        orders, leading = [], []
        for first, second in zip(near.entries(), nearer.entries(), strict=True):
            if first.contains(0) or second.contains(0):
                orders.append(ZERO_ORDER if first.is_finite() and second.is_finite() else -ZERO_ORDER)
                leading.append(0j)
                continue
            halvings = float(abs(first / second).log()) / np.log(2)
            orders.append(round(halvings / (NEARER - NEAR)))
            leading.append(complex(second / x ** orders[-1]))
    shape = near.nrows(), near.ncols()
    return Asymptote(np.reshape(orders, shape), np.reshape(leading, shape))


@dataclass(frozen=True, eq=False)
class Series:
    """A Laurent series in (s − centre)/radius, without the leading terms that are only rounding."""

    centre: complex
    radius: float
    coefficients: np.ndarray  # (powers, outputs, inputs)
    orders: np.ndarray
    error: np.ndarray  # of any one coefficient
    ignored: np.ndarray  # the sum of the sizes of the coefficients left out

    @property
    def is_unresolved(self) -> bool:
        """Whether it cannot tell an entry's order, as when another pole lies near the circle."""
        return bool((self.orders == UNKNOWN_ORDER).any())

    @property
    def asymptote(self) -> Asymptote:
        orders = np.clip(self.orders, POWERS[0], POWERS[-1])
        leading = np.take_along_axis(self.coefficients, (orders - POWERS[0])[None], axis=0)[0]
        with np.errstate(
            divide="ignore", invalid="ignore"
        ):  # under a high order, whose coefficient is not used
            return Asymptote(self.orders, leading / self.radius ** orders.astype(float))

    def enclose(self, s: np.ndarray) -> Enclosure:
        """Return the series' values and their errors.

        They hold within half the radius, where the errors of all terms add up to twice that of the first.
        """
        x = (s - self.centre) / self.radius
        at_centre = x == 0
        x = np.where(at_centre, 1, x)
        used = min(self.orders.min(), 0) <= POWERS  # lower powers could overflow
        value = np.tensordot(x[:, None] ** POWERS[used], self.coefficients[used], 1)
        orders = np.where(self.orders == ZERO_ORDER, 0, self.orders)
        error = 2 * self.error * np.abs(x)[:, None, None] ** orders
        value[at_centre] = self.asymptote.limit
        error[at_centre] = np.where(orders == 0, self.error, 0)
        return Enclosure(value, error)


def series(centre: complex, radius: float, on_circle: Enclosure, rounding: np.ndarray, rtol: float) -> Series:
    """Return the Laurent series from values at centre + radius·CIRCLE, with no other pole near.

    A leading coefficient is left out if it is within `rounding`, which is what the last digits of the model's
    numbers can change in each entry, or within `rtol` of its entry's size.
    """
    value = np.where(np.isfinite(on_circle.value), on_circle.value, 0)
    coefficients = np.tensordot(CIRCLE ** -POWERS[:, None], value, 1) / len(CIRCLE)
    size = np.abs(value).max(axis=0)
    misplaced = EPS * abs(centre) / radius * size
    noise = NOISE_MARGIN * (rounding + misplaced + EPS * size) + rtol * size
    counts = np.abs(coefficients) > noise
    orders = np.where(counts.any(axis=0), POWERS[counts.argmax(axis=0)], ZERO_ORDER)
    unknown = (orders > HIGHEST_LEADING_POWER) & (orders != ZERO_ORDER)
    unknown |= ~np.isfinite(on_circle.value).all(axis=0) | (radius < SMALLEST_CIRCLE * abs(centre))
    orders[unknown] = UNKNOWN_ORDER
    left_out = POWERS[:, None, None] < np.where(orders == ZERO_ORDER, 0, orders)
    return Series(
        centre,
        radius,
        np.where(left_out, 0, coefficients),
        orders,
        on_circle.error.max(axis=0) + misplaced,
        np.sum(np.abs(coefficients), axis=0, where=left_out),
    )
