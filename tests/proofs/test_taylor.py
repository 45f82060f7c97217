"""Taylor models hold the true response, and the counts that rest on them are right."""

import control
import numpy as np
import pytest

import robust
from oracles.delays.loops import case_of
from robust.models.response.grid import Scales
from robust.proofs.cells import Cells
from robust.proofs.linear.pole_count import prove_stable
from robust.proofs.linear.taylor import neumann_bound
from robust.proofs.linear.taylor_flow import TaylorFlow
from robust.proofs.linear.winding import Hole, enclosed_poles
from robust.proofs.plain_form import plain_form


def loop_of(seed):
    """With an ideal PID, or a state-space controller, in turn."""
    case, rng = case_of(5 * seed + 3 * (seed % 2)), np.random.default_rng(seed)
    G, size = robust.system(case.text), len(case.plant)
    if seed % 2:
        return robust.feedback(G, "0.3 + 0.02/s + 0.4s")
    K = control.ss(
        rng.normal(size=(3, 3)) - 3 * np.eye(3), rng.normal(size=(3, size)), rng.normal(size=(size, 3)), 0
    )
    return robust.feedback(G, K)


@pytest.mark.parametrize("on_axis", [True, False])
@pytest.mark.parametrize("seed", range(12))
def test_the_response_lies_within_its_model(seed, on_axis):
    system, rng = loop_of(seed), np.random.default_rng(seed)
    flow = TaylorFlow(plain_form(system._diagram, 10.0))
    omega = 10 ** rng.uniform(-2, 2, 200)
    half = omega * 10 ** rng.uniform(-4, -0.3, 200)
    if on_axis:
        cells = Cells.between(omega - half, omega + half, np.zeros((200, len(flow.phases)), bool))
        places = [-1.0, 1.0, *rng.uniform(-1, 1, 4)]
    else:
        cells = Cells.discs(omega * np.exp(1j * rng.uniform(0, 1.7, 200)), half, len(flow.phases))
        places = np.exp(2j * np.pi * rng.random(6))
    with np.errstate(all="ignore"):
        model, _ = flow(cells)
    assert model.finite.mean() > 0.5
    for x in places:
        true = np.moveaxis(system(cells.centre + x * cells.step), -1, 0)
        error = np.abs(true - model.centre - x * model.coefficients[1])
        assert (error <= model.remainder)[model.finite].all()


@pytest.mark.parametrize("seed", range(10))
def test_the_neumann_bound_in_any_units(seed):
    rng = np.random.default_rng(seed)
    K, units = (
        rng.random((5, 5)) * (rng.random((5, 5)) < 0.6) + 0.1 * np.eye(5),
        10 ** rng.uniform(-12, 12, 5),
    )
    K /= np.abs(np.linalg.eigvals(K)).max()
    below, above = neumann_bound(np.array([0.9 * K, 1.001 * K]) * units[:, None] / units)
    exact = sum(np.linalg.matrix_power(0.9 * K, k) for k in range(400))
    assert (below / units[:, None] * units >= exact * (1 - 1e-12)).all()
    assert np.isnan(above).all()


def count(L, holes=()):
    system = robust.feedback(1, L)
    (loop,) = system._loops
    return enclosed_poles(loop, holes, Scales.of_roots(system._roots, system.delay))


@pytest.mark.parametrize("gain", [0.1, 1.5707, 1.5709, 7.85, 7.86, 14.2, 100])
def test_a_delayed_integrator_gains_two_poles_each_turn(gain):
    assert count(f"{gain} exp(-s)/s", [Hole(0.0, 0.01)]) == 2 * np.ceil((gain - np.pi / 2) / (2 * np.pi))


@pytest.mark.parametrize(("gain", "poles"), [(0.99, 1), (1.01, 0), (2.5, 0), (2.6, 2)])
def test_a_delayed_unstable_lag(gain, poles):
    """The upper limit is √(1 + ω²) = 2.5366, where tan(ω/2) = ω."""
    assert count(f"{gain} exp(-0.5s)/(s - 1)") == poles


@pytest.mark.parametrize(("gain", "poles"), [(-0.2, 0), (0.2, 2)])
def test_a_delay_can_damp_an_oscillator(gain, poles):
    assert count(f"{gain} exp(-s)/(s^2 + 1)", [Hole(1.0, 0.01)]) == poles


def test_a_slow_pole_shrinks_the_hole():
    (hole,) = prove_stable(robust.feedback(1, "1e-6 exp(-s)/(s (s + 1))")).holes
    assert 0 < hole.radius < 1e-6
