"""Responses of large state-space models."""

import control
import numpy as np
import pytest
from scipy import linalg

import robust
from robust.models.modes import paths
from robust.models.parts.resolvent import Resolvent
from robust.models.realization import Realization
from robust.models.system import RESPONSE_RTOL


def test_floats_suffice_on_the_resonances_of_a_large_dense_model():
    """The oracle is the same model before it is rotated, which is a sum of second-order terms."""
    rng = np.random.default_rng(0)
    corners = np.geomspace(0.03, 30, 100)
    A = linalg.block_diag(*(w * np.array([[-0.05, 1], [-1, -0.05]]) for w in corners))
    B, C = rng.normal(size=(len(A), 2)), rng.normal(size=(2, len(A)))
    U = linalg.qr(rng.normal(size=A.shape))[0]
    s = 1j * corners[:20]
    value, error = Resolvent(Realization(U @ A @ U.T, U @ B, C @ U.T, np.zeros((2, 2))))(s)
    expected = np.array([C @ np.linalg.solve(x * np.eye(len(A)) - A, B) for x in s])
    sizes = np.abs(expected).max(axis=(1, 2), keepdims=True)
    assert (error < RESPONSE_RTOL / 10 * sizes).all()
    assert (np.abs(value - expected) < RESPONSE_RTOL * sizes).all()


@pytest.mark.parametrize("order", [17, 18, 19, 20, 21, 30, 60])
@pytest.mark.parametrize("spread", [0, 1e-12, 1e-6, 1e-2])
def test_lags_in_series_have_too_few_eigenvectors(order, spread):
    rates = 1 + spread * np.arange(order)
    A, B, C = np.eye(order, k=-1) - np.diag(rates), np.eye(order, 1), 5 * np.eye(1, order, order - 1)
    s = 1j * np.array([0, 0.1, 0.5, 2])
    tanks = robust.system(control.ss(A, B, C, 0))
    np.testing.assert_allclose(tanks(s).ravel(), 5 / (s[:, None] + rates).prod(axis=1), rtol=RESPONSE_RTOL)
    assert robust.stability_margin(tanks, [[1, 1]]).lower == pytest.approx(rates.prod() / 5, rel=1e-4)


def band_pass(order, centre):
    """Taps whose gain passes 1 only in a narrow band about this frequency, in radians a sample."""
    taps = np.hanning(order + 2)[1:-1] * np.cos(centre * np.arange(order))
    return 1.5 * taps / np.abs(np.fft.rfft(taps, 16384)).max()


@pytest.mark.long
def test_many_equal_poles_turn_the_phase_as_a_delay_does():
    order = 160
    A, B, C = -np.eye(order) - 2 * np.tri(order, k=-1), np.ones((order, 1)), 2 * band_pass(order, 1.1)[None]
    assert np.linalg.eigvals(A - B @ C).real.max() > 1e-3
    assert robust.feedback(control.ss(A, B, C, 0), 1).stability().status == "unstable"


def test_so_does_a_shift_register(monkeypatch):
    monkeypatch.setattr("robust.models.stability.count.EXACT_SAMPLES", 100)  # a longer one takes a minute
    order = 160
    A, B, C = np.eye(order, k=-1), np.eye(order, 1), band_pass(order, 1.1)[None]
    assert np.abs(np.linalg.eigvals(A - B @ C)).max() > 1.0001
    assert robust.feedback(control.ss(A, B, C, 0, 1), 1).stability().status == "unstable"


def test_the_paths_through_a_transposed_matrix_are_found():
    """SciPy's search failed on Fortran order without raising, and left out paths of several links."""
    links = np.asfortranarray(np.eye(6, k=1) + np.triu(np.ones((6, 6)), 3) > 0)
    assert (paths(links) == np.triu(np.ones((6, 6), bool))).all()
