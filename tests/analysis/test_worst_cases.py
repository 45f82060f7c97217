"""A worst case is one of the user's own model, and a verdict against robustness rests on one."""

import numpy as np
import pytest

import robust
from robust import Parameter, feedback, stability_margin, system


def resolvent_loop(c):
    """(sI − A)⁻¹ for A = [[−c, 1], [−1, −2]], under u = −5y. A pole crosses 0 at c = −36/7."""
    d = "((s + c)(s + 2) + 1)"
    return feedback(system([[f"(s + 2)/{d}", f"1/{d}"], [f"-1/{d}", f"(s + c)/{d}"]], [c]) * (5 * np.eye(2)))


@pytest.mark.long
@pytest.mark.parametrize(("nominal", "low", "high"), [(1, -1, 2), (-1, -1.2, -0.8)])
def test_a_shared_denominator_has_its_poles_once(nominal, low, high):
    margin = stability_margin(resolvent_loop(Parameter("c", nominal, low, high)))
    right = (nominal + 36 / 7) / (nominal - low)
    assert 1 < margin.lower <= right * (1 + 1e-9)
    assert margin.upper == pytest.approx(right, rel=1e-3)
    assert margin.worst["c"] == pytest.approx(-36 / 7, rel=1e-3)
    assert margin.verify()


@pytest.mark.long
def test_a_range_with_one_side_has_no_worst_case_on_the_other():
    margin = stability_margin(system("1 / (s + k)", [Parameter("k", 1, 1, 2)]))
    assert (margin.worst, margin.upper) == (None, np.inf)
    assert margin.lower > 1


def test_a_margin_is_found_before_a_range_becomes_ill_posed():
    # 1/(s + 1)³ stands a gain of 8, so (1 + d)/(1 − d) may reach 21/19, at d = 0.05.
    d = Parameter("d", 0, -1, 1)
    margin = stability_margin(feedback((1 + d) / (1 - d) * system("8 * 19/21 / (s + 1)^3")))
    assert (margin.lower, margin.upper) == pytest.approx((0.05, 0.05), rel=1e-3)
    assert repr(margin).startswith("Not robustly stable")


def test_a_moving_average_with_an_uncertain_window_gets_a_verdict():
    # L = (1 − exp(−Ts))/(Ts²) is −2T/π² at ω = π/T. So T may grow by 5.87 half ranges, but it is 0 after 4.
    average = system("(1 - exp(-T s)) / (T s)", [Parameter("T", 2, 1.5, 2.5)])
    margin = stability_margin(feedback(average * "1/s"))
    assert 1 < margin.lower <= 4 <= margin.upper * (1 + 1e-6)
    assert "destabilizes" not in repr(margin) or margin.worst["T"] > np.pi**2 / 2


def test_bounds_on_both_sides_of_1_are_closed_or_named():
    rng = np.random.default_rng(3)
    M, blocks = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4)), [[-1, 0]] * 3 + [[1, 1]]
    bounds = robust.mu(M, blocks)
    assert bounds.upper > 1.01 * bounds.lower
    margin = stability_margin(M / np.sqrt(bounds.upper * bounds.lower), blocks)
    assert repr(margin).startswith("Undecided")
    assert "both sides of 1" in repr(margin)


@pytest.mark.parametrize("question", [robust.mu, robust.stability_margin])
def test_a_model_may_be_text(question):
    assert np.max(question("0.5 / (s + 1)", [[1, 1]]).upper) == pytest.approx(
        0.5 if question is robust.mu else 2, rel=1e-4
    )
