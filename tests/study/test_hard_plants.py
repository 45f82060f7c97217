"""Studies whose plants are awkward in their units, their poles or their form."""

import json
import tempfile
from pathlib import Path

import control as ct
import numpy as np
import pytest
from scipy import linalg

import robust
from robust import RobustError
from tests.conftest import study_text

RUNAWAY = "1e-10 exp(-10s) / ((1e5s - 1)(0.1s + 1))"

AXIS = 1j * np.geomspace(1e-10, 1e4, 400_000)

WEIGHTS = '[performance]\nweight = "(0.4s + 0.002)/s"\n[uncertainty]\nG = 0.05\n'


def study(G, wp=0.3, uncertainty="G = 0.2", controller="imc", Gd=None, model=None):
    ys, us = [f"y{i}" for i in range(len(G))], [f"u{j}" for j in range(len(G[0]))]
    ds = [f"d{j}" for j in range(len(Gd[0]))] if Gd else []
    text = f"format = 1\n[signals]\ninputs = {us}\noutputs = {ys}\ndisturbances = {ds}\n"
    for i, y in enumerate(ys):
        row = zip(us + ds, G[i] + (Gd[i] if Gd else []), strict=False)
        text += f"[model.{y}]\n" + "".join(f"{u} = {json.dumps(e)}\n" for u, e in row)
    text += f"[uncertainty]\n{uncertainty}\n"
    text += f"[performance]\nweight = {json.dumps(wp)}\n[controller]\ntype = '{controller}'\n"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "s.toml").write_text(text)
        return robust.load_study(path, model=model)


def diag(entries):
    return [[e if i == j else 0 for j in range(len(entries))] for i, e in enumerate(entries)]


def robust_performance(L):
    return ((abs(0.4 + 0.002 / AXIS) + 0.05 * abs(L)) / abs(1 + L)).max()


def test_an_unstable_plant_with_a_tiny_gain_is_tuned_with_the_right_sign():
    tuned = robust.tune(study([[RUNAWAY]], controller="pi"))
    # With kc < 0 the characteristic function is negative at s = 0 and positive for large s.
    assert tuned.status != "ok" or tuned.parameters["kc"][0] > 0, tuned


@pytest.mark.long
def test_imc_cancels_an_integrating_weight():
    G = [
        ["1.3 exp(-s) / ((31s + 1)(3s + 1))", "-0.3 exp(-2s) / (4s + 1)"],
        ["0.1 exp(-s) / ((33s + 1)(3s + 1))", "1.8 exp(-4s) / ((3s + 1)(s + 1))"],
    ]
    weight = 'G = "(s + 0.2) / (0.5s + 1)"'
    leaky = robust.analyze(study(G, "(0.4s + 0.02) / (s + 1e-8)", weight), eps=10)
    result = robust.analyze(study(G, "(0.4s + 0.02) / s", weight), eps=10)
    assert result.status == "ok", (leaky.mu_rp, result.reason)
    assert abs(result.mu_rp / leaky.mu_rp - 1) < 1e-3, (leaky.mu_rp, result.reason)


def test_imc_finds_no_zero_in_a_first_order_plant():
    found = [
        robust.tune(
            study([[f"exp(-2s) / ({tau}s + 1)"]], "(0.4s + 0.02) / s", 'G = "(s + 0.2) / (0.5s + 1)"')
        )
        for tau in (99, 99.000001)
    ]
    assert abs(found[0].mu_rp / found[1].mu_rp - 1) < 1e-3, ([c.mu_rp for c in found], found[0].notes)


def test_an_integrating_disturbance_counts_in_any_units():
    def analyzed(k):
        blocks = "\n".join(f'{name} = {{ weight = 0.2, block = "diagonal" }}' for name in ("G", "Gd1"))
        G, Gd = (
            diag([f"{k} exp(-2s) / (50s + 1)", "exp(-3s) / (20s + 1)"]),
            diag([f"{0.3 * k} / (30s + 1)", "0.005 / s"]),
        )
        return robust.analyze(study(G, [0.5 / k, 0.5], blocks, Gd=Gd), eps=10)

    plain, pascal = analyzed(1), analyzed(1e6)
    assert pascal.status == "ok", (plain.mu_rp, pascal.reason)
    assert abs(pascal.mu_rp / plain.mu_rp - 1) < 1e-3, (plain.mu_rp, pascal.reason)


def test_a_plant_with_one_fast_lag_is_tuned():
    G, Gd = [["2.6 / ((62s + 1)(23s + 1)(0.01s + 1))"]], [["1 / (62s + 1)"]]
    tuned = robust.tune(study(G, "0.5 (30s + 1) / (30s)", 'G = "(2s + 0.1) / (s + 1)"', "pi", Gd))
    assert tuned.status == "ok", tuned
    assert tuned.mu_rp < 0.417, tuned  # kc 2.08, ti 102.6 gives 0.416


@pytest.mark.long
def test_a_state_space_model_is_tuned_as_its_text_is():
    A = np.diag([-1 / 62, -1 / 90, -1 / 23, -1 / 30]) + np.diag([1 / 23, 1 / 30], 2)
    B = [[0.0833, 0], [0, 0.0628], [0, 0.0479], [0.0312, 0]]
    typed = [
        ["2.5823 / (62s + 1)", "1.4849 / ((62s + 1)(23s + 1))"],
        ["1.404 / ((90s + 1)(30s + 1))", "2.826 / (90s + 1)"],
    ]
    Q = linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    model = ct.ss(Q @ A @ Q.T, Q @ B, 0.5 * np.eye(2, 4) @ Q.T, 0)
    weights = "0.5 (30s + 1) / (30s)", 'G = "(2s + 0.1) / (s + 1)"'
    for controller in ("imc", "pi"):
        want = robust.tune(study(typed, *weights, controller))
        got = robust.tune(study(typed, *weights, controller, model=model))
        assert got.status == "ok", (want, got)
        assert abs(got.mu_rp / want.mu_rp - 1) < 2e-3, (want, got)


def test_named_inputs_keep_their_columns():
    model = ct.tf([[[1], [2]], [[4], [7]]], [[[1, 1]] * 2] * 2, inputs=["u1", "u0"])
    assert study([[1, 1], [1, 2]], model=model).model["y0", "u0"](0).real.item() == 2


@pytest.mark.long
def test_an_undamped_plant_is_tuned(study_file):
    text = study_text([["1/(s^2 + 1)"]], "u", "y", rest=WEIGHTS + '[controller]\ntype = "pid"')
    study = robust.load_study(study_file(text=text))
    right = robust_performance(2 * (1 + 0.5 / AXIS + AXIS / (0.1 * AXIS + 1)) / (AXIS**2 + 1))
    assert robust.analyze(study, kc=2, ti=2, td=1).mu_rp == pytest.approx(right, rel=1e-4)
    assert robust.tune(study).mu_rp < right


def test_imc_names_a_plant_that_vanishes_without_its_delays(study_file):
    study = robust.load_study(study_file(text=study_text([["(1 - exp(-2s))/s"]], "u", "y")))
    with pytest.raises(RobustError, match="IMC"):
        robust.analyze(study, eps=3)


@pytest.mark.long
@pytest.mark.parametrize("power", [3, 6, 9])
def test_imc_is_built_in_any_units(power, study_file):
    def status(power):
        rows = [[f"1e{power}/(s + 1)", "2/(s + 3)"], ["1/(s + 1)", f"1e-{power}/(s + 1)"]]
        text = study_text(rows, "uv", "yz", rest='[performance]\nweight = "(0.4s + 0.002)/s"')
        candidate = robust.analyze(robust.load_study(study_file(text=text)), eps=30)
        return candidate.status

    assert status(power) == status(0) == "ok"


def test_slow_imc_on_a_fast_plant_with_wide_ranges_is_robustly_stable(study_file):
    rest = (
        "[parameters]\nk = [0.7984, 0.8016]\ntheta = { nominal = 0, low = 0, high = 1 }\n"
        "tau = { nominal = 0.05, low = 0.0025, high = 1 }\n"
        '[uncertainty]\nG = "(0.4s^2 + 1.08s + 0.1) / (0.19s^2 + 0.72s + 1)"\n'
        '[performance]\nweight = "0.5 (5s + 1) / (5s)"\n'
    )
    s = 1j * np.geomspace(1e-4, 1e4, 2000)
    L = 1.002 * (0.05 * s + 1) / (20 * s) * np.exp(-s) / (s + 1)
    at_a_corner = np.abs((0.4 * s**2 + 1.08 * s + 0.1) / (0.19 * s**2 + 0.72 * s + 1) * L / (1 + L)).max()
    text = study_text([["k exp(-theta s) / (tau s + 1)"]], ["u"], ["y"], rest=rest)
    assert at_a_corner <= robust.analyze(robust.load_study(study_file(text=text)), eps=[20]).mu_rs < 1


def test_a_worst_ms_with_a_flat_top_is_right_to_its_printed_digits(study_file):
    text = """
        format = 1
        signals = { inputs = ["u"], outputs = ["y"], disturbances = ["d"], measurements = ["m"] }
        model.y = { u = "1.267 exp(-0.3457s) / (28.22s - 1)", d = "0.2209 exp(-0.9779s) / (12.95s + 1)" }
        model.m = { u = "0.1464 exp(-0.3712s) / (7.906s + 1)", d = "1.147 exp(-0.5155s) / (21.13s + 1)" }
        uncertainty.G = "0.0322 (0.765s + 1) / (0.1384s + 1)"
        uncertainty.Gs = "0.09385 (2.082s + 1) / (0.7787s + 1)"
        performance.weight = "0.4 (195.3s + 1) / (195.3s)"
        controller.type = "pi"
    """
    found = robust.analyze(robust.load_study(study_file(text=text)), ["m"], kc=62.94, ti=3.022, certify=False)
    s = 1j * np.linspace(1, 6, 2001)[:, None]
    L = 62.94 * (1 + 1 / (3.022 * s)) * 1.267 * np.exp(-0.3457 * s) / (28.22 * s - 1)
    through_F = found.feedforward.item() * 0.1464 * np.exp(-0.3712 * s) / (7.906 * s + 1)
    errors = 0.09385 * (2.082 * s + 1) / (0.7787 * s + 1) * np.exp(2j * np.pi * np.arange(720) / 720)
    L = L / (1 - through_F * (1 + errors))
    worst = 1 / (np.abs(1 + L) - np.abs(L * 0.0322 * (0.765 * s + 1) / (0.1384 * s + 1)))
    assert found.worst_ms == pytest.approx(worst.max(), rel=1e-4)
