"""Levels, unstable reactors, cascades and spare inputs."""

import numpy as np
import pytest

from robust import RobustError, Scenario, analyze, load_study, screen, simulate, tune
from tests.conftest import study_text
from tests.study import oracle
from tests.study.oracle import S, lags, peak, pids, sensitivity

PI = '\n[controller]\ntype = "pi"\n'
WEIGHTS = (
    '[uncertainty]\ninputs = { gain_error = 0.2, delay_error = 0.3 }\n[performance]\nweight = "0.5 + 0.02/s"'
)
LEVEL = [["-0.2 exp(-s) / s", "0.2 / s"], ["0", "1 / (0.2s + 1)"]]
REACTOR = [["3.433 exp(-20s) / (103.1s - 1)", "1 / (103.1s - 1)"]]
JACKET = [
    ["2 exp(-1.5s) / ((2s + 1)(20s + 1))", "exp(-s) / ((2s + 1)(20s + 1))"],
    ["2 exp(-0.5s) / (2s + 1)", "1 / (2s + 1)"],
]
CASCADE = 'cascade = { u = "m" }'
LOAD = {"d": [[1, 1.0]]}


@pytest.fixture
def plant(study_file):
    def build(model, rest):
        sensors = ["m"] if len(model) > 1 else []
        return load_study(study_file(text=study_text(model, ["u"], ["y"], ["d"], sensors, rest)))

    return build


@pytest.mark.long
@pytest.mark.parametrize("controller", [PI, ""], ids=["pi", "imc"])
def test_a_metered_inflow_is_fed_forward_to_a_level(plant, controller):
    screening = screen(plant(LEVEL, WEIGHTS + controller))
    metered, alone = screening
    assert metered.feedforward == pytest.approx(np.array([[1.0]]))
    assert metered.worst_case_gain < 0.8 * alone.worst_case_gain
    for candidate in screening:
        level = simulate(candidate, Scenario(400, LOAD)).outputs["y"]
        assert abs(level[-1]) < 1e-3 * abs(level).max()
        assert "in manual" in candidate.integrity[0]


def test_imc_of_a_level_is_the_textbook_one(plant):
    """T = ((2ε + θ)s + 1) exp(−θs)/(εs + 1)², but for the slow lag in the model."""
    result, s = analyze(plant(LEVEL, ""), eps=3), 1j * np.geomspace(0.1, 10, 30)
    L = -0.2 * np.exp(-s) / s * result.controller(s)[0, 0]
    assert pytest.approx((7 * s + 1) * np.exp(-s) / (3 * s + 1) ** 2, rel=1e-2) == L / (1 + L)
    assert result.integral_error == pytest.approx(
        0.2 * (3**2 + 2 * 3 + 1 / 2), rel=1e-2
    )  # k (ε² + 2εθ + θ²/2)


def test_imc_for_a_level_beside_a_composition(study_file):
    model = [["0.3 exp(-s) / s", "-0.1 exp(-s) / s"], ["0.5 exp(-2s) / (8s + 1)", "2 exp(-2s) / (5s + 1)"]]
    rest = "[constraints]\nms = 1.7"
    result = tune(load_study(study_file(text=study_text(model, ["a", "b"], ["level", "x"], rest=rest))))
    run = simulate(result, Scenario(300, setpoints={"level": [[1, 1]], "x": [[1, -1]]}))
    assert [run.outputs[name][-1] for name in ("level", "x")] == pytest.approx([1, -1], abs=2e-3)


def test_the_integrated_error_of_a_level_is_for_a_load_at_its_input(plant):
    assert analyze(plant(LEVEL, PI), kc=-2, ti=8).integral_error == pytest.approx(8 / 2)


@pytest.mark.long
def test_a_disturbance_shares_the_reactors_unstable_state(plant):
    rest = '[uncertainty]\nG = 0.1\n[performance]\nweight = "0.3 + 0.002/s"\n[controller]\ntype = "pid"'
    result = tune(plant(REACTOR, rest))
    L, s = lags(-3.433, -103.1, 20) @ pids(**result.parameters), S[:, None, None]
    assert oracle.is_stable(L, integrators=1, unstable_poles=1)
    error = (0.3 + 0.002 / s) * sensitivity(L) / (103.1 * s - 1)
    assert result.nominal_performance == pytest.approx(peak(error), rel=1e-4)
    for kind in ("nominal", "worst", "sampled"):
        run = simulate(result, Scenario(6000, LOAD), plant=kind)  # a second state would grow by e^58
        assert abs(run.outputs["y"][-1]) < 1e-3


def test_an_unstable_pole_that_is_not_shared_is_refused(plant):
    with pytest.raises(RobustError, match="very same factor"):
        tune(plant([[REACTOR[0][0], "1 / (103s - 1)"]], PI))
    with pytest.raises(RobustError, match=r"uncertainty\.Gd1"):
        tune(plant(REACTOR, "[uncertainty]\nGd1 = 0.1" + PI))


def test_the_shared_pole_may_have_a_range(plant):
    model = [["3.433 exp(-20s) / (tau s - 1)", "1 / (tau s - 1)"]]
    result = analyze(plant(model, "[parameters]\ntau = [90, 120]" + PI), kc=0.8, ti=200)
    C = pids([0.8], [200])
    gains = [
        peak(sensitivity(lags(-3.433, -tau, 20) @ C) * lags(1, -tau, 0)) for tau in np.linspace(90, 120, 7)
    ]
    assert result.worst_case_gain == pytest.approx(max(gains), rel=1e-3)


@pytest.mark.long
def test_a_cascade_is_stable_inside_and_beats_one_pi(plant):
    rest = WEIGHTS + "\nsetpoints = 0.1\n[constraints]\nms = 1.6" + PI
    one, screening = tune(plant(JACKET, rest)), screen(plant(JACKET, rest + CASCADE))
    (cascade,) = screening
    assert cascade.mu_rp < one.mu_rp
    given = cascade.parameters
    inner_pi, outer_pi = pids(given["inner_kc"], given["inner_ti"]), pids(given["kc"], given["ti"])
    inner = lags(2, 2, 0.5) * inner_pi
    outer = outer_pi * inner / (1 + inner) * lags(1, 20, 1)
    assert oracle.is_stable(inner, 1)
    assert oracle.is_stable(outer, 1)
    assert peak(sensitivity(inner)) <= 1.6
    assert peak(sensitivity(outer)) == pytest.approx(cascade.ms, rel=1e-4)
    assert [margins["loop"] for margins in cascade.margins] == ["y", "m"]
    errors = [simulate(loop, Scenario(300, LOAD)).iae["y"] for loop in (cascade, one)]
    assert errors[0] < 0.5 * errors[1]


def test_an_inner_loop_that_needs_the_outer_one_is_rejected(plant):
    result = analyze(plant(JACKET, PI + CASCADE), kc=0.5, ti=20, inner_kc=4, inner_ti=2)
    assert result.status == "unstable"
    assert "inner loop" in result.reason
    with pytest.raises(RobustError, match="inner_kc and inner_ti"):
        analyze(plant(JACKET, PI + CASCADE), kc=0.5, ti=20)


@pytest.mark.long
def test_an_inner_loop_is_stable_by_itself_over_its_ranges(plant):
    model = [["exp(-2s) / ((s + 1)(5s + 1))", "1 / (5s + 1)"], ["exp(-h s) / (s + 1)", "0"]]
    study = plant(
        model,
        "[parameters]\nh = { nominal = 0.1, low = 0.1, high = 0.6 }\n[constraints]\nms = 1.8" + PI + CASCADE,
    )
    given = tune(study).parameters
    assert oracle.is_stable(lags(1, 1, 0.6) @ pids(given["inner_kc"], given["inner_ti"]), 1)


@pytest.mark.long
def test_the_integrated_error_does_not_turn_an_inner_loop_off(plant):
    study = plant(JACKET, "[constraints]\nms = 1.6" + PI + CASCADE)
    results = tune(study), analyze(study, kc=3, ti=20, inner_kc=0.8, inner_ti=2)
    tuned, by_hand = (
        simulate(result, Scenario(300, setpoints={"y": [[1, 1]]})).iae["y"] for result in results
    )
    assert tuned < by_hand


def test_a_level_over_a_flow_loop_has_an_objective(plant):
    model = [["0.2 exp(-s) / (s (0.5s + 1))", "0.2 / s"], ["1 / (0.5s + 1)", "0"]]
    study = plant(model, "[constraints]\nms = 1.6" + PI + CASCADE)
    tight, slack = (
        analyze(study, kc=kc, ti=ti, inner_kc=1, inner_ti=0.5) for kc, ti in ((1.2, 25), (0.05, 2000))
    )
    assert [tight.integral_error, slack.integral_error] == pytest.approx([25 / 0.24, 2000 / 0.01], rel=1e-4)
    assert tight.score < slack.score


def test_an_inner_loop_may_stabilize_the_plant(plant):
    model = [["exp(-0.5s) / ((5s + 1)(3s - 1))", "0"], ["1 / (3s - 1)", "0"]]
    result = tune(plant(model, "[constraints]\nms = 1.8\nnoise_gain = 40" + PI + CASCADE))
    assert result.passes
    assert result.parameters["kc"][0] > 0


@pytest.mark.long
@pytest.mark.parametrize("nominal", [-0.05, 0, 0.2])
def test_a_shared_pole_may_cross_the_axis_within_its_range(plant, nominal):
    rest = f"[parameters]\na = {{ nominal = {nominal}, low = -0.1, high = 0.5 }}" + PI
    result = analyze(plant([["exp(-0.2s) / (s + a)", "1 / (s + a)"]], rest), kc=2, ti=3)
    s = S[:, None, None]
    gains = [peak(1 / (s + a + np.exp(-0.2 * s) * pids([2], [3]))) for a in np.linspace(-0.1, 0.5, 7)]
    assert result.worst_case_gain == pytest.approx(max(gains), rel=1e-3)


@pytest.mark.long
def test_a_cascade_does_not_wind_up(plant):
    result = analyze(plant(JACKET, PI + CASCADE), kc=3, ti=20, inner_kc=0.8, inner_ti=2)
    beyond_reach = Scenario(500, setpoints={"y": [[1, 3], [300, -3]]}, limits={"u": (-1, 1)})
    run = simulate(result, beyond_reach)
    assert run.inputs["u"][np.searchsorted(run.time, 302)] < 0.5
    assert abs(run.outputs["y"][-1]) < 0.01


@pytest.mark.parametrize("unit", [1, 1e4])
def test_imc_shares_the_work_among_spare_inputs_in_any_units(study_file, unit):
    model = [["2 exp(-s) / (5s + 1)", f"{-3 * unit} exp(-3s) / (9s + 1)"]]
    result = analyze(load_study(study_file(text=study_text(model, ["a", "b"], ["y"]))), eps=4)
    run = simulate(result, Scenario(100, setpoints={"y": [[1, 1]]}))
    assert [2 * run.inputs["a"][-1], -3 * unit * run.inputs["b"][-1]] == pytest.approx([0.5, 0.5], rel=1e-4)
    assert result.integrity == []
