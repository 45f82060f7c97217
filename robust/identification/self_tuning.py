"""The self-tuning PID of Hapoğlu, Balas and Wardle: estimate, place the poles, move, one sample at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import scipy

from robust._support.errors import (
    LARGEST,
    POSITIVE,
    RobustError,
    check_count,
    check_kind,
    check_list,
    check_number,
    check_numbers,
)
from robust.identification.pid import PidSettings, velocity_system
from robust.identification.recursive import RecursiveLeastSquares

if TYPE_CHECKING:
    import control

MEMORY = 30  # samples after a set-point change that still count as excited
WARM_UP = 10  # samples before a first estimate is believed
NOISE_MEMORY = 50  # samples over which the prediction error's variance is averaged
LONGEST_STRETCH, TREND_MEMORY = 8, 25  # samples over which the offset and its drift are averaged
SURPRISE = 3.5  # standard deviations of the prediction error, from which a load may have stepped
CONFIDENCE = 3  # standard deviations by which b0 must differ from zero
MIN_B0_SHARE = 0.02  # of the first model's |b0|
MIN_B0 = 1e-9  # without a first model
MAX_COEFFICIENT = 1e3  # far beyond those of any stable T
MAX_MEASUREMENT = 1e100  # anything larger counts as a gap, before its square can overflow
MAX_BITS = 32  # SciPy knows no longer shift register
PRBS_PERIOD = 511  # of the default nine bits


def prbs(length: int, hold: int = 1, bits: int = 9) -> np.ndarray:
    """Return a pseudo-random binary sequence of ±1, to excite a plant with.

    Parameters
    ----------
    length : int
        How many samples.
    hold : int
        For how many of them each value stands.
    bits : int
        Of its shift register. It repeats after 2^bits − 1 values.

    Returns
    -------
    array

    Raises
    ------
    RobustError
        If there are over 32 bits, or a count is not a positive whole number.

    Examples
    --------
    >>> from robust.identification import prbs
    >>> prbs(8, hold=2, bits=2)
    array([ 1.,  1.,  1.,  1., -1., -1.,  1.,  1.])
    """
    if check_count("bits", bits, 2) > MAX_BITS:
        raise RobustError(f"bits must be at most {MAX_BITS}.")
    count = math.ceil(check_count("length", length) / check_count("hold", hold))
    zeros_and_ones, _ = scipy.signal.max_len_seq(bits, length=count)
    return np.repeat(2.0 * zeros_and_ones - 1, hold)[:length]


def place_poles(model: Sequence[float], t: Sequence[float]) -> tuple[float, ...]:
    """Return the velocity-form controller S that gives a discrete model the closed-loop polynomial T.

    It solves (1 − z⁻¹) A + b0 z⁻¹ S = T.

    Parameters
    ----------
    model : tuple of float
        (a1, a2, b0) of y(t) + a1 y(t − 1) + a2 y(t − 2) = b0 u(t − 1) for PID, or (a1, b0) for PI.
    t : tuple of float
        (t1, t2, t3) of T = 1 + t1 z⁻¹ + t2 z⁻² + t3 z⁻³, or (t1, t2).

    Returns
    -------
    tuple of float
        (s0, s1, s2), or (s0, s1).

    Raises
    ------
    RobustError
        If the lengths differ, or b0 is 0.

    References
    ----------
    Hapoğlu, Balas and Wardle, "Self-tuning and conventional control of an industrial scale packed distillation
    column", eqs 15-18.

    Examples
    --------
    >>> from robust.identification import place_poles
    >>> [round(s, 4) for s in place_poles((-0.473, -0.157, 0.348), (-0.7, 0, -0.157))]
    [2.2213, -0.908, -0.9023]
    """
    model, t = check_numbers("model", model), check_numbers("t", t)
    if len(model) != len(t) or len(t) not in (2, 3) or not model[-1]:
        raise RobustError("Give (a1, a2, b0) with three t's, or (a1, b0) with two. b0 must not be 0.")
    A = [1.0, *model[:-1], 0.0]
    return tuple(float((t[k] - A[k + 1] + A[k]) / model[-1]) for k in range(len(t)))


class SelfTuningPid:
    """A PID controller that estimates its plant and places its poles as it runs. Call `step` once a sample.

    The model y(t) + a1 y(t − 1) + a2 y(t − 2) = b0 u(t − 1) is estimated with an offset, which starts anew when a load
    steps. It learns only while something outside the loop excites it, because feedback on noise alone teaches the
    inverse of the controller. Settings change only when b0 is clearly not zero, and has the first model's sign.

    Parameters
    ----------
    t : tuple of float
        The closed-loop polynomial's (t1, t2, t3), or (t1, t2) for a first-order model and PI control.
    model : tuple of float, optional
        A first estimate (a1, a2, b0) or (a1, b0). Without one, only the PRBS acts until there is one.
    dt : float
        The sample time, for `settings` and `to_control`.
    forgetting, covariance : float
        As for `RecursiveLeastSquares`.
    output : float
        The present value of the plant's input.
    limits : tuple of float
        Its range.
    max_move : float
        Its largest change in one sample.
    excitation : float
        The amplitude of a PRBS that is added to it. It is an attribute, and may be changed at any time.
    dead_zone : float, optional
        Prediction errors above it are learnt from without excitation too.
    min_b0 : float, optional
        Estimates of b0 that are smaller than this are not used. By default 2% of the first estimate's.

    Attributes
    ----------
    s : tuple of float
        The present controller, in velocity form.
    settings : PidSettings
        The same as kc, ti and td. Pole placement may make td negative.
    estimator : RecursiveLeastSquares
        With the present model.
    adapting : bool
        Whether it learnt from the last sample.

    Methods
    -------
    step
    to_control

    Raises
    ------
    RobustError
        If T has a root outside the unit circle, or there is neither a model nor excitation.

    References
    ----------
    Hapoğlu, Balas and Wardle, "Self-tuning and conventional control of an industrial scale packed distillation
    column".

    Examples
    --------
    >>> from robust.identification import SelfTuningPid
    >>> tuner, y = SelfTuningPid(t=(-0.7, 0.1), model=(-0.5, 0.2)), 0.0
    >>> for _ in range(60):
    ...     y = 0.8 * y + 0.3 * tuner.step(setpoint=1.0, measurement=y)
    >>> round(y, 2)
    1.0
    """

    def __init__(
        self,
        t: Sequence[float],
        model: Sequence[float] | None = None,
        *,
        dt: float = 1.0,
        forgetting: float = 0.98,
        covariance: float = 1e4,
        output: float = 0.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        max_move: float = math.inf,
        excitation: float = 0.0,
        dead_zone: float | None = None,
        min_b0: float | None = None,
    ) -> None:
        self.t = tuple(
            check_number("t", value, -MAX_COEFFICIENT, MAX_COEFFICIENT) for value in check_list("t", t)
        )
        if len(self.t) not in (2, 3) or np.abs(np.roots([1, *self.t])).max() >= 1:
            raise RobustError(
                f"t must be two or three coefficients of a T with its roots inside the unit circle, not {t}."
            )
        self.dt = check_number("dt", dt, POSITIVE)
        self.excitation = check_number("excitation", excitation, 0)
        if model is None and not excitation:
            raise RobustError(
                "Without a first model, give some excitation: there is nothing else to learn from."
            )
        if np.shape(limits) != (2,) or not all(isinstance(x, Real) for x in [*limits, max_move]):
            raise RobustError("limits must be two numbers, and max_move one.")
        if not (limits[0] <= check_number("output", output, -LARGEST) <= limits[1] and max_move > 0):
            raise RobustError("output must lie within the limits, and max_move must be positive.")
        initial = [0.0] * len(t) if model is None else model
        self.estimator = RecursiveLeastSquares(initial, forgetting, covariance)
        if model is None:
            self.s = (0.0,) * len(t)
            self._sign = 0.0
            default_min_b0 = MIN_B0
        else:
            self.s = place_poles(model, self.t)
            b0 = model[-1]
            self._sign = math.copysign(1, b0)
            default_min_b0 = MIN_B0_SHARE * abs(b0)
        self._min_b0 = default_min_b0 if min_b0 is None else min_b0
        self.output = float(output)
        self.adapting = False
        self._limits = limits
        self._max_move = max_move
        self._dead_zone = dead_zone

        self._prbs = prbs(PRBS_PERIOD).tolist()
        self._count = 0  # of its values used
        self._offset = 0.0  # its present part in the output
        self._excited = 0  # samples for which the loop still counts as excited
        self._learnt = 0  # samples learnt from
        self._variance = 0.0  # of the prediction error
        self._surprises = 0  # samples in a row since an error was far larger than that
        self._stretch = 1  # samples since the offset may last have changed
        self._mean = np.full(len(t) + 1, math.nan)  # of their regressors and measurements
        self._age = 1.0  # samples from the middle of that stretch to the next one
        self._trend = np.zeros(len(t) + 1)  # of the same signals, in one sample

        # The past, newest first.
        self._errors = [math.nan] * len(t)
        self._measured = [math.nan] * (len(t) - 1)
        self._setpoint = math.nan

    @property
    def settings(self) -> PidSettings:
        """The present controller as kc, ti and td. Pole placement may make td negative."""
        s0, s1 = self.s[:2]
        s2 = self.s[2] if len(self.s) == 3 else 0.0  # PI control has none
        kc = -s1 - 2 * s2
        integral = s0 + s1 + s2
        if kc == 0:
            raise RobustError(
                "The controller has no proportional action, so it has no kc, ti and td. See `s`."
            )
        return PidSettings(kc, kc * self.dt / integral, s2 * self.dt / kc)

    def to_control(self) -> control.TransferFunction:
        """Return the present controller as a discrete system, for `robust.disk_margins` and the like.

        Returns
        -------
        control.TransferFunction
        """
        return velocity_system(self.s, self.dt)

    def _is_load(self, error: float, regressors: np.ndarray) -> bool:
        """Return whether a load has stepped. That upsets a few samples, where a wrong model goes on erring."""
        if self._learnt < WARM_UP:
            return False
        spread = self._variance * (1 + regressors @ self.estimator.covariance @ regressors)
        is_upset = error**2 > SURPRISE**2 * spread or 0 < self._surprises < len(self.t)
        self._surprises = self._surprises + 1 if is_upset else 0
        return 0 < self._surprises <= len(self.t)

    def _follow_offset(self, sample: np.ndarray) -> None:
        """Take the sample into the signals' mean and trend, or begin a new stretch with it."""
        if self.adapting and not self._surprises:
            self._stretch = min(self._stretch + 1, LONGEST_STRETCH)
            # A load that drifts moves all the signals steadily, which says nothing of the plant.
            self._trend += ((sample - self._mean) / self._age - self._trend) / TREND_MEMORY
            self._mean = self._mean + (sample - self._mean) / self._stretch
            self._age = 1 + self._age * (1 - 1 / self._stretch)
        else:
            self._stretch, self._mean, self._age = 1, sample, 1.0

    def _retune(self) -> None:
        """Place the poles for the present model, if its b0 can be trusted."""
        model = self.estimator.estimate.tolist()
        b0 = model[-1]
        doubt = CONFIDENCE * math.sqrt(self._variance * self.estimator.covariance[-1, -1])
        size = self._sign * b0 if self._sign else abs(b0)
        if size > max(self._min_b0, doubt) and (any(self.s) or self._learnt >= WARM_UP):
            self.s = place_poles(model, self.t)

    def _learn(self, measurement: float) -> None:
        sample = np.array([*(-y for y in self._measured), self.output, measurement])
        # Each sample less the mean of those before it: least squares with an offset of its own for each stretch.
        expected = self._mean + self._trend * self._age
        change = (sample - expected) * math.sqrt(self._stretch / (self._stretch + 1))
        regressors, value = change[:-1], float(change[-1])
        error = value - float(self.estimator.estimate @ regressors)
        is_usable = bool(np.isfinite(change).all() and regressors.any())
        is_large = self._dead_zone is not None and abs(error) * math.sqrt(2) > self._dead_zone
        self.adapting = is_usable and (self._excited > 0 or is_large) and not self._is_load(error, regressors)
        self._follow_offset(sample)
        if self.adapting:
            self._learnt += 1
            error = self.estimator.update(regressors.tolist(), value)
            self._variance += (error**2 - self._variance) / min(self._learnt, NOISE_MEMORY)
            self._retune()

    def step(self, setpoint: float, measurement: float) -> float:
        """Return the input to apply until the next sample (Hapoğlu, eq 19).

        Parameters
        ----------
        setpoint : float
            What the output should be.
        measurement : float
            What it is. NaN holds the input.

        Returns
        -------
        float
        """
        setpoint = check_number("setpoint", setpoint, -LARGEST)
        check_kind("measurement", np.asarray(measurement)[()], Real, "a number, or NaN")
        measurement = float(measurement) if abs(measurement) < MAX_MEASUREMENT else math.nan
        self._learn(measurement)
        error = setpoint - measurement
        move = 0.0
        if math.isfinite(error):
            # After a start or a gap, past errors are taken as equal to this one, so that nothing kicks.
            self._errors = [error, *(e if math.isfinite(e) else error for e in self._errors[:-1])]
            offset = self.excitation * self._prbs[self._count % len(self._prbs)]
            move = sum(s * e for s, e in zip(self.s, self._errors, strict=True)) + offset - self._offset
            self._offset = offset
            self._count += 1
        wanted = self.output + min(max(move, -self._max_move), self._max_move)
        applied = min(max(wanted, self._limits[0]), self._limits[1])
        changed = abs(setpoint - self._setpoint) > 0 or self.excitation > 0
        self._excited = MEMORY if changed else max(self._excited - 1, 0)
        self._setpoint = setpoint
        self._measured = [measurement, *self._measured[:-1]]
        self.output = applied
        return applied
