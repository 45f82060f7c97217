"""Each loop's margins where its gain crosses 1 many times, against the closed form of an IMC loop."""

import numpy as np
import pytest
from scipy.optimize import brentq

import robust
from oracles.textbook import classical_margins
from tests.conftest import study_text


def lag_with_delay(theta):
    return study_text([[f"exp(-{theta}s) / (2s + 1)"]], ["u"], ["y"], rest="[uncertainty]\nG = 0.1")


def delay_margin(theta, eps):
    """T = exp(−θs)/(εs + 1), and |L| = 1 where Re T = 1/2. That needs |T| ≥ 1/2, or εω ≤ √3."""

    def T(omega):
        return np.exp(-1j * omega * theta) / (1j * omega * eps + 1)

    def height(omega):
        return T(omega).real - 0.5

    omega = np.arange(0, np.sqrt(3) / eps, 0.01 / theta)
    changes = np.flatnonzero(np.diff(height(omega) > 0))
    crossovers = np.array([brentq(height, omega[k], omega[k + 1]) for k in changes])
    L = T(crossovers) / (1 - T(crossovers))
    return (np.angle(-L) % (2 * np.pi) / crossovers).min()


@pytest.mark.parametrize(
    ("theta", "eps"), [(1, 2), (10, 0.3), (10, 0.03), (30, 0.1), (5.712, 0.018), (10, 0.002)]
)
def test_the_delay_margin_counts_every_gain_crossover(study_file, theta, eps):
    study = robust.load_study(study_file(text=lag_with_delay(theta)))
    (margins,) = robust.analyze(study, eps=eps, certify=False).margins
    assert margins["delay"] == pytest.approx(delay_margin(theta, eps), rel=1e-4)


def test_a_last_crossover_is_found_however_briefly_the_gain_passes_1(study_file):
    study = robust.load_study(study_file(text=lag_with_delay(10)))
    for eps in np.random.default_rng(0).uniform(0.3, 3, 20):
        (margins,) = robust.analyze(study, eps=eps, certify=False).margins
        assert margins["delay"] == pytest.approx(delay_margin(10, eps), rel=1e-4)


def test_the_gain_margin_counts_every_phase_crossover_of_a_faint_ripple(study_file):
    def L(omega):
        s = 1j * omega
        return (
            (np.exp(-0.9487 * s) + 0.5 * np.exp(-87.43 * s)) / (6.467 * s + 1) * 0.0162 * (1 + 1 / (1.3 * s))
        )

    text = study_text([["(exp(-0.9487s) + 0.5 exp(-87.43s)) / (6.467s + 1)"]], ["u"], ["y"])
    (margins,) = robust.analyze(
        robust.load_study(study_file(text=text)), kc=0.0162, ti=1.3, certify=False
    ).margins
    right = classical_margins(L, np.arange(1e-4, 20, 1e-4))
    assert right[0] == pytest.approx(68.46, rel=1e-3)
    assert [margins[key] for key in ("gain", "gain_down", "phase", "delay")] == pytest.approx(right, rel=1e-4)
