"""No figure of any result can be changed without `verify()` noticing."""

from dataclasses import fields, replace
from functools import cache

import control as ct
import numpy as np
import pytest

import robust
from robust import Dynamics, Parameter, feedback, system
from robust.models.verdict import STABLE, Stability

OMEGA = np.geomspace(1e-2, 1e2, 60)
MATRIX = np.array([[0.2, 0.4j, 1], [0.3, -0.1, 0.5], [1j, 0.6, 0.7]])
MIXED = [[-1, 0], [1, 1], [1, 1]]


def plain(delay):
    return robust.TransferMatrix.from_arrays(MATRIX.real + MATRIX.imag / 2, 1 + np.eye(3), delay * np.eye(3))


def lags(high=3):
    G = system("k / (10s + 1)^3", [Parameter("k", 2.5, 2, high)])
    return G * (1 + 0.05 * Dynamics("error")), "0.35 + 0.035/s"


def sensitivity(high=3):
    G, K = lags(high)
    return feedback(1, G * K)


def data():
    return ct.frd(np.exp(-1j * OMEGA) / (5j * OMEGA + 1), OMEGA)


RESULTS = {
    "mu of a matrix": lambda: robust.mu(MATRIX, MIXED),
    "mu of a matrix, with a gap": lambda: robust.mu(MATRIX, [[-1, 0]] * 3, gap=0.01),
    "mu at given frequencies": lambda: robust.mu(plain(1), MIXED, OMEGA),
    "mu of a rational model": lambda: robust.mu(plain(0), MIXED),
    "mu with delays": lambda: robust.mu(plain(1), [[1, 1]] * 3),
    "mu of a sampled model": lambda: robust.mu(ct.tf([1], [1, 0.5, 0.5], 0.1), [[1, 1]]),
    "mu of an uncertain system": lambda: robust.mu(0.2 * sensitivity()),
    "margin of a matrix": lambda: robust.stability_margin(MATRIX, MIXED),
    "margin of a model": lambda: robust.stability_margin(plain(1), [[1, 1]] * 3),
    "margin of an unstable model": lambda: robust.stability_margin("1 / (s - 1)", [[1, 1]]),
    "margin of an uncertain system": lambda: robust.stability_margin(sensitivity()),
    "margin of a one-sided range": lambda: robust.stability_margin(
        feedback(system("k / (s + 1)^3", [Parameter("k", 1, 1, 2)]))
    ),
    "margin of wired data": lambda: robust.stability_margin(
        feedback(Parameter("k", 2, 1, 3) * system(data()))
    ),
    "performance margin": lambda: robust.performance_margin(sensitivity(), 5),
    "performance margin that is 0": lambda: robust.performance_margin(sensitivity(), 1.1),
    "disk margin": lambda: robust.disk_margins("exp(-s) / (5s + 1)", "2 + 0.4/s", skew=0.5),
    "disk margin of data": lambda: robust.disk_margins(data(), 2),
    "disk margin of an uncertain loop": lambda: robust.disk_margins(*lags()),
    "disk margin that a range uses up": lambda: robust.disk_margins(*lags(30)),
    "worst-case gain of a matrix": lambda: robust.worst_case_gain(MATRIX, MIXED),
    "worst-case gain of a model": lambda: robust.worst_case_gain(plain(1), [[1, 1]] * 3),
    "worst-case gain of an uncertain system": lambda: robust.worst_case_gain(sensitivity()),
    "worst-case gain that is infinite": lambda: robust.worst_case_gain(sensitivity(30)),
}


@cache
def result_of(name):
    return RESULTS[name]()


def changed(value):
    """Yield values that differ: numbers by 5% each way, one element at a time, and claims by their opposite."""
    if value is None or isinstance(value, bool):
        yield from {True, False} - {value}
    elif isinstance(value, str):
        yield "certified" if value == "sampled" else "sampled"
    elif isinstance(value, float):
        yield from (0.95 * value, 1.05 * value) if 0 < abs(value) < np.inf else (1.5,)
    elif isinstance(value, np.ndarray):
        for k in {0, np.abs(value).argmax(), value.size - 1}:
            for element in changed(float(abs(value.flat[k]))):
                copy = value.copy()
                copy.flat[k] = element
                yield copy
    elif isinstance(value, dict):
        for key, element in value.items():
            yield from (value | {key: other} for other in changed(element))
    elif isinstance(value, ct.StateSpace):
        yield from (0.95 * value, 1.05 * value)
    elif isinstance(value, Stability):
        yield Stability("unstable") if value else STABLE
    elif isinstance(value, tuple):  # notes or blocks
        yield value[1:] if value else ("A note.",)
    else:  # a result within the result
        yield from (replace(value, lower=lower) for lower in changed(value.lower))


@pytest.mark.long
@pytest.mark.parametrize("name", RESULTS)
def test_every_changed_field_is_noticed(name):
    result = result_of(name)
    assert result.verify()
    for field in fields(result):
        value = getattr(result, field.name)
        if field.name.startswith("_"):
            continue
        for other in (1.5,) if value is None and field.name.endswith("omega") else changed(value):
            assert not replace(result, **{field.name: other}).verify(), field.name


@pytest.mark.parametrize(("high", "bounds"), [(30, (1.4, 1.5)), (3, (0.0, 0.0)), (3, (7.0, 7.2))])
def test_bounds_that_are_changed_together_are_noticed(high, bounds):
    result = robust.worst_case_gain(sensitivity(high))
    assert not replace(result, lower=bounds[0], upper=bounds[1]).verify()


def test_an_upper_margin_that_is_changed_with_its_delta_is_noticed():
    margin = result_of("disk margin")
    assert not replace(margin, upper=0.3 * margin.upper, delta=0.3 * margin.delta).verify()


def test_an_array_that_is_changed_in_place_is_noticed():
    result = RESULTS["mu at given frequencies"]()
    result.upper[:] *= 0.95
    assert not result.verify()
