"""Frequency data that stops short, is coarse or overlaps. The true margins are those of the models behind it."""

import control as ct
import numpy as np
import pytest

import robust
from robust import Parameter, feedback, stability_margin, system


def data(response, omega, **options):
    return system(ct.frd(response(1j * omega), omega, **options))


def margin(L, nominal, low, high):
    return stability_margin(feedback(1, L * Parameter("k", nominal, low, high)))


@pytest.mark.parametrize("reaches_pi", [False, True])
def test_sampled_data_is_real_at_the_nyquist_frequency(reaches_pi):
    """The pole is z = 0.5 − k, which leaves the unit circle at k = 1.5."""
    omega = np.linspace(0, np.pi, 512, endpoint=reaches_pi)
    G = data(lambda s: np.exp(0.02j * (s == 1j * np.pi)) / (np.exp(s) - 0.5), omega, dt=1)
    found = margin(G, 1.4, 1.2, 1.6)
    assert (found.lower, found.upper) == pytest.approx((0.5, 0.5), rel=1e-3)


@pytest.mark.parametrize("omega", [np.linspace(0, 10, 1001), np.geomspace(0.01, 10, 300)])
def test_complex_blocks_are_searched_below_the_first_point(omega):
    K = "0.004/s/(1000s + 1) + 0.5s/(s + 1)"
    on_data = robust.analyze_loop(data(lambda s: np.exp(-s) / (s + 1), omega), K, input_weight=0.8)
    on_model = robust.analyze_loop("exp(-s)/(s + 1)", K, input_weight=0.8)
    assert on_data.robust_stability.peak == pytest.approx(on_model.robust_stability.peak, rel=1e-2)


SLOW = np.logspace(-3, -0.5, 200)
UNSEEN = {  # the loop gain, the gain's range, and the model's margin by a dense grid
    "a gap after ω = 0": (
        lambda: (
            data(lambda s: np.exp(-s) / (10 * s + 1) ** 2, np.r_[0, np.geomspace(0.3, 30, 300)]) * "0.12/s"
        ),
        (1, 0.5, 1.5),
        0.788,
    ),
    "a flat end with a gain near 1": (
        lambda: data(lambda s: np.exp(-s) / (0.01 * s + 1), np.geomspace(1e-3, 1.48, 200)),
        (0.95, 0.88, 1.02),
        0.721,
    ),
    "two sets whose phases part": (
        lambda: (
            data(lambda s: np.exp(-s) / (0.1 * s + 1), SLOW)
            - data(lambda s: np.exp(-1.3 * s) / (0.1 * s + 1), SLOW)
        ),
        (0.5, 0.2, 0.8),
        0.629,
    ),
    "a rising end": (
        lambda: data(lambda s: (10 * s + 1) * np.exp(-s) / (0.5 * s + 1) ** 2, SLOW),
        (0.08, 0.01, 0.15),
        0.363,
    ),
    "a start at −180°": (
        lambda: data(lambda s: np.exp(-10 * s) / (s + 1), np.geomspace(0.29, 100, 500)) * "1/s",
        (0.1, 0.01, 0.19),
        0.493,
    ),
    "steps of 2.5 rad": (
        lambda: data(lambda s: 0.3 * s * np.exp(-20 * s) / (s * s + 0.3 * s + 1), np.logspace(-3, 2, 100)),
        (0.8, 0.4, 1.2),
        0.787,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("kind", UNSEEN)
def test_what_the_data_does_not_show_is_never_called_safe(kind):
    loop_gain, ends, true = UNSEEN[kind]
    found = margin(loop_gain(), *ends)
    assert found.lower <= true <= found.upper
    assert "Undecided" in repr(found)


@pytest.mark.long
@pytest.mark.parametrize(
    ("second", "gain"), [(np.logspace(-1, 2, 31), 1), (np.round(np.logspace(-1, 1, 21), 4), 1.01)]
)
def test_overlapping_sweeps_read_as_one(second, gain):
    """The loop is stable for −1 < k < 8."""
    omega = np.r_[np.logspace(-3, 2, 51), second]
    gains = np.where(np.arange(len(omega)) < 51, 1, gain)
    assert margin(data(lambda s: gains / (s + 1) ** 3, omega), 2, 1, 3).lower == pytest.approx(3, rel=1e-2)


def test_an_entry_of_mere_noise_does_not_void_the_margin():
    omega = np.logspace(-3, 1.5, 300)
    noise = 1e-6 * np.random.default_rng(0).normal(size=(300, 2)) @ [1, 1j]
    G = data(lambda s: np.array([[1 / (10 * s + 1), noise], [0.3 / (5 * s + 1), 1 / (3 * s + 1)]]), omega)
    assert margin(G, 1, 0.5, 1.5).lower == pytest.approx(4, rel=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_a_noise_floor_at_the_end_is_no_rising_response(seed):
    """The loop gain is e⁻ˢ/(s + 1)³, whose gain margin is 2.495."""
    rng = np.random.default_rng(seed)

    def noisy(s):
        return np.exp(-s) / (s + 1) ** 3 + 1e-4 * (rng.normal(size=len(s)) + 1j * rng.normal(size=len(s)))

    found = margin(data(noisy, np.geomspace(1e-3, 100, 600)), 1, 0.5, 1.5)
    assert (found.lower, found.upper) == pytest.approx((2.99, 2.99), rel=1e-2)
