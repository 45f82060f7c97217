"""A loop's determinant and its gain through the delays, against the same formulas in plain NumPy."""

import itertools

import numpy as np
import pytest
import scipy.linalg

import robust
from robust.models.network import Network
from robust.models.response.accuracy import inaccurate_points, is_accurate
from robust.models.response.enclosure import Enclosure
from robust.models.stability.delayed_gain import CHEAP_RIPPLE, DelayedGain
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


@pytest.mark.parametrize("delays", [[0, 2], [0, 300], [0, 1, 2.5]])
@pytest.mark.parametrize("seed", range(10))
def test_no_frequency_above_the_last_loud_one_reaches_the_level(seed, delays):
    gain, omega = DelayedGain(random_loop(seed, delays), 0.0), np.logspace(-2, 2, 200)
    radii = gain.radius(omega)
    for level in 1.001 * np.quantile(radii, [0.1, 0.5, 0.9, 1]) + 1e-9:
        last, truly = gain.last_reaching(omega, level), omega[radii >= level].max(initial=0)
        assert last >= truly
        assert last == truly or (len(gain.delays) == 1 and last * gain.loop.delay <= CHEAP_RIPPLE)


def test_loops_of_the_same_parts_keep_their_own_verdicts():
    """exp(−s)/s under a gain is stable below π/2."""
    G, known = robust.TransferMatrix("exp(-s) / s"), []
    for gain in (1.5, 1.6, 0.1, -0.1, 1.5, 30):
        loop = Network(G._diagram._replace(A=np.array([[-gain]])), tuple(known))
        assert loop.stability().status == ("stable" if 0 < gain < np.pi / 2 else "unstable")
        known += loop._loops
    assert len({loop.members for loop in known}) == 1
    assert len(set(known)) == 5


@pytest.mark.parametrize("seed", range(20))
def test_the_inaccurate_points_are_those_of_the_plain_formula(seed):
    rng, shape, rtol = np.random.default_rng(seed), (30, 2, 3), 1e-8
    value = 10.0 ** rng.uniform(-200, 200, shape) * np.exp(2j * np.pi * rng.random(shape))
    error, least = (
        rtol * np.abs(value) * rng.uniform(0, 1.1, shape),
        10.0 ** rng.uniform(-200, 200, shape[1:]),
    )
    for stack, odd in itertools.product((value, error), (0, np.inf, np.nan)):
        stack.flat[rng.integers(stack.size)] = odd
    accurate = np.isfinite(value) & (error <= rtol * np.maximum(np.abs(value), least))
    assert (
        inaccurate_points(Enclosure(value, error), rtol, least)
        == np.flatnonzero(~accurate.all(axis=(1, 2))).tolist()
    )
    for k in range(len(value)):
        expected = np.isfinite(value[k]).all() and (error[k] <= rtol * np.abs(value[k])).all()
        assert is_accurate(Enclosure(value[[k]], error[[k]]), rtol) == expected
