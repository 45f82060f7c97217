"""A candidate's loop, rebuilt from its JSON and stepped through time with NumPy alone.

Every path of the plant is gain · exp(−delay s)/(lag s + 1), with a delay of at least one step. So the next readings are
known from the past, and each lag takes its input as a straight line over the step, which is exact to second order.
"""

from typing import NamedTuple

import numpy as np

OMEGA = np.geomspace(1e-4, 30, 6000)
SETTLED = 1e-5  # of the peak: an error at which a run ends
NEARLY_STEADY = 1e-9j
CHECK_EVERY, MAX_STEPS = 500, 400_000


class Plants(NamedTuple):
    """Each array is shaped (plants, outputs and sensors, inputs and disturbances)."""

    gain: np.ndarray
    lag: np.ndarray
    delay: np.ndarray


class Wiring(NamedTuple):
    """w = to_inputs · PI(r − y); an input in `inner` is PI(w − H ys), and any other is w; then the paths add."""

    kc: np.ndarray
    ti: np.ndarray
    to_inputs: np.ndarray
    inner: list[int]
    H: np.ndarray
    inner_kc: np.ndarray
    inner_ti: np.ndarray
    paths: tuple[np.ndarray, ...]  # gain, lead, lag and delay, each inputs by sensors

    @classmethod
    def of(cls, record, inputs, outputs, sensors):
        values = {
            name: np.array([np.inf if x is None else x for x in row])
            for name, row in record["parameters"].items()
        }
        if "decoupler" in values:
            to_inputs = values["decoupler"].reshape(len(inputs), -1)
        else:
            to_inputs = np.array([[float(record["pairing"][y] == u) for y in outputs] for u in inputs])
        loops, paths = record["inner_loops"], np.zeros((4, len(inputs), len(sensors)))
        if record["use"] == "feedforward":
            used = [sensors.index(name) for name in record["measurements"]]
            paths[0][:, used] = np.array(record["feedforward"]) * values.get("fraction", 1)
            for k, name in enumerate(("lead", "lag", "delay"), 1):
                if (given := values.get(f"path_{name}", values.get(name))) is not None:
                    paths[k][:, used] = given.reshape(-1, len(used)) if len(given) > 1 else given
        H = np.array([[loop["weights"].get(name, 0.0) for name in sensors] for loop in loops])
        return cls(
            values["kc"],
            values["ti"],
            to_inputs,
            [inputs.index(loop["input"]) for loop in loops],
            H.reshape(len(loops), len(sensors)),
            *(values.get(name, np.ones(0)) for name in ("inner_kc", "inner_ti")),
            tuple(paths),
        )

    def response(self, s):
        """From −(y, ys) to u."""
        s, (gain, lead, lag, delay) = s[:, None, None], self.paths
        outer = self.to_inputs * self.kc * (1 + 1 / (self.ti * s))
        sensed = -gain * (lead * s + 1) / (lag * s + 1) * np.exp(-delay * s)
        inner = self.inner_kc[:, None] * (1 + 1 / self.inner_ti[:, None] / s)
        outer[:, self.inner] *= inner
        sensed[:, self.inner] += inner * self.H
        return np.concatenate([outer, sensed], axis=2)


def peak_sensitivities(plants, wiring, scales):
    """Ms of each plant, at the outputs in their scales."""
    s, count, K = 1j * OMEGA[:, None, None], len(wiring.kc), wiring.response(1j * OMEGA)
    peaks = []
    for gain, lag, delay in zip(*plants, strict=True):
        G = (gain * np.exp(-delay * s) / (lag * s + 1))[:, :, : K.shape[1]]
        S = np.linalg.inv(np.eye(len(gain)) + G @ K)[:, :count, :count]
        peaks.append(np.linalg.norm(S * scales / scales[:, None], 2, axis=(1, 2)).max())
    return np.array(peaks)


class _DelayedLag:
    """Entry by entry, (lead s + 1)/(lag s + 1) · exp(−delay s)."""

    def __init__(self, shape, lead, lag, delay, step):
        with np.errstate(all="ignore"):
            self.decay, self.ratio = np.exp(-step / lag), np.where(lag > 0, lead / lag, 0)
        self.ramp = 1 - lag / step * (1 - self.decay)
        self.whole, self.part = (np.broadcast_to(x, shape).ravel() for x in np.divmod(delay / step, 1))
        self.whole, self.entries = self.whole.astype(int), np.arange(np.prod(shape))
        self.past, self.state, self.last = (
            np.zeros((self.whole.max() + 3, len(self.entries))),
            np.zeros(shape),
            0.0,
        )

    def write(self, k, value):
        if k:
            self.state = (
                self.decay * self.state + (1 - self.decay) * self.last + self.ramp * (value - self.last)
            )
        self.past[k % len(self.past)], self.last = (
            (self.state + self.ratio * (value - self.state)).ravel(),
            value,
        )

    def read(self, k):
        newer, older = (self.past[(k - self.whole - back) % len(self.past), self.entries] for back in (0, 1))
        return (newer + self.part * (older - newer)).reshape(self.state.shape)


def _integrated_errors(plants, wiring, loads, setpoints):
    """The integral of r − y over all time, shaped (steps, plants, outputs)."""
    count, K = len(wiring.kc), wiring.response(np.array([NEARLY_STEADY]))[0]
    P = plants.gain * np.exp(-plants.delay * NEARLY_STEADY) / (plants.lag * NEARLY_STEADY + 1)
    causes = P @ loads.T - np.eye(P.shape[1], count) @ setpoints.T
    offsets = np.linalg.solve(np.eye(P.shape[1]) + P[:, :, : len(K)] @ K, causes)[:, :count]
    return -(offsets / NEARLY_STEADY).real.transpose(2, 0, 1)


def step_figures(plants, wiring, loads, setpoints, scales, step):
    """IAE of each plant, and its deviation by output. `loads` and `setpoints` have a row for each step."""
    count, shape = len(wiring.kc), (len(loads), *plants.gain.shape)
    plant = _DelayedLag(shape, 0.0, plants.lag, plants.delay, step)
    forward = _DelayedLag((*shape[:2], *wiring.paths[0].shape), *wiring.paths[1:], step)
    outer_sum = inner_sum = last_error = last_inner = iae = recent = 0.0
    peaks, inputs = 0.0, len(wiring.to_inputs)
    for k in range(MAX_STEPS):
        readings = (plants.gain * plant.read(k)).sum(axis=3)
        error, sensed = setpoints[:, None] - readings[..., :count], readings[..., count:]
        width = step / 2 if k else 0.0
        outer_sum = outer_sum + width * (error + last_error)
        u = wiring.kc * (error + outer_sum / wiring.ti) @ wiring.to_inputs.T
        inner = u[..., wiring.inner] - sensed @ wiring.H.T
        inner_sum = inner_sum + width * (inner + last_inner)
        u[..., wiring.inner] = wiring.inner_kc * (inner + inner_sum / wiring.inner_ti)
        forward.write(k, sensed[:, :, None])
        causes = np.broadcast_to(loads[:, None], (*shape[:2], shape[3])).copy()
        causes[..., :inputs] += u + (wiring.paths[0] * forward.read(k)).sum(axis=3)
        plant.write(k, causes[:, :, None])
        iae = iae + width * (np.abs(error) + np.abs(last_error))
        peaks, recent, last_error, last_inner = (
            np.maximum(peaks, abs(error)),
            np.maximum(recent, abs(error)),
            error,
            inner,
        )
        if k % CHECK_EVERY == 0 and k > 2 * len(plant.past):
            if (recent / scales).max() < SETTLED * (peaks / scales).max():
                iae = iae + np.abs(
                    _integrated_errors(plants, wiring, loads, setpoints) - outer_sum
                )  # any faint tail
                return (iae / scales).sum(axis=(0, 2)), peaks.max(axis=0)
            recent = 0.0
    raise TimeoutError("The errors have not died away.")
