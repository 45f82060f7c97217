"""Luyben's biggest log modulus tuning (1986): Ziegler-Nichols PI settings, all detuned by one factor."""

from collections.abc import Callable

import numpy as np
import scipy

from robust.controllers.blocks import Parameters
from robust.controllers.pairing import Paired
from robust.controllers.tunable import Rejected
from robust.models.response.grid import OUTER, Scales, distinct, frequency_grid
from robust.peaks.search import search_peak

MAX_DETUNING = 200.0
DETUNING_STEP = 1.25
DECIBELS_PER_LOOP = 2.0
GAIN_DIVISOR, PERIOD_DIVISOR = 2.2, 1.2  # Ziegler and Nichols's, for PI
PER_DECADE = 48
RIPPLE = 199, 1 / 3  # so many points, so many radians of the delay apart
MARGIN = 1e4, 1e2  # how far below and above the ultimate frequencies the log modulus is looked at
RTOL = 1e-6


def _ultimate(paired: Paired, loop: int) -> tuple[float, float]:
    """Return a loop's ultimate gain and period, where its phase first falls through −180°."""
    plant = paired.plant
    omega = distinct(plant._grid, frequency_grid(plant._scales, PER_DECADE, (OUTER, OUTER), RIPPLE))
    omega = omega[np.isfinite(paired.diagonal(omega)[:, loop])]  # not on an undamped pole

    def element(at: np.ndarray) -> np.ndarray:
        return paired.signs[loop] * paired.diagonal(at)[:, loop]

    g = element(omega)
    crossings = np.flatnonzero((g.imag[:-1] < 0) & (g.imag[1:] >= 0) & (g.real[:-1] < 0))
    if len(crossings) == 0:
        name = paired.G.outputs[loop]
        raise Rejected(
            "infeasible", f"BLT needs an ultimate gain, but the phase of loop {name} never reaches −180°."
        )
    low, high = omega[crossings[0] : crossings[0] + 2]
    crossing = scipy.optimize.brentq(
        lambda w: element(np.array([w]))[0].imag, low, high, xtol=np.finfo(float).tiny
    )
    return 1 / abs(element(np.array([crossing]))[0]), 2 * np.pi / crossing


def blt(paired: Paired, stable: Callable[[Parameters], bool]) -> tuple[Parameters, float]:
    """Return the settings at which the biggest log modulus is 2n dB, and the detuning factor."""
    n = len(paired)
    gains, periods = np.array([_ultimate(paired, loop) for loop in range(n)]).T
    grid = distinct(
        paired.plant._grid, frequency_grid(Scales(1 / periods.max(), 1 / periods.min()), margin=MARGIN)
    )
    on_grid = paired.plant._response(grid)

    def settings(detuning: float) -> Parameters:
        return {
            "kc": paired.signs * gains / GAIN_DIVISOR / detuning,
            "ti": periods / PERIOD_DIVISOR * detuning,
        }

    def excess(detuning: float) -> float:
        kc, ti = settings(detuning).values()

        def modulus(omega: np.ndarray) -> np.ndarray:
            G = on_grid if omega is grid else paired.plant._response(omega)
            loop_gain = G * kc * (1 + 1 / (1j * omega[:, None, None] * ti))
            return np.abs(1 - 1 / np.linalg.det(np.eye(n) + loop_gain))

        samples, _ = search_peak(modulus, grid, 0, RTOL)
        return 20 * np.log10(samples.peak) - DECIBELS_PER_LOOP * n

    # The modulus is also small far into instability, so the first stable setting under the limit counts.
    factors = DETUNING_STEP ** np.arange(np.log(MAX_DETUNING) / np.log(DETUNING_STEP))
    for before, factor in zip([None, *factors], factors, strict=False):
        if excess(factor) <= 0 and stable(settings(factor)):
            if before is not None and excess(before) > 0:
                factor = scipy.optimize.brentq(excess, before, factor, rtol=RTOL)
            return settings(factor), float(factor)
    raise Rejected("infeasible", f"No detuning up to {MAX_DETUNING:g} meets BLT's limit with a stable loop.")
