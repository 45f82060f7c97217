"""A piecewise polynomial holds the true response on every piece, and exists only for a stable loop."""

import numpy as np
import pytest

import robust
from robust.proofs.polynomial.piecewise import piecewise_polynomial
from tests.proofs.test_taylor import loop_of


def excess_over_remainders(piecewise, pieces, omega, true):
    x = piecewise.positions(omega, pieces)
    assert (np.abs(x) <= 1).all()
    powers = x[:, None] ** np.arange(piecewise.models.coefficients.shape[1])
    values = np.einsum("ck,ckij->cij", powers, piecewise.models.coefficients[pieces])
    return np.abs(true - values) - piecewise.models.remainders[pieces]


def points_in(piecewise, rng):
    """Both ends of every piece, and points between."""
    low, high = piecewise.edges[:-1], np.minimum(piecewise.edges[1:], 1e3 * piecewise.edges[-2])
    shares = np.concatenate([[0, 1], rng.random(6)])
    omega = np.clip(low + shares[:, None] * (high - low), low, high)
    return np.tile(np.arange(len(low)), len(shares)), omega.ravel()


@pytest.mark.long
def test_the_response_lies_within_every_piece():
    found = 0
    for seed in range(24):
        system, rng = loop_of(seed), np.random.default_rng(seed)
        if (piecewise := piecewise_polynomial(system)) is None:
            continue
        found += 1
        for version in (piecewise, piecewise.cut(np.array([0, 3]))):
            pieces, omega = points_in(version, rng)
            value, error = system._on_axis(omega)
            assert (excess_over_remainders(version, pieces, omega, value) <= error).all()
    assert found >= 6


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_cancelled_integrator_against_the_closed_form(unit):
    """S/s of a delayed integrator is 1 / (s + k exp(−θs)), which the parts cannot show at s = 0."""
    k, theta = 0.3 / unit, 2 * unit
    piecewise = piecewise_polynomial(robust.system("1/s") * robust.feedback(1, f"{k!r} exp(-{theta!r}s)/s"))
    pieces, omega = points_in(piecewise, np.random.default_rng(0))
    true = 1 / (1j * omega + k * np.exp(-1j * omega * theta))
    assert (excess_over_remainders(piecewise, pieces, omega, true[:, None, None]) <= 0).all()
    assert piecewise.models.remainders[0, 0, 0] < 1e-5 / k


def test_a_loose_piece_holds_for_every_phase():
    piecewise = piecewise_polynomial(robust.feedback("0.5 exp(-3s)/(s + 1)", 1))
    pieces, omega = points_in(piecewise, np.random.default_rng(0))
    pieces, omega = pieces[piecewise.loose[pieces]], omega[piecewise.loose[pieces]]
    assert len(omega)
    for phase in np.linspace(0, 2 * np.pi, 9):
        L = 0.5 * np.exp(1j * phase) / (1j * omega + 1)
        assert (excess_over_remainders(piecewise, pieces, omega, (L / (1 + L))[:, None, None]) <= 0).all()


@pytest.mark.parametrize(
    ("L", "stable"),
    [
        ("1.57 exp(-s)/s", True),  # the limit is π/2
        ("1.571 exp(-s)/s", False),
        ("7.9 exp(-s)/s", False),
        ("-0.01 exp(-s)/s", False),
        ("-1e-9 exp(-s)/(s (s + 1))", False),  # whose unstable pole lies in the hole
        ("0.99 exp(-0.5s)/(s - 1)", False),
        ("1.01 exp(-0.5s)/(s - 1)", True),
        ("2.5 exp(-0.5s)/(s - 1)", True),  # the limit is 2.5366
        ("2.6 exp(-0.5s)/(s - 1)", False),
        ("0.8 exp(-s)", True),
        ("1.01 exp(-s)", False),
    ],
)
def test_only_a_stable_loop_has_one(L, stable):
    assert (piecewise_polynomial(robust.feedback(1, L)) is not None) == stable


@pytest.mark.long
def test_coupled_loops_are_stable_as_their_eigenvalues_say():
    """With L = G exp(−s)/s, each eigenvalue r·exp(jφ) of G needs r + |φ| < π/2."""
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(40):
        G = 0.9 * np.eye(3) + 0.3 * rng.normal(size=(3, 3))
        eigenvalues = np.linalg.eigvals(G)
        room = np.pi / 2 - (np.abs(eigenvalues) + np.abs(np.angle(eigenvalues))).max()
        L = robust.system([[f"{gain!r} exp(-s)/s" for gain in row] for row in G.tolist()])
        verdicts.append((room > 0, piecewise_polynomial(robust.feedback(1, L)) is not None))
    assert all(stable for stable, proved in verdicts if proved)
    assert sum(proved for _, proved in verdicts) >= 0.9 * sum(stable for stable, _ in verdicts) > 10
    assert sum(not stable for stable, _ in verdicts) > 5
