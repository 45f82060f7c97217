"""`robust.Goal` and the tuning of a list of them."""

import os
import pickle
import signal

import control
import numpy as np
import pytest

import robust
from robust import Dynamics, Goal, Parameter, RobustError, system, tune

G = "2 exp(-5.5s)/(20s + 1)"
OMEGA = np.geomspace(1e-4, 1e3, 20001)
START = {"kc": 0.3, "ti": 10}


def pi(kc, ti):
    return f"{kc} (1 + 1/({ti}s))"


def sensitivity(kc, ti, k=2.0, lag=20.0, delay=5.5):
    s = 1j * OMEGA
    return 1 / (1 + kc * (1 + 1 / (ti * s)) * k * np.exp(-delay * s) / (lag * s + 1))


def fastest(plant=G, **options):
    """The least integrated error within Ms 1.6."""
    goals = [Goal(plant, "S", weight="1/s", measure="steady_gain"), Goal(plant, "S", limit=1.6)]
    return tune(goals, **{"controller": pi, "start": START} | options)


@pytest.mark.parametrize("of", ["S", "T", "KS", "SG"])
def test_each_closed_loop_of_a_plant_that_is_not_square(of):
    plant = system([["1/(s + 1)", "0.5/(2s + 1)", "exp(-s)/(s + 3)"], ["0.2/(s + 1)", "2/(3s + 1)", 0]])
    weights = [2, "1/(s + 1)", 3][: 3 if of == "KS" else 2]
    result = tune(
        Goal(plant, of, weight=weights),
        controller=lambda k: k * np.eye(3, 2),
        start={"k": 1},
        bounds={"k": (0.5, 2)},
    )
    P, K = plant(0.7j), result.controller(0.7j)
    S = np.linalg.inv(np.eye(2) + P @ K)
    W = np.diag([2, 1 / (1 + 0.7j), 3][: len(weights)])
    assert result.closed_loop(0.7j) == pytest.approx(
        W @ {"S": S, "T": P @ K @ S, "KS": K @ S, "SG": S @ P}[of]
    )


def test_three_operating_points():
    """The values are from SciPy alone, with time stepping."""
    points = [(2, 20, 5.5), (3.2, 30, 9), (1.2, 8, 3)]
    plants = [f"{k} exp(-{delay}s)/({lag}s + 1)" for k, lag, delay in points]
    result = tune(
        [Goal(plants, "SG", measure="iae"), Goal(plants, "S", limit=1.6)], controller=pi, start=START
    )
    assert result.score == pytest.approx(47.78, rel=3e-3)
    peaks = [abs(sensitivity(*result.parameters.values(), *point)).max() for point in points]
    assert peaks == pytest.approx([1.247, 1.6, 1.16], rel=5e-3)
    assert max(peaks) <= result.goals[1].value <= 1.6
    assert [(goal.name, goal.guarantee) for goal in result.goals] == [
        ("iae of SG", "sampled"),
        ("S", "certified"),
    ]
    assert result.goals[1].plant == 1
    assert pickle.loads(pickle.dumps(result)).goals == result.goals


def test_a_limit_holds_throughout_the_ranges():
    """By SciPy on the corners, Kc is 0.4656 and Ti 12.91."""
    plant = system("k exp(-theta s)/(20s + 1)", [Parameter("k", 2, 1.6, 2.4), Parameter("theta", 5.5, 4, 7)])
    result = fastest(plant)
    assert list(result.parameters.values()) == pytest.approx([0.4656, 12.91], rel=5e-3)
    error, limit, stability = result.goals
    assert limit.worst == pytest.approx({"k": 2.4, "theta": 7}, rel=1e-3)
    assert abs(sensitivity(**result.parameters, k=2.4, delay=7)).max() <= limit.value <= 1.6
    assert (error.worst["k"], error.guarantee) == (1.6, "sampled")
    assert (stability.name, stability.met, stability.limit) == ("μ RS", True, 1)


@pytest.mark.long
def test_a_worst_case_inside_a_range_is_found():
    """The resonance is worst where it meets the loop's own crossover, which is at neither end."""
    plant = system(
        "1/(s + 1) * (s^2 + w s + w^2)/(s^2 + 0.3 w s + w^2) * exp(-0.5s)", [Parameter("w", 1, 0.5, 12)]
    )
    result, s = fastest(plant, start={"kc": 0.1, "ti": 1}), 1j * OMEGA[::4]
    K = result.controller.response(s.imag)[:, 0, 0]
    peaks = {
        w: abs(
            1 / (1 + K * (s * s + w * s + w * w) / (s * s + 0.3 * w * s + w * w) * np.exp(-0.5 * s) / (s + 1))
        ).max()
        for w in np.linspace(0.5, 12, 93)
    }
    assert 1.57 < max(peaks.values()) <= result.goals[1].value <= 1.6


def test_uncertain_dynamics_count_in_a_limit_and_in_a_steady_gain():
    result = fastest(system(G) * (1 + 0.2 * Dynamics("d")))
    S = sensitivity(**result.parameters)
    assert (abs(S) / (1 - 0.2 * abs(1 - S))).max() == pytest.approx(1.6, rel=1e-3)
    kc, ti = result.parameters.values()
    assert result.score == pytest.approx(ti / (2 * 0.8 * kc), rel=1e-3)


def test_with_hard_goals_alone_the_room_under_them_is_widest():
    goals = [Goal(G, "S", weight="0.02/s", limit=1), Goal(G, "S", limit=2)]
    result = tune(goals, controller=pi, start=START)
    assert [goal.value / goal.limit for goal in result.goals] == pytest.approx([result.score] * 2, rel=1e-3)
    assert result.score < 0.7


def test_a_bare_loop_in_a_list_stands_for_mu():
    P = system([["0.4 + 0.02/s"], [1]]) * system([[1, -system(G) * (1 + 0.2 * Dynamics("d"))]])
    alone, listed = (tune(given, controller=pi, start=START) for given in (P, [P, Goal(G, "KS", limit=50)]))
    assert listed.score == pytest.approx(alone.mu.peak, rel=1e-3)


def test_a_sampled_plant():
    """|S| peaks at z = −1, where it is 1/(1 − k/3)."""
    plant = control.tf(0.5, [1, -0.5], 0.1)
    goals = [Goal(plant, "S", measure="steady_gain"), Goal(plant, "S", limit=2)]
    assert tune(goals, controller=lambda k: k, start={"k": 0.1}).parameters["k"] == pytest.approx(
        1.5, rel=1e-3
    )


def test_a_stable_start_is_found_in_a_narrow_region():
    """No setting of the scans is stable: the gain must lie between 1 and 1.08, with the right lead."""
    plant = "exp(-1.5s)/(s - 1)"
    bounds = {"k": (-50, 50), "lead": (-50, 50)}
    result = tune(
        Goal(plant, "S"),
        controller=lambda k, lead: f"({k} + {lead}s)/(0.01s + 1)",
        start={"k": 0, "lead": 0},
        bounds=bounds,
    )
    assert robust.feedback(plant * result.controller).stability()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Goal(G, "GS"), "Unknown closed loop for `of` 'GS'"),
        (lambda: Goal(G, "S", measure="IAE"), "Did you mean 'iae'"),
        (lambda: Goal(G, "S", limit=-1), "limit must be"),
        (lambda: Goal([], "S"), "list of plants is empty"),
        (lambda: Goal([G, system([[G, G]])], "S"), r"differ in their numbers of signals \(1×1, 1×2\)"),
        (lambda: fastest(system([[G, G]])), "controller must be 2×1 .* but it is 1×1"),
        (lambda: tune([Goal(G, "S")]), "give a function as `controller`"),
        (lambda: tune([], controller=pi, start=START), "list of goals is empty"),
        (lambda: tune(Goal(G, "S", weight=[1, 2]), controller=pi, start=START), "weight must be"),
        (lambda: fastest(time_limit=-1), "time_limit must be"),
        (lambda: fastest(start={"kc": 0, "ti": 1}, bounds={"kc": (-np.inf, np.inf)}), "finite bounds"),
        (
            lambda: tune(
                Goal(control.tf(1, [1, 0], 1), "S", measure="iae"), controller=lambda k: k, start={"k": 0.1}
            ),
            "continuous time",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(RobustError, match=message):
        make()


def test_a_limit_that_cannot_be_met_is_named_with_the_nearest_value():
    """With integral action, KS at s = 0 is 1/G(0)."""
    goals = [Goal(G, "SG", measure="iae"), Goal(G, "KS", limit=0.4, name="valve")]
    with pytest.raises(RobustError, match=r"goal 'valve', of at most 0.4; the nearest has valve = 0.5\b"):
        tune(goals, controller=pi, start=START)


def test_a_steady_error_is_no_finite_iae():
    result = tune(
        [Goal(G, "S", measure="iae"), Goal(G, "S", limit=2)], controller=lambda k: k, start={"k": 0.5}
    )
    assert (result.score, result.goals[0].met) == (np.inf, False)
    assert "is infinite" in repr(result)


def stopping_after(calls, stop):
    """A PID, whose filter makes the tuner call it for every trial."""
    count = iter(range(10**9))

    def pid(kc, ti, td):
        if next(count) == calls:
            stop()
        return f"{kc} (1 + 1/({ti}s) + {td}s/({td / 10}s + 1))"

    return {"controller": pid, "start": START | {"td": 1}}


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def _as_in_a_terminal():
    """A job in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.long
@pytest.mark.usefixtures("_as_in_a_terminal")
@pytest.mark.parametrize("stop", [interrupt, lambda: os.kill(os.getpid(), signal.SIGINT)])
def test_ctrl_c_gives_the_best_setting_so_far_within_the_limits(stop):
    early, whole = fastest(**stopping_after(45, stop)), fastest(**stopping_after(-1, stop))
    assert (early.finished, whole.finished) == (False, True)
    assert "stopped before it had finished" in repr(early)
    assert whole.score <= early.score < START["ti"] / (2 * START["kc"])
    L = system(G).response(OMEGA) * early.controller.response(OMEGA)
    assert abs(1 / (1 + L)).max() <= 1.6
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_without_time_a_start_within_the_limits_is_the_result():
    result = fastest(time_limit=0)
    assert not result.finished
    assert result.parameters == pytest.approx(START)
    with pytest.raises(RobustError, match="stopped before it had found"):
        fastest(time_limit=0, start={"kc": 1.5, "ti": 10})


@pytest.mark.long
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_the_time_unit_does_not_change_a_pid_with_a_tuned_filter(unit):
    def score(unit):
        plant = f"2 exp(-{5.5 * unit}s)/({20 * unit}s + 1)"
        return fastest(
            plant,
            controller=lambda kc, ti, td: f"{kc} (1 + 1/({ti}s) + {td}s/({td / 10}s + 1))",
            start={"kc": 0.3, "ti": 10 * unit, "td": unit},
        ).score

    assert score(unit) / unit == pytest.approx(score(1.0), rel=2e-3)


def test_a_limit_that_is_only_just_reached_says_how_much_room_is_needed():
    goals = [Goal("1/(s + 1)", "S", weight="1/(s + 1)"), Goal("1/(s + 1)", "S", limit=0.99999)]
    with pytest.raises(RobustError, match=r"nearest has S = 1.*room under a limit"):
        tune(goals, controller=lambda k: k, start={"k": 1})


def test_sampled_and_continuous_plants_do_not_mix():
    goals = [Goal(G, "S"), Goal(control.tf([1], [1, -0.5], 0.1), "S", limit=2)]
    with pytest.raises(RobustError, match="mix continuous and discrete"):
        tune(goals, controller=lambda k: k, start={"k": 0.1})
