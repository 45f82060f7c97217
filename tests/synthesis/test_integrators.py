"""Synthesis for plants that integrate, against closed forms and plain controllers."""

import control as ct
import numpy as np
import pytest

import robust
from robust.study.best import Best
from tests.conftest import strict_json

pytestmark = pytest.mark.long

S = 1j * np.geomspace(1e-6, 1e4, 20_000)


def with_load(G, weight, cost):
    """y = G (u + d), read without noise. The errors are weight · y, and cost · u if there is a cost."""
    parts = [
        robust.system([[1, 1]], inputs=["u", "d"], outputs=["v"]),
        robust.system(G, inputs=["v"], outputs=["y"]),
        robust.system(weight, inputs=["y"], outputs=["e"]),
        robust.system(cost, inputs=["u"], outputs=["move"]),
    ]
    return robust.connect(parts, ["d", "u"], ["e", "move", "y"] if cost else ["e", "y"])


@pytest.mark.parametrize("unit", [1e-4, 1, 3600, 1e6])
def test_the_unit_of_time_does_not_matter(unit):
    # At steady state the input must match the load, so the least gain is 1.
    G = f"{0.216 / unit} / (s ({0.8 * unit} s + 1))"
    assert robust.synthesize(with_load(G, 1, 1), 1, 1).mu.peak == pytest.approx(1, rel=3e-3)
    # The least gain for 1/s² is one over its coprime stability margin.
    G = f"{unit**-2} / s^2"
    found = robust.synthesize([[G, 0, G], [0, 0, 1], [G, 1, G]], 1, 1)
    assert found.mu.peak == pytest.approx(np.sqrt(4 + 2 * np.sqrt(2)), rel=3e-3)


LEVEL = """
format = 1
[signals]
inputs = ["u"]
outputs = ["y"]
disturbances = ["d"]
[model.y]
u = "1/s"
d = "1/s"
[performance]
weight = "1"
inputs = 0.3
[controller]
type = "pi"
"""
VALVE_ERROR = '[uncertainty]\ninputs = "(s + 0.2) / (0.5s + 1)"'


@pytest.mark.parametrize(("uncertainty", "most"), [("", 0.302), (VALVE_ERROR, 1.11)])
def test_a_disturbance_may_share_the_plants_integrator(cli, study_file, uncertainty, most):
    _, printed, _ = cli("tune", study_file(text=LEVEL + uncertainty), "--best", "--json")
    best = strict_json(printed)["best"]
    K = ct.ss(*best["controller"].values())
    assert (ct.feedback(ct.tf(1, [1, 0]), -K).poles().real < 0).all()
    # N has rank one, so μ is the sum of its blocks' gains.
    T = K(S) / (S - K(S))
    mu = np.hypot(np.abs((1 + T) / S), 0.3 * np.abs(T))
    mu += np.abs((S + 0.2) / (0.5 * S + 1) * T) if uncertainty else 0
    assert mu.max() == pytest.approx(best["mu_rp"], rel=1e-3)
    assert best["mu_rp"] < most


def test_a_level_with_set_points_does_better_than_its_pi(cli, study_file):
    path = study_file(
        ('u = "1/s"\nd = "1/s"', 'u = "1 / (s (2s + 1))"\nd = "-0.5/s"'),
        ('weight = "1"\ninputs = 0.3', 'weight = "0.5"\ninputs = 0.2\nsetpoints = "1 / (10s + 1)"'),
        text=LEVEL + '[uncertainty]\nG = "(s + 0.2) / (0.5s + 1)"',
    )
    tuned = strict_json(cli("tune", path, "--best", "--json")[1])
    assert tuned["best"]["mu_rp"] < tuned["mu_rp"]


def test_a_search_that_falls_short_does_not_vouch_for_the_tuning(study_file):
    tuned = robust.tune(robust.load_study(study_file(text=LEVEL)))
    worse = Best(tuned, robust.synthesize(with_load("1/s", 1, 1), 1, 1))
    assert worse.to_dict()["share_to_win"] is None
    assert "fell short" in worse.lines[0]


@pytest.mark.parametrize(
    ("G", "cost", "order", "by_hand"),
    [
        ("0.46 exp(-1.5s) / (s (2.3s + 1))", 0.43, 0, "1.3"),
        ("0.46 exp(-1.5s) / (s (2.3s + 1))", 0.43, 2, "(s + 0.08) (s + 0.49) / (s (s + 0.74))"),
        ("0.64 exp(-0.3s) / ((s + 0.2) (s + 1))", 0.32, 0, "3"),
    ],
)
def test_a_low_order_is_found_although_no_truncation_is_stable(G, cost, order, by_hand):
    weight = "(0.5s + 0.12) / (s + 0.01)"
    plant, K, W = (robust.system(text)(S)[0, 0] for text in (G, by_hand, weight))
    gain = (np.hypot(np.abs(W), cost * np.abs(K)) * np.abs(plant / (1 + plant * K))).max()
    found = robust.synthesize(with_load(G, weight, cost), 1, 1, order=order)
    assert found.controller.nstates <= order
    assert found.mu.peak < gain


def test_a_singular_sampled_design_can_be_reduced():
    dt = 0.04
    G = ct.c2d(ct.ss(ct.tf(1.1, np.convolve([1, -0.05], [3.1, 1]))), dt) * ct.ss(0, 1, 1, 0, dt)
    weight = ct.c2d(ct.ss(ct.tf([0.5, 0.066], [1, 0.01])), dt)
    K = robust.synthesize(with_load(G, weight, 0), 1, 1, order=1).controller
    assert K.nstates <= 1
    assert (np.abs(ct.feedback(G, -K).poles()) < 1).all()


TWO_LAGS = [
    ["2 / (5s + 1)", "0.5 / (3s + 1)", "1 / (5s + 1)"],
    ["-0.4 / (4s + 1)", "1 / (2s + 1)", "0.5 / (2s + 1)"],
]


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_one_integrating_disturbance_may_reach_two_errors(noise):
    parts = [
        robust.system("(s + 0.1) / s", inputs=["d"], outputs=["drift"]),
        robust.system(TWO_LAGS, inputs=["u0", "u1", "drift"], outputs=["x0", "x1"]),
        robust.system(0.5 * np.eye(2), inputs=["x0", "x1"], outputs=["e0", "e1"]),
        robust.system(np.kron([1, noise], np.eye(2)), inputs=["x0", "x1", "n0", "n1"], outputs=["y0", "y1"]),
    ]
    found = robust.synthesize(
        robust.connect(parts, ["d", "n0", "n1", "u0", "u1"], ["e0", "e1", "y0", "y1"]), 2, 2
    )
    # Integral action passes all the noise at steady state, so no controller that has it does better than this.
    assert found.mu.peak == pytest.approx(0.5 * noise, rel=1e-2)
    assert any("integrates the errors" in note for note in found.notes)
    assert found.controller.input_labels == ["y0", "y1"]
    assert found.controller.output_labels == ["u0", "u1"]

    model, K = robust.system(TWO_LAGS)(S).transpose(2, 0, 1), found.controller(S).transpose(2, 0, 1)
    G, drift = model[:, :, :2], model[:, :, 2:] * ((S + 0.1) / S)[:, None, None]
    N = 0.5 * np.linalg.solve(np.eye(2) - G @ K, np.concatenate([drift, noise * G @ K], axis=2))
    assert np.linalg.norm(N, 2, axis=(1, 2)).max() == pytest.approx(found.mu.peak, rel=1e-3)


def test_an_integrating_disturbance_may_reach_a_secondary_sensor(cli, study_file):
    path = study_file(
        ('disturbances = ["d"]', 'disturbances = ["d"]\nmeasurements = ["m"]'),
        ('u = "1/s"\nd = "1/s"', 'u = "2 exp(-s) / (5s + 1)"\nd = "2 / (5s + 1)"'),
        ("[performance]", '[model.m]\nu = "1 / (2s + 1)"\nd = "2 / (s + 1)"\n[performance]'),
        ('weight = "1"\ninputs = 0.3', 'weight = "0.5"\ndisturbances = "(s + 0.1) / s"'),
        text=LEVEL + VALVE_ERROR,
    )
    tuned = strict_json(cli("tune", path, "--measurements", "m", "--best", "--json")[1])
    assert tuned["best"]["guarantee"] == "certified"
    assert tuned["best"]["mu_rp"] < tuned["mu_rp"]
