"""A loop's determinant and its gain through the delays, against the same formulas in plain NumPy."""

import numpy as np
import pytest
import scipy.linalg

import robust
from robust.models.stability.delayed_gain import DelayedGain
from robust.models.stability.loop import Loop

OMEGA = np.logspace(-2, 2, 13)  # not a whole number of lanes


def random_loop(seed, delays):
    """Its second part shares the first one's signals, and one input of the third is fed by nothing."""
    rng = np.random.default_rng(seed)

    def entry():
        return f"{rng.normal():.3f} exp(-{rng.choice(delays)}s) / ({rng.uniform(1, 9):.2f}s + 1)"

    parts = tuple(robust.TransferMatrix([[entry(), entry()], [entry(), entry()]]) for _ in range(3))
    wiring = rng.normal(size=(6, 6)) * (rng.random((6, 6)) < 0.7)
    wiring[2:4], wiring[5] = wiring[:2], 0
    return Loop(parts, wiring)


def gains(parts, omega):
    return scipy.linalg.block_diag(*(part(1j * omega) for part in parts))


@pytest.mark.parametrize("seed", range(10))
def test_the_determinant_on_distinct_signals_is_that_of_the_whole_loop(seed):
    loop = random_loop(seed, [0, 1, 2.5])
    right = [np.linalg.det(np.eye(6) - loop.wiring @ gains(loop.parts, omega)) for omega in OMEGA]
    assert len(loop.signals.wiring) <= 3
    assert np.exp(loop.log_determinant(1j * OMEGA)) == pytest.approx(right, rel=1e-10)


def test_a_determinant_beyond_floats_keeps_its_logarithm():
    loop = Loop(tuple(robust.TransferMatrix([["1e30 / (s + 1)"]]) for _ in range(15)), -np.eye(15))
    (found,), right = loop.log_determinant(np.array([1j])), 15 * np.log(1 + 1e30 / (1 + 1j))
    assert np.exp(found - right) == pytest.approx(1)


@pytest.mark.parametrize("delays", [[0, 2], [0, 1, 2.5]])
@pytest.mark.parametrize("seed", range(10))
def test_the_delayed_gain_bounds_the_loop_at_any_phases(seed, delays):
    loop, rng = random_loop(seed, delays), np.random.default_rng(seed)
    gain = DelayedGain(loop, 0.0)
    for omega, radius, phase in zip(OMEGA, gain.radius(OMEGA), gain.phase(OMEGA), strict=True):
        W = np.linalg.solve(
            np.eye(6) - loop.wiring @ gains(loop.without_delays_over(0.0).parts, omega), loop.wiring
        )
        each = [gains([part._coefficient_of_delay(x) for part in loop.parts], omega) for x in loop.delays]
        for turns in np.exp(2j * np.pi * rng.random((5, len(each)))):
            through = np.abs(np.linalg.eigvals(W @ np.tensordot(turns, each, 1))).max()
            assert through <= radius * (1 + 1e-9)
            assert len(each) > 1 or through == pytest.approx(radius)
        rest = np.eye(6) - W @ np.tensordot(np.exp(-1j * omega * np.array(loop.delays)), each, 1)
        assert np.exp(1j * phase) == pytest.approx(np.linalg.slogdet(rest).sign)


@pytest.mark.parametrize(("model_delay", "radius"), [(3, 0.0), (3.001, 20.0)])
def test_only_an_exact_model_cancels_its_plant(model_delay, radius):
    parts = [robust.TransferMatrix([[f"10 exp(-{x}s)", "exp(-7s)"]]) for x in (3, model_delay)]
    loop = Loop(tuple(parts), np.array([[1.0, -1.0], [0.5, -0.5]] * 2))
    assert DelayedGain(loop, 0.0).radius(OMEGA) == pytest.approx(radius, abs=1e-12)
