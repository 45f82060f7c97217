"""Everyday loops with integrators, ideal derivatives or sampling, each with its right margin or peak."""

import control as ct
import numpy as np
import pytest

import robust
from robust import analyze_loop, mu, worst_case_gain

s = ct.tf("s")

AXIS = 1j * np.geomspace(1e-10, 1e4, 400_000)


def near(value, right, rtol=1e-3):
    assert abs(value - right) <= rtol * abs(right), f"{value} is not {right}"


def test_sampled_closed_loop_written_as_a_quotient():
    L = ((s + 0.1) ** 2 / (s**3 * (s + 1))).sample(0.05)
    result = robust.stability_margin(0.65 * L / (1 + L), [robust.Full(1)])
    assert result.lower < 0.95, result  # 0.941; 0, for the leftover poles at z = 1, would be safe too


def test_integrating_plant_with_input_weight():
    loop = robust.analyze_loop("1/s", 0.5, input_weight=0.2, performance_weight="(0.5s + 0.05)/s")
    near(loop.robust_performance.peak, 0.540062)  # the peak of |Wp S| + |Wi T|


def test_integrating_plant_worst_case_gain():
    loop = robust.analyze_loop("1/s", 0.5, input_weight=0.2, performance_weight="(0.5s + 0.05)/s")
    near(robust.worst_case_gain(loop.N, loop.blocks).upper, 0.510754)


def test_double_integrator_in_state_space_with_integrating_weight():
    G = ct.ss((s + 0.1) / (s**2 * (s + 1)))  # with Slycot, its poles come out at ±1.4e-8j
    near(
        robust.analyze_loop(G, 1, performance_weight=(0.5 * s + 0.05) / s).nominal_performance.peak, 0.797166
    )


def test_cancelled_double_integrator_in_state_space():
    L = ct.ss((s + 0.1) / (s**2 * (s + 1)))
    near(robust.mu(L * ct.feedback(1, L), [robust.Full(1)]).peak, 1.337800)


def test_controller_from_mixsyn():
    G = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
    # What control.mixsyn(G, (s/1.5 + 10)/(s + 1e-4), 1) returned. The slowest closed-loop pole is -0.1.
    A = [
        [-1e-4, 0, 0, 0],
        [-11863071100.623804, -9949948427.444736, 58664341356.929726, -129640799938.88936],
        [0, -10, 0, 0],
        [0, 0, -10, 0],
    ]
    C = [[11863071100.623804, 9949948387.344736, -58664341316.529724, 129640799938.48936]]
    near(robust.disk_margins(G, ct.ss(A, [[1], [0], [0], [0]], C, 0)).lower, 1.18492)


def test_ideal_pd_with_delay():
    near(robust.disk_margins("exp(-0.1s)/(s^2 + 2s)", "10 + 3s").lower, 0.998552)


def test_fast_sampling_with_one_integrator():
    near(robust.disk_margins((2 / (s * (s + 1) * (s + 2))).sample(2e-4)).lower, 0.505241)


def test_skew_in_second_place_is_not_taken_for_a_zero_controller():
    try:
        result = robust.disk_margins(25 / (s**3 + 10 * s**2 + 10 * s + 10), 0)
    except robust.RobustError:
        return
    assert abs(result.lower - 0.45809) < 1e-3 or "skew" in repr(result), result


def test_triangular_plant_in_extreme_units():
    G = robust.TransferMatrix([["1e-10/(s - 1)", "1/(s + 1)"], [0, "1/(s + 1)"]])
    near(robust.disk_margins(G, [[2e10, 0], [0, 1]]).lower, 2 / 3)


def test_sampled_type_two_loop():
    near(robust.disk_margins(((s + 0.1) / (s**2 * (s + 1))).sample(0.02)).lower, 0.771063)


def test_ideal_pid_without_delay():
    G = ct.ss([[-10, -0.01], [1000, 1]], [[0], [1]], [[0, 1]], 0)
    near(robust.disk_margins(G, 1 + 1 / s + s).lower, 1.167183)


def test_weight_that_grows_with_frequency():
    near(robust.analyze_loop(1 / (s + 1), 2 + 2 / s, input_weight=0.2 * s).robust_stability.peak, 0.4)


def test_dead_time_of_sixty_samples():
    a, gain = np.exp(-0.01), 50 / 60
    G, K = ct.tf([1 - a], [1, -a] + [0] * 60, 1), ct.tf([1.01 * gain, -gain], [1, -1], 1)
    near(robust.disk_margins(G, K).lower, 0.876537)


def test_disk_margin_of_frequency_data():
    data = ct.frd(25 / (s**3 + 10 * s**2 + 10 * s + 10), np.logspace(-1, 2, 1001))
    near(robust.disk_margins(data).lower, 0.45809)


def test_open_loop_pole_at_minus_one():
    near(robust.disk_margins(ct.tf(1, [1, 1], 0.1), -0.5).lower, 1.2)


def test_smith_predictor():
    K = "(2 + 0.2/s) / (1 + (2 + 0.2/s)(1 - exp(-5s))/(10s + 1))"
    x = 1j * np.logspace(-4, 2, 20001)
    right = 1 / abs(0.5 - np.exp(-5 * x) / (5 * x + 1)).max()
    near(robust.disk_margins("exp(-5s)/(10s + 1)", K).lower, right)


@pytest.mark.long
def test_an_exported_discrete_n_keeps_its_weights_cancelled():
    dt = 1e-4
    G = ct.c2d(ct.ss(ct.tf(1, [1, 2, 1])), dt)
    K = ct.tf([1 + dt, -1], [1, -1] + [0] * 800, dt)
    loop = analyze_loop(
        G, K, input_weight=0.2, performance_weight=ct.tf([0.4 + 0.01 * dt, -0.4], [1, -1], dt)
    )
    L = (
        np.exp(-800.5 * dt * AXIS) / (AXIS * (AXIS + 1)) * np.exp(dt * AXIS / 2)
    )  # the continuous loop, to within dt
    right = (abs(0.4 + 0.01 / AXIS) / (abs(1 + L) - 0.2 * abs(L))).max()
    assert worst_case_gain(loop.N, loop.blocks).upper == pytest.approx(right, rel=1e-3)


def test_a_discrete_weighted_sensitivity_verifies():
    dt = 0.065
    G = ct.c2d(ct.tf(1, np.convolve([15, 1], [6.1, 1])), dt)
    K, W = (ct.tf([gain + reset * dt, -gain], [1, -1], dt) for gain, reset in ((0.55, 0.026), (0.4, 0.001)))
    result, z = mu(W * ct.feedback(1, G * K), [[1, 1]]), np.exp(1j * dt * np.geomspace(1e-4, 48, 20_000))
    assert result.peak == pytest.approx(abs(W(z) / (1 + G(z) * K(z))).max(), rel=1e-4)
    assert result.verify()
