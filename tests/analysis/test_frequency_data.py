"""Frequency data is a part like any other: bare or wired, it gets the answers of the model that it came from."""

import control as ct
import numpy as np
import pytest

import robust
from robust import Parameter, RobustError, feedback, stability_margin, system

OMEGA = np.geomspace(1e-3, 1e2, 400)
UP_TO_NYQUIST = np.geomspace(0.01, 31.4, 300)


def runaway(omega):
    return system(ct.frd(np.exp(-0.2j * omega) / (10j * omega - 1), omega))


def sampled_lag(dt):
    return ct.frd(0.5 / (np.exp(0.1j * UP_TO_NYQUIST) - 0.5), UP_TO_NYQUIST, dt=dt)


@pytest.mark.parametrize("omega", [OMEGA, np.r_[0, OMEGA]])
def test_a_pole_that_crosses_at_steady_state_limits_the_margin(omega):
    # L(0) = −2k passes −1 at k = 0.5, which is 0.5/0.6 of the way to the range's end.
    loop = feedback(Parameter("k", 1, 0.4, 1.6) * runaway(omega) * 2)
    margin = stability_margin(loop)
    assert (margin.lower, margin.upper) == pytest.approx((0.5 / 0.6, 0.5 / 0.6), rel=1e-2)
    assert (margin.guarantee, margin.nominally_stable) == ("sampled", None)
    assert robust.worst_case_gain(loop).upper == np.inf


@pytest.mark.parametrize("dt", [0.1, True])
def test_sampled_data_is_searched_up_to_the_nyquist_frequency(dt):
    # L(−1) = −5k/6.
    K = ct.tf([2.5], [1], 0.1)
    assert robust.disk_margins(sampled_lag(dt), K).lower == pytest.approx(2 / 11, rel=1e-3)
    loop = feedback(Parameter("k", 1, 0.5, 1.5) * system(sampled_lag(dt)) * K)
    assert stability_margin(loop).lower == pytest.approx(0.4, rel=1e-3)


def test_data_past_pi_needs_a_sample_time():
    with pytest.raises(RobustError, match="sample time"):
        robust.disk_margins(sampled_lag(True), 2.5)


def test_continuous_data_does_not_join_a_sampled_controller():
    with pytest.raises(RobustError, match="continuous"):
        robust.disk_margins(runaway(OMEGA), ct.tf([2], [1, 0], 0.01))


def data_of(response, low=0.01, high=30.0):
    omega = np.geomspace(low, high, 400)
    return system(ct.frd(response(1j * omega), omega))


def three_lags(high=30.0):
    return data_of(lambda s: 1 / (s + 1) ** 3, high=high)


@pytest.mark.long
@pytest.mark.parametrize("gain", [1e-3, 0.02, 0.1, 1])
def test_a_loop_may_be_slower_than_its_integrating_data(gain):
    # s² + s + gain·k is stable for k > 0.
    L = data_of(lambda s: 1 / (s * (s + 1))) * Parameter("k", 1, -0.5, 1.2) * gain
    margin = stability_margin(feedback(L))
    assert (margin.lower, margin.upper, margin.worst["k"]) == pytest.approx((2 / 3, 2 / 3, 0), abs=2e-3)


def test_a_steady_state_gain_that_turns_singular_limits_the_margin():
    # det G(0) = 1 − 0.72 (1 + k) vanishes at k = 7/18.
    G = data_of(lambda s: np.array([[1, 0.8], [0.9, 1]])[:, :, None] / (s + 1) ** 3)
    error = system([[0, "0.8 k / (s + 1)^3"], [0, 0]], [Parameter("k", 0, -0.1, 0.5)])
    margin = stability_margin(feedback((G + error) * "0.2 + 0.1/s"))
    assert (margin.lower, margin.upper) == pytest.approx((7 / 9, 7 / 9), rel=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("high", [1.25, 1.4, 1.5, 1.7, 1.8, 3])
@pytest.mark.parametrize("most", [6, 14])
def test_data_that_may_end_before_the_phase_crossover_brackets_the_margin(high, most):
    # The loop is stable for k < 8, and its phase crossover is √3.
    loop = feedback(three_lags(high) * Parameter("k", 4, 3.9, most))
    margin, right = stability_margin(loop), 4 / (most - 4)
    assert margin.lower <= right * 1.001
    assert margin.upper >= right * 0.999
    assert margin.verify()
    if high > np.sqrt(3):
        assert margin.upper == pytest.approx(right, rel=1e-3)
    if most > 8:
        assert robust.worst_case_gain(loop).upper == np.inf


def test_data_that_ends_before_the_gain_crossover_decides_nothing():
    for margin in (
        robust.disk_margins(three_lags(1.2), 10),
        stability_margin(feedback(three_lags(1.2) * Parameter("k", 10, 9, 11))),
    ):
        assert (margin.lower, margin.upper, margin.stability.status) == (0, np.inf, "undecided")
        assert "ends before the loop gain" in repr(margin)


def test_sampled_data_that_ends_before_the_nyquist_frequency_brackets_the_margin():
    # The pole 0.9 − 0.1k reaches −1 at k = 19.
    omega = np.geomspace(0.01, 0.8 * np.pi / 0.2, 400)
    data = system(ct.frd(0.1 / (np.exp(0.2j * omega) - 0.9), omega, dt=0.2))
    margin = stability_margin(feedback(data * Parameter("k", 15, 14, 16)))
    assert 1 < margin.lower <= 4 <= margin.upper
    assert "where the frequency data stops" in repr(margin)


@pytest.mark.long
@pytest.mark.parametrize("corner", [20, 40, 100])
def test_an_uncertain_resonance_counts_beyond_the_data(corner):
    text = f"{corner**2} / (s^2 + {2 * corner} z s + {corner**2})"
    margin = stability_margin(feedback(three_lags() * system(text, [Parameter("z", 0.1, -0.1, 0.12)])))
    assert margin.lower - 1e-3 <= 0.5 <= margin.upper + 1e-3


@pytest.mark.long
def test_data_that_has_not_settled_at_its_first_point_shows_no_margin():
    margin = stability_margin(
        feedback(Parameter("k", 1, 0.4, 1.6) * runaway(np.geomspace(0.1, 100, 300)) * 2)
    )
    assert (margin.lower, margin.upper > 0.83) == (0, True)
    assert "before its response has settled" in repr(margin)
    assert margin.verify()
    lopsided = feedback(1, Parameter("k", 1, 0.9, 1.6) * runaway(np.geomspace(0.1, 100, 300)) * 2)
    assert (stability_margin(lopsided).lower, robust.worst_case_gain(lopsided).upper) == (0, np.inf)
