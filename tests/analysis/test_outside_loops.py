"""Poles in parts that lie outside every loop, where μ does not see them."""

import control
import numpy as np
import pytest

import robust
from robust import Dynamics, Full, Parameter, analyze_loop, stability_margin, system, worst_case_gain

TWO = [Full(1), Full(1)]


def sampled(numerator, denominator):
    return robust.system(control.tf(numerator, denominator, 1))


SAMPLED_LAG = sampled([0.5], [1, -0.5])


def in_a_corner(X):
    """X lies off the diagonal of a triangular M, where μ does not see it."""
    return np.array([[0], [1]]) * X * np.array([[1, 0]]) + 0.1 * np.eye(2) * SAMPLED_LAG


@pytest.mark.parametrize("denominator", [[1, -1], [1, 0, 1], [1, 1], [1, 2, 1]])
def test_a_pole_anywhere_on_the_unit_circle_counts_unless_it_cancels(denominator):
    factor = sampled([1], denominator)
    for X in (factor * SAMPLED_LAG, factor + SAMPLED_LAG, factor * robust.feedback(SAMPLED_LAG, 1)):
        assert X.stability().status == "unstable"
        margin = stability_margin(in_a_corner(X), [[1, 1], [1, 1]])
        assert (margin.lower, margin.nominally_stable) == (0, False)
    assert (factor * sampled(denominator, [1, 0, 0])).stability()


@pytest.mark.parametrize("blocks", [[[1, 1]], [[-1, 0]]])
def test_a_sampled_system_that_is_not_causal_has_no_margin(blocks):
    """For M = 0.05 z²/(z − 0.5), a small δ puts a pole near z = 20/δ, although |M| ≤ 0.1 on the unit circle."""
    advance = sampled([0.1, 0], [1])
    for M in (sampled([0.1, 0, 0], [1]) * SAMPLED_LAG, robust.feedback(advance, SAMPLED_LAG)):
        assert M.stability().status == "unstable"
        assert stability_margin(M, blocks).lower == 0
    assert stability_margin(advance * SAMPLED_LAG, blocks).lower == pytest.approx(10, rel=1e-3)


def test_an_improper_network_is_judged_as_an_improper_transfer_function_is():
    T = robust.feedback(robust.system("exp(-s)/(s + 1)"), 1)
    assert (robust.system("s^2 + 1") * T).stability() == robust.system("s^2 + 1").stability()
    assert (robust.system("s + 1") * T).stability()
    margin = stability_margin(robust.system("s^2 + 1") * T, [[1, 1]])
    assert (margin.lower, margin.nominally_stable) == (0, False)


@pytest.mark.parametrize(
    "N",
    [
        system([["0.5/(s + 1)", 1], [1, "1/(s - 1)"]]),
        system([["0.5/(s + 1)", "1/(s - 1)"], [1, 0]]),
        system([["0.5/(s + 1)", 1], ["exp(-s)/(s - 1)", 0]]),
        control.tf([[[0.2], [1]], [[1], [1]]], [[[1, -0.5], [1]], [[1], [1, -2]]], 1),
        control.tf([[[0.2], [1]], [[1], [1, 0]]], [[[1, -0.5], [1]], [[1], [1]]], 1),
    ],
)
def test_a_gain_is_infinite_wherever_n_is_unstable(N):
    result = worst_case_gain(N, TWO)
    assert (result.lower, result.upper, result.nominally_stable) == (np.inf, np.inf, False)


K, A = Parameter("k", 1, 0.9, 1.1), Parameter("a", 0, 0, 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "values"),
    [
        (system("(k - exp(-s))/s", [K]), {"k": 1.1}),
        (system("1 + a/s", [A]), {"a": 0.1}),
        (system("1/(s + 1) + a/(s^2 + 4)", [A]), {"a": 0.1}),
        (system("1 + a s", [A]), {"a": 0.1}),
        (1 + A * sampled([1], [1, 1]), {"a": 0.1}),
        (system("1/s") * Dynamics("d"), {"d": 1.0}),
        (1 + system("1/(s^2 + 1)") * Dynamics("d"), {"d": 1.0}),
        (system("(exp(-s) - exp(-k s))/s^2", [K]), {"k": 1.1}),
        ((1 - 2 * robust.feedback(system("k/(s + 1)", [K]), 1)) * system("1/s"), {"k": 1.1}),
    ],
)
def test_a_pole_that_cancels_only_at_the_nominal_values_leaves_no_margin(G, values):
    assert G.nominal.stability()
    assert G.at(**values).stability().status == "unstable"
    assert stability_margin(G).lower == 0
    assert worst_case_gain(G).margin.lower == 0


@pytest.mark.parametrize(
    ("plant", "controller", "level"),
    [("k/(s + 1)", "1 + 1/s", 10), ("k/s", "1", 10), ("k/(s + 1)^2", "1 + 1/s + 0.5s", 10)],
)
def test_a_pole_that_cancels_at_all_values_does(plant, controller, level):
    """Each loop is stable for every k above 0."""
    weighted = system("0.5 + 0.1/s") * robust.feedback(1, system(plant, [K]) * system(controller))
    assert stability_margin(weighted).lower == pytest.approx(level, rel=1e-3)


@pytest.mark.parametrize("place", ["additive_weight", "input_weight"])
def test_a_controllers_zero_does_not_excuse_an_integrating_uncertainty(place):
    """With δ/s added to the plant, the characteristic polynomial has the factor s."""
    assert analyze_loop("1/(s + 1)", "s/(s + 1)", **{place: "0.1/s"}).stability.status == "undecided"


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "weights"),
    [
        ("1/(s + 1)", {"additive_weight": system("0.1 + a/s", [A])}),
        ("1/(s + 1)", {"output_weight": system("0.1 + a/s", [A]), "performance_weight": 0.3}),
        ("1/(s + 1)", {"input_weight": system("0.1/s") * Dynamics("d")}),
        (system("(s + a)/(s + 1)^2", [A]), {"input_weight": "0.1/s"}),
    ],
)
def test_nor_one_that_is_absent_at_the_nominal_values(G, weights):
    assert analyze_loop(G, "s/(s + 1)", **weights).stability.status == "undecided"


def test_a_ready_made_n_may_hold_an_integrating_plant_under_an_integrating_weight():
    """G = 1/s, K = 1 and an input weight of 0.1, for which the worst gain is |Wp S| / (1 − 0.1 |T|)."""
    N = system([["-0.1/(s + 1)", "-0.1s/(s + 1)"], ["(0.5s + 0.05)/(s (s + 1))", "(0.5s + 0.05)/(s + 1)"]])
    s = 1j * np.geomspace(1e-3, 1e3, 10_001)
    expected = (np.abs(0.5 * s + 0.05) / (np.abs(s + 1) - 0.1)).max()
    assert worst_case_gain(N, TWO).upper == pytest.approx(expected, rel=1e-4)


def test_an_undamped_weight_may_stand_on_either_side():
    """Routh's test on s³ + (1 + k) s² + (1 + 0.2k) s + 1 + k asks for k > 0."""
    W = system("0.2s/(s^2 + 1)")
    S = robust.feedback(1, K * system("1/(s + 1)") * (1 + W))
    for weighted in (S * W, W * S):
        margin = stability_margin(weighted)
        assert margin.nominally_stable
        assert margin.lower == pytest.approx(10, rel=1e-3)


@pytest.mark.long
def test_a_complementary_sensitivity_may_be_written_as_a_product():
    """τ s² + (1 + 0.5k) s + 0.2k is stable until τ reaches 0."""
    L = system("k/(tau s + 1)", [K, Parameter("tau", 2, 1, 3)]) * system("0.5 + 0.2/s")
    margin = stability_margin(L * robust.feedback(1, L))
    assert margin.nominally_stable
    assert margin.lower == pytest.approx(2, rel=1e-3)


def test_an_integrating_plant_may_have_an_integrating_additive_weight():
    assert analyze_loop("1/s", 1, additive_weight="0.1/s").robust_stability.peak == pytest.approx(
        0.1, rel=1e-3
    )


@pytest.mark.parametrize(
    ("integrator", "rate"), [("1e-8/s", 1e6), ("1e-8/s^3", 1e3), ("1/s^9", 1), ("1/s^20", 1), ("1/s^32", 1)]
)
def test_an_integrator_that_nothing_cancels_counts_however_small_or_high(integrator, rate):
    total = system(integrator) + system(control.ss(-rate, 1, rate, 0))
    assert total.stability().status == "unstable"
    assert stability_margin(total, [Full(1)]).lower == 0
    assert robust.mu(total, [Full(1)]).peak == np.inf


def test_what_was_let_pass_is_said():
    hidden = system(control.ss([[0, 0], [0, -1]], [[1], [1]], [[0, 1]], 0))
    assert "cancel" in repr((2 * hidden).stability())
    lag = system([["1/(s + 1)", 0], [0, 1]])
    for corner, opposite in (("1/s", "0.01s/(s + 1)"), ("s", "0.01/(s + 1)")):
        assert "outside its loops" in repr(robust.mu(system([[0.1, corner], [opposite, 0.1]]) * lag, TWO))
    P = system([[0.1, "1/s", 0], [0, 0.1, "0.1/(s + 1)"], [0, 1, "-1/(s + 1)"]])
    tuned = robust.tune(P, controller=lambda kc: kc, start={"kc": 0.5}, bounds={"kc": (0.1, 2)}, blocks=TWO)
    assert "outside its loops" in repr(tuned)
