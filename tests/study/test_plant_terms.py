"""Margins, integrity, the RGA, pairing, and existing tunings."""

import control
import numpy as np
import pytest

import robust
from robust import RobustError, Scenario, analyze, compare, load_study, simulate
from tests.conftest import ROOT, strict_json, study_text
from tests.study import oracle
from tests.study.oracle import lags, pids

WOOD_BERRY = ROOT / "examples" / "wood_berry.toml"
PI = '[controller]\ntype = "pi"\n'


@pytest.fixture
def single(study_file):
    return lambda G, rest=PI: load_study(study_file(text=study_text([[G]], ["u"], ["y"], rest=rest)))


def test_wood_berry_margins():
    margins = analyze(load_study(WOOD_BERRY), kc=[0.375, -0.075], ti=[8.29, 23.6]).margins
    found = [[loop[key] for key in ("gain", "phase", "delay", "ms")] for loop in margins]
    right = [[5.186, 52.00, 2.725, 1.351], [3.558, 113.06, 48.95, 1.502]]
    assert np.array(found) == pytest.approx(np.array(right), rel=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_each_margin_is_where_stability_ends(single, seed):
    rng = np.random.default_rng(seed)
    unstable = seed % 3 == 0
    lag, delay = rng.uniform(5, 20) * (-1 if unstable else 1), rng.uniform(0.5, 1.2)
    kc, ti = rng.uniform(0.3, 0.6) * lag / delay, rng.uniform(12, 20)
    (margins,) = analyze(single(f"exp(-{delay} s) / ({lag} s + 1)"), kc=kc, ti=ti).margins

    def stable(gain=1.0, more=0.0):
        return oracle.is_stable(lags(gain, lag, delay + more) @ pids([kc], [ti]), 1, int(unstable))

    assert [stable(margins["gain"] * factor) for factor in (0.99, 1.01)] == [True, False]
    assert [stable(more=margins["delay"] * factor) for factor in (0.99, 1.01)] == [True, False]
    assert (margins["gain_down"] > 0) == unstable
    if unstable:
        assert [stable(margins["gain_down"] * factor) for factor in (0.98, 1.02)] == [False, True]


def test_margins_without_a_crossing_and_without_roll_off(single):
    (margins,) = analyze(single("1 / (s + 1)"), kc=1, ti=1).to_dict()["margins"]
    assert [margins["gain"], margins["phase"], margins["delay"]] == [
        None,
        pytest.approx(90),
        pytest.approx(np.pi / 2),
    ]
    assert analyze(single("(s + 2) / (s + 1)"), kc=3, ti=1).margins[0]["delay"] == 0


def test_a_negative_relative_gain_fails_with_a_loop_in_manual(study_file):
    gains = [[1, 2], [1, 1]]
    model = [[f"{gain} / (s + 1)" for gain in row] for row in gains]
    study = load_study(study_file(text=study_text(model, ["a", "b"], ["x", "y"], rest=PI)))
    result = analyze(study, kc=[1, -0.05], ti=[1, 1])
    assert result.status == "ok"
    assert result.integrity == ["x by a in manual"]  # the second loop has the wrong sign when alone


def test_a_sensor_that_balances_another_must_not_fail(study_file):
    model = [["1/(5s+1)", "1/(5s+1)"], ["-3/(s+1)", "1/(s+1)"], ["3/(s+1)", "1/(s+1)"]]
    study = load_study(study_file(text=study_text(model, ["u"], ["y"], ["d"], ["A", "B"], PI)))
    assert analyze(study, ["A", "B"], kc=0.5, ti=5).integrity == ["B failed"]  # then F Gs is 1.5


def test_rga_of_matrices_and_systems():
    G = load_study(WOOD_BERRY).G
    own = 1 / (1 - 18.9 * 6.6 / (12.8 * 19.4))
    assert robust.rga(G) == pytest.approx(np.array([[own, 1 - own], [1 - own, own]]))
    assert robust.rga(G, [0.1, 1])[:, :, 1] == pytest.approx(G(1j) * np.linalg.inv(G(1j)).T)
    levels = [["2/s", "1/s"], ["1/(s+1)", "3/(s+1)"]]
    assert robust.rga(levels)[0, 0] == pytest.approx(1.2)
    assert robust.rga(control.ss(-np.eye(2), np.eye(2), [[2, 1], [1, 3]], 0))[0, 0] == pytest.approx(1.2)
    for bad in ([[1, 2], [2, 4]], [[np.nan]], None):
        with pytest.raises(RobustError):
            robust.rga(bad)


@pytest.mark.parametrize(
    ("gains", "pairing"),
    [
        ([[0.1, 2], [3, 0.2]], ("u1", "u0")),
        ([[2, 1e4, 0.1], [0.1, 1e4, 3]], ("u0", "u2")),
    ],
)
def test_automatic_pairing(study_file, gains, pairing):
    model = [[f"{gain} exp(-s) / (5s + 1)" for gain in row] for row in gains]
    inputs = [f"u{k}" for k in range(len(gains[0]))]
    study = load_study(study_file(text=study_text(model, inputs, ["x", "y"], rest=PI + 'pairing = "auto"')))
    assert study.paired_inputs == pairing


S = 0.7j


@pytest.mark.parametrize(
    ("keys", "response"),
    [
        ("kc = -2\nti = 8\ntd = 1", -2 * (1 + 1 / (8 * S) + S / (0.1 * S + 1))),
        ('form = "series"\nkc = -2\nti = 8\ntd = 1', -2 * (1 + 1 / (8 * S)) * (S + 1) / (0.1 * S + 1)),
        ('form = "parallel"\nkc = -2\nti = 4\ntd = 2', -(2 + 1 / (4 * S) + 2 * S / (0.1 * S + 1))),
        ('form = "parallel"\nkc = -2\nki = -0.25\nkd = -2', -(2 + 1 / (4 * S) + 2 * S / (0.1 * S + 1))),
        ("band = 25\nrepeats = 0.125\nspans = { y = 200, u = 100 }", -2 * (1 + 1 / (8 * S))),
        ("kc = -4\nrepeats = 0\nspans = { y = 200, u = 100 }", -2),
    ],
)
def test_forms_of_a_tuning(single, keys, response):
    (result,) = compare(single("-exp(-s) / (10s + 1)", f"[[tunings]]\n{keys}"))
    assert result.status == "ok"
    assert result.controller(S)[0, 0] == pytest.approx(response)


@pytest.mark.parametrize("form", ["ideal", "series"])
@pytest.mark.parametrize("sample_time", [None, 0.05])
def test_a_derivative_on_the_measurement_gives_no_kick(single, form, sample_time):
    tunings = [
        f'[[tunings]]\nform = "{form}"\nkc = 2\nti = 8\ntd = 1\nderivative_on = "{signal}"\n'
        for signal in ("error", "measurement")
    ]
    results = compare(single("exp(-s) / (10s + 1)", "".join(tunings)))
    step = Scenario(1.5, setpoints={"y": [[0.75, 1]]}, sample_time=sample_time)
    kick, smooth = (simulate(result, step).inputs["u"].max() for result in results)
    assert kick > 15
    assert smooth == pytest.approx(2 * (1 + 0.75 / 8), rel=1e-2)
    assert results[0].ms == pytest.approx(results[1].ms)


@pytest.mark.parametrize("step", [0.01, 0.1, 0.5])
def test_a_sampled_derivative_keeps_its_time_whatever_the_step(single, step):
    result = analyze(single("0.01 exp(-50s) / (10s + 1)"), kc=2, ti=np.inf, td=1)
    run = simulate(result, Scenario(10, setpoints={"y": [[0, 1]]}, sample_time=0.5, step=step))
    assert step * (run.inputs["u"][1:] - 2).sum() == pytest.approx(2 * 1)


def test_a_run_that_is_running_away_or_held_at_a_limit_says_so(single):
    result = analyze(single("exp(-s) / (20s - 1)"), kc=5, ti=20)
    step = {"y": [[1, 1]]}
    assert simulate(result, Scenario(100, setpoints=step)).notes == []
    growing, held = simulate(result, Scenario(100, setpoints=step, limits={"u": (-0.5, 5)})).notes
    assert "still growing" in growing
    assert "ends at its limit" in held


def test_output_scales_make_ms_the_same_in_any_units(study_file):
    def analysed(unit, scales):
        model = [["1/(s+1)", "0.5/(2s+1)"], [f"{0.3 * unit}/(s+1)", f"{unit}/(3s+1)"]]
        text = study_text(model, ["a", "b"], ["x", "y"], rest=f"[constraints]\nms = 2\n{scales}")
        return analyze(load_study(study_file(text=text)), kc=[1, 1 / unit], ti=2)

    plain, unlike, scaled = analysed(1, ""), analysed(100, ""), analysed(100, "output_scales = [1, 100]")
    assert [scaled.ms, scaled.integral_error] == pytest.approx([plain.ms, plain.integral_error])
    assert ["output_scales" in " ".join(result.notes) for result in (plain, unlike, scaled)] == [
        False,
        True,
        False,
    ]


def test_sampling_that_destabilizes_is_noted(single):
    study = single("1 / (10s + 1)", PI + "[[scenarios]]\nduration = 50\nsample_time = 1")
    # With Ti at the lag, the sampled loop's pole is near z = 1 − Kc/10.
    noted = ["it is unstable" in " ".join(analyze(study, kc=kc, ti=10).notes) for kc in (1, 19, 21)]
    assert noted == [False, False, True]


@pytest.mark.long
def test_the_compare_command(cli, tmp_path):
    heater = ROOT / "examples" / "heater.toml"
    status, out, _ = cli("compare", heater, "--json", "--plant", "worst", "--out", tmp_path)
    printed = strict_json(out)
    assert (status, printed["format"]) == (0, 1)
    assert [(c["name"], c["passes"]) for c in printed["candidates"]] == [
        ("Commissioning", False),
        ("Night shift", True),
    ]
    assert printed["candidates"][0]["worst"] == pytest.approx({"k": 2.4, "theta": 7})
    assert len(printed["runs"]) == 2
    assert 'class="verdict pass"><strong>PASS' in (tmp_path / "report.html").read_text(encoding="utf-8")
    status, _, error = cli("compare", ROOT / "examples" / "methanol_water.toml")
    assert status == 2
    assert "[[tunings]]" in error


def test_compare_steps_a_study_without_scenarios_and_fails_in_words(cli, study_file, tmp_path):
    tunings = '[[tunings]]\nname = "<b>wild</b>"\nkc = 50\nti = 1\n[[tunings]]\nkc = 9\nti = 10'
    path = study_file(text=study_text([["exp(-s) / (10s + 1)"]], ["u"], ["y"], rest=tunings))
    status, out, _ = cli("compare", path, "--out", tmp_path)
    assert status == 0
    assert all(text in out for text in ("Set point step in y", "unstable", "No tuning does all"))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'class="verdict fail"><strong>FAIL' in page
    assert "<b>wild" not in page


@pytest.mark.parametrize("kind", ["worst", "sampled"])
def test_a_simulation_takes_its_parameters_from_the_ranges(single, kind):
    result = analyze(single("k / (5s + 1)", "[parameters]\nk = [1, 3]\n" + PI), kc=1, ti=1)
    step = Scenario(200, setpoints={"y": [[1, 1]]})
    gains = [1 / simulate(result, step, plant=kind, seed=seed).inputs["u"][-1] for seed in range(3)]
    if kind == "worst":
        assert gains == pytest.approx([result.worst["k"]] * 3, rel=1e-4)
    else:
        assert 1 <= min(gains) < max(gains) - 0.05 <= 3


def test_a_loop_that_a_resonance_holds_back_is_not_off(single):
    study = single("0.88 exp(-0.76s)/(s^2 + 0.25s + 1)", PI + "[constraints]\nms = 2")
    assert analyze(study, kc=0.16, ti=17).passes
    assert "in effect off" in analyze(study, kc=0.16, ti=1e5).verdict


def test_a_derivative_time_above_the_integral_time_gets_a_note(single):
    study = single("exp(-s)/((10s + 1)(5s + 1))")
    assert any("Td exceeds Ti" in note for note in analyze(study, kc=0.3, ti=4, td=20).notes)
    assert not any("Td exceeds Ti" in note for note in analyze(study, kc=3, ti=15, td=3).notes)


def test_a_worst_case_that_is_unstable_is_called_so(single):
    """A delayed integrator is stable up to a loop gain of π/2."""
    study = single("k exp(-s)/s", PI + "[parameters]\nk = [0.5, 1.7]\n[constraints]\nms = 9")
    assert "unstable in the worst case" in analyze(study, kc=1, ti=1000).verdict


def test_a_range_of_dead_time_beside_ranges_of_gain_is_certified(study_file):
    """Vinante and Luyben's column. At high frequency the dead time has every phase, and the gains no effect."""
    G = [
        ["-2.2 k1 exp(-th s)/(7s + 1)", "1.3 k2 exp(-0.3s)/(7s + 1)"],
        ["-2.8 k1 exp(-1.8s)/(9.5s + 1)", "4.3 k2 exp(-0.35s)/(9.2s + 1)"],
    ]
    rest = PI + "[parameters]\nk1 = [0.8, 1.2]\nk2 = [0.8, 1.2]\nth = [0.7, 1.3]\n[constraints]\nms = 2"
    study = load_study(study_file(text=study_text(G, ["R", "V"], ["T17", "T4"], rest=rest)))
    assert analyze(study, kc=[-0.68, 2.63], ti=[1.38, 4.2]).guarantee == "certified"


def test_a_loop_without_crossovers_has_infinite_margins(single):
    (margins,) = analyze(single("0.5 / (s + 1)"), controller=1.0).margins
    assert [margins[key] for key in ("gain", "gain_down", "phase", "delay")] == [np.inf, 0, np.inf, np.inf]
    assert margins["ms"] == pytest.approx(1)
