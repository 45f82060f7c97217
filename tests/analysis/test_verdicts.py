"""The three answers, what engineers bring, and the traps that a result warns of."""

import control
import numpy as np
import pytest
from scipy import linalg

import robust
from robust import (
    RobustError,
    TransferMatrix,
    analyze_loop,
    disk_margins,
    mu,
    stability_margin,
    worst_case_gain,
)
from tests.conftest import study_text

s = control.tf("s")
ROTATION = linalg.qr(np.random.default_rng(0).normal(size=(2, 2)))[0]


ONE_UNSTABLE_STATE = control.ss(np.diag([0.7, -1.3]), ROTATION, ROTATION.T, 0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "K", "status"),
    [
        ("exp(-s)/s", 1e-30, "stable"),
        ("exp(-s)/s", -1e-30, "unstable"),
        ("exp(-s)/(s + 1)", 1e14, "unstable"),
        ("exp(-s)/s", np.pi / 2, "undecided"),
        ("s exp(-s)/(s + 1)^2", "0.1/s", "unstable"),
        ("0.9 exp(-1e4s)/(0.001s + 1)", 1, "stable"),
        ("exp(-s)", 1, "undecided"),
        ("exp(-s)", 1.0001, "unstable"),
        ("exp(-s)(s + 2)/(s + 1)", "0.1 + 0.001s", "unstable"),  # its gain grows without end
        ("1/(s + 1)", "1 + s + s^2", "stable"),  # so does this one's, but there is no delay
        ("1/(s^2 + 1)", 1, "unstable"),
        ("(s - 1)/((s - 1)(s + 2))", 1, "undecided"),
        ("1/(s + 1)", control.tf([1, 2, 0], [1, 0]), "stable"),
        ([["1/((3.3s - 1)(0.7s + 1))"], ["2/((3.3s - 1)(1.1s + 1))"]], [[2, 0]], "stable"),
        ([["0.1/s", "0.2/s"], ["0.3/s", "0.6/s"]], np.eye(2), "stable"),
        ([["1/(s - 1)", "1/(s - 1)"], ["1/(s - 1)", "1.000001/(s - 1)"]], 2 * np.eye(2), "unstable"),
        (
            [["exp(-0.1s)/(s - 1)", "exp(-0.2s)/(s - 1)"], ["exp(-0.2s)/(s - 1)", "exp(-0.3s)/(s - 1)"]],
            np.eye(2),
            "stable",
        ),
        (
            [["exp(-0.1s)/(s - 1)", "exp(-0.2s)/(s - 1)"], ["exp(-0.2s)/(s - 1)", "exp(-0.2s)/(s - 1)"]],
            np.eye(2),
            "unstable",
        ),
        (control.tf(ONE_UNSTABLE_STATE), 2 * np.eye(2), "undecided"),
        (ONE_UNSTABLE_STATE, 2 * np.eye(2), "stable"),
        (control.tf(1, [1, 1], 1), 0, "unstable"),
        (control.tf(0.01, [1, -0.99] + [0] * 900, 1), 0.99, "stable"),
    ],
)
def test_three_answers(G, K, status):
    margins, loop = disk_margins(G, K), analyze_loop(G, K, input_weight=0.1)
    assert margins.stability.status == loop.stability.status == status
    assert margins.nominally_stable is loop.nominally_stable is (status == "stable")
    assert (margins.lower > 0) == (status == "stable")
    assert ("Not stable" in repr(margins)) == ("stability: no" in repr(loop)) == (status == "unstable")
    assert margins.verify()


def test_undecided_claims_nothing_either_way():
    N = TransferMatrix([["1/(s^2 + 1e-15s + 1)", 1], [1, 1]])
    margin, gain = stability_margin(N, [[1, 1]] * 2), worst_case_gain(N, [[1, 1]] * 2)
    assert (margin.lower, margin.upper, gain.lower, gain.upper) == (0, np.inf, 0, np.inf)
    assert "because" in repr(margin)
    assert "weight" in repr(analyze_loop("1/(s + 1)", 1, input_weight="1/(s - 1)"))


@pytest.mark.parametrize("gain", [1e-14, 1.0, 1e14])
@pytest.mark.parametrize("pole", [0.0, 1e-9])
def test_a_weakly_coupled_mode_is_never_dropped(gain, pole):
    forms = (
        TransferMatrix(f"1e-14/(s - {pole}) + 0.1/(s + 1)"),
        control.ss(np.diag([pole, -1]), [[1e-14 * gain], [1]], [[1 / gain, 0.1]], 0),
    )
    for M in forms:
        assert stability_margin(M, [[1, 1]]).stability.status == "unstable"


def test_a_study_keeps_the_hidden_modes_of_its_state_space_model(study_file):
    text = study_text([[1]], ["u"], ["y"], rest='[controller]\ntype = "pi"')
    model = control.ss(np.diag([0.1, -1]), [[0], [1]], [[1, 1]], 0)
    assert (
        robust.analyze(robust.load_study(study_file(text=text), model=model), kc=1, ti=5).status == "unstable"
    )


def test_a_disturbances_own_integrator_is_no_part_of_the_loop(study_file):
    text = study_text([["1/(s + 1)", "0.1/s"]], ["u"], ["y"], ["d"], rest="[uncertainty]\nG = 0.2")
    typed = robust.load_study(study_file(text=text))
    states = robust.load_study(
        study_file(text=text), model=control.ss(np.diag([-1, 0]), np.eye(2), [[1, 0.1]], 0)
    )
    assert robust.analyze(states, eps=2).mu_rp == pytest.approx(robust.analyze(typed, eps=2).mu_rp, rel=1e-5)


def test_an_ideal_pid_has_robust_performance():
    loop = analyze_loop(
        "exp(-s)/(5s + 1)", "2 + 0.4/s + 0.5s", input_weight=0.2, performance_weight="0.4 + 0.05/s"
    )
    x = 1j * np.geomspace(1e-3, 1e3, 400_001)
    L = np.exp(-x) / (5 * x + 1) * (2 + 0.4 / x + 0.5 * x)
    right = (np.abs((0.4 + 0.05 / x) / (1 + L)) + np.abs(0.2 * L / (1 + L))).max()
    result = loop.robust_performance
    assert result.peak == pytest.approx(right, rel=1e-5)
    assert result.verify()
    # The scalings are for the user's own N.
    k = int(result.upper.argmax())
    left, right, _ = (stack[..., k] for stack in result.scalings)
    scaled = left @ loop.N(1j * result.omega[k]) @ np.linalg.inv(right)
    assert np.linalg.norm(scaled, 2) == pytest.approx(result.peak, rel=1e-6)


def test_a_large_loop_is_certified():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(130, 130)) / np.sqrt(130) - 1.3 * np.eye(130)
    G = control.ss(A, rng.normal(size=(130, 1)) / 12, rng.normal(size=(1, 130)) / 12, 0)
    result = disk_margins(G, 2)
    assert result.guarantee == "certified"
    assert 1 / result.lower == pytest.approx(
        control.norm(control.feedback(1, 2 * G) - 0.5, "inf", tol=1e-9), rel=1e-5
    )


def test_frequency_data_in_a_loop_says_what_it_assumes():
    omega, G = np.geomspace(1e-3, 1e2, 400), TransferMatrix("exp(-0.1s)/(5s + 1)")
    weights = {"input_weight": "(s + 0.2)/(0.5s + 1)", "performance_weight": "0.5 + 0.05/s"}
    exact, data = (
        analyze_loop(plant, "2 + 0.4/s", **weights) for plant in (G, control.frd(G(1j * omega), omega))
    )
    assert data.robust_performance.peak == pytest.approx(exact.robust_performance.peak, rel=1e-4)
    assert (data.nominally_stable, data.robust_performance.guarantee) == (None, "sampled")
    assert "assumed" in repr(data)
    assert mu(data.N, data.blocks).peak == pytest.approx(exact.robust_performance.peak, rel=1e-3)
    margins = disk_margins(control.frd(G(1j * omega), omega), "2 + 0.4/s")
    assert "assumed" in repr(margins)
    assert margins.verify()


def test_a_real_block_on_discrete_frequency_data_acts_at_both_ends():
    omega = np.linspace(0.01, 31, 300)
    for pole in (0.5, -0.5):
        M = control.tf(1, [1, pole], 0.1)
        data = control.frd(M(np.exp(0.1j * omega)), omega, dt=0.1)
        assert stability_margin(data, [[-1, 0]]).lower == pytest.approx(0.5, rel=1e-2)


def test_traps_get_a_note_and_nothing_else_does():
    M, omega = TransferMatrix("1/(s^2 + 0.1s + 1)"), np.geomspace(0.1, 10, 50)
    assert mu(M, [[1, 1]], omega).notes == mu(M, [[-1, 0]]).notes == disk_margins(M, 3).notes == ()
    assert "spike" in mu(M, [[-1, 0]], omega).notes[0]
    assert "edge" in mu(M, [[1, 1]], omega[:10]).notes[0]
    assert "skew=0" in repr(disk_margins(M, 0))
    with pytest.raises(RobustError, match="skew=1"):
        disk_margins(np.eye(2), 1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "plant"),
    [
        ("pi", "exp(-0.7s)/(s - 1)"),
        ("pi", "1e-9 exp(-3s)/(s (50s + 1)(0.001s + 1))"),
        ("pi", "1/((s^2 + 0.002s + 1)(100s + 1))"),
        ("pi", "(1 - 30s) exp(-s)/((s + 1)(2s + 1))"),
        ("pid", "exp(-0.1s)/s^2"),
        ("pid", "exp(-0.05s)/(s^2 - 1)"),
    ],
)
def test_the_tuner_finds_a_stable_start(study_file, kind, plant):
    rest = f'[uncertainty]\nG = 0.01\n[controller]\ntype = "{kind}"'
    assert (
        robust.tune(robust.load_study(study_file(text=study_text([[plant]], "u", "y", rest=rest)))).status
        == "ok"
    )


def test_without_a_stable_start_the_tuner_says_just_that(study_file):
    text = study_text([["1/s^3"]], "u", "y", rest='[controller]\ntype = "pi"')
    result = robust.tune(robust.load_study(study_file(text=text)))
    assert result.status == "infeasible"
    assert "found no stable setting" in result.reason
