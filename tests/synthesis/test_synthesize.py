"""Synthesized controllers against published levels, python-control and AB13MD."""

import re

import control as ct
import numpy as np
import pytest

import robust
from oracles.synthesis import problems
from oracles.synthesis.closed_loops import closed_loop, is_stable, peak_mu, peak_over_real
from oracles.synthesis.trial import trial
from robust.synthesis import choice
from tests.conftest import strict_json

PI_WEIGHT = "0.5 + 0.02/s"


def confirmed(P, measurements, controls, blocks, **options):
    found = robust.synthesize(P, measurements, controls, blocks, **options)
    N = closed_loop(P, found.controller)
    assert is_stable(N)
    assert found.mu.guarantee == "certified"
    assert peak_mu(N, blocks) == pytest.approx(found.mu.peak, rel=2e-3)
    return found


def loop(G, weight=PI_WEIGHT):
    parts = [
        robust.system(G, inputs=["u"], outputs=["g"]),
        robust.system([[-1, -1]], inputs=["g", "d"], outputs=["y"]),
        robust.system(weight, inputs=["y"], outputs=["e"]),
        robust.system(0.1, inputs=["u"], outputs=["move"]),
    ]
    return robust.connect(parts, ["d", "u"], ["e", "move", "y"])


def test_a_regular_problem_reaches_scherers_level():
    assert 9.508 < confirmed(*problems.regular()).mu.peak < 9.50809 * 1.003


@pytest.mark.parametrize(("problem", "least"), problems.singular())
def test_a_singular_problem_is_regularized_and_says_so(problem, least):
    found = robust.synthesize(*problem)
    assert is_stable(closed_loop(problem[0], found.controller))
    assert found.mu.peak == pytest.approx(least, rel=2e-3)
    assert "no direct" in found.notes[0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (problems.unstable, 0.645),
        (problems.suspension, 0.90),
        (problems.distillation, 0.95),
    ],
)
def test_published_problems(problem, most):
    found = confirmed(*problem())
    assert found.mu.peak <= min(most, 1.01 * min(step.mu for step in found.history))
    assert found.controller.nstates < max(step.order for step in found.history)
    assert found.mu.verify()


@pytest.mark.slow
@pytest.mark.parametrize("nudge", [1e-11, 2e-11, 3e-11])
def test_rounding_does_not_decide_the_distillation_problem(nudge):
    P, *others = problems.distillation()
    assert confirmed(ct.ss(P.A, (1 + nudge) * P.B, P.C, P.D), *others).mu.peak <= 0.95


@pytest.mark.long
def test_the_first_order_is_as_good_as_the_best_pi():
    found = confirmed(*problems.unstable(), order=1)
    assert found.controller.nstates == 1
    assert found.mu.peak < 0.68542 * 1.01


@pytest.mark.slow
def test_the_note_names_an_order_that_comes_within_one_percent():
    default = confirmed(*problems.unstable())
    (order,) = re.findall(r"order=(\d+)", " ".join(default.notes))
    smaller = confirmed(*problems.unstable(), order=int(order))
    assert smaller.controller.nstates < default.controller.nstates
    assert smaller.mu.peak <= 1.01 * default.mu.peak
    assert confirmed(*problems.unstable(), order=int(order) - 1).mu.peak > 1.01 * default.mu.peak


@pytest.mark.long
def test_a_real_spring_gains_from_g():
    P, measurements, controls, blocks = problems.spring()
    found = robust.synthesize(P, measurements, controls, blocks)
    assert found.mu.peak < 1  # with k taken as complex, 1.07 is the least found
    assert robust.worst_case_gain(found.closed_loop, blocks).upper <= 0.9
    N = closed_loop(P, found.controller)
    assert 0.99 * found.mu.peak < peak_over_real(N, blocks, found.mu.peak, count=9) <= found.mu.peak


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 5, 6, 9, 10, 15])
def test_seeded_plants(seed):
    assert trial(seed)[0] == "certified"


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "weight"),
    [
        ("exp(-2s)/(10s + 1)", PI_WEIGHT),
        ("exp(-2s)/(10s + 1)", "0.5 + 0.02/s + 0.0002/s^2"),
        ("exp(-s)/s", PI_WEIGHT),
    ],
)
def test_the_reported_gain_is_that_with_the_exact_delay(G, weight):
    found, s = robust.synthesize(loop(G, weight), 1, 1), 1j * np.geomspace(1e-4, 1e3, 20_000)
    K = found.controller(s)
    S = 1 / (1 + robust.system(G)(s)[0, 0] * K)
    gain = np.hypot(np.abs(robust.system(weight)(s)[0, 0] * S), np.abs(0.1 * K * S)).max()
    assert found.mu.peak * (1 - 2e-3) < gain <= found.mu.peak < 0.56
    assert np.count_nonzero(found.controller.poles() == 0) == weight.count("/s")
    assert any("delays were approximated" in note for note in found.notes)


@pytest.mark.long
@pytest.mark.parametrize("lag", [10, 20, 100])
def test_two_integrators_in_the_weight_do_as_well_as_two_slow_lags(lag):
    """Slow lags make the weight smaller, and need no pole to be moved."""
    exact, leaky = (
        robust.synthesize(loop(f"1/({lag}s + 1)", f"(0.5s^2 + 0.4s + 0.08)/(s + {leak})^2"), 1, 1).mu.peak
        for leak in (0, 0.001)
    )
    assert exact == pytest.approx(leaky, rel=0.02)


def test_two_integrators_in_the_disturbance_do_as_well_as_two_slow_lags():
    def peak(leak):
        parts = [
            robust.system(f"(s + 0.1)/(s + {leak})^2", inputs=["d"], outputs=["load"]),
            robust.system("1/((s + 1)(0.2s + 1))", inputs=["u"], outputs=["g"]),
            robust.system([[1, 1, 0], [-1, -1, -0.3]], inputs=["g", "load", "n"], outputs=["e", "y"]),
            robust.system("0.1 s^2/(s + 1)^2", inputs=["u"], outputs=["move"]),
        ]
        return robust.synthesize(robust.connect(parts, ["d", "n", "u"], ["e", "move", "y"]), 1, 1).mu.peak

    assert peak(0) <= 1.03 * peak(0.003)


@pytest.mark.long
@pytest.mark.parametrize("leak", [3e-3, 1e-2])
def test_a_leak_in_the_weight_costs_a_double_integrator_nothing(leak):
    exact, leaky = (robust.synthesize(loop("1/s^2", f"(0.5s + 0.3)/(s + {x})"), 1, 1) for x in (0, leak))
    assert leaky.mu.peak <= 1.01 * exact.mu.peak
    assert "no direct cost" not in " ".join(leaky.notes)


@pytest.mark.long
def test_more_states_than_the_default_has_are_never_much_worse():
    """One of the plant's two directions integrates, so the controller needs only one of the weight's integrators."""
    G = robust.system([["1/(s (s + 1))", "0.5/(s + 2)"], ["0.3/s", "1/(s + 1)"]])
    parts = [
        robust.system(G, inputs=["u1", "u2"], outputs=["g1", "g2"]),
        robust.system(-np.hstack([np.eye(2)] * 2), inputs=["g1", "g2", "d1", "d2"], outputs=["y1", "y2"]),
        robust.system([["0.5 + 0.3/s", 0], [0, "0.5 + 0.3/s"]], inputs=["y1", "y2"], outputs=["e1", "e2"]),
        robust.system(0.1 * np.eye(2), inputs=["u1", "u2"], outputs=["z1", "z2"]),
    ]
    P = robust.connect(parts, ["d1", "d2", "u1", "u2"], ["e1", "e2", "z1", "z2", "y1", "y2"])
    default = robust.synthesize(P, 2, 2)
    for more in range(3):
        found = robust.synthesize(P, 2, 2, order=default.controller.nstates + more)
        assert found.mu.peak <= 1.02 * default.mu.peak


@pytest.mark.long
def test_a_tuning_that_the_true_model_belies_is_not_returned(monkeypatch):
    def flattered(design, best, order):
        return [best._replace(rest=best.rest.scaled(0.5 * np.eye(1), np.eye(1)))]

    monkeypatch.setattr(choice, "of_order", flattered)
    assert confirmed(*problems.unstable(), order=3).mu.peak < 0.645


def test_a_problem_whose_least_gain_is_zero_is_not_chased_for_ever():
    P = ct.ss([[-1]], [[1, 1]], [[1], [1]], 0)
    found = robust.synthesize(P, 1, 1)
    assert 1e-12 < found.mu.peak < 1e-3


def test_an_integrator_reads_the_error_alone():
    """With a second sensor leaking in, a steady error would be left, and μ would be infinite."""
    rows = [["1/(3s + 1)", 0.1, 0, "1/(10s + 1)"], ["1/(s + 1)", 0, 0.2, "0.3/(2s + 1)"]]
    parts = [
        robust.system(rows, inputs=["d", "a", "b", "u"], outputs=["y", "ys"]),
        robust.system(PI_WEIGHT, inputs=["y"], outputs=["e"]),
        robust.system(0.1, inputs=["u"], outputs=["move"]),
    ]
    found = robust.synthesize(robust.connect(parts, ["d", "a", "b", "u"], ["e", "move", "y", "ys"]), 2, 1)
    assert found.mu.peak < 0.5


@pytest.mark.parametrize(
    ("P", "cause"),
    [
        (ct.ss([[1]], [[1, 0]], [[1], [1]], [[0, 1], [1, 0]]), "cannot be stabilized.*s = 1"),
        (ct.ss([[2]], [[1, 1]], [[1], [0]], [[0, 1], [1, 0]]), "cannot be detected.*s = 2"),
        (ct.ss([[2]], [[1, 1]], [[1], [0]], [[0, 1], [1, 0]], 1), "cannot be detected.*z = 2"),
        (ct.ss([[0]], [[1, 0]], [[1], [1]], [[0, 1], [1, 0]]), "stability boundary"),
        (loop("1/(s + 1)", "1/(s - 0.1)"), "s = 0.1.*weight"),
        ("1/(s + 1)", "no signals for the performance"),
    ],
)
def test_what_no_controller_can_do_is_refused(P, cause):
    with pytest.raises(robust.RobustError, match=cause):
        robust.synthesize(P, 1, 1)


def test_an_order_too_low_for_the_weight_is_refused():
    with pytest.raises(robust.RobustError, match="at least 1"):
        robust.synthesize(loop("1/(s + 1)"), 1, 1, order=0)


STUDY = """
format = 1
[signals]
inputs = ["u"]
outputs = ["y"]
[model.y]
u = "1 / ((10s + 1)(3s + 1)(s + 1))"
[uncertainty]
G = "(2s + 0.2) / (s + 1)"
[performance]
weight = "0.5 + 0.1/s"
[controller]
type = "pi"
"""


@pytest.mark.long
def test_tune_best_says_what_a_richer_controller_could_win(cli, study_file, tmp_path):
    status, printed, _ = cli("tune", study_file(text=STUDY), "--best", "--json", "--out", tmp_path)
    tuned = strict_json(printed)
    best = tuned["best"]
    assert (status, best["guarantee"]) == (0, "certified")
    assert best["share_to_win"] == pytest.approx(1 - best["mu_rp"] / tuned["mu_rp"])
    assert best["share_to_win"] > 0.1
    assert "not a proven limit" in (tmp_path / "report.html").read_text(encoding="utf-8")

    # For one loop, μ is |W T| + |Wp S|.
    s = 1j * np.geomspace(1e-4, 1e4, 20_000)
    L = -ct.ss(*best["controller"].values())(s) / ((10 * s + 1) * (3 * s + 1) * (s + 1))
    mu = (np.abs((2 * s + 0.2) / (s + 1) * L) + np.abs(0.5 + 0.1 / s)) / np.abs(1 + L)
    assert mu.max() == pytest.approx(best["mu_rp"], rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize(("G", "by_hand"), [("exp(-5s)/(s + 1)", "0.2 + 0.1/s"), ("exp(-s)", "0.3/s")])
def test_a_long_dead_time_is_no_worse_than_under_a_plain_controller(G, by_hand):
    """The best controller for Padé's approximation destabilizes these."""
    weight, s = "0.5 + 0.05/s", 1j * np.geomspace(1e-4, 1e3, 20_000)
    plant, K, Wp = (robust.system(text)(s)[0, 0] for text in (G, by_hand, weight))
    gain = (np.hypot(np.abs(Wp), np.abs(0.1 * K)) / np.abs(1 + plant * K)).max()
    assert robust.synthesize(loop(G, weight), 1, 1).mu.peak < gain


@pytest.mark.long
def test_an_uncertain_unstable_pole_with_dead_time_is_stabilized():
    # The same plant as a state-space model times a delay gives 0.367.
    parts = [
        robust.system("exp(-0.1s) / (s - a)", [robust.Parameter("a", 1, 0.8, 1.2)], inputs="u", outputs="g"),
        robust.system([[-1, -1]], inputs=["g", "d"], outputs="y"),
        robust.system("0.3 + 0.05/s", inputs="y", outputs="e"),
        robust.system(0.01, inputs="u", outputs="move"),
    ]
    P = robust.connect(parts, ["d", "u"], ["e", "move", "y"])
    assert robust.synthesize(P, 1, 1, progress=False).mu.peak < 0.5
