"""Ranges, valves, constraints and objectives, against reference values and the oracle."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import robust
from robust import RobustError, analyze, load_study, tune
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.uncertain.covering import covering_weight
from tests.conftest import ROOT, study_text
from tests.study import oracle
from tests.study.oracle import S, lags, peak, pids, sensitivity

PI = '\n[controller]\ntype = "pi"\n'
LAG = "2 exp(-5.5s) / (20s + 1)"
RANGED = "k exp(-theta s) / (tau s + 1)"
RANGES = '[parameters]\nk = [2, 3]\ntheta = [2, 3]\ntau = [2, 3]\n[performance]\nweight = "0.4 + 0.03/s"\n'
LV = [[f"{gain} exp(-s) / (75s + 1)" for gain in row] for row in ((87.8, -86.4), (108.2, -109.6))]
VALVES = '[uncertainty]\ninputs = "(s + 0.2) / (0.5s + 1)"\n[performance]\nweight = "0.5 + 0.05/s"'


@pytest.fixture
def single(study_file):
    return lambda G, rest: load_study(study_file(text=study_text([[G]], ["u"], ["y"], rest=rest)))


def test_a_limit_on_ms_gives_the_strongest_integral_action(single):
    result = tune(single(LAG, "[constraints]\nms = 1.6" + PI))
    (kc,), (ti,) = result.parameters.values()
    # The exact optimum, by root finding on Ms. It is flat in kc.
    assert [kc, ti, kc / ti] == pytest.approx([0.70027, 11.7202, 0.059749], rel=1e-3)
    assert result.score == result.integral_error == pytest.approx(ti / (2 * kc))
    assert peak(sensitivity(lags(2, 20, 5.5) @ pids([kc], [ti]))) <= 1.6
    assert result.passes
    assert result.notes == []


def test_a_constant_weight_in_place_of_ms_is_said_to_turn_the_controller_off(single):
    result = tune(single(LAG, "[performance]\nweight = 0.625" + PI))
    assert not result.passes
    assert "in effect off" in result.verdict
    assert any("[constraints] ms" in note for note in result.notes)


@pytest.mark.long
def test_valve_errors_upset_the_lv_column(study_file):
    study = load_study(study_file(text=study_text(LV, ["L", "V"], ["top", "bottom"], rest=VALVES)))
    assert analyze(study, eps=8.33).mu_rp == pytest.approx(3.672, rel=1e-3)
    tuned = tune(study)
    assert tuned.mu_rp == pytest.approx(3.516, rel=1e-3)
    assert tuned.parameters["eps"] == pytest.approx([7.17, 7.17], rel=1e-2)
    assert not any("ill-conditioned" in note for note in tuned.notes)
    text = study_text(LV, ["L", "V"], ["top", "bottom"], rest=VALVES.replace("inputs", "G"))
    assert any(
        "uncertainty.inputs" in note for note in analyze(load_study(study_file(text=text)), eps=8.33).notes
    )


@pytest.mark.long
def test_worst_case_gain_over_ranges(single):
    study = single(RANGED, RANGES + 'objective = "worst_case_gain"' + PI)
    given = analyze(study, kc=0.2, ti=2.5)
    assert given.worst_case_gain == pytest.approx(0.85682, rel=1e-4)
    k, tau, theta = (given.worst[name] for name in ("k", "tau", "theta"))
    attained = (0.4 + 0.03 / S[:, None, None]) * sensitivity(lags(k, tau, theta) @ pids([0.2], [2.5]))
    assert peak(attained) == pytest.approx(0.85682, rel=1e-4)
    tuned = tune(study)
    found = [tuned.score, *tuned.parameters["kc"], *tuned.parameters["ti"]]
    assert found == pytest.approx([0.51822, 0.0914, 3.156], rel=1e-3)


def test_a_tuning_that_a_corner_destabilizes_names_values_that_do(single):
    result = analyze(single(RANGED, RANGES + PI), kc=0.55, ti=2.5)
    assert result.status == "ok"
    assert result.mu_rs > 1
    assert not result.passes
    k, tau, theta = (result.worst[name] for name in ("k", "tau", "theta"))
    assert all(2 <= value <= 3 for value in (k, tau, theta))
    assert not oracle.is_stable(lags(k, tau, theta) @ pids([0.55], [2.5]), 1)


@pytest.mark.long
def test_a_limit_on_mu_rs_holds_for_ranges_alone(single):
    rest = "[parameters]\nk = [1.6, 2.4]\n[constraints]\nmu_rs = 0.25" + PI
    result = tune(single("k exp(-5.5s) / (20s + 1)", rest))
    C = pids(**result.parameters)
    assert oracle.is_stable(lags(2 + 0.4 / 0.25, 20, 5.5) @ C, 1)
    assert not oracle.is_stable(lags(2 + 0.4 / 0.24, 20, 5.5) @ C, 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("trays", "free", "held"),
    [
        ([], 0.05702, 0.07021),
        ([4], 0.05554, 0.05724),
        ([6], 0.05845, 0.06681),
        (range(1, 9), 0.06453, 0.06935),
    ],
)
def test_methanol_water_by_worst_case_gain(study_file, trays, free, held):
    names, objective = (
        [f"T{k}" for k in trays],
        ("[performance]", '[performance]\nobjective = "worst_case_gain"'),
    )
    assert tune(load_study(study_file(objective)), names).score == pytest.approx(free, rel=1e-3)
    result = tune(load_study(ROOT / "examples" / "methanol_water_worst_case.toml"), names)
    assert result.worst_case_gain == pytest.approx(held, rel=1e-3)
    assert result.mu_rs <= 0.4


@pytest.mark.long
def test_shell_is_stable_at_all_corners_and_ranked_honestly():
    study = load_study(ROOT / "examples" / "shell.toml")
    screening = robust.screen(study)
    labels, best = [candidate.label for candidate in screening], screening[0]
    alone = screening[labels.index("feedback only")]
    assert all(c.mu_rp < 0.99 * alone.mu_rp for c in screening[: labels.index("feedback only")])
    assert 1 / best.mu_rs <= 1.351748 * (1 + 1e-6)  # where G(0) is singular
    assert best.measurements == ["Tinter"]

    # Prett and Morari's rows for the three outputs and the intermediate temperature.
    gain = [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2], [4.06, 4.18, 6.53]]
    spread = np.array([[2.11, 0.39, 0.59], [3.29, 0.57, 0.89], [3.11, 0.73, 1.33], [2.39, 0.35, 0.72]])
    lag = [[50, 60, 50], [50, 60, 40], [33, 44, 19], [13, 33, 9]]
    delay = [[27, 28, 27], [18, 14, 15], [20, 22, 0], [8, 4, 1]]
    given, s = best.parameters, S[:, None, None]
    shaping = given["fraction"][0] * (given["lead"][0] * s + 1) / (given["lag"][0] * s + 1)
    K = np.concatenate([pids(given["kc"], given["ti"]), -shaping * best.feedforward], axis=2)
    for corner in itertools.product((-1, 1), repeat=3):
        assert oracle.is_stable(K @ lags(gain + spread * corner, lag, delay), 3)


def test_n_has_the_valves_moves_noise_and_set_points(study_file):
    model = [
        ["k exp(-s)/(5s+1)", "0.4/(3s+1)", "1/(4s+1)"],
        ["0.3/(2s+1)", "-1.5/(6s+1)", "0.5/(s+1)"],
        ["0.2 k/(s+1)", "0.1/(2s+1)", "-2/(0.5s+1)"],
    ]
    rest = """[parameters]
k = [1, 3]
[uncertainty]
inputs = { a = 0.1, b = 0.2 }
[performance]
weight = 0.7
inputs = { b = "0.3 s / (s + 1)" }
noise = { y = 0.05, T = 0.1 }
setpoints = { x = "1 / (10s + 1)" }
[controller]
type = "pid"
derivative_on = "measurement"
"""
    study = load_study(study_file(text=study_text(model, ["a", "b"], ["x", "y"], ["d"], ["T"], rest)))
    settings = {"kc": [0.5, -0.4], "ti": [5, 6], "td": [0.5, 1]}
    result, s = analyze(study, ["T"], **settings), np.array([0.4j])
    delta_k, valves = 0.6, np.array([0.5j, -0.8])
    plant = study.at({"k": 2 + delta_k})(s[0])
    G, Gd = plant[:, :2] * (1 + [0.1, 0.2] * valves), plant[:, 2:]
    C, on_setpoint = pids(**settings, s=s)[0], pids(settings["kc"], settings["ti"], s=s)[0]
    K = np.hstack([-C, result.feedforward])
    noise, setpoint = np.array([[0, 0], [0.05, 0], [0, 0.1]]), np.array([[1 / (10 * s[0] + 1)], [0]])
    u = np.linalg.solve(np.eye(2) - K @ G, np.hstack([K @ Gd, K @ noise, on_setpoint @ setpoint]))
    y = (G @ u)[:2] + np.hstack([Gd[:2], np.zeros((2, 2)), -setpoint])
    right = np.vstack([0.7 * y, 0.3 * s / (s + 1) * u[1:]])

    repeats = result.blocks[0].n
    N, delta, k = result.N(s[0]), block_diag(delta_k * np.eye(repeats), np.diag(valves)), repeats + 2
    closed = N[k:, k:] + N[k:, :k] @ delta @ np.linalg.solve(np.eye(k) - N[:k, :k] @ delta, N[:k, k:])
    assert closed == pytest.approx(right, rel=1e-8)


def test_a_steady_bias_under_an_integrating_weight_is_explained(single):
    study = single(LAG, '[performance]\nweight = "0.5 + 0.02/s"\nnoise = { y = 0.1 }' + PI)
    for result in (tune(study), analyze(study, kc=0.5, ti=20)):
        assert result.status == "infeasible"
        assert "performance.noise" in result.reason


@pytest.mark.parametrize("gain_error", [0, 0.01, 0.2, 1, 3])
def test_a_weight_from_errors_covers_them_closely(gain_error):
    omega = np.linspace(1e-3, 60, 20_000)
    weight = np.abs(TransferMatrix([[covering_weight(gain_error, 0.5)]])(1j * omega)[0, 0])
    error = np.abs((1 + gain_error) * np.exp(-1j * np.minimum(omega * 0.5, np.pi)) - 1)
    assert (weight >= error * (1 - 1e-12)).all()
    assert (weight <= 1.2 * error).all()


@pytest.mark.parametrize(
    ("G", "rest", "key", "nearest"),
    [
        ("exp(-0.5s) / (s - 1)", "ms = 1.2", "constraints.ms = 1.2", "Ms = "),
        ("exp(-0.1s) / (s - 1)", "noise_gain = 0.5", "constraints.noise_gain = 0.5", "the noise gain = "),
        (LAG, "mu_rs = 0.1\n[uncertainty]\nG = 0.2", "constraints.mu_rs = 0.1", "μ RS = 0.2"),
    ],
)
def test_a_constraint_that_cannot_be_met_is_named_with_the_nearest_value(single, G, rest, key, nearest):
    result = tune(single(G, f"[constraints]\n{rest}{PI}"))
    assert result.status == "infeasible"
    assert key in result.reason
    assert nearest in result.reason


def test_given_settings_that_miss_a_constraint_do_not_pass(single):
    result = analyze(single(LAG, "[constraints]\nms = 1.6" + PI), kc=1.5, ti=12)
    assert (result.status, result.passes) == ("ok", False)
    assert "constraints.ms" in result.verdict


def test_bounds_by_loop_and_bounds_that_are_ignored(study_file):
    text = (ROOT / "examples" / "wood_berry.toml").read_text()
    bounds = 'type = "pi"\nbounds = { kc = { xB = [0.2, 0.3] }, eps = [1, 2] }'
    result = tune(load_study(study_file(('type = "pi"', bounds), text=text)))
    assert result.parameters["kc"][1] == pytest.approx(-0.2)
    assert "kc[1]" in result.at_bounds
    assert any("controller.bounds.eps was ignored" in note for note in result.notes)


def test_a_tuning_too_fast_for_its_dead_time_is_noted(single):
    study = single(LAG, "")
    assert any("delay_error" in note for note in analyze(study, eps=0.3).notes)
    assert analyze(study, eps=5).notes == []


def test_the_fingerprint_follows_each_new_key(single):
    changes = [
        "",
        "[constraints]\nms = 1.6",
        "[constraints]\nms = 1.7",
        "[constraints]\nnoise_gain = 1.6",
        '[performance]\nobjective = "worst_case_gain"',
        *(f"[performance]\n{key} = 0.1" for key in ("inputs", "noise", "setpoints")),
        "[uncertainty]\ninputs = 0.1",
        "[controller]\nbounds = { eps = { y = [1, 2] } }",
    ]
    studies = [single(LAG, rest) for rest in changes]
    for G, low in (("a / (b s + 1)", 1), ("b / (a s + 1)", 1), ("a / (b s + 1)", 1.5)):
        studies.append(single(G, f"[parameters]\na = {{ nominal = 2, low = {low}, high = 3 }}\nb = [1, 3]"))
    assert len({study.fingerprint for study in studies}) == len(studies)
    assert pickle.loads(pickle.dumps(studies[-1])).fingerprint == studies[-1].fingerprint


def test_ranges_are_never_dropped_in_silence(single, study_file):
    study = single(RANGED, RANGES + PI)
    with pytest.raises(RobustError, match="no longer the nominal"):
        analyze(replace(study, model=TransferMatrix(LAG, ["u"], ["y"])), kc=0.2, ti=3)
    with pytest.raises(RobustError, match="comes from elsewhere"):
        load_study(study_file(text=study_text([[RANGED]], ["u"], ["y"], rest=RANGES)), model=LAG)


def test_a_study_takes_an_uncertain_state_space_model(study_file):
    tau = robust.Parameter("tau", 5, 4, 8)
    path = study_file(
        text=study_text(
            [["2/(tau s + 1)"]], ["u"], ["y"], rest="[parameters]\ntau = {nominal=5, low=4, high=8}"
        )
    )
    as_states = load_study(path, model=robust.state_space([[-1 / tau]], [[1 / tau]], [[2]], 0))
    gains = [analyze(study, kc=1, ti=1).worst_case_gain for study in (load_study(path), as_states)]
    assert gains == pytest.approx([peak(sensitivity(lags(2, 8, 0) @ pids([1], [1])))] * 2, rel=1e-4)
