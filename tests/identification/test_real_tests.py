"""Forms, confidence ranges and cautions, on tests that are not ideal."""

import numpy as np
import pytest
from scipy import signal

import robust
from robust import RobustError, load_record
from robust.identification import Record, fit_model, prbs
from tests.conftest import strict_json
from tests.identification.records import Truth, lag_response, messy_test


def simulated(num, den, delay, u):
    """At unit samples, for a whole number of them as the delay."""
    top, bottom, _ = signal.cont2discrete((num, den), 1.0)
    return signal.lfilter(top[0], bottom, np.concatenate([np.zeros(delay), u - u[0]])[: len(u)])


def written(path, **columns):
    np.savetxt(
        path, np.column_stack(list(columns.values())), "%.8g", ",", header=",".join(columns), comments=""
    )
    return path


@pytest.fixture
def identified(cli, tmp_path):
    def run(inputs, outputs, *flags, **columns):
        path = written(tmp_path / "test.csv", **columns)
        status, text, error = cli("identify", path, "--inputs", inputs, "--outputs", outputs, *flags)
        assert status == 0, error
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return robust.load_study(tmp_path / "study.toml")

    return run


def coverage(seeds):
    inside = 0
    for seed in seeds:
        truth, time, u, y = messy_test(seed)
        fit = fit_model(Record(time, {"u": u, "y": y}), "u", "y")
        ranges = fit.ranges["y"]["u"]
        assert fit.by_output["y"].estimates["u"].values["gain"] * truth.gain > 0 or fit.cautions
        if fit.forms["y"]["u"] == "first order":
            inside += all(ranges[key][0] <= value <= ranges[key][1] for key, value in truth._asdict().items())
    return inside


@pytest.mark.long
def test_the_true_plant_lies_within_the_ranges():
    assert coverage(range(20)) >= 19


@pytest.mark.slow
def test_it_does_so_95_times_in_100():
    inside = coverage(range(1000, 1300))
    print(inside, "of 300")
    assert inside >= 285


@pytest.mark.long
@pytest.mark.parametrize(
    ("num", "den", "form"),
    [
        ([2], [15, 1], "first order"),
        ([0.05], [1, 0], "integrating"),
        ([0.05], [25, 1, 0], "integrating with a lag"),
        ([-1.5, 0.03], [10, 1, 0], "integrating with a lag and a zero"),
        ([-30, 2], [150, 25, 1], "second order with a zero"),
        ([2], [100, 2, 1], "second order"),
    ],
)
def test_the_form_is_the_simplest_that_the_data_support(num, den, form):
    time, rng = np.arange(600.0), np.random.default_rng(1)
    u = 1.0 * (time >= 40) - 2.0 * (time >= 200) + 1.0 * (time >= 380)
    y = simulated(num, den, 6, u)
    fit = fit_model(Record(time, {"u": u, "y": y + 0.01 * y.std() * rng.normal(size=600)}), "u", "y")
    assert fit.forms == {"y": {"u": form}}
    s = 0.05j
    assert fit.model(s)[0, 0] == pytest.approx(
        np.polyval(num, s) / np.polyval(den, s) * np.exp(-6 * s), rel=0.02
    )
    assert fit.cautions == []


def test_the_study_states_ranges_and_covers_the_lag_that_the_form_misses(identified):
    time = np.arange(400.0)
    u = 1.0 * (time >= 20) - 1.0 * (time >= 200)
    study = identified(
        "u",
        "y",
        "--gain-error",
        0,
        "--delay-error",
        0.01,
        time=time,
        u=u,
        y=simulated([2], [160, 28, 1], 3, u),
    )
    assert sorted(study.parameters) == ["k", "tau", "theta"]
    s = 1j * np.geomspace(1e-3, 30, 300)
    error = np.abs(2 * np.exp(-3 * s) / (160 * s**2 + 28 * s + 1) / study.G(s)[0, 0] - 1)
    assert (error <= 1.01 * np.abs(study.uncertainty["G"].weight(s)[0, 0])).all()


@pytest.mark.long
def test_with_many_parameters_the_weight_covers_their_ranges(identified):
    time, rng = np.arange(900.0), np.random.default_rng(2)
    changes = {"a": [(50, 1), (450, -1)], "b": [(250, 1), (650, -1)]}
    truth = [[Truth(2, 20, 5), Truth(0.6, 30, 8)], [Truth(-0.5, 25, 9), Truth(1.5, 15, 3)]]
    inputs = {name: sum(size * (time >= at) for at, size in steps) for name, steps in changes.items()}
    outputs = {
        name: sum(lag_response(x, time, steps) for x, steps in zip(row, changes.values(), strict=True))
        + 0.1 * rng.normal(size=900)
        for name, row in zip("xy", truth, strict=True)
    }
    study = identified("a,b", "x,y", "--gain-error", 0, "--delay-error", 0.01, time=time, **inputs, **outputs)
    assert study.parameters == {}
    s = 1j * np.geomspace(1e-4, 10, 400)
    gain, lag, delay = np.moveaxis(np.array(truth), 2, 0)[..., None]
    true, fitted = (np.moveaxis(x, 2, 0) for x in (gain * np.exp(-delay * s) / (lag * s + 1), study.G(s)))
    error = np.linalg.norm(true @ np.linalg.inv(fitted) - np.eye(2), 2, axis=(1, 2))
    weight = np.abs(study.uncertainty["G"].weight(s)[0, 0])
    assert (error <= weight).all()
    assert weight[0] < 0.3


@pytest.mark.long
def test_a_poor_fit_follows_the_study_into_its_verdicts(identified, cli, tmp_path):
    time, rng = np.arange(1500.0), np.random.default_rng(0)
    u = prbs(1500, 20, 7)
    study = identified("u", "y", time=time, u=u, y=simulated([1], [8, 1], 2, u) + rng.normal(size=1500))
    assert "poor fit" in study.cautions[0]
    printed = strict_json(cli("screen", tmp_path / "study.toml", "--json", "--out", tmp_path)[1])
    assert "poor fit" in printed["verdict"]
    assert study.cautions[0] in printed["candidates"][0]["notes"]
    assert "poor fit" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("closed", [True, False])
def test_a_closed_loop_test_is_recognized(closed):
    rng, count = np.random.default_rng(0), 600
    setpoint, noise = prbs(count, 60, 5), 0.03 * rng.normal(size=count)
    u, y, state, integral = np.zeros(count), np.zeros(count), 0.0, 0.0
    for k in range(count):
        y[k] = state + noise[k]
        integral += 0.08 * (setpoint[k] - y[k])
        u[k] = 0.8 * (setpoint[k] - y[k]) + integral if closed else setpoint[k] + 0.03 * rng.normal()
        state = 0.9 * state + 0.2 * u[max(k - 2, 0)]
    fit = fit_model(Record(np.arange(count), {"u": u, "y": y}), "u", "y")
    assert any("closed-loop" in caution for caution in fit.cautions) == closed


@pytest.mark.long
@pytest.mark.parametrize(("lag", "hold"), [(2.0, 1), (900.0, 2000)], ids=["fast", "slow"])
def test_a_long_record_whose_input_moves_at_every_row(lag, hold):
    rng, count = np.random.default_rng(0), 60_000
    u = np.repeat(rng.choice([-1.0, 1.0], count // hold), hold) + 0.01 * rng.normal(size=count)
    y = simulated([1.5], [lag, 1], 37, u) + 0.02 * rng.normal(size=count)
    found = (
        fit_model(Record(np.arange(count), {"u": u, "y": y}), "u", "y").by_output["y"].estimates["u"].values
    )
    assert [found["gain"], found["lag"], found["delay"]] == pytest.approx([1.5, lag, 37], rel=0.03)


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        ("time_ms", 1e-3),
        ("Time [sec]", 1),
        ("t (s)", 1),
        ("timeMs", 1e-3),
        ("Time/min", 60),
        ("elapsed_hours", 3600),
        ("Elapsed time (min)", 60),
        ("time in s", 1),
        ("Seconds", 1),
        ("t_us", 1e-6),
        ("elapsed", 1),
        ("t", 1),
    ],
)
def test_time_is_found_by_its_header_beside_a_counter_and_a_temperature(tmp_path, header, seconds):
    rows = np.arange(20.0)
    path = written(tmp_path / "log.csv", **{"n": rows, "T": 50 + 2 * rows, header: 3 * rows, "u": rows > 4})
    record = load_record(path, time_unit="s")
    assert record.time == pytest.approx(3 * seconds * rows)
    assert repr(header) in record.notes[0]
    assert ("assumed" in record.notes[0]) == (header in ("elapsed", "t"))


@pytest.mark.parametrize("first", ["sample", "x", "u"])
def test_neither_a_counter_nor_a_signal_is_taken_for_time(tmp_path, first):
    rows = np.arange(20.0)
    columns = {
        first: {"sample": 5 * rows, "x": rows + 1, "u": 0.3 * rows}[first],
        "clock": 2 * rows,
        "y": rows**2,
    }
    path = written(tmp_path / "log.csv", **columns)
    with pytest.raises(RobustError, match=r"--time.*--sample-time"):
        load_record(path, ["u", "y"])
    assert load_record(path, ["u", "y"], time="clock").interval == 2
    assert load_record(path, ["u", "y"], sample_time=0.5).interval == 0.5


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_inputs_that_move_close_together_are_never_sorted_out_silently(seed):
    time, rng = np.arange(240.0), np.random.default_rng(seed)
    changes = [(20, 1.0), (70, -2.0), (130, 2.0), (170, -1.0)]
    later = [(at + 4, size) for at, size in changes]
    u, v = (sum(size * (time >= at) for at, size in steps) for steps in (changes, later))
    y = lag_response(Truth(2.5, 12, 6), time, changes) + lag_response(Truth(-0.9, 10, 2), time, later)
    fit = fit_model(Record(time, {"u": u, "v": v, "y": y + 0.1 * rng.normal(size=240)}), ["u", "v"], "y")
    assert any("told apart" in caution or "do not determine" in caution for caution in fit.cautions)


def test_coarse_and_held_outputs_are_named():
    time, rng = np.arange(400.0), np.random.default_rng(0)
    y = lag_response(Truth(2, 20, 5), time, [(30, 1), (200, -1)]) + 0.01 * rng.normal(size=400)
    signals = {
        "u": 1.0 * (time >= 30) - (time >= 200),
        "coarse": (y / 0.7).round(),
        "held": y[::10].repeat(10),
    }
    fit = fit_model(Record(time, signals), "u", ["coarse", "held"])
    assert any(caution.startswith("coarse is logged in steps") for caution in fit.cautions)
    assert any(note.startswith("held changes only every 10 rows") for note in fit.notes)


@pytest.mark.parametrize(
    ("text", "options", "seconds"),
    [
        ("time [s] u y\n0 0 1\n2 1 2\n4 1 3\n", {}, [0, 2, 4]),
        ("Time (mm:ss),u,y\n00:58,0,1\n00:59,1,2\n01:00,1,3\n", {}, [0, 1, 2]),
        (
            "time,u,y\n03.05.2024 23:59,0,1\n03.06.2024 00:00,1,2\n03.06.2024 00:01,1,3\n",
            {"dates": "mdy"},
            [0, 60, 120],
        ),
        ("u,y\n0,1\n,\n1,2\n1,3\n", {"sample_time": 2}, [0, 4, 6]),
        ("u,y\n\n0,1\n\n1,2\n\n1,3\n", {"sample_time": 2}, [0, 2, 4]),
        ("Data_Point,Test_Time(s),u,y\n1,0,0,1\n3,5,1,2\n4,9,1,3\n", {}, [0, 5, 9]),
    ],
)
def test_times_as_loggers_write_them(tmp_path, text, options, seconds):
    (tmp_path / "log.csv").write_text(text)
    record = load_record(tmp_path / "log.csv", ["u", "y"], time_unit="s", **options)
    assert record.time == pytest.approx(seconds)
    assert record.signals["y"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time Heater 1x u y\n0 0 1\n2 1 2\n4 1 3\n", "3 cells for 5 names"),
        (
            "time,u,y\n24.03.05 23:58,0,1\n24.03.05 23:59,1,2\n24.03.05 23:59:30,1,2\n24.03.06 00:00,1,3\n",
            "jumps",
        ),
        ("time,u (SP),u (PV),y\n0,0,0,1\n2,1,1,2\n", "could be"),
        ("Total flow (kg),u,y\n0,0,1\n2.5,1,2\n4,1,3\n", "no column of times"),
        ("Time (hhmmss),u,y\n135958,0,1\n140000,1,2\n", "colons"),
        ("Time,u,y\n135956,0,1\n135958,0,1\n140000,1,2\n140002,1,2\n", "colons"),
        ("Time,u,y\n135800,0,1\n135900,0,1\n140000,1,2\n140100,1,2\n", "colons"),
        ("Time,u,y\n13.5950,0,1\n13.5955,0,1\n14.0000,1,2\n14.0005,1,2\n", "colons"),
        ("Time,u,y\n13.58,0,1\n13.59,0,1\n14.00,1,2\n14.01,1,2\n", "colons"),
        ("time,u,y\n739000.1,0,1\n739000.2,1,2\n", "date numbers"),
    ],
)
def test_logs_that_would_be_misread_are_refused(tmp_path, text, cause):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(RobustError, match=cause):
        load_record(tmp_path / "log.csv", ["u", "y"])
