"""Seeded plant tests with noise, drift, gaps and a start away from rest, simulated without the package."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Truth(NamedTuple):
    gain: float
    lag: float
    delay: float


def lag_response(truth, time, changes):
    """To (time, size) steps."""
    return sum(
        size * truth.gain * -np.expm1(-np.maximum(time - at - truth.delay, 0) / truth.lag)
        for at, size in changes
    )


def messy_test(seed):
    """The truth, and the times, the input and the output as logged."""
    rng = np.random.default_rng(seed)
    truth = Truth(rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), rng.uniform(8, 60), rng.uniform(0, 20))
    settling = 3 * truth.lag + truth.delay
    if seed % 3 == 0:
        moments = np.arange(settling / 3, 6 * settling, truth.lag / 2).round()
        levels = rng.choice([-1.0, 1.0], len(moments))
    else:
        moments = np.cumsum(rng.uniform(0.6, 1.5, 1 + seed % 4) * settling).round()
        levels = np.array([1.0, -0.5, 0.7, 0])[: len(moments)]
    changes = list(zip(moments, np.diff(levels, prepend=0), strict=True))
    time = np.arange(0, moments[-1] + 1.2 * settling)
    u = 40 + sum(size * (time >= at) for at, size in changes)
    if rng.random() < 0.6:
        changes.append((-rng.uniform(0, truth.lag), rng.uniform(-2, 2)))
    size, smoothness = abs(truth.gain) * rng.uniform(0.01, 0.15), rng.choice([0, 0, 0.5, 0.8])
    noise = np.convolve(rng.normal(size=len(time)), smoothness ** np.arange(40))[: len(time)]
    drift = rng.choice([0, 0.1, 1]) * rng.normal() * abs(truth.gain) * time / time[-1]
    y = 70 + lag_response(truth, time, changes) + drift + size * noise / noise.std()
    for start in rng.integers(len(time), size=3):
        y[start : start + rng.integers(1, len(time) // 15)] = np.nan
    return truth, time, u, y


def _stepped(rng, rows, shortest, longest):
    moments = np.cumsum(rng.integers(shortest, longest, rows // shortest))
    moments = moments[moments < rows - shortest]
    levels = np.cumsum(rng.choice([1, 2], len(moments))) % 3
    return list(zip(moments, np.diff((levels + 1) % 3 - 1.0, prepend=0), strict=True))


def _wandering(rng, rows, kind):
    """A random walk; one that forgets; one through a lag; or loads that step now and then, through a lag."""
    pushes = rng.normal(size=rows) * (rng.random(rows) < (0.01 if kind == 3 else 1))
    walk = lfilter([1], [1, -np.exp(-1 / rng.uniform(50, 400)) if kind == 1 else -1], pushes)
    walk = lfilter([1], [1, -np.exp(-1 / rng.uniform(3, 30))], walk) if kind >= 2 else walk
    return walk / walk.std()


def historian_record(seed):
    """The truth by input, and the times and the signals as logged, with codes, spikes and a frozen stretch."""
    rng = np.random.default_rng(seed)
    rows, names = rng.integers(1500, 4000), "abc"[: 2 + seed % 2]
    time, truth, signals, y = np.arange(rows, dtype=float), {}, {}, np.zeros(rows)
    for name in names:
        gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-0.5, 0)
        truth[name] = Truth(gain, rng.uniform(5, 50), rng.uniform(0, 15))
        shortest = rng.integers(30, 100)
        changes = _stepped(rng, rows, shortest, 3 * shortest)
        signals[name] = 20 + sum(size * (time >= at) for at, size in changes)
        y += lag_response(truth[name], time, changes)
    size = y.std()
    y += 70 + size * 10 ** rng.uniform(-1, 0.3) * _wandering(rng, rows, seed // 2 % 4)
    y += size * 10 ** rng.uniform(-2, -1) * rng.normal(size=rows)
    coded, frozen, spiked, lost = (np.array([0.1, 0.3, 0.55, 0.8]) * rows + rng.integers(0, 100, 4)).astype(
        int
    )
    y[spiked + 60 * np.arange(3)] += rng.choice([-1, 1], 3) * rng.uniform(2, 30, 3) * np.ptp(y)
    y[frozen : frozen + rng.integers(20, 150)] = y[frozen]
    y[coded : coded + rng.integers(1, 60)] = rng.choice([-9999, 9999, -999, 32767, 0])
    signals["a"][lost : lost + rng.integers(1, 5)] = -9999
    return truth, time, signals | {"y": y}


def holds_truth(fit, truth):
    """Whether all of the true plant lies in the ranges; and whether each gain has its sign, or the fit a caution."""
    found, inside, signs = fit.by_output["y"], True, True
    for name, right in truth.items():
        if name in found.unseen:
            inside &= abs(right.gain) <= found.unseen[name].values["gain"]
            continue
        form, ranges = fit.forms["y"][name], fit.ranges["y"][name]
        inside &= form == "first order" and all(
            ranges[k][0] <= x <= ranges[k][1] for k, x in right._asdict().items()
        )
        signs &= found.estimates[name].values["gain"] * right.gain > 0
    return bool(inside), bool(signs or fit.cautions)
