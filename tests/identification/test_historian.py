"""Records from a running plant: disturbances that wander, bad values, closed loops, and several operating points."""

import tomllib

import numpy as np
import pytest
from scipy.signal import lfilter

import robust
from robust.identification import Record, SelfTuningPid, fit_model, fit_weight
from robust.identification.bad_values import BadValues
from robust.identification.noise import Wander, Whitener, fit_noise
from tests.hard_cases import hard_case
from tests.identification.records import Truth, historian_record, holds_truth, lag_response, messy_test
from tests.identification.test_real_tests import written


def lagged(u, lag, delay):
    pole = np.exp(-1 / lag)
    return lfilter(np.r_[np.zeros(delay + 1), 1 - pole], [1, -pole], u - u[0])


def moves(rng, rows, shortest, longest):
    u, level = [], 0
    while len(u) < rows:
        u += [level] * rng.integers(shortest, longest)
        level = rng.choice([x for x in (-1, 0, 1) if x != level])
    return np.array(u[:rows], float)


@pytest.fixture
def identify(cli, tmp_path):
    """The study as a dict, or None if it was refused; and all that was printed."""

    def run(u, y):
        path = written(tmp_path / "log.csv", time=np.arange(len(u)), u=u, y=y)
        status, text, error = cli("identify", path, "--inputs", "u", "--outputs", "y")
        return tomllib.loads(text) if status == 0 else None, text + error

    return run


@pytest.mark.parametrize("seed", range(5))
def test_the_filter_is_that_of_the_noises_covariance(seed):
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.choice([0, 0.5, 1, 7], 40))
    wander = Wander(10 ** rng.uniform(-2, 2), 10 ** rng.uniform(0, 3))
    covariance = np.eye(40) + wander.rate * wander.memory / 2 * np.exp(
        -np.abs(time - time[:, None]) / wander.memory
    )
    inverse, whiten, signals = np.linalg.inv(covariance), Whitener(time, wander), rng.normal(size=(3, 40))
    without_offset = inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    assert whiten(signals) @ whiten(signals).T == pytest.approx(signals @ without_offset @ signals.T)
    assert whiten.variances(signals) == pytest.approx(np.diag(signals @ covariance @ signals.T))
    assert whiten.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1] + np.log(inverse.sum()))


def test_the_noise_of_a_random_walk_is_found():
    rng, time = np.random.default_rng(0), np.arange(5000.0)
    white = 0.2 * rng.normal(size=5000)
    found = fit_noise([time], white + np.cumsum(0.05 * rng.normal(size=5000)), time[None])
    assert [found.variance, found.variance * found.wander.rate] == pytest.approx([0.04, 0.0025], rel=0.2)
    assert fit_noise([time], white, time[None]).evidence < 10


@pytest.mark.long
def test_a_wandering_disturbance_leaves_the_gains_right():
    rng = np.random.default_rng(2)
    a, b = moves(rng, 3000, 80, 250), moves(rng, 3000, 80, 250)
    y = 3 - 0.4 * lagged(a, 40, 3) + 0.5 * lagged(b, 25, 2) + np.cumsum(0.015 * rng.standard_normal(3000))
    fit = fit_model(Record(np.arange(3000), {"a": a, "b": b, "y": y}), ["a", "b"], "y")
    assert fit.model(0)[0].real == pytest.approx([-0.4, 0.5], rel=0.25)
    assert fit.wander["y"] > 0
    assert any("disturbance that wanders" in note for note in fit.notes)


def coverage(seeds):
    inside = 0
    for seed in seeds:
        truth, time, signals = historian_record(seed)
        is_inside, has_signs = holds_truth(fit_model(Record(time, signals), list(truth), "y"), truth)
        assert has_signs, seed
        inside += is_inside
    return inside


@pytest.mark.long
def test_the_true_plant_lies_within_the_ranges():
    assert coverage(range(6)) >= 5


@pytest.mark.long
@pytest.mark.parametrize("name", ["undetermined_lag_1.npz", "undetermined_lag_2.npz"])
def test_a_lag_that_the_data_do_not_determine_may_be_a_short_one(name):
    signals = hard_case(__file__, name)
    time, plants = signals.pop("time"), signals.pop("truth")
    truth = {u: Truth(*plant) for u, plant in zip("abc", plants, strict=False)}
    assert holds_truth(fit_model(Record(time, signals), list(truth), "y"), truth) == (True, True)


@pytest.mark.slow
def test_it_does_so_95_times_in_100():
    inside = coverage(range(2000, 2300))
    print(inside, "of 300")
    assert inside >= 285


@pytest.mark.long
def test_a_valve_that_is_stronger_one_way_is_not_excused_as_a_disturbance():
    rng = np.random.default_rng(0)
    u = moves(rng, 3000, 60, 150)
    y = lagged(np.where(u > 0, 3 * u, u), 10, 2) + np.cumsum(0.02 * rng.normal(size=3000))
    fit = fit_model(Record(np.arange(3000), {"u": u, "y": y}), "u", "y")
    assert any("poor fit" in caution for caution in fit.cautions)


@pytest.mark.long
@pytest.mark.parametrize(
    ("value", "count", "said"),
    [
        (-9999, 12, "has a code for a bad value in 12 rows (-9999)"),
        (3.4e38, 1, "has a code for a bad value in 1 row (3.4e+38)"),
        (0, 30, "stands still in 30 rows (0)"),
        (3.125, 60, "stands still in 60 rows (3.125)"),
        (47.5, 2, "spikes in 2 rows (47.5)"),
    ],
)
def test_a_bad_value_is_a_gap_with_a_notice(identify, value, count, said):
    rng = np.random.default_rng(1)
    u = moves(rng, 600, 20, 50)
    y = 3 + 0.5 * lagged(u, 12, 3) + 0.01 * rng.standard_normal(600)
    y[250 : 250 + count] = value
    study, text = identify(u, y)
    assert study["parameters"]["k"]["nominal"] == pytest.approx(0.5, rel=0.01)
    assert f"log.csv: y {said}" in text


@pytest.mark.long
@pytest.mark.parametrize("name", [f"held_analyser_{k}.npz" for k in (1, 2, 3)])
def test_an_analysers_reading_counts_once(name):
    """The gain is 2, the output wanders, and each reading is held for 8 rows."""
    fit = fit_model(Record(np.arange(800), hard_case(__file__, name)), "u", "y")
    low, high = fit.ranges["y"]["u"]["gain"]
    assert 1 < low < 2 < high < 3


@pytest.mark.long
@pytest.mark.parametrize("level", [999, 32767, -99])
def test_an_input_may_be_stepped_to_what_looks_like_a_code(level):
    rng, time = np.random.default_rng(0), np.arange(600)
    u = np.where((time > 200) & (time < 290), level, 1.0 + (time > 400))
    y = 2 * lagged(u, 12, 3) / level + 0.01 * rng.normal(size=600)
    fit = fit_model(Record(time, {"u": u, "y": y}), "u", "y")
    assert fit.model(0)[0, 0] == pytest.approx(2 / level, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("kind", ["pulse", "zero"])
def test_an_inputs_jump_stays_if_the_output_answers_it(kind, is_real):
    rng = np.random.default_rng(0)
    u = 50 + moves(rng, 600, 20, 50) + 0.02 * rng.normal(size=600)
    logged = u.copy()
    logged[300:304] = 70 if kind == "pulse" else 0
    y = 2 * lagged(logged if is_real else u, 12, 3) + 0.02 * rng.normal(size=600)
    fit = fit_model(Record(np.arange(600), {"u": logged, "y": y}), "u", "y")
    assert fit.model(0)[0, 0] == pytest.approx(2, rel=0.02)
    assert any("leaves out" in note for note in fit.notes) != is_real


def test_a_late_answer_to_one_move_may_be_a_disturbance():
    time = np.arange(600)
    y = lagged(1.0 * (time > 400), 5, 0) + 0.01 * np.random.default_rng(0).normal(size=600)
    fit = fit_model(Record(time, {"u": 1.0 * (time > 50), "y": y}), "u", "y")
    assert any("may be a disturbance" in caution for caution in fit.cautions)


def good_records():
    rng, time = np.random.default_rng(0), np.arange(600)
    steps, pulses, noise = moves(rng, 600, 20, 50), 1.0 * (time % 100 > 96), 0.01 * rng.normal(size=600)
    quick = moves(rng, 600, 1, 8)
    yield from (messy_test(seed)[2:] for seed in range(40))
    yield 999 * (steps > 0), lagged(steps, 5, 2).round(5)
    yield steps, np.cumsum(steps)
    yield steps, (lagged(steps, 12, 3) + noise)[::10].repeat(10)
    yield steps, ((lagged(steps, 12, 3) + noise) / 0.05).round()
    yield steps > 0, np.where(lagged(1.0 * (steps > 0), 0.01, 3) > 0.5, 5 + noise, 0)
    yield pulses + noise, np.roll(pulses, 9) + noise[::-1]
    yield steps + pulses, lagged(steps + pulses, 0.5, 5) + noise
    yield quick, lagged(quick, 0.5, 5) + noise
    yield quick, lagged(quick, 3, 5)


@pytest.mark.long
@pytest.mark.parametrize(("u", "y"), list(good_records()))
def test_good_values_are_kept(u, y):
    record = Record(np.arange(len(u)), {"u": u, "y": y})
    if BadValues.of(record, ["u"], ["y"]).stretches:
        assert not any("leaves out" in note for note in fit_model(record, "u", "y").notes)


def test_a_response_within_one_row_has_a_dead_time_of_about_one_row_at_most(identify):
    rng = np.random.default_rng(1)
    u = 5 * moves(rng, 600, 20, 50)
    study, _ = identify(40 + u, 120 + 0.8 * lagged(u, 0.1, 0) + 0.05 * rng.standard_normal(600))
    assert study["parameters"]["theta"]["nominal"] < 1
    assert study["parameters"]["theta"]["high"] <= 1.1
    assert study["parameters"]["tau"]["low"] <= 0.1 <= study["parameters"]["tau"]["high"] < 0.5


def test_routine_data_under_proportional_control_are_called_closed_loop(identify):
    rng, level, readings = np.random.default_rng(3), 0.0, []
    for _ in range(900):
        readings.append(level + rng.standard_normal())
        level += -0.029 * readings[-1] + 0.05 * rng.standard_normal()
    assert "closed-loop" in identify(38 + 2.9 * np.array(readings), 50 + np.array(readings))[1]


@pytest.mark.long
def test_a_relay_test_from_cold(identify):
    x, u, y = np.zeros(2), [], []
    for _ in range(1500):
        y.append(round(x[-1] / 0.3) * 0.3)
        u.append(50 * (y[-1] < 28))
        for _ in range(10):
            x += 0.1 * (np.r_[0.85 * u[-1], x[:-1]] - x) / [36, 5]
    study, text = identify(u, 21 + np.array(y))
    assert study["parameters"]["k"]["low"] <= 0.85 <= study["parameters"]["k"]["high"]
    assert "closed-loop" in text


@pytest.mark.long
def test_records_from_several_operating_points_become_those(cli, tmp_path):
    time, rng, paths = np.arange(300.0), np.random.default_rng(0), []
    plants = {"low": Truth(1, 20, 4), "High load": Truth(3, 8, 2)}
    for k, truth in enumerate([*plants.values()] * 2):
        size = 1 if k < 2 else -1
        y = lag_response(truth, time, [(30, size)]) + 0.01 * rng.normal(size=300)
        paths.append(written(tmp_path / f"{k}.csv", time=time, u=size * (time >= 30), y=y))
    command = ["identify", *paths, "--inputs", "u", "--outputs", "y"]
    assert cli(*command, "--points", "low,High load,low,High load", "--out", tmp_path / "out")[0] == 0
    study = robust.load_study(tmp_path / "out" / "study.toml")
    assert [point.G(0)[0, 0].real for point in study.at_points] == pytest.approx([1, 3], rel=0.01)
    assert study.operating_points[0].name == "High load"
    assert abs(study.uncertainty["G"].weight(0)[0, 0]) < 0.12
    assert "2 names for 4 records" in cli(*command, "--points", "low,high")[2]


@pytest.mark.long
@pytest.mark.parametrize("load", ["none", "input", "output", "ramp", "sine"])
def test_the_self_tuner_keeps_a_true_model(load):
    (a1, a2, b0), estimates = (-0.473, -0.157, 0.348), []
    for seed in range(3):
        rng, y, size = np.random.default_rng(seed), [0.0, 0.0], 0.0
        tuner = SelfTuningPid((-0.7, 0, -0.157), (a1, a2, b0), excitation=0.05)
        for k in range(1500):
            size = 0.002 * k if load == "ramp" else rng.normal() if k % 100 == 50 else size
            size = 0.5 * np.sin(k / 100) if load == "sine" else size
            u = tuner.step(0.0, y[-1] + size * (load == "output")) + size * (load not in ("none", "output"))
            y.append(b0 * u - a1 * y[-1] - a2 * y[-2] + 0.02 * rng.normal())
            estimates.append(tuner.estimator.estimate)
    assert np.mean(estimates, axis=0) == pytest.approx([a1, a2, b0], abs=0.08)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_another_inputs_test_is_not_taken_for_a_late_response(seed):
    rng, rows = np.random.default_rng(seed), 4000
    u, hidden = moves(rng, rows, 60, 200), np.zeros(rows)
    hidden[1500:2100] = u[:600]  # the same plan, run later on an input that the user does not name
    y = 0.5 * lagged(u, 20, 3) + 2 * lagged(hidden, 6, 0) + np.cumsum(rng.normal(0, 0.01, rows))
    record = Record(np.arange(rows, dtype=float), {"u": u, "y": y + rng.normal(0, 0.005, rows)})
    ranges = fit_model(record, "u", "y").ranges["y"]["u"]
    assert ranges["delay"][0] <= 3 <= ranges["delay"][1] < 100
    assert ranges["gain"][0] <= 0.5 <= ranges["gain"][1]


@pytest.mark.long
def test_a_long_dead_time_that_follows_every_move_is_kept():
    rng, rows = np.random.default_rng(0), 4000
    u = moves(rng, rows, 60, 200)
    y = lagged(u, 6, 400) + np.cumsum(rng.normal(0, 0.03, rows)) + rng.normal(0, 0.02, rows)
    fit = fit_model(Record(np.arange(rows, dtype=float), {"u": u, "y": y}), "u", "y")
    assert fit.wander["y"] > 0
    assert fit.by_output["y"].estimates["u"].values["delay"] == pytest.approx(400, abs=1)


def test_a_far_spike_does_not_lift_the_weight_at_steady_state():
    omega = np.geomspace(1e-3, 1e3, 200)
    errors = np.abs(0.2 + 1e5 * (1j * omega / (1j * omega + 300)) ** 2)
    fit = fit_weight(np.ones(len(omega)), [1 + errors], omega, order=4)
    assert 0.2 <= abs(fit.weight(0)[0, 0]) < 0.25


@pytest.mark.parametrize("heading", ["yQuality", "y.Q", "Quality y", "Status of y", "Quality (y)", "y_Q"])
def test_quality_headings_on_either_side_of_the_name(tmp_path, heading):
    path = tmp_path / "log.csv"
    path.write_text(f"time,y,u,{heading}\n0,1,0,Good\n1,7,1,Bad\n2,2,1,Good\n")
    signals = robust.load_record(path).signals
    assert list(signals) == ["y", "u"]
    assert np.isnan(signals["y"]).tolist() == [False, True, False]


def square_wave_test(tail):
    u = np.arange(900) // 100 % 2 * 1.0
    y = 2 * lagged(u, 15, 5) + np.random.default_rng(1).normal(0, 0.03, len(u))
    u[750:] = tail
    return fit_model(Record(np.arange(len(u), dtype=float), {"u": u, "y": y}), "u", "y")


@pytest.mark.parametrize("tail", [np.nan, -9999])
def test_outputs_are_left_out_where_an_input_is_lost_for_long(tail):
    fit = square_wave_test(tail)
    assert fit.model.dcgain() == pytest.approx(2, rel=0.02)
    assert any("long gap of u in 150 rows" in note for note in fit.notes)


def test_a_dead_time_longer_than_a_square_waves_beat_is_doubted():
    fit = square_wave_test(1.0)  # its last move was not logged
    assert fit.model.dcgain() > 0 or any("moves every 100" in caution for caution in fit.cautions)


@pytest.mark.parametrize(("good", "bad", "is_understood"), [("0", "0x80000000", True), ("1", "0", False)])
def test_quality_marks_are_used_or_noted(tmp_path, good, bad, is_understood):
    path = tmp_path / "log.csv"
    path.write_text(f"time,y,Quality\n0,1,{good}\n1,7,{bad}\n2,2,{good}\n")
    record = robust.load_record(path, "y")
    assert np.isnan(record.signals["y"][1]) == is_understood
    assert any("not understood" in note for note in record.notes) != is_understood


def test_a_weight_covers_the_steady_state_below_its_grid():
    nominal, other = "2 / (100s^2 + 0.1s + 1)", "2.15 / (120s^2 + 0.12s + 1)"
    assert fit_weight(nominal, [other], order=1).weight.dcgain() >= 0.075
