"""Sampled controllers: the reference values, a shift-register model, and the simulation."""

import control
import numpy as np
import pytest

import robust
from oracles.sampled.shift_registers import Element, Loop, discrete_pid
from oracles.sampled.trial import judged, sampled_study, trial
from robust import RobustError, Scenario, analyze, simulate, tune
from tests.conftest import strict_json, study_text
from tests.hard_cases import hard_case

MS = "[constraints]\nms = 1.6\n"
SCENARIO = "[[scenarios]]\nduration = 400\nsample_time = 10\nsetpoints = { y = [[20, 1]] }\n"


@pytest.fixture
def analyser(study_file):
    def load(keys="", delay=10, rest=MS, gain=2):
        text = study_text(
            [[f"{gain} exp(-{delay}s)/(20s+1)"]],
            ["u"],
            ["y"],
            rest=f'[controller]\ntype = "pi"\n{keys}\n{rest}',
        )
        return robust.load_study(study_file(text=text))

    return load


def textbook(kc, ti, period=10, delay=10, backward=False, gain=2):
    return Loop([[Element((gain,), (20, 1), delay)]], discrete_pid([kc], [ti], [0], period, backward), period)


@pytest.mark.parametrize(
    ("keys", "delay", "kc", "ti", "ms"),
    [
        ("", 10, 0.406, 14.66, "2.235"),
        ('integration = "backward"', 10, 0.406, 14.66, "2.421"),
        ("", 13, 0.3, 15, "1.91535"),
    ],
)
def test_ms_at_the_sample_instants(analyser, keys, delay, kc, ti, ms):
    result = analyze(analyser(f"sample_time = 10\n{keys}", delay), kc=kc, ti=ti)
    assert f"{result.ms:.{len(ms) - 2}f}" == ms
    assert (result.passes, result.guarantee) == (False, "sampled")
    assert {goal.guarantee for goal in result.goals} == {"sampled"}


@pytest.mark.parametrize(
    ("keys", "delay", "settings"),
    [("", 10, (0.2827, 16.49)), ('integration = "backward"', 10, (0.1970, 11.49)), ("", 13, (0.2702, 17.96))],
)
def test_the_reference_tunings(analyser, keys, delay, settings):
    result = tune(analyser(f"sample_time = {{ y = 10 }}\n{keys}", delay))
    assert (*result.parameters["kc"], *result.parameters["ti"]) == pytest.approx(settings, rel=2e-3)
    assert result.passes


def test_a_tuning_that_ignores_its_scenarios_sampling_fails(analyser):
    result = tune(analyser(rest=MS + SCENARIO))
    assert result.ms <= 1.6
    assert not result.passes
    assert "controller.sample_time" in result.verdict
    assert any("Ms = 2.23" in note and "constraints.ms" in note for note in result.notes)


def test_less_than_a_tenth_over_is_only_noted(analyser):
    result = tune(analyser(rest=MS + SCENARIO.replace("= 10", "= 1")))
    assert 1.6 < textbook(*result.parameters["kc"], *result.parameters["ti"], period=1).ms < 1.76
    assert result.passes
    assert "controller.sample_time" in " ".join(result.notes)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(16))
def test_against_shift_registers(seed):
    status, stable, errors = trial(seed)
    assert status == ("ok" if stable else "unstable")
    assert (np.abs(errors) < [1e-5, 5e-3, 5e-3]).all()


def test_dead_times_of_nothing_of_a_sliver_and_of_exactly_one_sample():
    loop = hard_case(__file__, "dead_times_at_the_samples.json")
    G = [[Element(**entry) for entry in row] for row in loop.pop("G")]
    status, stable, errors = judged(G, **loop)
    assert (status, stable) == ("ok", True)
    assert (np.abs(errors) < [1e-5, 5e-3, 5e-3]).all()


def test_the_margins_are_those_of_the_discrete_loop(analyser):
    (margins,) = analyze(analyser("sample_time = 10", 13), kc=0.3, ti=15).margins
    assert textbook(0.3 * margins["gain"], 15, delay=13).radius == pytest.approx(1, abs=1e-6)
    crossover = np.radians(margins["phase"]) / margins["delay"]
    L = 1 / textbook(0.3, 15, delay=13).sensitivity(10 * crossover)[0, 0] - 1
    assert abs(L + np.exp(1j * np.radians(margins["phase"]))) < 1e-5


def test_a_gain_margin_at_the_nyquist_frequency(analyser):
    (margins,) = analyze(analyser("sample_time = 10", 0), kc=0.5, ti=20).margins
    pole = np.exp(-0.5)
    assert margins["gain"] == pytest.approx((1 + pole) / (1 - pole), rel=1e-6)


@pytest.mark.long
def test_short_samples_tend_to_continuous_control(analyser):
    def figures(keys):
        result = analyze(analyser(keys), kc=0.4, ti=15)
        margins = result.margins[0]
        return np.array([result.ms, result.iae, result.deviation["y"], margins["gain"], margins["phase"]])

    errors = [
        np.abs(figures(f"sample_time = {time}") / figures("") - 1).max() for time in (1, 0.1, 0.01, 1e-4)
    ]
    assert (np.array(errors) < [0.06, 6e-3, 1e-3, 1e-3]).all()
    assert errors[0] > 0.02


def test_a_resonance_that_the_samples_cannot_see_is_not_called_stable():
    """The plant swings once in two samples, and grows."""
    G = [[Element((1.0,), tuple(np.poly([0.01 + np.pi * 1j, 0.01 - np.pi * 1j]).real), 0.0)]]
    for kc in (0.5, -0.5, 3):
        assert analyze(sampled_study(G, 1.0), kc=kc, ti=np.inf).status != "ok"


def test_an_aliased_resonance_destabilizes():
    """Under continuous control it lies far beyond the crossover, and is in phase."""
    G = [[Element((1.0,), tuple(np.convolve([10, 1], [1 / 6.5**2, 2e-4 / 6.5, 1])), 0.4)]]
    for kc in (0.3, 3, 9):
        stable = Loop(G, discrete_pid([kc], [10], [0], 1.0), 1.0).radius < 1
        assert (analyze(sampled_study(G, 1.0), kc=kc, ti=10).status == "ok") == stable


@pytest.mark.long
def test_the_worst_ms_within_ranges_is_exact(analyser):
    rest = "[parameters]\nk = [1.6, 2.4]\ntheta = [8, 13]\n[constraints]\nworst_ms = 2"
    result = tune(analyser("sample_time = 10", "theta ", rest, gain="k"))
    worst = textbook(*result.parameters["kc"], *result.parameters["ti"], delay=13, gain=2.4).ms
    assert result.worst_ms == pytest.approx(worst, rel=1e-5)
    assert 1.99 < worst <= 2
    assert "neglect aliasing" in " ".join(result.notes)


def test_a_range_that_destabilizes_the_sampled_loop_fails(analyser):
    study = analyser(
        "sample_time = 10", 0, "[parameters]\nk = { nominal = 2, low = 1.9, high = 8.3 }\n" + MS, gain="k"
    )
    assert textbook(0.5, 20, delay=0, gain=8.3).radius > 1
    assert not analyze(study, kc=0.5, ti=20).passes


ONE = [["2 exp(-7s)/((20s+1)(2s+1))", "1.5 exp(-4s)/(15s+1)"], ["exp(-0.3s)/(2s+1)", "1/(3s+1)"]]
LEVEL = [["0.1 exp(-7s)/s", "0.1/s"], ONE[1]]
TWO = [
    ["12.8 exp(-s)/(16.7s+1)", "-18.9 exp(-3s)/(21s+1)", "3.8 exp(-8.1s)/(14.9s+1)"],
    ["6.6 exp(-7s)/(10.9s+1)", "-19.4 exp(-3s)/(14.4s+1)", "4.9 exp(-3.4s)/(13.2s+1)"],
]
PI, CASCADE = {"kc": 0.4, "ti": 20}, {"kc": 0.5, "ti": 30, "inner_kc": 0.9, "inner_ti": 3}
BOTH = {"kc": [0.3, -0.03], "ti": [20, 6]}
STRUCTURES = {
    "IMC": (ONE, "sample_time = 5", {"eps": 4}),
    "IMC with continuous feed-forward": (ONE, "sample_time = { y = 5 }", {"eps": 8, "measurements": "m"}),
    "IMC of a level": (LEVEL, "sample_time = 5", {"eps": 18}),
    "PID": (ONE, 'type = "pid"\nsample_time = 5', PI | {"td": 3}),
    "backward PID": (ONE, 'type = "pid"\nsample_time = 5\nintegration = "backward"', PI | {"td": 0.3}),
    "sampled feed-forward": (
        ONE,
        'type = "pi"\nsample_time = 2',
        PI | {"measurements": "m", "fraction": 0.3},
    ),
    "a path with dead time": (
        ONE,
        'type = "pi"\nsample_time = 2',
        PI | {"measurements": "m", "path_gain": -0.5, "path_delay": 0.7},
    ),
    "cascade at one rate": (ONE, 'cascade = { u = "m" }\nsample_time = 2', CASCADE),
    "continuous inner loop": (ONE, 'cascade = { u = "m" }\nsample_time = { y = 10 }', CASCADE),
    "faster inner loop": (ONE, 'cascade = { u = "m" }\nsample_time = { y = 10, m = 0.2 }', CASCADE),
    "cascade on a level": (
        LEVEL,
        'cascade = { u = "m" }\nsample_time = { y = 10 }',
        CASCADE | {"kc": 0.3, "ti": 150},
    ),
    "a plain gain": ([["2", ONE[0][1]], ONE[1]], 'type = "pi"\nsample_time = 3', {"kc": 0.18, "ti": 1.1}),
    "whole samples of dead time": (
        [["2 exp(-6s)", ONE[0][1]], ONE[1]],
        'type = "pi"\nsample_time = 3',
        {"kc": 0.11, "ti": 2.9},
    ),
    "your own": (ONE, "sample_time = 5", {"controller": "0.4 (1 + 1/(20s)) (3s + 1)/(s + 1)"}),
    "your own in z": (ONE, "sample_time = 5", {"controller": control.tf([0.5, -0.4], [1, -1], 5)}),
    "two rates": (TWO, 'type = "pi"\nsample_time = { a = 0.5, b = 10 }', BOTH),
    "IMC at two rates": (TWO, "sample_time = { b = 10 }", {"eps": [7, 10]}),
    "decoupler": (TWO, 'decoupler = "static"\nsample_time = 3', {"kc": [1.5, 0.7], "ti": [5, 8]}),
}


@pytest.fixture
def wired(study_file):
    def load(model, keys):
        signals = (["L", "V"], ["a", "b"], ["d"]) if model is TWO else (["u"], ["y"], ["d"], ["m"])
        rest = f'[performance]\nobjective = "iae"\n[constraints]\nms = 1.7\n[controller]\n{keys}'
        return robust.load_study(study_file(text=study_text(model, *signals, rest=rest)))

    return load


@pytest.mark.long
@pytest.mark.parametrize("name", STRUCTURES)
def test_the_errors_in_time_are_the_simulations(wired, name):
    model, keys, settings = STRUCTURES[name]
    result = analyze(wired(model, keys), **settings)
    run = simulate(result, Scenario(900, disturbances={"d": [[0, 1]]}, step=0.25))
    assert [result.iae, result.ise] == pytest.approx([sum(run.iae.values()), sum(run.ise.values())], rel=1e-2)
    assert result.deviation == pytest.approx({y: np.abs(x).max() for y, x in run.outputs.items()}, rel=5e-3)
    assert ("half a sample's delay" in " ".join(result.notes)) == (name in ("faster inner loop", "two rates"))


@pytest.mark.long
@pytest.mark.parametrize("name", ["continuous inner loop", "cascade on a level", "cascade at one rate"])
def test_a_slow_loop_around_a_fast_one_turns_unstable_at_its_gain_margin(wired, name):
    model, keys, settings = STRUCTURES[name]
    study = wired(model, keys)
    edge = settings["kc"] * analyze(study, **settings).margins[0]["gain"]
    for factor, grows in ((0.97, False), (1.03, True)):
        result = analyze(study, **settings | {"kc": factor * edge})
        y = simulate(result, Scenario(3000, disturbances={"d": [[0, 1]]}, step=1)).outputs["y"]
        assert (np.ptp(y[-500:]) > np.ptp(y[1000:1500]), result.status) == (
            grows,
            "unstable" if grows else "ok",
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most"), [("IMC", 24.4), ("IMC of a level", 72), ("continuous inner loop", 22)]
)
def test_a_tuning_uses_its_limit(wired, name, most):
    result = tune(wired(*STRUCTURES[name][:2]))
    assert 1.68 < result.ms <= 1.7
    assert result.iae < most


def test_each_loop_moves_at_its_own_instants(wired):
    model, keys, settings = STRUCTURES["two rates"]
    run = simulate(
        analyze(wired(model, keys), **settings),
        Scenario(100, setpoints={"a": [[0, 1]]}, noise={"b": 0.1}, step=0.1),
    )
    for name, period in (("L", 0.5), ("V", 10)):
        moved = run.time[:-1][np.diff(run.inputs[name]) != 0]
        assert np.diff(moved) == pytest.approx(period)


def test_a_discrete_controller_must_have_the_studys_sample_time(wired):
    K = control.tf([0.5, -0.4], [1, -1], 2)
    with pytest.raises(RobustError, match="sample time is 2, but here it would run once in 5"):
        analyze(wired(ONE, "sample_time = 5"), controller=K)
    with pytest.raises(RobustError, match=r"controller\.sample_time"):
        analyze(wired(ONE, ""), controller=K)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("sample_time = 0", "controller.sample_time: expected a time above 0"),
        ("sample_time = -1", "above 0"),
        ("sample_time = nan", "above 0"),
        ("sample_time = true", "above 0"),
        ('sample_time = "10 min"', "above 0"),
        ("sample_time = { y = 0 }", "controller.sample_time.y: expected"),
        ("sample_time = { u = 1 }", "'u' is not one of the outputs or measurements"),
        ('integration = "forward"', "controller.integration"),
    ],
)
def test_bad_keys(analyser, keys, message):
    with pytest.raises(RobustError, match=message):
        analyser(keys)


@pytest.mark.long
def test_the_report_and_the_saved_screen(analyser, study_file, cli, tmp_path):
    assert analyser("sample_time = 10").fingerprint != analyser("").fingerprint
    analyser("sample_time = 10", rest=MS + SCENARIO)
    for _ in range(2):  # the second run reads the first one's results
        status, out, _ = cli("simulate", tmp_path / "study.toml", "--json", "--out", tmp_path / "out")
        (candidate,) = strict_json(out)["candidates"]
        assert (status, candidate["passes"], candidate["guarantee"]) == (0, True, "sampled")
    assert "Run the blocks of y every 10" in (tmp_path / "out" / "report.html").read_text()


FAST = '[controller]\ntype = "{}"\nsample_time = {{ y = 10, z = 1 }}\n[constraints]\nms = 2'


@pytest.mark.long
@pytest.mark.parametrize(("kind", "lag"), [("pi", 1), ("pid", 5)])
def test_a_faster_loop_keeps_its_limit_at_its_own_instants(study_file, kind, lag):
    """As a continuous loop with half a sample's delay, it could have a gain that makes it unstable."""
    model = [["exp(-5s)/(30s+1)", 0], [0, f"1/({lag}s+1)"]]
    study = robust.load_study(
        study_file(text=study_text(model, ["u", "v"], ["y", "z"], rest=FAST.format(kind)))
    )
    result = tune(study)
    settings = [result.parameters.get(name, [0, 0])[1:] for name in ("kc", "ti", "td")]
    truth = Loop([[Element((1,), (lag, 1), 0)]], discrete_pid(*settings, 1), 1)
    assert result.passes
    assert truth.radius < 1
    assert truth.ms == pytest.approx(result.goals[-1].value, rel=1e-5)
    assert truth.ms <= 2.2
    if lag == 1:
        flattered = analyze(study, kc=[1, 1.4], ti=[30, 4])
        assert (flattered.ms < 2, flattered.passes) == (True, False)
        assert analyze(study, kc=[1, 2.3], ti=[30, 4]).status == "unstable"


@pytest.mark.long
def test_a_range_that_moves_a_resonance_across_the_nyquist_frequency(study_file):
    rest = (
        '[parameters]\nth = [0.127, 0.915]\ntau = [0.2168, 0.3252]\n[controller]\ntype = "pi"\nsample_time = 1\n'
        + MS
    )
    text = study_text([["1.2 exp(-th s)/((tau^2 s^2 + 0.031 tau s + 1)(s + 1))"]], ["u"], ["y"], rest=rest)
    G = [[Element((1.2,), tuple(np.convolve([0.3115**2, 0.031 * 0.3115, 1], [1, 1])), 0.127)]]
    assert Loop(G, discrete_pid([0.171], [4.38], [0], 1), 1).radius > 1
    result = analyze(robust.load_study(study_file(text=text)), kc=0.171, ti=4.38)
    assert not result.passes
    assert "Robustly stable" not in result.verdict


def test_a_resonance_at_the_sampling_frequency():
    G = [[Element((1.0,), tuple(np.convolve([1, 1], [1 / (2 * np.pi) ** 2, 2e-3 / (2 * np.pi), 1])), 0.3)]]
    result = analyze(sampled_study(G, 1.0), kc=0.1, ti=3)
    assert result.ms == pytest.approx(Loop(G, discrete_pid([0.1], [3], [0], 1), 1).ms, rel=1e-4)


def test_a_load_that_jumps_is_not_cancelled_before_it_is_read(study_file):
    text = study_text([["(2s + 1)/(s + 1)"]], ["u"], ["y"], rest='[controller]\ntype = "pi"\nsample_time = 1')
    assert analyze(robust.load_study(study_file(text=text)), kc=0.25, ti=2).deviation["y"] == pytest.approx(
        2, rel=2e-3
    )


@pytest.mark.long
def test_the_worst_ms_is_sought_inside_a_range_from_each_corner_of_the_others(study_file):
    rest = (
        "[parameters]\nk = [0.8, 1.2]\na = [0.45, 1.01]\nL = [0.5, 2.5]\n[constraints]\nworst_ms = 2\n"
        '[controller]\ntype = "pi"\nsample_time = 3'
    )
    text = study_text([["k exp(-L s)/(a^2 s^2 + 0.8 a s + 1)"]], ["u"], ["y"], rest=rest)
    inside = Loop([[Element((1.2,), (0.777**2, 0.8 * 0.777, 1), 0.5)]], discrete_pid([0.3], [2.5], [0], 3), 3)
    result = analyze(robust.load_study(study_file(text=text)), kc=0.3, ti=2.5)
    assert (result.passes, result.worst_ms) == (False, pytest.approx(inside.ms, rel=2e-3))
