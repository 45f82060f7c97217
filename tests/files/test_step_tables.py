"""Step-response tables and discrete models as a study's model."""

import control
import numpy as np
import pytest
import scipy.signal

import robust
from robust import RobustError
from robust.files.text import GuessWarning
from robust.models.response.stepper import Stepper

HEAD = """format = 1
time_unit = "min"
signals = { inputs = ["u"], outputs = ["y"] }
constraints.ms = 1.6
controller.type = "pi"
"""
TIME = np.arange(0.0, 61)


def lag(time, tau, delay):
    return -np.expm1(-np.maximum(time - delay, 0) / tau)


def inverse(time):
    """Of 2 (1 − 3s) exp(−2s) / ((5s + 1)(8s + 1))."""
    return 2 * (11 * lag(time, 8, 2) - 8 * lag(time, 5, 2)) / 3


def stepped(model, count):
    stepper = Stepper(model.realization, 0.25, 4 * count)
    return np.array([0, *(stepper.advance(np.array([1.0, 0]))[1][0] for _ in range(4 * count - 4))])[::4]


@pytest.fixture
def table(study_file, tmp_path):
    def load(values, time=TIME, header="time,y/u"):
        (tmp_path / "steps.csv").write_text(
            "\n".join([header, *(f"{t},{y}" for t, y in zip(time, values, strict=True))])
        )
        return robust.load_study(study_file(text='model = "steps.csv"\n' + HEAD))

    return load


def test_an_inverse_response_is_kept(table, study_file):
    study = table(inverse(TIME).round(4))
    truth = robust.load_study(study_file(text=HEAD), model="2 (1 - 3s) exp(-2s) / ((5s + 1)(8s + 1))")
    tuned = robust.tune(study)
    assert robust.analyze(truth, **tuned.parameters).ms == pytest.approx(tuned.ms, rel=2e-3)
    assert stepped(study.model, 61).min() == pytest.approx(inverse(TIME).min(), rel=1e-2)
    assert not study.cautions


@pytest.mark.long
@pytest.mark.parametrize(
    "values",
    [
        lag(TIME, 5, 2) + 0.6 * lag(TIME, 4, 25),
        2.0 * (TIME > 4),
        scipy.signal.step(([1], [9, 2, 1]), T=TIME)[1],
        3e-7 * lag(TIME, 3, 0.4) - 3e-7 * lag(TIME, 6, 0.4),
    ],
    ids=["recycle", "dead time", "ringing", "returns"],
)
def test_every_row_is_followed(table, values):
    study = table(values)
    assert np.abs(stepped(study.model, 61) - values).max() <= 5e-3 * np.abs(values).max()
    assert all("ripple of 0.2%" in caution for caution in study.cautions)


def test_the_row_for_time_0_may_be_left_out(table):
    model = table(lag(TIME, 5, 2.5)[1:], TIME[1:], "Time (min),Y / U").model
    assert model(0.3j)[0, 0] == pytest.approx(np.exp(-0.75j) / (1.5j + 1), rel=1e-3)


def test_a_table_that_has_not_settled_says_so(table):
    study = table(2 * lag(TIME, 40, 5))
    assert "has not settled" in robust.tune(study).verdict
    assert study.model(0)[0, 0] == pytest.approx(2, rel=1e-3)


def test_a_table_that_ramps_integrates(table, tmp_path):
    study = table(0.1 * np.maximum(TIME - 3, 0) - 0.7 * lag(TIME, 3, 3))
    assert "ramps" in study.cautions[0]
    assert study.model(0.1j) == pytest.approx(
        robust.system("0.1 (1 - 4s) exp(-3s) / (s (3s + 1))")(0.1j), rel=1e-3
    )
    with pytest.warns(GuessWarning, match="ramps"):
        assert robust.load_model(tmp_path / "steps.csv").inputs == ("u",)


@pytest.mark.long
def test_a_quick_move_under_a_slow_drift_is_followed(table, study_file):
    time = np.arange(3000.0)
    study = table(1000 * lag(time, 500, 0) + 4 * lag(time, 1, 2) - 3 * lag(time, 3, 6), time)
    truth = "1000/(500s + 1) + 4 exp(-2s)/(s + 1) - 3 exp(-6s)/(3s + 1)"
    assert study.model(0.5j) == pytest.approx(robust.system(truth)(0.5j), rel=5e-2)


@pytest.mark.long
def test_a_rough_table_says_so(table):
    time = np.arange(200.0)
    study = table(lag(time, 20, 5) + 0.008 * np.random.default_rng(0).normal(size=200) * (time > 0), time)
    assert "is rough" in study.cautions[0]


def test_names_with_slashes_and_columns_of_other_lengths(study_file, tmp_path):
    rows = [f"{t},{lag(t, 5, 1)},{2 * lag(t, 2, 0) if t < 30 else ''}" for t in TIME]
    (tmp_path / "steps.csv").write_text("\n".join(["t,y/L/D (K/%),y/F", *rows]))
    text = 'format = 1\nmodel = "steps.csv"\nsignals = { inputs = ["L/D"], disturbances = ["F", "z"], outputs = ["y"] }'
    assert robust.load_study(study_file(text=text)).model(0).real.tolist() == [
        pytest.approx([1, 2, 0], rel=1e-3)
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": TIME[::-1]}, r"row 3, column 1 \(time\): the time runs backwards, from 60 to 59"),
        ({"time": TIME // 2}, "the time repeats"),
        ({"time": TIME - 1}, "negative"),
        ({"header": "time (s),y/u"}, "time unit is min"),
        ({"header": "time,y/v"}, "'y/v' is no path"),
        ({"header": "time,y"}, "OUTPUT/INPUT"),
        ({"values": 350 + inverse(TIME)}, "starts at 350"),
        ({"values": np.expm1(TIME / 20)}, "may be unstable"),
        ({"values": 1 - np.cos(TIME / 2)}, "may be unstable"),
        ({"values": [0, 1, 2], "time": [0, 1, 2]}, "at least 5 rows"),
        ({"values": [*inverse(TIME[:-1]), "Bad"]}, "row 62"),
    ],
)
def test_bad_tables(table, options, message):
    with pytest.raises(RobustError, match=message):
        table(**{"values": inverse(TIME)} | options)


s = control.tf("s")
DISCRETE = {
    "whole samples": control.c2d(2 / (20 * s + 1), 10) / control.tf([1, 0], [1], 10),
    "part of a sample": control.tf([0.3, 0.2], [1, -0.6, 0, 0], 10),
    "as state space": control.ss(control.tf([0.3, 0.2], [1, -0.6, 0, 0], 10)),
    "alternating": control.tf([1, 0.2], np.poly([0.8, -0.5]), 1),
    "integrating": control.c2d(0.1 / (s * (3 * s + 1)), 1),
    "unstable": control.c2d(1 / (10 * s - 1), 0.5),
    "equal lags": control.c2d(control.ss(1 / (5 * s + 1) ** 4), 0.2),
    "dead time alone": control.tf([2], [1, 0, 0, 0], 1),
    "a slow pole under a long numerator": control.tf([0.3] * 3 + [-0.05] * 9, [1, -0.9995] + [0] * 11, 1),
    "rounded dead time": control.ss(control.tf([0.1, 0.05], [1, -0.85] + [0] * 8, 1)),
    "three past inputs": control.tf([0.2, 0.5, 0.3], [1, 0, 0, 0, 0], 2),
}


@pytest.mark.long
@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_model_has_its_own_ms(study_file, name):
    G = DISCRETE[name]
    study = robust.load_study(study_file(text=HEAD), model=G)
    result = robust.tune(study)
    (kc,), (ti,) = result.parameters.values()
    S = control.feedback(1, control.tf(G) * kc * (1 + G.dt / 2 / ti * control.tf([1, 1], [1, -1], G.dt)))
    assert np.abs(S.poles()).max() < 1
    assert result.ms == pytest.approx(np.abs(S(np.exp(1j * np.linspace(1e-3, np.pi, 20000)))).max(), rel=1e-5)
    assert bool(study.cautions) == (name == "alternating")


@pytest.mark.long
@pytest.mark.parametrize(("count", "pole"), [(55, 0.0), (80, 0.6), (280, 0.0)])
def test_a_long_and_rough_list_of_past_inputs_is_matched_at_every_sample(study_file, count, pole):
    pulses = np.exp(-np.arange(count) * 4 / count) + 0.1 * np.random.default_rng(count).normal(size=count)
    den = np.append([1, -pole], np.zeros(count - 1))
    model = robust.load_study(study_file(text=HEAD), model=control.tf(pulses, den, 1)).model
    steps = np.cumsum(scipy.signal.lfilter(np.append(0, pulses), den, np.eye(1, count + 20)[0]))
    assert stepped(model, count + 20) == pytest.approx(steps, abs=1e-4 * steps.max())


@pytest.mark.long
def test_a_ripple_that_a_table_loses_is_named(table):
    smooth = 1 - np.exp(-TIME / 8)
    assert not table(smooth.round(3)).cautions
    assert "ripple of 0.3%" in table(smooth + 2e-3 * (TIME > 20) * (-1) ** TIME).cautions[0]


def test_a_sample_time_between_the_models_is_a_guess(study_file):
    def cautions(time):
        return robust.load_study(
            study_file(text=f"{HEAD}controller.sample_time = {time}"), model=DISCRETE["whole samples"]
        ).cautions

    assert not cautions(30)
    assert "a guess" in cautions(4)[0]


@pytest.mark.parametrize(
    ("G", "message"),
    [
        (control.c2d(1 / (5 * s + 1), 1, "tustin"), "within the same sample"),
        (control.tf([1], [1, -0.5], True), "does not state its sample time"),
        (control.tf([1], [1, 1.2], 1), "z = −1 or beyond"),
        (control.tf([1] * 320, [1, -0.9] + [0] * 320, 1), "over 50 dead times"),
        (control.tf([1, 0, 0], [1, -0.5], 1), "causal"),
        (control.ss(np.diag([0, 1.5]), [[1], [0]], [[1, 1]], 0, 1), "does not decay"),
    ],
)
def test_bad_discrete_models(study_file, G, message):
    with pytest.raises(RobustError, match=message):
        robust.load_study(study_file(text=HEAD), model=G)
