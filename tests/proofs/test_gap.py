"""Tighter bounds for real parameters: the lower bound at vertices, and `gap=` over frequency."""

import itertools

import control
import numpy as np
import pytest
from scipy.optimize import brentq

import robust
from oracles import aircraft
from robust import Parameter, RobustError, feedback, system
from tests.hard_cases import hard_case

GAP = 0.01


@pytest.mark.long
def test_the_aircrafts_worst_vertex_is_found_and_its_gap_closed():
    loop = aircraft.closed_loop()
    assert robust.stability_margin(loop).upper <= aircraft.WORST_VERTEX * (1 + 1e-6)
    closed = robust.stability_margin(loop, gap=GAP)
    assert aircraft.WORST_VERTEX / (1 + GAP) * (1 - 1e-6) <= closed.lower <= aircraft.WORST_VERTEX
    assert (closed.guarantee, closed.converged) == ("certified", True)
    assert closed.verify()


def random_system(seed, size, dt=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    poles = np.linalg.eigvals(A)
    A = 0.7 * A / np.abs(poles).max() if dt else A - (poles.real.max() + 0.5) * np.eye(4)
    return control.ss(A, rng.normal(size=(4, size)), rng.normal(size=(size, 4)), 0, dt)


def least_unstable_size(M, count):
    """Along rays to a grid on the cube, by eigenvalues."""

    def growth(size, ray):
        poles = np.linalg.eigvals(M.A + size * M.B * ray @ M.C)
        return np.abs(poles).max() - 1 if M.dt else poles.real.max()

    least = 10.0
    for ray in itertools.product((-1, 0, 1), repeat=count):
        if growth(least, ray) > 0:
            least = brentq(growth, 0, least, (ray,))
    return least


@pytest.mark.long
@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seed", range(4))
def test_a_margin_holds_against_brute_force(seed, dt):
    M = random_system(seed, 5, dt)
    result = robust.stability_margin(M, [[-1, 0]] * 5, gap=GAP)
    assert result.lower <= least_unstable_size(M, 5) * (1 + 1e-9)
    assert result.upper <= result.lower * (1 + GAP)
    assert np.linalg.norm(result.delta, 2) == pytest.approx(result.upper)
    assert result.guarantee == "certified"
    assert result.verify()


@pytest.mark.long
def test_mu_without_omega_and_the_step_limit():
    """This system's D,G bound is 1.9% too high."""
    M, blocks = control.ss(*(hard_case(__file__, "loose_dg_bound.json")[x] for x in "ABCD")), [[-1, 0]] * 5
    plain, closed, cut_short = (
        robust.mu(M, blocks, **x) for x in ({}, {"gap": 1e-3}, {"gap": 1e-3, "max_steps": 1})
    )
    assert plain.peak > 1.01 * plain.lower.max()
    assert closed.converged
    assert closed.upper.max() <= closed.peak <= closed.lower.max() * 1.001
    assert not cut_short.converged
    assert closed.peak < cut_short.peak <= plain.peak * 1.001
    assert cut_short.verify()


@pytest.fixture(scope="module")
def ranged():
    """Off centre, and with a dead time."""
    ranges = [Parameter("a", 3, 2.2, 3.5), Parameter("b", 2, 1.5, 2.4), Parameter("k", 1, 0.8, 1.3)]
    ranges += [Parameter("z", 0.2, -0.2, 0.5), Parameter("t", 0.5, 0.3, 0.8)]
    G = system("(z s + k) exp(-t s) / (a s^2 + b s + 1)", ranges)
    return G, [
        dict(zip("abkzt", ends, strict=True))
        for ends in itertools.product(*((x.low, x.high) for x in ranges))
    ]


def corner_loops(corners, level=1.0):
    s, nominal = 1j * np.geomspace(0.01, 10, 20_000), {"a": 3, "b": 2, "k": 1, "z": 0.2, "t": 0.5}
    for corner in corners:
        a, b, k, z, t = (nominal[name] + level * (value - nominal[name]) for name, value in corner.items())
        yield (z * s + k) * np.exp(-max(t, 0) * s) / (a * s**2 + b * s + 1) * (0.4 + 0.15 / s)


@pytest.mark.slow
def test_gains_and_margins_of_an_uncertain_loop(ranged):
    G, corners = ranged
    S, gap = feedback(1, G * "0.4 + 0.15/s"), 0.002
    gain = robust.worst_case_gain(S, gap=gap)
    assert (
        max(np.abs(1 / (1 + L)).max() for L in corner_loops(corners)) <= gain.upper <= gain.lower * (1 + gap)
    )
    assert gain.guarantee == "certified"
    assert gain.verify()
    margin = robust.performance_margin(S, 3, gap=gap)
    assert max(np.abs(1 / (1 + L)).max() for L in corner_loops(corners, margin.lower)) <= 3
    assert margin.upper <= margin.lower * (1 + gap)
    assert margin.verify()
    disk = robust.disk_margins(G, "0.4 + 0.15/s", skew=1.0, gap=gap)
    assert disk.lower <= min(np.abs(1 + L).min() for L in corner_loops(corners))
    assert disk.upper <= disk.lower * (1 + gap)


@pytest.mark.long
def test_a_gap_that_is_left_is_not_called_converged():
    """One parameter as a lag and as a dead time is bounded as two."""
    S = feedback(1, system("exp(-t s)/(t s + 1)", [Parameter("t", 2, 1, 3)]) * "0.4 + 0.2/s")
    result = robust.worst_case_gain(S, gap=GAP)
    assert result.converged == (result.upper <= result.lower * (1 + GAP))


@pytest.mark.parametrize("options", [{"gap": 0}, {"gap": "tight"}, {"gap": 0.1, "max_steps": 0}])
def test_bad_options(options):
    with pytest.raises(RobustError, match=r"gap|max_steps"):
        robust.stability_margin(random_system(0, 2), [[-1, 0]] * 2, **options)
