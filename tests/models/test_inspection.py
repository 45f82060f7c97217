"""Poles, zeros, steady gains and plots of any system, and text wherever a system is taken."""

import control
import numpy as np
import pytest

import robust
from robust import RobustError, feedback, system
from robust.identification import fit_weight, relative_error
from tests.conftest import study_text


def assert_same_roots(found, right):
    assert len(found) == len(right)
    assert np.poly(found) == pytest.approx(np.poly(right), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("seed", range(5))
def test_a_wired_loop_agrees_with_python_control(seed, dt):
    rng = np.random.default_rng(seed)
    G, K = (
        control.ss(*(rng.normal(size=size) for size in [(n, n), (n, 2), (2, n), (2, 2)]), dt) for n in (3, 2)
    )
    ours, theirs = feedback(G, K), control.feedback(G, K)
    assert_same_roots(ours.poles, theirs.poles())
    assert_same_roots(ours.zeros, theirs.zeros())
    assert ours.dcgain() == pytest.approx(theirs.dcgain())


def test_they_are_attributes_that_may_be_called_as_in_python_control():
    G = system("2 (1 - 4s) exp(-3s) / ((5s + 1)(s + 2))")
    assert sorted(G.poles.real) == sorted(G.poles().real) == [-2, -0.2]
    assert G.zeros.tolist() == G.zeros().tolist() == [0.25]
    assert type(np.abs(G.poles)) is np.ndarray
    assert type(np.abs(G.poles).max()) is np.float64


def test_an_ideal_pid_has_zeros_and_an_infinite_gain():
    K = system("-2 (1 + 1/(4s) + 0.75s)")
    assert_same_roots(K.zeros, [-1, -1 / 3])
    assert K.dcgain() == -np.inf


def test_a_transmission_zero_shows_in_no_entry():
    """Rosenbrock's plant, whose determinant vanishes at s = 1."""
    rows = [["1 / (s + 1)", "2 / (s + 3)"], ["1 / (s + 1)", "1 / (s + 1)"]]
    assert_same_roots(system(rows).zeros, [1])

    def delayed(delays):
        return system(
            [[f"exp(-{d}s) * {g}" for g, d in zip(*x, strict=True)] for x in zip(rows, delays, strict=True)]
        )

    assert_same_roots(delayed([[1, 3], [2, 4]]).zeros, [1])
    with pytest.raises(RobustError, match="infinitely many zeros"):
        _ = delayed([[1, 3], [2, 1]]).zeros


def test_only_a_dead_time_inside_a_loop_makes_its_poles_endless():
    loop = feedback("3 / (s + 1)")
    assert_same_roots(("exp(-2s) / (s + 7)" * loop).poles, [-4, -7])
    with pytest.raises(RobustError, match="infinitely many poles"):
        _ = feedback("0.5 exp(-s) / s").poles


def test_a_pole_that_cancels_between_parts_is_listed():
    assert_same_roots(feedback("1 / (s - 1)", "(s - 1) / (s + 2)").poles, [1, -3])


def test_a_discrete_dead_time_has_its_poles_at_the_origin():
    G = system(control.tf([1, -0.2], [1, -0.5, 0, 0], 2.0))
    assert_same_roots(G.poles, [0, 0, 0.5])
    assert_same_roots(G.zeros, [0.2])
    assert G.dcgain() == pytest.approx(1.6)


def test_an_uncertain_system_sends_one_to_its_nominal():
    G = system("k / (s + 1)", [robust.Parameter("k", 1, percent=10)])
    for ask in (lambda: G.poles, lambda: G.zeros, G.dcgain, lambda: G.response(1)):
        with pytest.raises(RobustError, match="nominal"):
            ask()


def test_the_plots_have_the_exact_dead_time():
    G = system("2 exp(-3s) / (5s + 1)")
    time, y = G.plot_step(30).axes[0].lines[0].get_data()
    assert y == pytest.approx(2 * (1 - np.exp(-np.maximum(time - 3, 0) / 5)), abs=1e-3)
    omega, phase = G.plot_bode().axes[1].lines[0].get_data()
    assert phase == pytest.approx(-np.degrees(3 * omega + np.arctan(5 * omega)))
    real, imaginary = G.plot_nyquist([0.1, 1]).axes[0].lines[0].get_data()
    assert real + 1j * imaginary == pytest.approx([2 * np.exp(-3j * w) / (5j * w + 1) for w in (0.1, 1)])


@pytest.mark.long
@pytest.mark.parametrize("plot", ["plot_bode", "plot_nyquist", "plot_step"])
@pytest.mark.parametrize(
    "model",
    [2, "1 / s", "1 / (s^2 + 1)", "1 / (s - 1)", [["1 / (s + 1)", 0]], control.tf([1], [1, -0.5], 0.1)],
    ids=str,
)
def test_any_kind_of_system_is_drawn(model, plot):
    first = getattr(system(model), plot)().axes[0]
    assert np.isfinite(first.lines[0].get_ydata()).sum() > 10
    assert first.get_ylabel()


def test_frequency_data_is_drawn_at_its_own_frequencies():
    omega = np.geomspace(0.1, 10, 30)
    data = system(control.frd(1 / (1j * omega + 1), omega))
    assert data.plot_bode().axes[0].get_xlim() == pytest.approx((0.1, 10))
    assert data.plot_nyquist().axes[0].lines[0].get_xdata()[0] == pytest.approx(1 / 1.01)
    with pytest.raises(RobustError, match="Fit a model"):
        data.plot_step()


@pytest.mark.long
def test_text_serves_wherever_a_system_does(study_file):
    G, K, other = "exp(-s) / (5s + 1)", "2 + 0.4/s", "1.2 exp(-s) / (5s + 1)"
    N, two = [[f"0.5 {G}", G], [G, G]], [[1, 1], [1, 1]]
    path = study_file(text=study_text([["1"]], ["u"], ["y"], rest="[uncertainty]\nG = 0.2"))
    loop = robust.analyze(robust.load_study(path, model=G), controller=K)
    steps = robust.Scenario(10, setpoints={"y": [(0, 1)]})

    def figures(read):
        study = robust.load_study(path, model=read(G))
        return [
            robust.mu(read(N), two).peak,
            robust.stability_margin(read(G), [[1, 1]]).lower,
            robust.worst_case_gain(read(N), two).upper,
            robust.disk_margins(read(G), read(K)).lower,
            robust.analyze_loop(read(G), read(K), input_weight=read("0.2")).robust_stability.peak,
            robust.rga(read(N))[0, 0],
            feedback(read(G), read(K))(1j)[0, 0],
            robust.connect([read(G)], "u", "y")(1j)[0, 0],
            (robust.Dynamics("d") * 1).at(d=read(G))(1j)[0, 0],
            robust.analyze(study, controller=read(K)).mu_rs,
            robust.compare(study, {"mine": read(K)})[0].ms,
            robust.simulate(loop, steps, plant=read(other)).iae["y"],
            relative_error(read(G), [read(other)], [1])[0, 0],
            fit_weight(read(G), [read(other)], order=0).weight.dcgain(),
        ]

    assert figures(lambda text: text) == pytest.approx(figures(system))


def assert_same_real_roots(found, right):
    assert np.sort(found) == pytest.approx(np.sort(right), rel=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_feedback_moves_no_zero_however_far_apart_the_lags_are(seed):
    rng = np.random.default_rng(seed)
    reset, lead, *lags = (float(f"{x:.3g}") for x in 10 ** rng.uniform(-3, 5, rng.integers(4, 12)))
    G = system(f"({lead}s + 1) / ({''.join(f'({lag}s + 1)' for lag in lags)})")
    loop = feedback(G * f"0.5 (1 + 1/({reset}s))")
    assert_same_real_roots(loop.zeros, [-1 / reset, -1 / lead])


def test_a_long_chain_of_lags_gains_no_zero():
    G = system("(5s + 1) / (100s + 1)^12")
    assert_same_real_roots(feedback(G).zeros, [-0.2])
    assert_same_real_roots(system(G.to_control()).zeros, [-0.2])


def test_the_zeros_of_a_stiff_matrix_are_those_of_its_determinant():
    G = system([["0.3/(10000s+1)^3", "2/(0.01s+1)^3"], ["0.1/(20000s+1)^3", "8/(0.04s+1)^3"]])
    values = np.moveaxis(G(G.zeros), -1, 0)
    assert len(values) == 6
    assert values[:, 0, 0] * values[:, 1, 1] == pytest.approx(
        values[:, 0, 1] * values[:, 1, 0], rel=1e-8, abs=0
    )


@pytest.mark.parametrize(
    ("rows", "zeros"),
    [
        ([["(s + 1) / (s + 2)", 0], [0, "(s + 2) / (s + 1)"]], [-1, -2]),  # the determinant is 1
        ([[1, "1 / (s + 3)"], [0, 1]], [-3]),
        ([["(s - 1) / (s + 2)", "(s - 1)(s + 5) / (s + 3)^2"]], [1]),
        ([["(s - 1) / (s + 2)", "(s - 1) / (s + 2)"]] * 2, [1]),
        (
            [
                ["1 / (s + 1)", 0, "(s - 1) / ((s + 1)(s + 2))"],
                ["-1 / (s - 1)", "1 / (s + 2)", "1 / (s + 2)"],
            ],
            [1],
        ),
        ([[0, 0]], []),
    ],
)
def test_zeros_are_those_of_the_smith_mcmillan_form(rows, zeros):
    assert_same_real_roots(system(rows).zeros, zeros)


def test_a_loop_with_an_ideal_pd_has_zeros():
    assert_same_real_roots(feedback("(s + 3) / (s + 1)^2", "1 + s").zeros, [-3])


def test_what_has_no_zeros_or_steady_gain_says_so():
    data = system(control.frd([1, 2, 3], [1, 2, 3]))
    for ask, why in [
        (lambda: data.zeros, "frequency response"),
        (data.dcgain, "steady state"),
        (lambda: system(np.eye(7)).zeros, "up to 6"),
        (lambda: feedback(-1).zeros, "ill-posed"),
        (lambda: feedback(-1).dcgain(), "ill-posed"),
        (lambda: system("1/s").plot_step(0), "above 0"),
        (lambda: system(control.tf(1, [1, 0], 0.5)).plot_bode([1, 100]), "ends at π/dt"),
    ]:
        with pytest.raises(RobustError, match=why):
            ask()


@pytest.mark.parametrize("damping", [0.5, 0.2, 0.05])
def test_a_step_plot_lasts_until_the_ringing_has_ended(damping):
    time, y = system(f"1 / (s^2 + {2 * damping}s + 1)").plot_step().axes[0].lines[0].get_data()
    assert 3 < time[-1] * damping < 15
    assert y.max() == pytest.approx(1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2)), abs=1e-3)


def test_a_step_plot_shows_that_a_loop_diverges():
    _, y = feedback("9 exp(-2s) / (10s)").plot_step().axes[0].lines[0].get_data()
    assert y.min() < 0 < 2 < y.max()


@pytest.mark.parametrize(
    ("model", "duration", "highest"),
    [
        ("exp(-s)", None, 1),
        ("exp(-5s)", 17, 1),
        ("exp(-3s) (5s + 1) / (2s + 1)", None, 2.5),
        ("exp(-1000s) / (0.1s + 1)", None, 1),
        ("exp(-s) + exp(-3.14159265s)", 17, 2),
        ("1 / (s^2 + 0.4s + 1) + 0.1 / (500s + 1)", None, 1.527),
    ],
)
def test_a_step_plot_has_the_true_peak(model, duration, highest):
    assert system(model).plot_step(duration).axes[0].lines[0].get_ydata().max() == pytest.approx(
        highest, rel=5e-3
    )


@pytest.mark.parametrize(
    ("model", "phase"),
    [
        ("exp(-10s) / (s + 1)", lambda w: -10 * w - np.arctan(w)),
        ("exp(-s) / (s^2 (s + 1))", lambda w: -np.pi - w - np.arctan(w)),
        ("1 / s^3", lambda w: -1.5 * np.pi + 0 * w),
        ("1 / (s + 1)^40", lambda w: -40 * np.arctan(w)),
        ("-2 s", lambda w: -np.pi / 2 + 0 * w),
    ],
)
def test_the_phase_is_followed_between_any_frequencies(model, phase):
    omega = np.geomspace(0.5, 1e4, 7)
    assert system(model).plot_bode(omega).axes[1].lines[0].get_ydata() == pytest.approx(
        np.degrees(phase(omega))
    )


@pytest.mark.parametrize(
    ("model", "peak"),
    [
        ("0.5 exp(-10s) / ((s + 1)(s^2/900 + 0.0001s + 1))", 5.55),
        ("0.3 exp(-1000s) / (s^2 + 0.2s + 1)", 1.508),
    ],
)
def test_a_nyquist_curve_goes_on_to_a_resonance_behind_many_turns(model, peak):
    assert np.hypot(*system(model).plot_nyquist().axes[0].lines[0].get_data()).max() == pytest.approx(
        peak, rel=0.01
    )


def test_wired_frequency_data_keeps_its_frequencies():
    omega = np.geomspace(0.1, 10, 501)
    data = system(control.frd(1 / (1j * omega + 1), omega)) * system("exp(-5s)")
    assert data.plot_bode().axes[0].lines[0].get_xdata() == pytest.approx(omega)
    phase = data.plot_bode([0.1, 10]).axes[1].lines[0].get_ydata()
    assert phase[-1] == pytest.approx(-np.degrees(50 + np.arctan(10)))


def test_a_phase_that_cannot_be_followed_is_left_out():
    omega, phase = system("1 + 0.5 exp(-s)").plot_bode(np.logspace(-1, 5, 300)).axes[1].lines[0].get_data()
    assert np.isfinite(phase[omega < 6000]).all()
    assert np.nanmax(np.abs(phase)) <= 30.001


def test_an_undamped_pole_lags():
    phase = system("1 / ((s^2 + 1)(s + 1))").plot_bode([0.5, 1, 2]).axes[1].lines[0].get_ydata()
    assert phase[-1] == pytest.approx(-180 - np.degrees(np.arctan(2)))


@pytest.mark.long
def test_a_long_step_plot_resolves_its_start_and_says_what_it_does_not():
    ax = system("1 / (s^2 + 1)").plot_step(1e5).axes[0]
    assert ax.lines[0].get_ydata().max() == pytest.approx(2, abs=0.01)
    assert "fast changes may not show" in ax.get_xlabel()


def test_a_spike_does_not_end_a_step_plot_early():
    y = system("1 + 100s / (s + 1) + 1 / (100s + 1)").plot_step().axes[0].lines[0].get_ydata()
    assert y[-1] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_an_integrator_that_rounding_has_moved_counts_as_one_for_the_steady_gain(seed):
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]
    for drive, gain in (([0, 1, 1], 1.5), ([1, 1, 1], np.inf)):
        A, B, C = turn @ np.diag([0, -1, -2]) @ turn.T, turn @ drive, np.ones(3) @ turn.T
        assert system(control.ss(A, B[:, None], C[None], 0)).dcgain() == pytest.approx(gain)
    assert system(control.c2d(control.tf(1, [1, 3, 2, 0]), 0.01)).dcgain() == np.inf
