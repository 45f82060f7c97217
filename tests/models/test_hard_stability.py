"""Loops whose stability is easy to get wrong, each against a separate calculation."""

import control as ct
import numpy as np

import robust
from robust import TransferMatrix
from tests.hard_cases import hard_case

RUNAWAY = "1e-10 exp(-10s) / ((1e5s - 1)(0.1s + 1))"

s = ct.tf("s")


def diag(entries):
    return [[e if i == j else 0 for j in range(len(entries))] for i, e in enumerate(entries)]


def lagged(pole, samples):
    """z^samples (z - pole)"""
    return [1, -pole] + [0] * samples


def test_a_sampled_loop_with_long_dead_times_that_diverges_is_not_stable():
    b, a, d = np.array([[0.7, 0.05], [-0.05, 0.7]]), np.array([[0.3, 0.9], [0.9, 0.3]]), [[35, 35], [20, 10]]
    x, u, y = np.zeros((2, 2)), np.zeros((6040, 2)), np.zeros((6040, 2))
    x[0, 0] = 1
    for k in range(40, 6040):  # the oracle: the difference equations themselves
        y[k] = x.sum(axis=1)
        u[k] = u[k - 1] - 0.26 * y[k] + 0.2 * y[k - 1]
        x = a * x + b * np.array([[u[k - d[i][j], j] for j in (0, 1)] for i in (0, 1)])
    if not np.abs(y[-200:]).max() > 1e12:
        raise RuntimeError("oracle")
    G = ct.tf(b[:, :, None].tolist(), [[lagged(a[i, j], d[i][j]) for j in (0, 1)] for i in (0, 1)], 1)
    K = ct.tf([[[0.26, -0.2], [0]], [[0], [0.26, -0.2]]], [[[1, -1], [1]], [[1], [1, -1]]], 1)
    result = robust.analyze_loop(G, K, output_weight=0.2)
    assert not result.nominally_stable, result


def test_a_tiny_gain_does_not_hide_an_unstable_pole():
    assert not TransferMatrix(RUNAWAY).stability()


def test_a_tiny_plant_under_too_little_feedback_is_not_stable():
    # (1e5 s - 1)(0.1 s + 1) + 0.5 exp(-10 s) is -0.5 at s = 0 and positive at s = 1: a real root s > 0.
    result = robust.analyze_loop(RUNAWAY, "0.5e10", input_weight=0.2)
    assert not result.nominally_stable, result


def test_two_slow_level_loops_are_stable():
    G, K = "exp(-s) / (3600s)", "1 + 1/(14400s)"  # critically damped, and the loops do not interact
    assert robust.analyze_loop(G, K, input_weight=0.2).nominally_stable
    result = robust.analyze_loop(diag([G] * 2), diag([K] * 2), input_weight=0.2)
    assert result.nominally_stable, result


def test_a_double_integrator_in_a_dense_model_is_stabilized():
    A = np.array([[0, 1, 0, 0], [-1e4, -1, 1e4, 1], [0, 0, 0, 1], [1e4 / 3, 1 / 3, -1e4 / 3, -1 / 3]])
    G, K = ct.ss(A, np.eye(4, 1, -1), np.eye(1, 4), 0), ct.tf([0.1, 0.01], [0.5, 1])
    if not ct.feedback(G * K * ct.tf(*ct.pade(0.02, 6))).poles().real.max() < -1e-3:
        raise RuntimeError("oracle")
    result = robust.analyze_loop(G, "0.01 (10s + 1) exp(-0.02s) / (0.5s + 1)", input_weight=0.2)
    assert result.nominally_stable, result


def test_a_rotated_double_integrator_is_stabilized():
    loop = hard_case(__file__, "rotated_double_integrator.json")
    G, K, tau = ct.ss(*loop["G"]), ct.tf(*loop["K"]), loop["tau"]
    if not ct.feedback(G * K).poles().real.max() * tau < -0.5:
        raise RuntimeError("oracle")
    assert robust.analyze_loop(G, K, input_weight=0.2).nominally_stable


def test_a_fast_loop_beside_a_long_delay_is_stable():
    G, K = diag(["1 / (0.01s + 1)", "exp(-7200s) / (1e5s + 1)"]), diag(["5 + 100/s", "1 + 1e-5/s"])
    result = robust.analyze_loop(G, K, input_weight=0.2)  # decoupled; the slow loop is 1e-5 exp(-7200 s)/s
    assert result.nominally_stable, result


def test_an_ideal_pid_on_a_delayed_lag_is_stable():
    result = robust.analyze_loop("exp(-s) / (5s + 1)", "2 + 0.4/s + 0.5s", input_weight=0.2)
    assert result.nominally_stable, result  # L is proper, with |L(∞)| = 0.1


def test_a_sampled_level_loop_with_the_wrong_integral_sign_is_not_stable():
    G = (1 / (300 * s * (300 * s + 1))).sample(1)
    K = (0.4 * (1 - 1 / (3000 * s))).sample(1, "tustin")  # the integral has the wrong sign
    assert abs(ct.feedback(G * K, 1).poles()).max() > 1.0002
    result = robust.disk_margins(G * K)
    assert result.nominally_stable is False, result
