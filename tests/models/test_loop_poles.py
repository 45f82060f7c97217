"""Loops whose poles act together, or lie beside one that cancels, against closed forms."""

import numpy as np
import pytest

import robust
from robust import Full, feedback, system

S = 1j * np.linspace(0.3, 3, 200_001)


def ring(units, gain, corner, order, damping):
    """Each unit feeds the next, so det(I + G) = 1 − (−g)^units. Returns G and its loop's unstable poles."""
    text = f"{gain} (({corner} - s)/({corner} + s))^{order} * {2 * damping}s exp(-0.01s)/(s^2 + {2 * damping}s + 1)"
    band = 2 * damping * S / (S**2 + 2 * damping * S + 1)
    around = (-gain * ((corner - S) / (corner + S)) ** order * band * np.exp(-0.01 * S)) ** units
    crossings = np.count_nonzero((around.imag[1:] * around.imag[:-1] < 0) & (around.real[1:] > 1))
    return system(
        [[text if j == (i + 1) % units else 0 for j in range(units)] for i in range(units)]
    ), 2 * crossings


@pytest.mark.parametrize(
    "case", [(2, 1.02116, 1.203, 20, 0.3), (6, 1.00956, 1.134, 6, 0.5), (2, 0.99, 1.203, 20, 0.3)]
)
def test_a_path_may_meet_the_poles_of_several_entries(case):
    G, unstable = ring(*case)
    stability = feedback(np.eye(case[0]), G).stability()
    assert stability.status == ("unstable" if unstable else "stable")
    assert not unstable or f"{unstable} poles" in stability.reason


@pytest.mark.parametrize("gain", [0.99, 1.01, 1.02, 1.04])
@pytest.mark.parametrize("pairs", [6, 9, 11])
def test_a_few_resonant_poles_turn_the_phase_as_many_real_ones_do(gain, pairs):
    L = system(
        f"{gain} ((s^2 - 0.7s + 1.17)/(s^2 + 0.7s + 1.17))^{pairs} * 0.6s exp(-0.01s)/(s^2 + 0.6s + 1.17)"
    )
    all_pass = (S**2 - 0.7 * S + 1.17) / (S**2 + 0.7 * S + 1.17)
    around = gain * all_pass**pairs * 0.6 * S * np.exp(-0.01 * S) / (S**2 + 0.6 * S + 1.17)
    encircled = ((around.imag[1:] * around.imag[:-1] < 0) & (around.real[1:] < -1)).any()
    assert feedback(1, L).stability().status == ("unstable" if encircled else "stable")


@pytest.mark.parametrize(("lags", "rate"), [(6, 0.1), (8, 0.1), (12, 0.07), (20, 0.045)])
def test_a_loop_of_many_lags_is_slower_than_each_of_its_parts(lags, rate):
    sensitivity = feedback(1, system(f"{rate} exp(-s) / (s (s + 1)^{lags})"))
    s = 1j * np.geomspace(1e-6, 10, 100_001)
    right = 1 / (1 + rate * np.exp(-s) / (s * (s + 1) ** lags))
    assert sensitivity(s[::1000])[0, 0] == pytest.approx(right[::1000], rel=1e-7)
    result = robust.mu(sensitivity, [Full(1)])
    assert (result.peak, result.guarantee) == (pytest.approx(abs(right).max(), rel=1e-5), "certified")


@pytest.mark.parametrize("delay", [0, 0.1])
@pytest.mark.parametrize("gain", [1e-2, 1e-4, 1e-5])
def test_a_weak_resonant_controller_still_cancels_its_weight(gain, delay):
    """The loop's own pole lies within about `gain` of the one that cancels."""
    resonator = system(f"{gain} s / (s^2 + 0.25)")
    weighted = resonator * feedback(1, system(f"exp(-{delay}s) / (s + 1)") * (0.3 + resonator))
    assert weighted(0.5j).item() == pytest.approx((1 + 0.5j) * np.exp(0.5j * delay), rel=1e-6)
    assert weighted.stability()


@pytest.mark.parametrize(
    ("lags", "lag", "omega", "gain"), [(1, 10, 2, 5.3e-8), (2, 50, 5, -0.029), (3, 100, 5, -1)]
)
def test_a_loop_pole_all_but_on_a_cancelled_one_gets_no_wrong_answer(lags, lag, omega, gain):
    """Near the resonator, R·S is r/(s − jω + r·x), with x the plant under the rest of the controller."""
    resonator = system(f"{gain} s / (s^2 + {omega**2})")
    weighted = resonator * feedback(1, system(f"1 / ({lag}s + 1)^{lags}") * (0.3 + resonator))
    plant = 1 / (1j * lag * omega + 1) ** lags
    peak = 1 / abs((plant / (1 + 0.3 * plant)).real * (1 + 0.3 * plant))
    assert weighted.stability().status != "unstable"
    assert robust.mu(weighted, [Full(1)]).peak >= peak * (1 - 1e-6)
    assert robust.stability_margin(weighted, [Full(1)]).lower <= (1 + 1e-6) / peak
