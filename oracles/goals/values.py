"""The values of tuning goals by textbook routes. Nothing here imports the package.

Feedback is negative. A response is an array (..., frequencies, outputs, inputs), so that one call serves many
plants and many controllers.
"""

from typing import NamedTuple

import numba
import numpy as np

from oracles.textbook import peak

# Radians between neighbouring frequencies; nearer to π, the direction of a turn is a guess.
LARGEST_TURN = 2.5
SETTLED = 1e-6  # a stretch of time that adds less than this share to the IAE ends a simulation
STRETCH = 20  # in longest dead times, which is more than a period of any oscillation that a dead time causes
MOST_STEPS = 2_000_000

# From below every integral action to above every filter, and closest where dead times turn the phase.
OMEGA = np.union1d(np.geomspace(1e-8, 1e7, 3000), np.linspace(0.01, 20, 2000))


class Plant(NamedTuple):
    """gain·exp(−delay·s) / ((lag·s + leak)(second_lag·s + 1)), entry by entry.

    `leak` is 1 in a stable entry, 0 in one that integrates, and −1 in an unstable one.
    """

    gain: np.ndarray
    lag: np.ndarray
    delay: np.ndarray
    leak: np.ndarray
    second_lag: np.ndarray

    @classmethod
    def of(cls, gain, lag, delay, leak=1, second_lag=0):
        fields = np.broadcast_arrays(np.atleast_2d(gain), lag, delay, leak, second_lag)
        return cls(*(np.array(field, float) for field in fields))

    def __call__(self, omega):
        s = 1j * omega[:, None, None]
        return self.gain * np.exp(-self.delay * s) / ((self.lag * s + self.leak) * (self.second_lag * s + 1))


class Pid(NamedTuple):
    """Kp + Ki/s + Kd·s/(lag·s + 1), with matrices for gains and a lag for each error."""

    Kp: np.ndarray
    Ki: np.ndarray
    Kd: np.ndarray
    lag: np.ndarray

    @classmethod
    def of(cls, kp, ki, kd=0, lag=1):
        """Numbers and lists stand for diagonal matrices."""
        gains = [np.array(k, float) for k in np.broadcast_arrays(np.atleast_1d(kp), ki, kd)]
        return cls(*(k if k.ndim == 2 else np.diag(k) for k in gains), np.ones(len(gains[0])) * lag)

    def __call__(self, omega):
        s = 1j * omega[:, None, None]
        return self.Kp + self.Ki / s + self.Kd * s / (self.lag * s + 1)


def largest_gain(M):
    """σ̄. That of a 2×2 matrix has a closed form, which is far quicker than an SVD."""
    if min(M.shape[-2:]) == 1:
        return np.linalg.norm(M, axis=(-2, -1))
    if M.shape[-2:] != (2, 2):
        return np.linalg.norm(M, 2, axis=(-2, -1))
    half = (abs(M) ** 2).sum(axis=(-2, -1)) / 2
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - abs(_determinant(M)) ** 2, 0)))


def _determinant(M):
    if M.shape[-1] == 1:
        return M[..., 0, 0]
    return M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]


def _product(A, B):
    return sum(A[..., :, k, None] * B[..., None, k, :] for k in range(A.shape[-1]))


class Loop:
    """One or two loops, closed around responses G and K."""

    def __init__(self, G, K):
        self.G, self.K, self.eye = G, K, np.eye(G.shape[-1])
        difference = self.eye + _product(G, K)
        self.determinant = _determinant(difference)
        adjugate = np.ones(1)
        if len(self.eye) == 2:
            adjugate = difference[..., ::-1, ::-1].swapaxes(-1, -2) * [[1, -1], [-1, 1]]
        self.S = adjugate / self.determinant[..., None, None]

    def response(self, of):
        if of == "KS":
            return _product(self.K, self.S)
        if of == "SG":
            return _product(self.S, self.G)
        return self.S if of == "S" else self.eye - self.S

    def gain(self, of):
        return largest_gain(self.response(of))

    def worst_gain(self, of, radius):
        """Of a single loop whose plant is G (1 + radius·Δ). 1 + L fills a disk, and so does its inverse."""
        centre, G, K = self.determinant, self.G[..., 0, 0], self.K[..., 0, 0]
        radius = radius * abs(G * K)
        room = abs(centre) ** 2 - radius**2
        S, spread = centre.conj() / room, radius / room
        gain = abs(S if of in ("S", "KS") else 1 - S) + spread
        return np.where(room > 0, gain * abs(K) ** {"KS": 1, "SG": -1}.get(of, 0), np.inf)

    def is_stable(self, integrators, unstable_poles=0):
        """Nyquist's count, by the turn of det(I + GK) from 0 to ∞. GK rolls off, and has so many open poles."""
        turns = np.angle(self.determinant[..., 1:] / self.determinant[..., :-1])
        closed = unstable_poles + integrators / 2 - turns.sum(axis=-1) / np.pi
        return (abs(closed) < 0.25) & (abs(turns).max(axis=-1) < LARGEST_TURN)


def highest(curve, omega=OMEGA):
    """The peak of a function of frequency, from below: a dense grid, refined around its highest maxima."""
    return float(peak(curve, omega))


@numba.njit
def _after_a_step(plant, pid, at_input, channel, h):
    """IAE and ISE of one step. Each lag is advanced exactly for the mean of its input over the step of time.

    The integral of the plant's input is kept, so that the mean of a delayed input is a difference of two values.
    """
    n = len(plant.gain)
    first, second, area = np.zeros((n, n)), np.zeros((n, n)), np.zeros((1024, n))
    y, error, integral, filtered, slope = np.zeros((5, n))
    rate = plant.leak * h / plant.lag
    reach = np.where(plant.leak == 0, 1.0, -np.expm1(-rate) / (rate + (plant.leak == 0))) * h / plant.lag
    follow, smooth = -np.expm1(-h / np.maximum(plant.second_lag, 1e-300)), -np.expm1(-h / pid.lag)
    iae = ise = before = 0.0
    stretch = int(STRETCH * plant.delay.max() / h)
    for t in range(MOST_STEPS):
        if t + 2 > len(area):
            area = np.concatenate((area, np.zeros_like(area)))
        for i in range(n):
            now = 0.0
            for j in range(n):
                back, mean = t - plant.delay[i, j] / h, 0.0
                k = int(np.floor(back))
                if k >= -1:
                    mean = (back - k) * (area[k + 2, j] - area[k + 1, j]) / h
                if k >= 0:
                    mean += (k + 1 - back) * (area[k + 1, j] - area[k, j]) / h
                change = reach[i, j] * (plant.gain[i, j] * mean - plant.leak[i, j] * first[i, j])
                second[i, j] += follow[i, j] * (first[i, j] + change / 2 - second[i, j])
                first[i, j] += change
                now += second[i, j] if plant.second_lag[i, j] else first[i, j]
            error[i] = (i == channel and not at_input) - (y[i] + now) / 2
            y[i], slope[i] = now, smooth[i] * (error[i] - filtered[i]) / h
            filtered[i] += h * slope[i]
            integral[i] += h * error[i]
            iae, ise = iae + h * abs(error[i]), ise + h * error[i] ** 2
        for j in range(n):
            u = 1.0 * (j == channel and at_input)
            for i in range(n):
                u += pid.Kp[j, i] * error[i] + pid.Kd[j, i] * slope[i]
                u += pid.Ki[j, i] * (integral[i] - h * error[i] / 2)
            area[t + 1, j] = area[t, j] + h * u
        if t % stretch == stretch - 1:
            if not iae - before > SETTLED * iae:
                break
            before = iae
    return iae, ise


def step_errors(plant, pid, of, steps_in_a_delay=100):
    """IAE and ISE of a stable loop's "S" or "SG", summed over the outputs and a unit step in each input."""
    h = plant.delay.min() / steps_in_a_delay
    iae, ise = np.sum([_after_a_step(plant, pid, of == "SG", k, h) for k in range(len(plant.gain))], axis=0)
    return {"iae": float(iae), "ise": float(ise)}
