"""The forms that a fitted element may take, from the simplest up. Each has a gain and a dead time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robust.identification.lags import Moves
from robust.models.exact.terms import Element, single


class Form(NamedTuple):
    name: str
    lags: int
    integrates: bool = False
    has_zero: bool = False

    @property
    def size(self) -> int:
        """How many parameters it has."""
        return 2 + self.lags + self.has_zero


INTEGRATING = Form("integrating", 0, integrates=True)
FIRST_ORDER = Form("first order", 1)
LAGGING_INTEGRATOR = Form("integrating with a lag", 1, integrates=True)
SECOND_ORDER = Form("second order", 2)
INTEGRATOR_WITH_ZERO = Form("integrating with a lag and a zero", 1, integrates=True, has_zero=True)
WITH_ZERO = Form("second order with a zero", 2, has_zero=True)
FORMS = (INTEGRATING, FIRST_ORDER, LAGGING_INTEGRATOR, SECOND_ORDER, INTEGRATOR_WITH_ZERO, WITH_ZERO)


class Shape(NamedTuple):
    """What enters an element's response other than linearly."""

    form: Form
    delay: float
    lag: float = 1.0
    damping: float = 1.0

    @property
    def vector(self) -> np.ndarray:
        return np.array([self.delay, np.log(self.lag), np.log(self.damping)])[: 1 + self.form.lags]

    def at(self, vector: np.ndarray) -> "Shape":
        return Shape(self.form, float(vector[0]), *np.exp(vector[1:]).tolist())

    def responses(self, moves: Moves, time: np.ndarray) -> list[np.ndarray]:
        """Return the response to these moves for a gain of 1; and with a zero, the slope of that too."""
        form, time = self.form, time - self.delay
        if form.lags == 2:
            return list(moves.through_two_lags(self.lag, self.damping, time))[: 1 + form.has_zero]
        if form.lags == 0:
            return [moves.integral(time)]
        lagged = moves.through_lag(self.lag)(time)
        if not form.integrates:
            return [lagged]
        return [moves.integral(time) - self.lag * lagged, lagged][: 1 + form.has_zero]

    def free_responses(self, time: np.ndarray) -> list[np.ndarray]:
        """Return how its lags settle from a start that is not at rest."""
        if self.form.lags == 2:
            return list(Moves.step(time[0]).through_two_lags(self.lag, self.damping, time))
        return [np.exp(-(time - time[0]) / self.lag)][: self.form.lags]


def values_of(shape: Shape, gains: np.ndarray) -> dict[str, float]:
    """Return an element's parameters by name.

    `gains` multiply the shape's responses. The zero is the time β of (βs + 1), negative for inverse response.
    """
    values = {"gain": float(gains[0]), "delay": shape.delay}
    values |= dict(list({"lag": shape.lag, "damping": shape.damping}.items())[: shape.form.lags])
    if shape.form.has_zero:
        values["zero"] = float(gains[1] / gains[0]) if gains[0] else 0.0
    return values


def polynomials(form: Form, values: Mapping[str, float]) -> tuple[list[float], list[float]]:
    gain, lag = values["gain"], values.get("lag", 0.0)
    den = [lag**2, 2 * values["damping"] * lag, 1.0] if form.lags == 2 else [lag, 1.0][-1 - form.lags :]
    num = [gain * values["zero"], gain] if form.has_zero else [gain]
    return num, [*den, 0.0] if form.integrates else den


@dataclass(frozen=True)
class Estimate:
    """One element, with a confidence range for each of its `values`."""

    form: Form
    values: dict[str, float]
    ranges: dict[str, tuple[float, float]]

    @property
    def element(self) -> Element:
        num, den = ([float(f"{x:.6g}") for x in side] for side in polynomials(self.form, self.values))
        return single(num, den, float(f"{self.values['delay']:.6g}"))

    @property
    def settling_lag(self) -> float:
        """The sum of its time constants."""
        return self.values.get("lag", 0.0) * 2 * self.values.get("damping", 0.5)

    def text(self, names: Mapping[str, str]) -> str:
        """Return its transfer function as text, with these names for its values."""
        factors = ["s"] if self.form.integrates else []
        if self.form.lags == 1:
            factors.append(f"({names['lag']} s + 1)")
        if self.form.lags == 2:
            factors.append(f"({names['lag']}^2 s^2 + 2 {names['damping']} {names['lag']} s + 1)")
        zero = f" ({names['zero']} s + 1)" if self.form.has_zero else ""
        below = factors[0] if len(factors) == 1 else f"({' '.join(factors)})"
        return f"{names['gain']}{zero} exp(-{names['delay']} s) / {below}"
