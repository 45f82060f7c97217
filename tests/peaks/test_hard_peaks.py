"""Peaks and crossovers that a plain grid misses, each against a closed form."""

import json
from pathlib import Path

import control as ct
import numpy as np
import pytest
from scipy import optimize

import robust
from robust import TransferMatrix, analyze_loop, disk_margins
from robust.peaks.skewed import skewed_upper
from robust.ssv.blocks import structure_of

s = ct.tf("s")

AXIS = 1j * np.geomspace(1e-10, 1e4, 400_000)


def lagged(pole, samples):
    """z^samples (z - pole)"""
    return [1, -pole] + [0] * samples


def test_a_sampled_peak_at_steady_state_is_found():
    M = ct.tf([[[0.09]], [[0.63]]], [[lagged(0.9, 20)], [lagged(0.3, 35)]], 1)  # M(z = 1) = [0.9; 0.9]
    result = robust.mu(M, [[1, 2]])
    assert abs(result.peak - 0.9 * 2**0.5) < 1e-4, result


def test_a_crossover_behind_a_long_delay_is_found():
    def f(w):
        return 0.309j * w * np.exp(-78j * w) / (1 - 0.6 * w * w + 0.3j * w)

    true = 1 / abs(f(optimize.brentq(lambda w: f(w).imag, 1.28, 1.30)))  # 0.97091; M is triangular
    M = TransferMatrix([["0.309s exp(-78s) / (0.6s^2 + 0.3s + 1)", "3 / (10s + 1)"], [0, "0.1 / (s + 1)"]])
    result = robust.stability_margin(M, [[-1, 0], [1, 1]])
    assert result.lower <= true * (1 + 1e-5), (true, result)


def test_two_crossovers_in_one_grid_interval_are_found():
    def L(w):
        return 1.98 * (1.745j * w + 1) ** 2 * np.exp(-0.05j * w) / (1j * w * (10j * w + 1) ** 2)

    true = (1 + 1 / L(optimize.brentq(lambda w: L(w).imag, 0.243, 0.25)).real) / 0.5  # 0.5404
    N = robust.analyze_loop("exp(-0.05s)(1.745s + 1)^2 / (s (10s + 1)^2)", "1.98", input_weight=0.5).N
    result = robust.stability_margin(N, [[-1, 0]])
    assert result.lower <= true * (1 + 1e-5), (true, result)


def test_frequency_data_sees_steady_state():
    result = robust.stability_margin(ct.frd(ct.tf(2, [1, 1]), np.logspace(-4, 3, 400)), [[-1, 0]])
    assert result.lower < 1, result  # δ = 0.5 puts a pole at s = 0


def test_the_certified_level_is_the_same_in_any_units():
    M = TransferMatrix([["0.4 / (s + 1)", "3e9 / (2s + 1)"], ["3e-11 / (3s + 1)", "0.4 / (s + 1)"]])
    result = robust.stability_margin(M, [[1, 1], [1, 1]])
    assert abs(result.lower - 1 / 0.7) < 1e-3, result  # μ = 0.4 + 0.3 at ω = 0


@pytest.mark.long
def test_a_stiff_closed_loop_keeps_its_peak():
    N = ct.ss(*json.loads((Path(__file__).parent / "stiff_loop.json").read_text()))
    blocks = [[1, 1], [1, 1], [2, 2]]
    on_grid = robust.mu(N, blocks, [1e-4, 1e-3, 1e-2]).upper
    assert np.allclose(on_grid, 1.036, rtol=3e-3), on_grid
    result = robust.mu(N, blocks)
    assert result.nominally_stable, result
    assert abs(result.peak - 1.036) < 5e-3, result


def test_real_block_on_frequency_data_finds_the_spike_or_warns():
    omega = np.logspace(-3, 3, 600)  # the grid that the .mat reader's advice gives
    result = robust.mu(ct.frd(-2 * s / (s**2 + s + 1), omega), [robust.RealScalar(1)])
    assert result.peak > 1.99 or "real" in repr(result).lower(), result  # the true peak is 2


def test_peak_at_the_edge_of_a_given_grid_is_flagged():
    result = robust.mu(1e12 / (s**2 + 1e5 * s + 1e12), [robust.Full(1)], np.logspace(-3, 3, 100))
    assert any(word in repr(result).lower() for word in ("edge", "end of", "beyond")), result  # true: 10.01


@pytest.mark.long
def test_delays_that_never_roll_off_are_followed_beyond_the_grid():
    result = analyze_loop(
        "0.4exp(-s) + 0.4exp(-1.4142s) - 0.15exp(-2.71s)", 1, input_weight=0.2
    ).robust_stability
    supremum = 0.2 * 0.95 / 0.05  # approached where all three oppose the 1
    assert 3.7 < result.upper.max() <= supremum * (1 + 1e-9)
    assert result.guarantee == "certified"
    assert supremum <= result.peak < 1.01 * supremum


@pytest.mark.parametrize(
    ("G", "K", "L", "leak"),
    [
        ("1/s", "1 + 0.2/s", (1 + 0.2 / AXIS) / AXIS, 1e-6),
        (
            "exp(-s)/s^2",
            "0.0625 (1 + 1/(8s))(1 + 8s)",
            np.exp(-AXIS) * (1 + 8 * AXIS) ** 2 / (128 * AXIS**3),
            1e-4,
        ),
        (
            "exp(-s)/(1e6s + 1)",
            "5e5 (1 + 1/(8s))",
            np.exp(-AXIS) * 5e5 * (1 + 1 / (8 * AXIS)) / (1e6 * AXIS + 1),
            1e-4,
        ),
    ],
    ids=["level", "double integrator", "near integrator"],
)
def test_a_tiny_sensitivity_is_not_a_pole(G, K, L, leak):
    result = analyze_loop(G, K, performance_weight=f"(0.5s + 0.01)/(s + {leak})").nominal_performance
    assert result.peak == pytest.approx(abs((0.5 * AXIS + 0.01) / (AXIS + leak) / (1 + L)).max(), rel=1e-5)
    assert disk_margins(G, K, skew=1).lower == pytest.approx(abs(1 + L).min(), rel=1e-5)


@pytest.mark.long
def test_a_worst_case_gain_beside_a_kink_is_where_mu_is_one(column):
    """At low frequency the two largest singular values lie 1% apart, and Newton's method needs a neighbour's start."""
    loop = robust.analyze(column, ["T1", "T2", "T3", "T5", "T6", "T8"], eps=[15, 6], certify=False)
    N, structure = loop.N.response(np.logspace(-5, -1, 40)), structure_of(loop.blocks)
    gains, _ = skewed_upper(N, structure, 1e-5)
    N[:, :, structure.places[-1].cols] /= gains[:, None, None]
    for M in N[::4]:
        assert robust.mu(M, loop.blocks, method="slicot").upper == pytest.approx(1, rel=2e-5)


def test_a_jump_of_real_mu_at_zero_is_not_followed_into_the_solvers_noise():
    """The loop a⁵/(s + 1) is stable down to a = −1. Beside ω = 0 its μ is 0, which no solver shows below 1e-7."""
    loop = robust.feedback(robust.Parameter("a", 1, percent=20) ** 5 * robust.system("1/(s + 1)"))
    margin = robust.stability_margin(loop)
    assert (margin.lower, margin.upper) == pytest.approx((10, 10), rel=1e-5)
    assert margin.mu.omega[1] > 1e-6
