"""A first-order-plus-delay model from one set-point step under proportional control (Yuwana and Seborg)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from robust._support.errors import LARGEST, RobustError, check_choice, check_kind, check_number
from robust.identification.record import Record
from robust.models.parts.transfer_matrix import TransferMatrix

# Smoothing the response.
MIN_POINTS = 10
MAX_POINTS = 800  # a longer record is averaged down to this
REFINEMENT = 20  # points of the fine grid for each interval
COARSE = 60  # with fewer points, cross-validation takes an oscillation for noise
QUIET = 0.01  # noise, relative to the response's range, that needs no smoothing

# Finding its extremes.
NOISE_MARGIN = 1.5  # a trough must stand out by this times the noise, and a peak by twice as much
MIN_PROMINENCE = 1e-3  # and by this, relative to the response's range
MIN_PEAK = 0.7  # relative to the highest, so that a bump on the way up is not the first peak

NO_OFFSET = 0.999  # a final value this close to the set point's step shows integral action
SHORTEST_DELAY = 1e-6  # in time units: where the scan for a delay starts
DELAYS_SCANNED = 400
RETEST = "Repeat the test with proportional control alone, aiming for each peak a quarter of the one before"


@dataclass(frozen=True)
class ClosedLoopFit:
    """The model K·exp(−θs)/(τs + 1) that `yuwana_seborg` reads from a closed-loop test.

    Attributes
    ----------
    gain, time_constant, delay : float
        K, τ and θ.
    model : TransferMatrix
        The same as a system.
    damping : float
        Of the observed oscillation.
    extremes : tuple of float
        Its first peak, its trough and its second peak.
    """

    gain: float
    time_constant: float
    delay: float
    damping: float
    extremes: tuple[float, float, float]

    @property
    def model(self) -> TransferMatrix:
        return TransferMatrix.from_arrays(self.gain, self.time_constant, self.delay)


def _smoothed(
    time: np.ndarray, values: np.ndarray, rest_noise: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the response on a fine grid, smoothed as far as cross-validation allows, and the noise left in it."""
    width = np.ptp(time) / MAX_POINTS
    _, bins, counts = np.unique((time - time[0]) // width, return_inverse=True, return_counts=True)
    t = np.bincount(bins, time) / counts
    y = np.bincount(bins, values) / counts
    if len(t) < MIN_POINTS:
        raise RobustError("The record ends too soon after the step. Log until the second peak has passed.")
    unit = np.ptp(t) / len(t)
    fine = np.linspace(t[0], t[-1], REFINEMENT * (len(t) - 1) + 1)
    if len(t) < COARSE and rest_noise < QUIET * np.ptp(y):
        return fine, scipy.interpolate.PchipInterpolator(t, y)(fine), rest_noise
    spline = scipy.interpolate.make_smoothing_spline((t - t[0]) / unit, y, counts / counts.mean())
    return fine, spline((fine - t[0]) / unit), float(np.std(y - spline((t - t[0]) / unit)))


def _extremes(time: np.ndarray, response: np.ndarray, rest_noise: float) -> tuple[np.ndarray, float]:
    """Return Cp1, Cm1 and Cp2, and the half period."""
    fine, smooth, noise = _smoothed(time, response, rest_noise)
    distinct = max(NOISE_MARGIN * noise, MIN_PROMINENCE * np.ptp(smooth))
    peaks, _ = scipy.signal.find_peaks(smooth, height=MIN_PEAK * smooth.max(), prominence=2 * distinct)
    troughs, _ = scipy.signal.find_peaks(-smooth, prominence=distinct)
    if len(peaks) == 0:
        raise RobustError(f"The response has no overshoot above its noise. {RETEST}: raise the gain.")
    first = peaks[0]
    troughs = troughs[troughs > first]
    if len(troughs) == 0:
        raise RobustError(
            f"The response has no trough after its peak. {RETEST}, and log until the second peak has passed."
        )
    half = troughs[0] - first
    trough = first + smooth[first : first + 2 * half].argmin()
    # The second peak is sought within a third of a half period of where it is due.
    half = trough - first
    due = trough + half
    start, end = due - half // 3, due + half // 3
    if end > len(smooth):
        raise RobustError("The record ends before the second peak. Repeat the test, and log for longer.")
    second = smooth[start:end].max()
    return np.array([smooth[first], smooth[trough], second]), float(fine[trough] - fine[first])


def _from_dominant_poles(Kb: float, pole: complex) -> tuple[float, float]:
    """Return τ and θ for which τs + 1 + Kb·exp(−θs) = 0 at the observed pole. The equation's τ must come out real."""

    def lag(delay: float) -> complex:
        return -(1 + Kb * np.exp(-delay * pole)) / pole

    delays = np.linspace(SHORTEST_DELAY, np.pi / pole.imag, DELAYS_SCANNED)
    signs = np.sign([lag(delay).imag for delay in delays])
    for k in np.flatnonzero(np.diff(signs)):
        delay = scipy.optimize.brentq(lambda delay: lag(delay).imag, delays[k], delays[k + 1])
        if lag(delay).real > 0:
            return float(lag(delay).real), float(delay)
    raise RobustError("No first-order-plus-delay model has this oscillation exactly. Use method='pade'.")


def yuwana_seborg(
    record: Record, setpoint: str, output: str, kc: float, *, method: str = "pade"
) -> ClosedLoopFit:
    """Return a first-order model with a dead time, from one set-point step under proportional control.

    Parameters
    ----------
    record : Record
        It starts at rest, and its output overshoots and reaches a second peak.
    setpoint, output : str
        Those two signals.
    kc : float
        The controller's gain during the test.
    method : {"pade", "dominant poles"}
        The first is Yuwana and Seborg's algebra. The second matches the observed oscillation with the exact delay. It
        is in the spirit of Jutan and Rodriguez's variant, but is not their formula.

    Returns
    -------
    ClosedLoopFit

    Raises
    ------
    RobustError
        If the response does not oscillate, does not die away, or leaves no offset.

    References
    ----------
    Hapoğlu, Balas and Wardle, "Self-tuning and conventional control of an industrial scale packed distillation
    column", eqs 21-29.

    Examples
    --------
    >>> import numpy as np
    >>> from robust.identification import Record, yuwana_seborg
    >>> t = np.maximum(np.arange(-5, 60, 0.2), 0)
    >>> test = Record(np.arange(len(t)) / 5, {"r": t > 0, "y": 0.75 * (1 - np.exp(-t / 10) * np.cos(0.4 * t))})
    >>> round(yuwana_seborg(test, "r", "y", kc=1.5).gain, 1)
    2.0
    """
    check_kind("record", record, Record, "a Record")
    check_choice("method", method, ("pade", "dominant poles"))
    kc = check_number("kc", kc, -LARGEST)
    when, levels = record.known(setpoint)
    time, values = record.known(output)
    steps = np.flatnonzero(np.diff(levels))
    if len(steps) != 1 or kc == 0 or time[0] > when[steps[0]]:
        raise RobustError(
            f"{record.name}: expected a stretch at rest, then one set-point step, not {len(steps)}. {RETEST}."
        )
    before = time < when[steps[0] + 1]
    step = levels[-1] - levels[0]
    rest = values[before].mean()
    response = (values[~before] - rest) / step
    extremes, half_period = _extremes(time[~before], response, np.std(values[before] / step))
    Cp1, Cm1, Cp2 = extremes
    final = (Cp1 * Cp2 - Cm1**2) / (Cp1 + Cp2 - 2 * Cm1)  # eq 22
    decay = (final - Cm1) / (Cp1 - final)  # eq 23
    if not 0 < decay < 1:
        raise RobustError(f"The oscillation does not die away. {RETEST}: lower the gain.")
    if not 0 < final < NO_OFFSET:
        raise RobustError(
            f"The response leaves no offset, so the loop integrates and the gain is unknown. {RETEST}."
        )
    Kb = final / (1 - final)  # eqs 21 and 25
    zeta = -np.log(decay) / np.hypot(np.pi, np.log(decay))  # eq 24
    if method == "pade":
        beta1 = zeta * np.sqrt(Kb + 1) + np.sqrt(zeta**2 * (Kb + 1) + Kb)  # eq 26
        beta2 = np.sqrt((1 - zeta**2) * (Kb + 1))
        lag = half_period * beta1 * beta2 / np.pi
        delay = 2 * half_period * beta2 / (np.pi * beta1)
    else:
        lag, delay = _from_dominant_poles(Kb, complex(np.log(decay), np.pi) / half_period)
    return ClosedLoopFit(
        float(Kb / kc), float(lag), float(delay), float(zeta), tuple((rest + step * extremes).tolist())
    )
