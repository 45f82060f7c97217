"""IAE and ISE from the frequency response, against closed forms and against `simulate`."""

import numpy as np
import pytest
import scipy.signal

import robust
from robust import feedback, system
from robust.analysis.step_errors import StepResponse
from tests.conftest import study_text


def step_error(system, measure):
    return getattr(StepResponse(system), measure)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
@pytest.mark.parametrize("damping", [0.02, 0.2, 0.7])
def test_a_decaying_sine(damping, unit):
    """The error is exp(−at) sin(bt), whose half waves make a geometric series."""
    a, b = damping / unit, np.sqrt(1 - damping**2) / unit
    N = system(f"{b} s exp(-{3 * unit}s) / (s^2 + {2 * a}s + {a * a + b * b})")
    assert step_error(N, "iae") == pytest.approx(b / (a * a + b * b) / np.tanh(np.pi * a / b / 2), rel=2e-3)
    assert step_error(N, "ise") == pytest.approx(b * b / (4 * a * (a * a + b * b)), rel=2e-3)
    first_top = np.arctan(b / a) / b
    assert step_error(N, "deviation") == pytest.approx(
        np.exp(-a * first_top) * np.sin(b * first_top), rel=1e-3
    )


def test_jumps_after_a_dead_time():
    """The error is 1 until t = 2, and then −1 until t = 5."""
    N = system("1 - 2 exp(-2s) + exp(-5s)")
    assert [step_error(N, "iae"), step_error(N, "ise")] == pytest.approx([5, 5], rel=1e-2)
    assert step_error(N, "deviation") == pytest.approx(1, rel=1e-2)
    assert StepResponse(N).settling(np.array([0.5])) == pytest.approx(5, rel=1e-2)


@pytest.mark.parametrize(
    ("text", "deviation", "settling"),
    [
        ("s/(s + 1)", 1, np.log(20)),
        ("s exp(-3s)/(s + 1)", 1, 3 + np.log(20)),
        ("(1 - exp(-2s))/(s + 1)", 1 - np.exp(-2), 2 + np.log(20 * (1 - np.exp(-2)))),  # its top is a corner
        ("1e4s/(1e4s + 1)/100 + 0.001s/(0.001s + 1)", 1.01, -0.001 * np.log(0.04)),  # a spike on a long tail
        ("2 exp(-s)/(s + 1)", 2, np.inf),
    ],
)
def test_the_deviation_and_the_settling_time(text, deviation, settling):
    response = StepResponse(system(text))
    assert response.deviation == pytest.approx(deviation, rel=3e-3 if "s exp" in text else 1e-3)
    assert response.settling(np.array([0.05])) == pytest.approx(settling, rel=3e-3)


@pytest.mark.parametrize("text", ["1/(s + 1)", "(s + 1e-5)/(s + 1)", "s^2/(s + 1)", "s/(s^2 + 1)"])
@pytest.mark.parametrize("measure", ["iae", "ise"])
def test_an_error_that_does_not_die_away_is_infinite(text, measure):
    assert step_error(system(text), measure) == np.inf


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_they_agree_with_a_simulation_of_two_loops(study_file, seed):
    rng = np.random.default_rng(seed)
    gains = np.where(np.eye(2), rng.uniform(1, 2, (2, 2)), rng.uniform(-0.5, 0.5, (2, 2)))
    rows = [
        [f"{k:.3f} exp(-{rng.uniform(1, 4):.2f}s)/({rng.uniform(5, 15):.2f}s + 1)" for k in row]
        for row in gains
    ]
    study = robust.load_study(study_file(text=study_text(rows, "ab", "xy", rest="[constraints]\nms = 3")))
    candidate = robust.analyze(study, kc=0.6, ti=rng.uniform(4, 8, 2), certify=False)
    runs = [
        robust.simulate(candidate, robust.Scenario(400, setpoints={y: [(0, 1)]}, step=0.01)) for y in "xy"
    ]
    S = feedback(np.eye(2), study.G * candidate.controller)
    for measure in ("iae", "ise"):
        simulated = sum(sum(getattr(run, measure).values()) for run in runs)
        assert step_error(S, measure) == pytest.approx(simulated, rel=3e-3)


@pytest.mark.parametrize("lead", [0.3, 0.5])
def test_spikes_at_each_multiple_of_the_dead_time(lead):
    """S of a PID with little roll-off, by the method of steps: each dead time's error feeds the next."""
    num, den, step = np.polymul([0.9, 0.45], [lead, 1]), [0.03, 1.03, 1, 0], 2e-4
    S = feedback(1, system(f"({num[0]}s^2 + {num[1]}s + {num[2]}) exp(-s) / (0.03s^3 + 1.03s^2 + s)"))
    b, a = scipy.signal.bilinear(num, den, 1 / step)
    error, state, total = np.ones(round(1 / step)), np.zeros(3), 0.0
    for _ in range(60):
        total += step * np.abs(error).sum()
        output, state = scipy.signal.lfilter(b, a, error, zi=state)
        error = 1 - output
    assert step_error(S, "iae") == pytest.approx(total, rel=3e-3)


def test_a_short_pulse_after_a_long_dead_time():
    response, top = StepResponse(system("s exp(-20s)/((s + 1)(0.1s + 1))")), np.log(10) / 9
    assert response.deviation == pytest.approx((np.exp(-top) - np.exp(-10 * top)) / 0.9, rel=1e-3)
    assert response.iae == pytest.approx(1, rel=2e-3)


@pytest.mark.parametrize(
    ("lead", "lag", "delay"), [(0.5, 0.01, 50), (2, 0.2, 400), (3, 0.05, 20), (2, 1, 60), (2, 0.3, 60)]
)
@pytest.mark.parametrize("slow", [0, 1])
def test_a_jump_that_decays_at_once_is_never_taken_too_low(lead, lag, delay, slow):
    N = system(
        f"({lead}s + 1) exp(-{delay}s)/({lag}s + 1) - exp(-{5 * delay}s)/({delay}s + 1) * {1 + slow * 1.5}"
    )
    assert 0.999 < StepResponse(N).deviation[0] / (lead / lag) < 1.3


@pytest.mark.parametrize(("a", "b", "delay"), [(0.02, 10, 3), (0.01, 2, 30), (0.1, 1, 1000)])
def test_a_long_ringing_after_a_dead_time(a, b, delay):
    response = StepResponse(system(f"{b} s exp(-{delay}s) / (s^2 + {2 * a}s + {a * a + b * b})"))
    assert 0.998 < response.iae / (b / (a * a + b * b) / np.tanh(np.pi * a / b / 2)) < 1.01  # it errs high
    assert response.settling(np.array([0.05])) == pytest.approx(delay + np.log(20) / a, rel=1e-2)


def test_a_dead_time_in_the_load_changes_no_area():
    N = feedback(1, system("(2 + 0.2/s) exp(-2s)/(10s + 1)")) * system("1/(s^2 + 0.2s + 1)")
    assert 0.998 < StepResponse(N * system("exp(-1000s)")).iae / StepResponse(N).iae < 1.05
