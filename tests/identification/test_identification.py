import control
import numpy as np
import pytest
from scipy import signal

import robust
from robust import RobustError, Scenario, TransferMatrix
from robust.identification import (
    PidSettings,
    Record,
    RecursiveLeastSquares,
    SelfTuningPid,
    fit_model,
    fit_weight,
    gain_delay_weight,
    itae_pid,
    place_poles,
    prbs,
    relative_error,
    search_gain,
    yuwana_seborg,
)
from tests.conftest import strict_json, study_text

PLANT, T = (-0.473, -0.157, 0.348), (-0.7, 0, -0.157)


def response(gain, den, delay, time, u):
    """By adding up SciPy's step responses, one for each move."""
    fine = np.linspace(0, time[-1], 40_001)
    step = signal.step((gain, den), T=fine)[1]
    moves = np.diff(u, prepend=u[0])
    return sum(
        moves[k] * np.interp(time - time[k] - delay, fine, step, left=0) for k in np.flatnonzero(moves)
    )


def lag_and_damping(den):
    return den[:1] if len(den) == 2 else [den[0] ** 0.5, den[1] / den[0] ** 0.5 / 2]


@pytest.mark.long
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.002), (0.05, 0.1)])
@pytest.mark.parametrize("kind", ["steps", "prbs"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_known_models_are_recovered(order, kind, noise, tolerance, seed):
    rng, count = np.random.default_rng(seed), 2000
    time = np.cumsum(rng.uniform(0.1, 0.4, count))
    truth = {
        "a": (2.0, [12, 1] if order == 1 else [40, 14, 1], 7.3),
        "b": (-1.5, [6, 1] if order == 1 else [25, 4, 1], 5.1),
    }
    if kind == "steps":
        inputs = {
            "a": 5 + 1.0 * (time > 20) - 2.0 * (time > 250),
            "b": 1.5 * (time > 140) - 1.5 * (time > 380),
        }
    else:
        inputs = {"a": 5 + prbs(count, 35, 6), "b": prbs(count, 23, 7)}
    y = 80 + sum(response(*truth[name], time, u) for name, u in inputs.items())
    y += noise * np.std(y) * rng.normal(size=count)
    y[300:340] = y[rng.integers(count, size=50)] = np.nan
    fit = fit_model(Record(time, inputs | {"y": y}), ["a", "b"], ["y"], order)
    for (term,), (gain, den, delay) in zip(fit.model.elements[0], truth.values(), strict=True):
        found, known = (
            [*term.num, *lag_and_damping(term.den), term.delay],
            [gain, *lag_and_damping(den), delay],
        )
        assert found == pytest.approx(known, rel=tolerance)
    assert fit.quality["y"] == pytest.approx(1 - noise, abs=0.01)


def test_an_input_without_effect_gets_zero_and_a_short_test_a_warning():
    time = np.arange(200.0)
    a, b = 1.0 * (time > 150), 1.0 * (time > 30)
    y = response(2, [60, 1], 3, time, a) + 0.003 * np.random.default_rng(0).normal(size=200)
    fit = fit_model(Record(time, {"a": a, "b": b, "y": y}), ["a", "b"], "y")
    assert fit.model.to_text()[0][1] == "0"
    assert "had not settled" in fit.notes[0]
    assert len(fit.plot().axes) == 3


def test_records_that_cannot_be_used_say_what_test_to_run():
    time, noise = np.arange(100.0), np.random.default_rng(0).normal(size=(2, 100))
    step = 1.0 * (time > 10)
    for signals, message in (
        ({"a": 0 * time, "b": step}, "'a' never moves.*step it by several times the noise"),
        ({"a": step, "b": 2 * step}, "move together.*one at a time"),
        ({"a": noise[1], "b": step}, "too little excitation.*PRBS"),
    ):
        with pytest.raises(RobustError, match=message):
            fit_model(Record(time, signals | {"y": noise[0]}), ["a", "b"], ["y"])
    with pytest.raises(RobustError, match=r"runs backwards at sample 50.*repeat the test"):
        Record(time % 50, {"y": time})


@pytest.mark.long
@pytest.mark.parametrize("order", [0, 1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_weight_covers_every_model_on_a_denser_grid(order, seed):
    rng, size = np.random.default_rng(seed), 1 + seed % 2
    base = [
        rng.uniform(0.1, 0.3, (size, size)) + np.eye(size),
        rng.uniform(5, 9, (size, size)),
        rng.uniform(1, 3, (size, size)),
    ]
    nominal = TransferMatrix.from_arrays(*base)
    models = [
        TransferMatrix.from_arrays(*(x * rng.uniform(0.85, 1.15, x.shape) for x in base)) for _ in range(5)
    ]
    fit = fit_weight(nominal, models, order=order)
    s = 1j * np.logspace(-5, 4, 60_001)
    G = nominal(s).transpose(2, 0, 1)
    errors = np.max(
        [
            np.linalg.norm(m(s).transpose(2, 0, 1) @ np.linalg.inv(G) - np.eye(size), 2, axis=(1, 2))
            for m in models
        ],
        axis=0,
    )
    assert (np.abs(fit.weight(s)[0, 0]) >= errors).all()
    assert (fit.weight._roots.real < 0).all()
    assert order < 2 or fit.looseness < 1.8


# MathWorks, "Simultaneous Stabilization Using Robust Control".
FACTORS = [
    "1 / (0.06s + 1)",
    "(1 - 0.02s) / (1 + 0.02s)",
    "2500 / (s^2 + 10s + 2500)",
    "4900 / (s^2 + 28s + 4900)",
]
SIX_PLANTS = [*(f"2 / (s - 2) * {factor}" for factor in FACTORS), "2.4 / (s - 2.2)", "1.6 / (s - 1.8)"]


@pytest.fixture(scope="module")
def six_plants_weight():
    return fit_weight("2 / (s - 2)", SIX_PLANTS, np.geomspace(0.1, 1000, 60), order=4).weight


def test_a_weight_follows_the_resonances_of_six_plants(six_plants_weight):
    s = 1j * np.geomspace(0.1, 1000, 20_000)
    errors = np.max([np.abs(robust.system(plant)(s)[0, 0] * (s - 2) / 2 - 1) for plant in SIX_PLANTS], axis=0)
    ratios = np.abs(six_plants_weight(s)[0, 0]) / errors
    assert ratios.min() >= 1
    assert ratios.mean() < 1.12


@pytest.mark.slow
@pytest.mark.parametrize(("bandwidth", "printed"), [(4.5, 1.0), (8, 1.09), (20, 1.35), (0.3, 2.2)])
def test_synthesis_on_that_weight_reaches_the_printed_mu(six_plants_weight, bandwidth, printed):
    a = bandwidth * np.sqrt((1 - 0.33**2) / (500**2 - 1))
    noise = control.tf(*([1 / w**2, 1.414 / w, 1] for w in (bandwidth / 2, 500 * bandwidth)))
    G = robust.system("2 / (s - 2)") * (1 + robust.system(six_plants_weight) * robust.Dynamics("error", 1, 1))
    parts = [
        robust.system(G, inputs=["u"], outputs=["y"]),
        robust.system(control.tf([0.33, 500 * a], [1, a]), inputs=["d"], outputs=["y"]),
        robust.system(noise / abs(noise(10j * bandwidth)), inputs=["n"], outputs=["noise"]),
        robust.system([[-1, -1]], inputs=["y", "noise"], outputs=["seen"]),
    ]
    found = robust.synthesize(robust.connect(parts, ["d", "n", "u"], ["y", "seen"]), 1, 1, progress=False)
    print(bandwidth, found.mu.peak)
    assert found.mu.peak <= 1.01 * printed


def test_weight_from_frequency_data_and_at_the_inputs():
    omega, G = np.logspace(-2, 2, 50), np.array([[1, 0.9], [0.9, 1]])
    nominal, other = (TransferMatrix.from_arrays(gain, 5)(1j * omega) for gain in (G, G * [1.1, 0.9]))
    assert relative_error(nominal, [other], omega, at="inputs") == pytest.approx(0.1)
    assert fit_weight(control.frd(nominal, omega), [control.frd(other, omega)]).weight(0)[
        0, 0
    ] == pytest.approx(1.9, rel=0.01)
    with pytest.raises(RobustError, match="rank is too low"):
        relative_error(nominal[:1], [other[:1]], omega)


@pytest.mark.long
@pytest.mark.parametrize(("gain", "delay"), [(0.2, 1), (0, 3), (0.1, 0), (0.5, 1e-3)])
def test_weight_for_gain_and_delay_errors(gain, delay):
    fit, omega = gain_delay_weight(gain, delay, order=2), np.logspace(-4, 5, 3000)
    errors = [
        np.abs(k * np.exp(1j * omega * theta) - 1)
        for k in (1 - gain, 1 + gain)
        for theta in np.linspace(0, delay, 40)
    ]
    assert (np.abs(fit.weight(1j * omega)[0, 0]) >= np.max(errors, axis=0)).all()
    assert fit.looseness < 1.25


@pytest.fixture
def closed_loop_test(study_file):
    def run(plant, kc, noise=0.0, seed=0, duration=60):
        loop = robust.analyze(
            robust.load_study(study_file(text=study_text([[plant]], ["u"], ["y"]))), controller=kc
        )
        result = robust.simulate(loop, Scenario(duration, setpoints={"y": [(3, -2)]}, step=0.05))
        y = 10 + result.outputs["y"] + noise * np.random.default_rng(seed).normal(size=len(result.time))
        return Record(result.time, {"r": 10 + result.setpoints["y"], "y": y})

    return run


@pytest.mark.long
def test_yuwana_seborg_published_example(closed_loop_test):
    plant = "exp(-3s)/((s+1)^2 (2s+1))"
    found = yuwana_seborg(closed_loop_test(plant, 1), "r", "y", 1)
    assert (found.gain, found.time_constant, found.delay) == pytest.approx((1, 3.92, 4.69), rel=0.01)
    for seed in range(5):
        noisy = yuwana_seborg(closed_loop_test(plant, 1, noise=0.05, seed=seed), "r", "y", 1)
        assert (noisy.gain, noisy.time_constant, noisy.delay) == pytest.approx((1, 3.92, 4.69), rel=0.1)


@pytest.mark.long
def test_dominant_poles_treat_the_delay_better(closed_loop_test):
    record = closed_loop_test("-2 exp(-2s)/(6s+1)", -1.5)
    exact, pade = (
        yuwana_seborg(record, "r", "y", -1.5, method=method) for method in ("dominant poles", "pade")
    )
    assert (exact.gain, exact.time_constant, exact.delay) == pytest.approx((-2, 6, 2), rel=0.02)
    assert abs(pade.delay - 2) > 5 * abs(exact.delay - 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kc", "noise", "duration", "message"),
    [
        (0.3, 0, 60, "no overshoot.*raise the gain"),
        (0.3, 0.03, 60, "no overshoot"),
        (3, 0, 14, "second peak"),
        (5.5, 0, 22, "lower the gain"),
    ],
)
def test_yuwana_seborg_says_what_test_to_run(closed_loop_test, kc, noise, duration, message):
    with pytest.raises(RobustError, match=message):
        yuwana_seborg(closed_loop_test("exp(-2s)/(6s+1)", kc, noise, duration=duration), "r", "y", kc)


def test_itae_settings_go_to_the_robustness_analysis(study_file):
    settings = itae_pid(2, 6, 2)
    assert settings.kc == pytest.approx(1.36 / 2 * 3**0.947)
    study = robust.load_study(study_file(text=study_text([["2 exp(-2s)/(6s+1)"]], ["u"], ["y"])))
    assert robust.analyze(study, **settings.parameters).status == "ok"


def test_gain_searches():
    def ise(settings):
        return (settings.kc - 3) ** 2 + 1 if settings.kc < 5 else np.inf

    found = [
        search_gain(PidSettings(kc, 1), ise, way).kc
        for kc, way in ((1, "up"), (1, "down"), (9, "down"), (4, "both"))
    ]
    assert found == pytest.approx([3, 1, 3, 3], rel=0.01)


@pytest.mark.parametrize("forgetting", [1, 0.95])
def test_ud_estimates_equal_batch_least_squares(forgetting):
    rng = np.random.default_rng(0)
    X, y, estimator = (
        rng.normal(size=(300, 4)),
        rng.normal(size=300),
        RecursiveLeastSquares([0] * 4, forgetting, 1e8),
    )
    for row, value in zip(X, y, strict=True):
        estimator.update(row, value)
    weights = np.sqrt(forgetting ** np.arange(300)[::-1])
    assert estimator.estimate == pytest.approx(
        np.linalg.lstsq(X * weights[:, None], y * weights)[0], abs=1e-8
    )
    assert estimator.covariance == pytest.approx(np.linalg.inv((X.T * weights**2) @ X), abs=1e-8)


@pytest.mark.long
def test_covariance_stays_positive_and_bounded_over_a_million_samples():
    rng, estimator, truth = (
        np.random.default_rng(1),
        RecursiveLeastSquares([0] * 3, 0.95, 100),
        np.array(PLANT),
    )
    for stretch in range(100):
        X = [
            rng.normal(size=(10_000, 3)),
            np.zeros((10_000, 3)),
            np.ones((10_000, 3)),
            1e-9 * rng.normal(size=(10_000, 3)),
        ][stretch % 4]
        for row, value in zip(X.tolist(), (X @ truth).tolist(), strict=True):
            estimator.update(row, value)
        values = np.linalg.eigvalsh(estimator.covariance)
        assert 0 < values[0] <= values.sum() <= 300 * (1 + 1e-9)
    assert estimator.estimate == pytest.approx(truth, abs=1e-6)


def run(tuner, setpoints, gains, model=PLANT, noise=0.0):
    rng, y, (a1, a2) = np.random.default_rng(0), [0.0, 0.0], (*model[:-1], 0)[:2]
    for setpoint, gain in zip(setpoints, np.broadcast_to(gains, len(setpoints)), strict=True):
        y.append(
            -a1 * y[-1] - a2 * y[-2] + gain * model[-1] * tuner.step(setpoint, y[-1] + noise * rng.normal())
        )
    return np.array(y[2:])


def test_pole_placement_for_equation_36():
    assert place_poles(PLANT, T) == pytest.approx((2.2213, -0.9080, -0.9023), abs=1e-4)


@pytest.mark.parametrize(
    ("model", "t"), [(PLANT, T), ((-1.5, 0.7, -0.2), (-1.2, 0.47, -0.06)), ((-0.9, 0.5), (-1.0, 0.25))]
)
def test_closed_loop_poles_are_the_roots_of_t(model, t):
    tuner = SelfTuningPid(t, excitation=0.1, covariance=1e9, dt=0.5)
    run(tuner, np.zeros(100), 1, model)
    G = control.tf([model[-1], *[0] * (len(t) - 2)], [1, *model[:-1]], 0.5)
    poles = control.feedback(G * tuner.to_control()).poles()
    assert np.poly(poles)[: len(t) + 1].real == pytest.approx([1, *t], abs=1e-6)
    assert robust.disk_margins(G, tuner.to_control()).lower > 0
    assert tuner.settings.velocity_form(0.5)[: len(t)] == pytest.approx(tuner.s)


@pytest.mark.parametrize("factor", [0.3, 2.5])
def test_the_self_tuner_beats_the_fixed_pid_after_the_gain_changes(factor):
    setpoints, gains = np.tile(np.repeat([1.0, 0.0], 30), 10), np.where(np.arange(600) < 100, 1, factor)
    errors = []
    for covariance in (1e4, 1e-90):  # the second cannot learn
        y = run(
            SelfTuningPid((-0.3, 0, -0.157), PLANT, covariance=covariance, forgetting=0.9, limits=(-50, 50)),
            setpoints,
            gains,
            noise=0.001,
        )
        errors.append(np.sum((y - setpoints)[200:] ** 2))
    assert errors[0] < 0.5 * errors[1]


def test_safe_without_excitation_with_a_dead_actuator_and_at_limits():
    tuner = SelfTuningPid(T, PLANT)
    first = tuner.s
    assert np.abs(run(tuner, np.zeros(20_000), 1, noise=0.01)).max() < 0.2
    assert tuner.s == first

    tuner = SelfTuningPid(T, PLANT, excitation=0.1, limits=(-1, 1), max_move=0.2)
    rng, outputs = np.random.default_rng(0), [0.0]
    outputs += [tuner.step(1, 0.01 * rng.normal()) for _ in range(3000)]
    assert np.abs(tuner.s).max() < 50 * np.abs(first).max()
    assert max(outputs) == 1
    assert np.abs(np.diff(outputs)).max() <= 0.2 + 1e-12
    assert tuner.step(1, np.nan) == outputs[-1]
    tuner.excitation = 0
    assert tuner.step(-1, 0) < 1  # no windup to undo
    with pytest.raises(RobustError, match="inside the unit circle"):
        SelfTuningPid((-0.9, 0, -0.157), PLANT)


@pytest.mark.long
def test_identify_writes_a_study_that_screen_accepts(cli, tmp_path):
    time, names = np.arange(80.0), ["FIC 1.SP", "d", "Füllstand", 'T"1']
    for k, (moved, scale) in enumerate([(0, 1.1), (0, 0.9), (1, 1.0)]):
        u = np.outer(time > 5, np.arange(2) == moved) * (-1.0) ** k
        y = [
            response(scale * gain, [8, 1], delay, time, u[:, moved])
            for gain, delay in ((2, 3), (0.3 + moved, 0))
        ]
        rows = "".join(
            ";".join(f"{x:.6f}".replace(".", ",") for x in row) + "\n"
            for row in np.column_stack([time, u, *y])
        )
        (tmp_path / f"test{k}.csv").write_text(";".join(["time", *names]) + "\n" + rows, encoding="utf-16")
    roles = zip(("--inputs", "--disturbances", "--outputs", "--measurements"), names, strict=True)
    command = [
        "identify",
        *sorted(tmp_path.glob("*.csv")),
        *(word for pair in roles for word in pair),
        "--gain-error",
        0.01,
    ]
    assert cli(*command, "--out", tmp_path)[0] == 0
    study = robust.load_study(tmp_path / "study.toml")
    assert study.G(0)[0, 0] == pytest.approx(2, rel=1e-3)
    assert 0.1 <= abs(study.uncertainty["G"].weight(0)[0, 0]) < 0.12
    assert [
        c["status"] for c in strict_json(cli("screen", tmp_path / "study.toml", "--json")[1])["candidates"]
    ] == ["ok", "ok"]
    assert "exists already" in cli(*command, "--out", tmp_path)[2]
    assert cli(*command)[1] == (tmp_path / "study.toml").read_text(encoding="utf-8")


def test_no_weight_covers_a_model_with_other_unstable_poles():
    with pytest.raises(RobustError, match="unstable"):
        fit_weight("1/((10s+1)(0.01s^2+0.1s+1))", ["1/((10s+1)(0.01s^2-0.1s+1))"], order=2)

    with pytest.raises(RobustError, match="Model 1 has 1 unstable"):
        fit_weight("1/(s+1)", ["1/(s-1)", control.frd(control.tf(1.1, [1, 1]), np.geomspace(0.01, 100, 50))])
    with pytest.raises(RobustError, match="integrator"):
        fit_weight("1/(s+0.1)", ["1/s"])
