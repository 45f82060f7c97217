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
