"""Cascades whose loops have unlike sample times, against a shift-register model of one whole repeat."""

import math

import numpy as np
import pytest
import scipy.signal

import robust
from robust.peaks.search import search_peak
from robust.study.sampled import _at_all_rates

STEP = 0.5
STUDY = """format = 1
signals = {{ inputs = ["u"], outputs = ["y"], measurements = ["m"] }}
model.y.u = "exp(-{2}s) / ({0} s^2 + {1} s + 1)"
model.m.u = "exp(-{4}s) / ({3} s + 1)"
constraints.ms = 2
controller = {{ type = "pi", cascade = {{ u = "m" }}, sample_time = {{ y = {5}, m = {6} }} }}
"""
SETTINGS = ("kc", "ti", "inner_kc", "inner_ti")


def one_repeat(plant, settings):
    """Return the matrix that takes the state, and last a disturbance on y's first reading, through one repeat."""
    a, b, late_y, lag, late_m, outer, inner = plant
    kc, ti, inner_kc, inner_ti = settings
    (Ay, By, Cy), (Am, Bm, Cm) = (
        scipy.signal.cont2discrete(scipy.signal.tf2ss([1], den), STEP)[:3] for den in ([a, b, 1], [lag, 1])
    )
    y, m, past, (setpoint, outer_sum, inner_sum), added = np.split(np.eye(12), [2, 3, 8, 11])
    every = round(outer / STEP), round(inner / STEP)
    for k in range(math.lcm(*every)):
        move = past[0]
        if k % every[0] == 0:
            error = -(Cy @ y + added)[0]
            setpoint, outer_sum = (
                kc * (error + (outer_sum + error * outer / 2) / ti),
                outer_sum + error * outer,
            )
        if k % every[1] == 0:
            error = setpoint - (Cm @ m)[0]
            move = inner_kc * (error + (inner_sum + error * inner / 2) / inner_ti)
            inner_sum = inner_sum + error * inner
        past = np.vstack([move, past[:-1]])
        y, m = Ay @ y + By * past[round(late_y / STEP)], Am @ m + Bm * past[round(late_m / STEP)]
    return np.vstack([y, m, past, setpoint, outer_sum, inner_sum]), Cy @ np.eye(2, 11)


def radius(plant, settings):
    return np.abs(np.linalg.eigvals(one_repeat(plant, settings)[0][:, :-1])).max()


def true_ms(plant, settings):
    step, C = one_repeat(plant, settings)
    z = np.exp(1j * np.linspace(1e-3, np.pi, 4000))[:, None, None]
    return np.abs(1 + C @ np.linalg.solve(z * np.eye(11) - step[:, :-1], step[None, :, -1:])).max()


def analyzed(study_file, plant, settings):
    study = robust.load_study(study_file(text=STUDY.format(*plant)))
    return robust.analyze(study, **dict(zip(SETTINGS, settings, strict=True)))


def test_an_inner_loop_acts_at_once_on_its_set_point(study_file):
    """With half a sample's delay on the set point, this one is stable, with Ms 1.28."""
    plant, settings = (0.16, 0.2, 1, 1.8, 0.5, 2, 1), (1.06, 7, 0.51, 4.3)
    assert radius(plant, settings) == pytest.approx(1.058, abs=1e-3)
    assert analyzed(study_file, plant, settings).status == "unstable"


@pytest.mark.long
def test_a_tuned_cascade_keeps_its_limit(study_file):
    plant = 0.2, 1.2, 0, 2.5, 0, 2, 1
    result = robust.tune(
        robust.load_study(study_file(text=STUDY.format(*plant) + 'performance.objective = "iae"'))
    )
    assert result.passes
    assert true_ms(plant, [result.parameters[name][0] for name in SETTINGS]) < 2.2


@pytest.mark.long
def test_no_cascade_just_beyond_the_edge_is_called_stable_and_ms_is_checked_exactly(study_file):
    rng, reasons, compared = np.random.default_rng(0), [], 0
    for k in range(1500):
        omega, damping, times = rng.uniform(0.6, 2.5), rng.uniform(0.05, 0.3), [(2, 1), (4, 2), (3, 2)][k % 3]
        delays = STEP * rng.integers((5, 2))
        plant = omega**-2, 2 * damping / omega, delays[0], rng.uniform(0.3, 3), delays[1], *times
        settings = 10 ** rng.uniform((-1, 0, -0.7, 0), (0.3, 1, 0.3, 1))
        if 1.002 < radius(plant, settings) < 1.08:
            result = analyzed(study_file, plant, settings)
            assert result.status == "unstable"
            reasons.append(result.reason)
        elif k < 30 and times != (3, 2) and (result := analyzed(study_file, plant, settings)).status == "ok":
            ((_, loop),), truth = _at_all_rates(result._design.loops), true_ms(plant, settings)
            assert search_peak(loop.gain, loop.grid, 0, 1e-4)[0].peak == pytest.approx(truth, rel=2e-3)
            assert not (result.passes and truth > 2.21)
            compared += 1
    assert compared > 5
    assert any("every block at its own sample time" in reason for reason in reasons)
