"""Uncertain dead times, held exactly.

At the frequency ω, a delay within θ₀ ± h is exp(−jωθ₀)·(1 − jβδ)/(1 + jβδ) for a real δ in [−1, 1], with
β = tan(ωh/2). From ωh = π on it has every phase. So its LFT is a plain system whose rows are multiplied by −jβ.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat

from robust._support.errors import RobustError
from robust.models.diagram import Diagram
from robust.models.exact.expression import Expression
from robust.models.exact.polynomials import DELAY
from robust.models.realization import Realization
from robust.models.response.enclosure import Asymptote, Enclosure
from robust.models.response.grid import distinct
from robust.models.stability.loop import diagonal_in_balls
from robust.models.system import System
from robust.models.verdict import Stability
from robust.uncertain.unknowns import RealRange, Unknowns

# The arc that this leaves out of the circle lies within 2/β² of the chord, which every upper bound covers.
# That is about the searches' own tolerance. A larger β leaves the solver too few digits to converge.
LARGEST_BETA = 1e3
MAX_REPEATS = 20
ARC_POINTS = 24  # frequencies up to ωh = π


class DelayUse(NamedTuple):
    unit: Fraction  # every multiple of the parameter in an exponent is a whole number of these
    least: float  # where it stops: at 0, or where the first of those delays does


def _check_delay(fixed: Fraction, multiples: dict[str, Fraction], unknowns: Unknowns) -> None:
    shortest = float(fixed)
    for name, multiple in multiples.items():
        unknown = unknowns[name]
        if not isinstance(unknown, RealRange):
            raise RobustError(f"{name!r} is uncertain dynamics, which cannot be a dead time.")
        if multiple < 0:
            raise RobustError(
                f"A dead time must grow with {name!r}, as in exp(-{name} s) or exp(-(2 + {name}) s)."
            )
        shortest += float(multiple) * unknown.low
    if shortest < 0:
        cause = f"in {', '.join(map(repr, multiples))} reaches" if multiples else "is"
        raise RobustError(f"A dead time {cause} {shortest:g}, below 0, which would predict the future.")


def delay_uses(expressions: Iterable[Expression], unknowns: Unknowns) -> dict[str, DelayUse]:
    """Return how each parameter that is a dead time is used. Refuses a range in which one is negative."""
    multiples: dict[str, set[Fraction]] = {}
    least: dict[str, float] = {}
    for expression in expressions:
        if not any(symbol.kind == "delay" for symbol in expression.symbols):
            continue
        for powers in {powers for p in (expression.numerator, *expression.below) for powers in p.terms}:
            lengths = {x.name: Fraction(power) for x, power in powers if x.kind == "delay"}
            fixed = lengths.pop(DELAY.name, Fraction(0))
            _check_delay(fixed, lengths, unknowns)
            for name, multiple in lengths.items():
                multiples.setdefault(name, set()).add(multiple)
                low = unknowns[name].low  # type: ignore[union-attr]
                share = float(-fixed / len(lengths) / multiple)
                # A fixed delay that was multiplied in must not let a dead time of its own fall below 0.
                stop = max(share, 0.0) if low >= 0 else share
                least[name] = max(least.get(name, -math.inf), min(stop, low))
    uses = {}
    for name, found in multiples.items():
        unit = Fraction(math.gcd(*(x.numerator for x in found)), math.lcm(*(x.denominator for x in found)))
        if max(found) > MAX_REPEATS * unit:
            listed = ", ".join(f"{float(x):g}" for x in sorted(found))
            raise RobustError(
                f"The dead time {name!r} is multiplied by {listed}, which have no simple ratio. "
                "Give each such delay a parameter of its own."
            )
        uses[name] = DelayUse(unit, least[name])
    return uses


def beta(omega: np.ndarray, half_width: np.ndarray | float) -> np.ndarray:
    return np.tan(np.minimum(omega * half_width / 2, np.arctan(LARGEST_BETA)))


@dataclass(frozen=True, eq=False, repr=False)
class UncertainDelayLft(System):
    """The system `inner`, with each row that feeds an uncertain delay multiplied by −jβ(ω)."""

    inner: System
    half_widths: np.ndarray  # for each row; 0 for the others

    def __repr__(self) -> str:
        return f"<LFT with uncertain delays, from {list(self.inputs)} to {list(self.outputs)}>"

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.inputs

    @property
    def outputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.inner.outputs

    def row_gains(self, omega: np.ndarray) -> np.ndarray:
        """Return each row's factor, −jβ or 1, shaped (frequencies, rows, 1)."""
        gains = np.ones((len(omega), len(self.half_widths), 1), complex)
        rows = self.half_widths > 0
        gains[:, rows, 0] = -1j * beta(omega[:, None], self.half_widths[rows])
        return gains

    def scaled_at_origin(self, inner: Asymptote) -> Asymptote:
        """Return the asymptote at s = 0 from that of `inner`. There −jβ is −sh/2."""
        delayed = self.half_widths[:, None] > 0
        return Asymptote(
            inner.orders + delayed, inner.leading * np.where(delayed, -self.half_widths[:, None] / 2, 1)
        )

    def _gains_at(self, s: np.ndarray) -> np.ndarray:
        """Return the rows' factors at these values of s. Off the axis, −jβ continues as −tanh(sh/2)."""
        gains = self.row_gains(np.abs(s.imag))
        gains[s.imag < 0] = gains[s.imag < 0].conj()
        off_axis, rows = np.flatnonzero(s.real != 0)[:, None], np.flatnonzero(self.half_widths)
        gains[off_axis, rows, 0] = -np.tanh(s[off_axis] * self.half_widths[rows] / 2)
        return gains

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        (value, error), gains = self.inner._enclose(s), self._gains_at(s)
        return Enclosure(value * gains, error * np.abs(gains))

    def _enclose(self, s: np.ndarray, rtol: float = 0.0) -> Enclosure:
        return self._in_floats(s)

    def _in_balls(self, s: acb) -> acb_mat:
        gains = self._gains_at(np.array([complex(s)]))[0].tolist()
        return diagonal_in_balls([acb_mat([row]) for row in gains]) * self.inner._in_balls(s)

    def _on_axis(self, omega: np.ndarray) -> Enclosure:
        (value, error), gains = self.inner._on_axis(omega), self.row_gains(omega)
        with np.errstate(invalid="ignore"):
            return Enclosure(value * gains, error * np.abs(gains))

    def _select(self, rows: list[int], cols: list[int]) -> "UncertainDelayLft":
        return UncertainDelayLft(self.inner[rows, cols], self.half_widths[rows])

    @property
    def _diagram(self) -> Diagram:
        raise RobustError(
            "An LFT with an uncertain delay is a frequency response, which cannot be wired further."
        )

    def _verdict(self, excuse_weights: bool) -> Stability:
        return self.inner._verdict(excuse_weights)

    @property
    def realization(self) -> Realization:
        raise RobustError(
            "The LFT of an uncertain delay has no state-space form. Evaluate it at frequencies."
        )

    @property
    def _roots(self) -> np.ndarray:
        return self.inner._roots

    @property
    def _axis_poles(self) -> np.ndarray:
        return self.inner._axis_poles

    @property
    def delay(self) -> float:
        return self.inner.delay

    @cached_property
    def _grid(self) -> np.ndarray:
        widths = np.unique(self.half_widths[self.half_widths > 0])
        arcs = np.outer(np.pi / widths, np.arange(1, ARC_POINTS + 1) / ARC_POINTS)
        return distinct(self.inner._grid, arcs.ravel())
