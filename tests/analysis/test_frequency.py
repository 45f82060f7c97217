import dataclasses

import control
import numpy as np
import pytest

from oracles.problems import random_system
from robust import (
    RobustError,
    TransferMatrix,
    analyze_loop,
    disk_margins,
    mu,
    stability_margin,
    worst_case_gain,
)

s = control.tf("s")
SATELLITE = TransferMatrix.from_arrays([[1, 10], [-10, 1]], 1)
G0 = np.array([[87.8, -86.4], [108.2, -109.6]])


@pytest.fixture(scope="module")
def distillation():
    """Skogestad and Postlethwaite, Multivariable Feedback Control, chapter 8."""
    G, K = control.tf([1], [75, 1]) * G0, 0.7 * (75 * s + 1) / s * np.linalg.inv(G0)
    weights = {"input_weight": (s + 0.2) / (0.5 * s + 1), "performance_weight": (0.5 * s + 0.05) / s}
    return analyze_loop(G, K, diagonal="input", **weights)


def test_distillation_peaks(distillation):
    results = distillation.robust_performance, distillation.robust_stability, distillation.nominal_performance
    assert distillation.nominally_stable
    assert [result.peak for result in results] == pytest.approx([5.78183, 0.52616, 0.5], rel=1e-5)
    assert results[0].peak_omega == pytest.approx(1.4635, rel=2e-3)
    assert all(result.guarantee == "certified" and result.converged and result.verify() for result in results)


@pytest.mark.long
@pytest.mark.parametrize("method", ["fast", "slicot"])
def test_distillation_on_the_printed_grid_in_every_form(distillation, method):
    omega, N = np.logspace(-3, 3, 61), distillation.N
    for M in (N, N(1j * omega), N.to_control(), control.frd(N(1j * omega), omega)):
        result = mu(M, distillation.blocks, omega, method=method)
        assert result.peak == pytest.approx(5.7726, abs=1e-4)
        assert np.array_equal(result.omega, omega)
        assert result.guarantee == "sampled"
    assert mu(N[:2, :2], [[1, 1]] * 2, omega).peak == pytest.approx(0.5242, abs=1e-4)


@pytest.mark.long
def test_worst_case_gain_is_not_mu(distillation):
    for N in (distillation.N, distillation.N.to_control()):
        result = worst_case_gain(N, distillation.blocks)
        assert (result.lower, result.upper) == pytest.approx((45.074, 45.074), rel=3e-5)
        assert result.guarantee == "certified"
        assert result.contributions == pytest.approx([0.5, 0.5], abs=0.02)
        assert result.verify()
    worst, at = result.delta_system(), 1j * result.omega
    N, delta = distillation.N(at), worst(at)
    closed = N[2:, 2:] + N[2:, :2] @ delta @ np.linalg.solve(np.eye(2) - N[:2, :2] @ delta, N[:2, 2:])
    assert np.linalg.norm(closed, 2) == pytest.approx(result.lower, rel=1e-6)
    assert worst.poles().real.max() < 0
    assert control.norm(worst, "inf") <= 1 + 1e-5


@pytest.mark.parametrize("block", [[1, 1], [-1, 0]])
def test_worst_case_gain_in_closed_form(block):
    result = worst_case_gain([[0.5, 2], [3, 1]], [block, [1, 1]])
    assert (result.lower, result.upper) == pytest.approx((13, 13), rel=1e-5)


def test_worst_case_gain_with_delay_matches_the_scalar_formula():
    loop = analyze_loop(
        "exp(-s)/(5s+1)", "2 + 0.4/s", input_weight="(s+0.2)/(0.5s+1)", performance_weight="0.5 + 0.05/s"
    )
    at = 1j * np.logspace(-2, 1, 200_000)
    L = np.exp(-at) / (5 * at + 1) * (2 + 0.4 / at)
    nominal, uncertain = (
        np.abs((0.5 + 0.05 / at) / (1 + L)),
        np.abs((at + 0.2) / (0.5 * at + 1) * L / (1 + L)),
    )
    assert loop.robust_performance.peak == pytest.approx((nominal + uncertain).max(), rel=2e-6)
    result = worst_case_gain(loop.N, loop.blocks)
    assert (result.lower, result.upper) == pytest.approx([(nominal / (1 - uncertain)).max()] * 2, rel=1e-5)
    assert result.guarantee == "certified"


def test_worst_case_gain_is_infinite_without_robust_stability():
    for first in ("2/(s+1)", "0.1/(s-1)"):
        result = worst_case_gain(TransferMatrix([[first, 1], [1, 1]]), [[1, 1], [1, 1]])
        assert result.lower == result.upper == np.inf
        assert "infinite" in str(result)


def test_satellite():
    assert mu(SATELLITE, [[1, 1]] * 2).peak == pytest.approx(10.04988, rel=2e-6)
    repeated = mu(SATELLITE, [[-2, 0]])
    assert (repeated.lower.max(), repeated.peak, repeated.peak_omega) == pytest.approx((1, 1, 10), rel=2e-6)
    assert mu(SATELLITE, [[-2, 0]], [1, 5, 20]).peak < 1e-6


@pytest.mark.parametrize("delay", ["", "exp(-1e-9s)"])
def test_real_spike_that_a_grid_misses(delay):
    M = TransferMatrix(f"-1.3s {delay}/(s^2 + 1.3s + 1.69)")
    assert mu(M, [[-1, 0]], np.logspace(-2, 2, 100)).peak < 1e-6
    result = stability_margin(M, [[-1, 0]])
    assert (result.lower, result.upper, result.omega, result.delta[0, 0]) == pytest.approx(
        (1, 1, 1.3, -1), rel=2e-6
    )
    assert result.guarantee == "certified"
    assert result.verify()


def test_robstab_example_and_its_destabilizing_system():
    C = 2.3 + 3 / s + 0.38 * s / (0.001 * s + 1)
    d = s**2 + 1.8 * s + 10 + 18 * C
    M = control.combine_tf([[-4 / d, -4 / d], [-9 * C / d, -9 * C / d]])
    result = stability_margin(M, [[-1, 0], [1, 1]])
    assert (result.lower, result.upper) == pytest.approx((1.59926, 1.59926), rel=1e-5)
    assert str(result).startswith("Robustly stable (certified)")
    assert result.contributions.sum() == pytest.approx(1)
    for factor, sign in ((0.99, -1), (1.01, 1)):
        assert np.sign(control.ss(M).feedback(factor * result.delta_system(), 1).poles().real.max()) == sign


@pytest.mark.long
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dt", [0, 0.3])
def test_delta_system_puts_a_pole_on_the_boundary(seed, dt):
    M = random_system(np.random.default_rng(seed), 6, 4)
    M = M.sample(dt) if dt else M
    result = stability_margin(
        M, [[[2, 0], [2, 2]], [[1, 2], [2, 1], [-1, 0]], [[-2, 0], [1, 1], [1, 1]]][seed % 3]
    )
    worst = result.delta_system()
    poles = M.feedback(worst, 1).poles()
    target = np.exp(1j * result.omega * dt) if dt else 1j * result.omega
    assert np.abs(poles - target).min() < 1e-6
    assert (np.abs(worst.poles()) < 1 if dt else worst.poles().real < 0).all()
    assert result.guarantee == "certified"
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize("frequency", [1e-6, 3.3e-4, 1, 777, 1e6])
@pytest.mark.parametrize("block", [[1, 1], [-1, 0]])
@pytest.mark.parametrize("form", ["text", "state space", "delay"])
def test_lightly_damped_resonance_anywhere(frequency, block, form):
    resonance = f"{frequency}s / (s^2 + {2e-5 * frequency}s + {frequency**2})"
    other = "exp(-s)/(s+1)" if form == "delay" else "1/(s+1)"
    M = TransferMatrix([[resonance, 0], [1, other]])
    result = mu(M.to_control() if form == "state space" else M, [block, [1, 1]])
    assert (result.lower.max(), result.peak, result.peak_omega) == pytest.approx(
        (5e4, 5e4, frequency), rel=1e-5
    )
    assert result.guarantee == "certified"
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize("seed", range(8))
def test_certified_peak_is_above_a_dense_grid(seed):
    M = random_system(np.random.default_rng(seed), 8, 3)
    blocks = [[[1, 1]] * 3, [[-1, 0], [2, 2]], [[3, 3]], [[-1, 0], [-1, 0], [1, 1]]][seed % 4]
    result = mu(M, blocks)
    dense = mu(M, blocks, np.logspace(-2.5, 2.5, 3000), lower=False).peak
    assert result.guarantee == "certified"
    assert dense <= result.peak <= 1.02 * dense
    if len(blocks) == 1:
        assert result.peak == pytest.approx(control.norm(M, "inf", tol=1e-9), rel=2e-6)


@pytest.mark.long
def test_hundred_states_are_certified():
    result = mu(random_system(np.random.default_rng(0), 100, 3), [[1, 1], [2, 2]])
    assert result.guarantee == "certified"
    assert result.peak == pytest.approx(result.lower.max(), rel=1e-5)
    assert result.verify()
    assert not dataclasses.replace(result, peak=0.99 * result.peak, upper=0 * result.upper + np.inf).verify()


@pytest.mark.parametrize(
    ("text", "peak", "omega"),
    [
        ("2/(1e7s+1)", 2, 0),
        ("(3s+1e7)/(s+1e7)", 3, np.inf),
        ("1e-5s/(s+1e-5)^2", 0.5, 1e-5),
        ("(1 - exp(-2s))/s", 2, 0),
        ("1/s", np.inf, 0),
        ("1/(s^2+4)", np.inf, 2),
    ],
)
def test_range_comes_from_the_dynamics(text, peak, omega):
    result = mu(TransferMatrix(text), [[1, 1]])
    assert result.peak == pytest.approx(peak, rel=2e-6)
    assert result.peak_omega == pytest.approx(omega, rel=3e-3)


@pytest.mark.parametrize(
    "text", ["20s (1 - exp(-50s))/(s+10)^2", "(1 + exp(-7s) - exp(-11.3s)) s/(s^2 + s + 9)"]
)
def test_delay_ripple_is_resolved(text):
    M = TransferMatrix(text)
    assert mu(M, [[1, 1]]).peak == pytest.approx(
        np.abs(M(1j * np.linspace(1, 20, 1_000_000))).max(), rel=1e-6
    )


def test_discrete_model_stops_at_the_nyquist_frequency():
    M = control.tf([1], [1, 0.9], 0.1)
    result = mu(M, [[1, 1]])
    assert (result.peak, result.peak_omega, result.omega.max()) == pytest.approx(
        (10, np.pi / 0.1, np.pi / 0.1), rel=2e-6
    )
    assert mu(M, [[1, 1]], [3, 7]).upper == pytest.approx(np.abs(M(np.exp([0.3j, 0.7j]))))
    with pytest.raises(RobustError, match="π/dt"):
        mu(M, [[1, 1]], [1, 40])
    assert stability_margin(control.tf([1], [1, 1.1], 0.1), [[1, 1]]).nominally_stable is False


def test_frequency_data_is_refined_between_its_points_and_says_what_it_assumes():
    M, omega = 1 / (s**2 + 0.4 * s + 1), np.logspace(-1, 1, 60)
    data = control.frd(M(1j * omega), omega)
    result = stability_margin(data, [[1, 1]])
    assert result.lower == pytest.approx(0.4 * 0.96**0.5, rel=1e-3)
    assert result.lower < 1 / mu(data, [[1, 1]]).peak
    assert (result.guarantee, result.nominally_stable) == ("sampled", None)
    assert "cannot be checked" in str(result)


@pytest.mark.parametrize(
    "M", [0.1 / (s - 1), 0.1 / s, control.ss([[1, 0], [0, -1]], [[0], [1]], [[1, 0.1]], 0), 0.1 * s]
)
def test_no_margin_without_nominal_stability(M):
    result = stability_margin(M, [[1, 1]])
    assert (result.lower, result.nominally_stable) == (0, False)
    assert "no margin" in str(result)
    assert "says nothing of robustness" in str(mu(M, [[1, 1]]))


def test_unstable_loop_has_no_disk_margin():
    result = disk_margins(250 / (s**3 + 10 * s**2 + 10 * s + 10))
    assert (result.lower, result.phase_margin, result.nominally_stable) == (0, 0, False)


@pytest.mark.parametrize("skew", [0, 1, -1])
def test_disk_margin_of_one_loop(skew):
    L = 25 / (s**3 + 10 * s**2 + 10 * s + 10)
    result = disk_margins(L, skew=skew)
    assert result.lower == pytest.approx(
        1 / control.norm(1 / (1 + L) + (skew - 1) / 2, "inf", tol=1e-9), rel=1e-5
    )
    alpha, gain, phase = control.disk_margins(L, np.logspace(-1, 1, 4000), skew)
    assert (result.lower, result.phase_margin) == pytest.approx((alpha, phase), rel=1e-3)
    assert 20 * np.log10(min(result.gain_margin[1], 1 / result.gain_margin[0])) == pytest.approx(
        gain, rel=1e-3
    )


@pytest.mark.long
def test_multi_loop_disk_margins():
    G = TransferMatrix(
        [["(s-100)/(s^2+100)", "10(s+1)/(s^2+100)"], ["-10(s+1)/(s^2+100)", "(s-100)/(s^2+100)"]]
    )
    K, omega = np.array([[1, 0.05], [0, 1]]), np.logspace(-3, 3, 1500)
    margins = {at: disk_margins(G, K, at=at).lower for at in ("inputs", "outputs", "both")}
    for at, L in (("inputs", K * G.to_control()), ("outputs", G.to_control() * K)):
        assert margins[at] == pytest.approx(control.disk_margins(L, omega)[0], rel=1e-3)
    assert 0 < margins["both"] < min(margins["inputs"], margins["outputs"])


def test_loop_builder_equals_the_loop_closed_by_hand():
    rng = np.random.default_rng(0)
    G = TransferMatrix.from_arrays(
        rng.uniform(0.5, 1, (2, 3)), rng.uniform(1, 5, (2, 3)), rng.uniform(0, 1, (2, 3))
    )
    K = TransferMatrix(0.1 * rng.normal(size=(3, 2)))
    loop = analyze_loop(
        G,
        K,
        input_weight=[0.1, 0.2, "0.3/(s+1)"],
        output_weight=0.2,
        additive_weight=0.05,
        performance_weight="1/(s+2)",
    )
    at, N = 0.4j, loop.N(0.4j)
    di, do, da = (rng.normal(size=shape) for shape in ((3, 3), (2, 2), (2, 3)))
    plant = (np.eye(2) + 0.2 * do) @ (
        G(at) @ (np.eye(3) + np.diag([0.1, 0.2, 0.3 / (at + 1)]) @ di) + 0.05 * da
    )
    delta = np.zeros((7, 8))
    delta[:3, :3], delta[3:5, 3:5], delta[5:, 5:] = di, do, da
    closed = N[8:, 7:] + N[8:, :7] @ delta @ np.linalg.solve(np.eye(8) - N[:8, :7] @ delta, N[:8, 7:])
    assert closed == pytest.approx(np.linalg.inv(np.eye(2) + plant @ K(at)) / (at + 2))


def test_loop_builder_reports_instability_and_discrete_loops():
    assert analyze_loop("exp(-s)/s", 2, input_weight=0.01).robust_stability is None
    loop = analyze_loop(control.tf([0.5], [1, -1], 1.0), 1, input_weight=0.3, performance_weight=0.6)
    assert loop.robust_stability.peak == pytest.approx(0.3, rel=1e-5)
    assert loop.nominal_performance.peak == pytest.approx(0.6 * 2 / 1.5, rel=1e-5)
    assert loop.N.dt == 1
    with pytest.raises(RobustError, match="mix"):
        analyze_loop(control.tf([0.5], [1, -1], 1.0), 1 / (s + 1), input_weight=0.3)


def test_plots_have_labels_and_the_line_at_one(distillation):
    for ax in (distillation.plot(time_unit="min"), distillation.robust_performance.plot(time_unit="min")):
        assert "rad/min" in ax.get_xlabel()
        assert any(list(line.get_ydata()) == [1, 1] for line in ax.lines)
