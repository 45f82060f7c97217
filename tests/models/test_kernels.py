"""The compiled evaluation, against NumPy and against ball arithmetic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import robust
from robust.compiled.scalars import divided, magnitude
from robust.models.response.inverse import inverses
from robust.proofs.rational.inequality import negative_definite

seeds = st.integers(0, 2**32 - 1)
quick = settings(max_examples=25, deadline=None, derandomize=True)


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1.0, 1e160, 1e300])
def test_magnitudes_and_quotients_do_not_overflow(size):
    assert magnitude.py_func(size * (3 + 4j)) == pytest.approx(5 * size, rel=1e-15, abs=0)
    assert divided.py_func(size * (1 + 2j), size * (3 + 4j)) == pytest.approx(0.44 + 0.08j, rel=1e-15)


@quick
@given(seeds)
def test_inverses_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 30)
    A, units = random_complex(rng, 3, n, n), 2.0 ** rng.integers(-300, 300, n)
    np.testing.assert_allclose(inverses(A * units) * units[:, None] @ A, [np.eye(n)] * 3, atol=1e-9)


def test_only_the_singular_matrices_of_a_stack_have_no_inverse():
    found = inverses(
        np.array([[[1, 2], [2, 4]], [[0, 2], [4, 0]], [[np.inf, 0], [0, 1]], [[1, np.nan], [0, 1]]])
    )
    np.testing.assert_array_equal(found[1], [[0, 0.25], [0.5, 0]])
    assert np.isnan(found[[0, 2, 3]]).all()


@pytest.mark.long
@quick
@given(seeds)
def test_a_networks_error_bound_holds(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    units = 10.0 ** rng.integers(-8, 8, n)

    def entry(i, j):
        lags = 10 ** rng.uniform(-3, 3, 2)
        gain = rng.normal() * units[i] / units[j]
        return f"{gain:.6e} exp(-{rng.integers(3)}s) / (({lags[0]} s + 1) ({lags[1]} s + 1))"

    G, K, W = (robust.system([[entry(i, j) for j in range(n)] for i in range(n)]) for _ in range(3))
    network = W * robust.feedback(robust.feedback(G, K), W)
    s = 1j * 2.0 ** rng.integers(-12, 12, 6)  # so that each phase is exact
    value, error = network._in_floats(s)
    exact = np.array([network._precisely(point) for point in s.tolist()])
    assert (np.abs(value - exact) <= error).all()
    assert (error <= 1e-6 * np.abs(exact).max(axis=0)).all()


def test_a_zero_does_not_hide_a_pole():
    washout, integrator = robust.system("s / (s + 1)"), robust.system("exp(-s) / s")
    network = robust.feedback(washout, 1.0) * integrator
    assert not np.isfinite(network._in_floats(np.array([0j])).value).any()
    assert network(0)[0, 0] == pytest.approx(1)


@quick
@given(seeds)
def test_definiteness_allows_for_the_errors_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    U, units = np.linalg.qr(random_complex(rng, n, n))[0], 10.0 ** rng.integers(-30, 30, n)

    def holds(top, error):
        phi = (U * [top, *[-1.0] * (n - 1)]) @ U.conj().T
        scale = np.outer(units, units)
        return negative_definite((phi * scale)[None], (error * scale)[None])[0]

    assert holds(-1e-6, 1e-12)
    assert not holds(0.0, 0.0)
    assert not holds(-1e-6, 1e-6)  # an error of that size along the top vector closes the gap
    assert not holds(-1.0, np.nan)
