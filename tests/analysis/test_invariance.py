"""The same loop, written in another way, has the same verdict and the same μ."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles.soundness import loops
from robust import TransferMatrix, analyze, analyze_loop, disk_margins, load_study
from tests.conftest import study_text

pytestmark = pytest.mark.long

SEEDS = st.integers(0, 10**6)


def summary(result):
    return result.nominally_stable, pytest.approx(result.lower, rel=1e-5)


def one_loop(seed):
    rng = np.random.default_rng(seed)
    G = loops.plant(rng, 1)
    return rng, G, loops.pid(rng, *G, loops.spread(rng, 0.1, 2))


def with_delay(pair, delay=0.0, gain=1.0, unit=1.0, copies=1):
    num, den = gain * loops.retimed(pair[0], unit), loops.retimed(pair[1], unit)
    nums = [[num if i == j else [0] for j in range(copies)] for i in range(copies)]
    return TransferMatrix.from_polynomials(nums, [[den] * copies] * copies, delay * unit)


@given(SEEDS, st.sampled_from([0.0, 0.1]), st.floats(-14, 14), st.floats(-8, 8))
def test_units(seed, delay, log_gain, log_unit):
    _, G, K = one_loop(seed)
    gain, unit = 10**log_gain, 10**log_unit
    plain = disk_margins(with_delay(G, delay), with_delay(K))
    other = disk_margins(with_delay(G, delay, gain, unit), with_delay(K, 0, 1 / gain, unit))
    assert (other.nominally_stable, other.lower) == summary(plain)


@given(SEEDS, st.sampled_from([0, 0.05]))
def test_basis_and_form(seed, dt):
    rng, G, K = one_loop(seed)
    if len(K[0]) > len(K[1]):
        K = K[0], np.convolve(K[1], [0.01, 1])
    tf, ss, K = control.tf(*G), control.ss(*loops.realized(*G)), control.tf(*K)
    if dt:
        tf, ss, K = tf.sample(dt), ss.sample(dt), K.sample(dt, "tustin")
    rotated = loops.in_another_basis(rng, ss.A, ss.B, ss.C, ss.D, dt)
    # Sampling a transfer function rounds its coefficients, which is another loop in the last few digits.
    stable, lower = disk_margins(ss, K).nominally_stable, disk_margins(ss, K).lower
    for other in (disk_margins(rotated, K), disk_margins(tf, K), disk_margins(rotated * control.ss(K))):
        assert (other.nominally_stable, other.lower) == (
            stable,
            pytest.approx(lower, rel=1e-3 if dt else 1e-5),
        )


@given(SEEDS, st.sampled_from([0.0, 0.1]))
def test_as_one_loop_gain_and_beside_a_copy(seed, delay):
    _, G, K = one_loop(seed)
    plain = disk_margins(with_delay(G, delay), with_delay(K))
    L = with_delay((np.convolve(G[0], K[0]), np.convolve(G[1], K[1])), delay)
    twice = disk_margins(with_delay(G, delay, copies=2), with_delay(K, copies=2))
    for other in (disk_margins(L), twice):
        assert (other.nominally_stable, other.lower) == summary(plain)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([0.0, 0.2]))
def test_robust_performance_in_each_signals_own_units(seed, delay):
    rng = np.random.default_rng(seed)
    gains, lags = np.eye(2) + 0.3 * rng.normal(size=(2, 2)), rng.uniform(1, 5, (2, 2))
    dens = np.stack([lags, [[rng.integers(2), 1], [1, 1]]], axis=2)

    def peaks(y, u, unit):
        G = TransferMatrix.from_polynomials(
            (y[:, None] * gains / u)[:, :, None], dens * [unit, 1], delay * unit
        )
        K = [
            [f"{u[i] / y[i]} (1 + 0.1/({unit}s) + 0.1 * {unit}s)" if i == j else 0 for j in range(2)]
            for i in range(2)
        ]
        # Errors and disturbances are in the outputs' units, so those must stay in proportion.
        loop = analyze_loop(
            G, K, input_weight=0.2, diagonal="input", performance_weight=f"0.4 + 0.01/({unit}s)"
        )
        results = loop.robust_stability, loop.nominal_performance, loop.robust_performance
        return [loop.nominally_stable] + [result and result.peak for result in results]

    wild = np.full(2, 10 ** rng.uniform(-10, 10)), 10 ** rng.uniform(-10, 10, 2), 10 ** rng.uniform(-6, 6)
    assert peaks(*wild) == pytest.approx(peaks(np.ones(2), np.ones(2), 1.0), rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_study_in_other_units_and_as_state_space(seed, study_file):
    rng = np.random.default_rng(seed)
    gains, lags = np.eye(2) + 0.4 * rng.normal(size=(2, 2)), rng.uniform(1, 20, (2, 2, 2))
    zeros = rng.uniform(-1, 1, (2, 2)) * rng.integers(2)

    def mu_rp(y, u, unit, as_states=False):
        dens = [[np.convolve([a * unit, 1], [b * unit, 1]) for a, b in row] for row in lags]
        nums = (y[:, None] * gains / u)[:, :, None] * np.stack([zeros * unit, np.ones((2, 2))], axis=2)
        model = TransferMatrix.from_polynomials(nums, dens)
        if as_states:
            m = model.to_control()
            model = loops.in_another_basis(rng, m.A, m.B, m.C, m.D)
        rest = '[uncertainty]\nG = { weight = 0.2, block = "diagonal" }\n'
        rest += f'[performance]\nweight = "0.4 + 0.01/({unit}s)"'
        study = load_study(study_file(text=study_text([[1, 0], [0, 1]], "ab", "cd", rest=rest)), model=model)
        return analyze(study, eps=5 * unit).mu_rp

    plain = mu_rp(np.ones(2), np.ones(2), 1.0)
    wild = np.full(2, 10 ** rng.uniform(-8, 8)), 10 ** rng.uniform(-8, 8, 2), 10 ** rng.uniform(-5, 5)
    assert [mu_rp(*wild), mu_rp(np.ones(2), np.ones(2), 1.0, True)] == pytest.approx([plain] * 2, rel=1e-4)
