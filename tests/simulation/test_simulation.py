import math
from dataclasses import replace

import numpy as np
import pytest

import robust
from robust import RobustError, Scenario, TransferMatrix, analyze, load_study, simulate
from tests.conftest import ROOT, strict_json, study_text


@pytest.fixture
def siso(study_file):
    def load(G, Gd="1", rest='[performance]\nweight = "0.5"'):
        return load_study(study_file(text=study_text([[G, Gd]], ["u"], ["y"], ["d"], rest=rest)))

    return load


@pytest.mark.parametrize("delay", [0.013, 0.1, 2.37, math.pi])
def test_imc_steps_in_closed_form(siso, delay):
    loop = analyze(siso(f"2 exp(-{delay}s)/(5s+1)", "exp(-1.234s)/(3s+1)"), eps=2)
    run = simulate(loop, Scenario(40, setpoints={"y": [(1.03, 1)]}, step=0.1))
    late = np.maximum(run.time - 1.03 - delay, 0)
    assert run.outputs["y"] == pytest.approx(1 - np.exp(-late / 2), abs=5e-3)  # within a step of the kink
    assert run.outputs["y"][late > 0.3] == pytest.approx(1 - np.exp(-late / 2)[late > 0.3], abs=2e-5)
    assert (run.ise["y"], run.iae["y"]) == pytest.approx((delay + 1, delay + 2), rel=1e-2)
    run = simulate(loop, Scenario(40, {"d": [(0, 1)]}, step=0.1), feedback=False)
    assert run.outputs["y"] == pytest.approx(1 - np.exp(-np.maximum(run.time - 1.234, 0) / 3), abs=1e-6)


def test_delay_equation_by_the_method_of_steps(siso):
    k, delay = 0.8, 1.237
    run = simulate(
        analyze(siso(f"exp(-{delay}s)/s"), controller=k), Scenario(12, setpoints={"y": [(0, 1)]}, step=0.05)
    )
    exact = -sum((-k * np.maximum(run.time - n * delay, 0)) ** n / math.factorial(n) for n in range(1, 11))
    errors = np.abs(run.outputs["y"] - exact)
    assert errors.max() < 5e-5  # next to a kink
    assert errors[run.time > 3].max() < 2e-6


def phasor(time, signal, omega):
    late = time > time[-1] / 2
    basis = np.column_stack([np.cos(omega * time), -np.sin(omega * time), np.ones_like(time)])
    return np.linalg.lstsq(basis[late], signal[late])[0][:2] @ [1, 1j]


def test_a_sine_matches_the_frequency_response(column):
    loop, omega = analyze(column, ["T3", "T4"], eps=[6, 4], fraction=0.7, lead=2, lag=5), 0.23
    run = simulate(loop, Scenario(2000, {"z": lambda t: 0.25 * np.cos(omega * t)}))
    expected = loop.N(1j * omega)[-2:, -1] / column.performance_weight(1j * omega)[:, 0]
    assert [phasor(run.time, y, omega) for y in run.outputs.values()] == pytest.approx(expected, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("names", [["T4"], ["T3", "T4"]])
def test_the_worst_plant_reaches_the_worst_case_gain(column, names):
    loop = analyze(column, names, eps=[3, 2])
    worst = robust.worst_case_gain(loop.N, loop.blocks)
    s, k = 1j * worst.omega, len(worst.delta)
    N, weights = loop.N(s), column.disturbance_weight(s)[:, 0]
    closed = N[k:, k:] + N[k:, :k] @ worst.delta @ np.linalg.solve(
        np.eye(k) - N[:k, :k] @ worst.delta, N[:k, k:]
    )
    direction = np.linalg.svd(closed)[2][0].conj() * weights
    waves = {name: lambda t, a=a: (a * np.exp(s * t)).real for name, a in zip("Fz", direction, strict=True)}

    def gain(**plant):
        run = simulate(loop, Scenario(2000, waves), **plant)
        errors = [phasor(run.time, y, worst.omega) for y in run.outputs.values()]
        return np.linalg.norm(column.performance_weight(s)[:, 0] * errors)

    assert gain(plant="worst") == pytest.approx(worst.lower, rel=2e-3)
    sampled = [gain(plant="sampled", seed=seed) for seed in range(3)]
    assert max(sampled) < worst.upper
    assert len(set(sampled)) == 3


@pytest.mark.long
def test_the_stability_verdict_agrees_with_long_runs(study_file):
    verdicts = []
    for seed in range(50):
        rng, n = np.random.default_rng(seed), 1 + seed % 2
        G = TransferMatrix.from_arrays(
            rng.uniform(-1, 1, (n, n)) + 2 * np.eye(n), rng.uniform(2, 8, (n, n)), rng.uniform(0.3, 2, (n, n))
        )
        outputs = [f"y{k}" for k in range(n)]
        study = load_study(study_file(text=study_text(G.to_text(), [f"u{k}" for k in range(n)], outputs)))
        loop = analyze(study, kc=10 ** rng.uniform(-0.3, 0.8, n), ti=rng.uniform(2, 8, n))
        run = simulate(loop, Scenario(1000, setpoints={name: [(0, 1)] for name in outputs}, step=0.2))
        error = np.abs(np.array(list(run.outputs.values())) - 1).max(axis=0)
        grows = run.diverged or error[-500:].max() > max(error[2000:2500].max(), 1e-9)
        assert grows == (loop.status == "unstable"), seed
        verdicts.append(grows)
    assert 15 < sum(verdicts) < 35


def test_a_diverging_run_stops_and_says_so(column):
    run = simulate(analyze(column, ["T8"], eps=5), Scenario(1e4, {"z": [(0, 1)]}))
    assert run.diverged
    assert run.time[-1] < 1e4
    assert "diverged" in run.notes[0]
    assert run.ise["yD"] == np.inf


def test_sampled_control_is_the_difference_equation(siso):
    run = simulate(
        analyze(siso("exp(-2s)/(4s+1)"), controller=1.5),
        Scenario(30, setpoints={"y": [(0, 1)]}, sample_time=1),
    )
    y, a = np.zeros(31), np.exp(-1 / 4)
    for k in range(2, 30):
        y[k + 1] = a * y[k] + (1 - a) * 1.5 * (1 - y[k - 2])
    assert np.interp(np.arange(31), run.time, run.outputs["y"]) == pytest.approx(y, abs=1e-9)


@pytest.mark.parametrize("step", [2, 0.1])
@pytest.mark.parametrize(("kc", "ti"), [(0.3, 3), (0.5, 0.8)])
def test_a_sampled_pi_integrates_by_the_trapezoid_rule(siso, kc, ti, step):
    """Around a level. The second tuning is stable in continuous time, and diverges at this sample time."""
    scenario = Scenario(30, setpoints={"y": [(0, 1)]}, sample_time=2, step=step)
    run = simulate(analyze(siso("1/s"), kc=kc, ti=ti), scenario)
    y, summed = np.zeros(16), 0.0
    for k in range(15):
        error = 1 - y[k]
        y[k + 1] = y[k] + 2 * kc * (error + 2 / ti * (summed + error / 2))
        summed += error
    assert np.interp(2 * np.arange(16), run.time, run.outputs["y"]) == pytest.approx(y, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("sample_time", [0.5, 2])
def test_a_sampled_series_pid_keeps_its_proportional_gain(siso, sample_time):
    """With the loop all but open, the moves follow kc (1 + (t + td (1 − α))/ti) once the kick has passed."""
    tuning = '[[tunings]]\nform = "series"\nkc = 0.1\nti = 4\ntd = 4\nderivative_filter = 0.1'
    (loop,) = robust.compare(siso("1e-9/(s + 1)", rest=f"[constraints]\nms = 2\n{tuning}"))
    run = simulate(loop, Scenario(12, setpoints={"y": [(0, 1)]}, sample_time=sample_time))
    assert run.inputs["u"][-1] == pytest.approx(0.1 * (1 + (12 - sample_time / 2 + 3.6) / 4), rel=1e-6)


def test_a_growing_oscillation_is_told_from_a_drift(siso):
    swinging = analyze(siso("1/s"), kc=0.5, ti=0.8)
    run = simulate(swinging, Scenario(40, setpoints={"y": [(0, 1)]}, sample_time=2))
    assert run.swings_up
    assert not run.diverged
    drifting = simulate(analyze(siso("1/s", "1/s"), kc=0.001, ti=1e4), Scenario(40, {"d": [(0, 1)]}))
    assert "still growing" in drifting.notes[-1]
    assert not drifting.swings_up


@pytest.mark.long
def test_the_default_step_shows_a_derivatives_kick(siso):
    """After a unit step the move is kc (1 + 1/α), and the dead time keeps the plant from answering."""
    loop = analyze(siso("exp(-s)/(5s+1)"), kc=2, ti=5, td=0.3)
    scenario = Scenario(60, setpoints={"y": [(3, 1)]})
    run = simulate(loop, scenario)
    assert run.inputs["u"].max() == pytest.approx(22, rel=0.1)
    assert not run.notes
    assert "understated" in simulate(loop, replace(scenario, step=0.1)).notes[0]


@pytest.mark.long
def test_a_tuning_that_its_sampling_destabilizes_does_not_pass(study_file, cli, tmp_path):
    rest = """
        [constraints]
        ms = 2
        [[tunings]]
        kc = 13.88
        ti = 3.705
        [[scenarios]]
        duration = 3000
        sample_time = 5
        setpoints = { y = [[10, 1]] }
    """
    path = study_file(text=study_text([["0.032/s"]], ["u"], ["y"], [], rest=rest))
    (tuning,) = robust.compare(load_study(path))
    assert not tuning.passes
    assert simulate(tuning).diverged
    assert "No tuning does all" in cli("compare", path, "--out", tmp_path / "out")[1]


def test_noise_is_seeded_and_has_the_stated_size(siso):
    loop = analyze(siso("1e-9/(s+1)"), controller=1.0)
    runs = [
        simulate(loop, Scenario(2000, noise={"y": 0.1}, sample_time=1, step=1, seed=seed)).inputs["u"]
        for seed in (1, 1, 2)
    ]
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])
    assert runs[0].std() == pytest.approx(0.1, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("sample_time", [None, 0.5])
@pytest.mark.parametrize("tuning", [{"eps": 2}, {"kc": 1.5, "ti": 5}])
def test_limits_hold_and_nothing_winds_up(siso, tuning, sample_time):
    study, steps = siso("exp(-s)/(5s+1)"), {"y": [(0, 3), (200, -3)]}
    scenario = Scenario(260, setpoints=steps, limits={"u": (-1, 1)}, sample_time=sample_time)
    loop = analyze(study, **tuning)
    run = simulate(loop, scenario)
    assert np.interp(190, run.time, run.outputs["y"]) == pytest.approx(1, abs=1e-6)
    assert abs(np.interp(230, run.time, run.outputs["y"])) < 0.02
    bare = simulate(analyze(study, controller=loop.controller), scenario)
    assert bare.outputs["y"][-1] > 0.99
    assert "no anti-windup" in bare.notes[0]


@pytest.mark.parametrize("ti", [2, 0.4, 0.05])
def test_a_sampled_pi_rests_at_its_limit_however_short_its_integral_time(siso, ti):
    loop = analyze(siso("exp(-20s)/(2s+1)"), kc=0.02 * ti, ti=ti)
    run = simulate(loop, Scenario(300, setpoints={"y": [(0, 1)]}, sample_time=1, limits={"u": (-0.8, 0.8)}))
    assert run.travel["u"] == pytest.approx(0.8)


def test_any_plant_behind_the_interface(siso):
    class Lag:
        def reset(self):
            self.x = 0.0

        def advance(self, inputs, step):
            self.x += (1 - np.exp(-step / 4)) * (inputs["u"] + inputs["d"] - self.x)
            return {"y": self.x}

    loop, scenario = (
        analyze(siso("1/(4s+1)", "1/(4s+1)"), kc=2, ti=3),
        Scenario(30, {"d": [(3, 1)]}, sample_time=0.5),
    )
    assert simulate(loop, scenario, plant=Lag()).outputs["y"] == pytest.approx(
        simulate(loop, scenario).outputs["y"], abs=1e-9
    )


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (None, "no scenario"),
        (Scenario(-1), "duration"),
        (Scenario(10, {"Z": [(0, 1)]}), "Did you mean 'z'"),
        (Scenario(10, {"z": [1, 2]}), "time, change"),
        (Scenario(10, {"z": lambda t: np.nan}), "NaN"),
        (Scenario(10, noise={"yD": 1}), "sample_time"),
        (Scenario(10, limits={"L": (1, 2)}), "around 0"),
        (Scenario(1e9, step=1), "over the limit"),
    ],
)
def test_bad_scenarios(column, scenario, message):
    with pytest.raises(RobustError, match=message):
        simulate(analyze(column, eps=5), scenario)


@pytest.mark.long
def test_command_compares_candidates(cli, tmp_path):
    path = ROOT / "examples" / "methanol_water_scenarios.toml"
    status, out, _ = cli(
        "simulate", path, "--scenario", "Set points", "--measurements", "T4", "--json", "--out", tmp_path
    )
    assert (status, [run["measurements"] for run in strict_json(out)["runs"]]) == (0, [[], ["T4"]])
    assert (tmp_path / "responses-01.png").exists()
    assert (
        "worst of 2 sampled plants"
        in cli("simulate", path, "--top", 1, "--plant", "sampled", "--samples", 2)[1]
    )


@pytest.mark.long
def test_an_unstable_pole_behind_two_delays_is_simulated_once(study_file):
    # By Euler steps of its one state: 5m' = m + v(t − 0.2) + d, 0.3v' = u − v, y = m(t − 0.3).
    step, m, v, outer, inner, iae = 0.002, [0.0] * 151, [0.0] * 101, 0.0, 0.0, 0.0
    for k in range(150_000):
        y = m[-151]
        error = outer - 0.3 * y - m[-1]
        m.append(m[-1] + step * (m[-1] + v[-101] + (k * step >= 1)) / 5)
        v.append(v[-1] + step * (5 * error + inner - v[-1]) / 0.3)
        outer, inner, iae = outer - step * 0.3 * y / 4, inner + step * 5 * error / 6, iae + step * abs(y)
    model = [
        ["exp(-0.5s) / ((5s-1)(0.3s+1))", "exp(-0.3s) / (5s-1)"],
        ["exp(-0.2s) / ((5s-1)(0.3s+1))", "1 / (5s-1)"],
    ]
    text = study_text(model, ["u"], ["y"], ["d"], ["m"], '[controller]\ntype = "pi"\ncascade = { u = "m" }')
    candidate = analyze(
        load_study(study_file(text=text)), kc=0.3, ti=4, inner_kc=5, inner_ti=6, certify=False
    )
    run = simulate(candidate, Scenario(300, disturbances={"d": [(1, 1.0)]}))
    assert run.iae["y"] == pytest.approx(iae, rel=2e-2)
