"""Studies that are large in their loops, states or ranges, and the limits on each."""

import itertools

import numpy as np
import pytest
import scipy

from oracles.problems import generated_pi_study
from robust import Parameter, RobustError, analyze, load_study, stability_margin, system
from tests.conftest import study_text

OMEGA = np.geomspace(1e-3, 10, 2000)
IMC = '[performance]\nweight = "0.4 + 0.01/s"\n[controller]\ntype = "imc"'
BY_IAE = '[performance]\nobjective = "iae"\n[constraints]\nms = 3\n[controller]\ntype = "pi"'


def square_study(entries, rest):
    names = [[f"{letter}{k}" for k in range(len(entries))] for letter in "uy"]
    return study_text(entries, *names, rest=rest)


@pytest.mark.long
def test_an_imc_of_64_states_is_the_textbook_one(study_file):
    study = load_study(study_file(text=generated_pi_study(8).replace('"pi"', '"imc"')))
    rng, gains, lags, delays = np.random.default_rng(0), *np.zeros((3, 8, 8))
    for i, j in np.ndindex(8, 8):
        gains[i, j] = round(rng.uniform(1, 2) if i == j else rng.uniform(-1, 1) / 8, 3)
        lags[i, j], delays[i, j] = round(rng.uniform(5, 20), 1), rng.integers(1, 5)
    s = 1j * OMEGA[:, None, None]
    G0 = gains / (lags * s + 1)
    S = np.eye(8) - G0 * np.exp(-delays * s) @ np.linalg.inv(G0) / (9 * s + 1)
    found = analyze(study, eps=[9] * 8)
    assert (found.status, found.guarantee) == ("ok", "certified")
    assert found.ms == pytest.approx(np.linalg.norm(S, 2, axis=(1, 2)).max(), rel=1e-4)


def test_a_large_imc_with_a_zero_on_the_right_is_refused(study_file):
    entries = [[f"{1 if i == j else 0.01} / ({5 + i + j / 20}s + 1)" for j in range(13)] for i in range(13)]
    entries[0][0] = "(1 - 2s) / ((5s + 1)(s + 1))"
    with pytest.raises(RobustError, match="170 states, and beyond 150"):
        analyze(load_study(study_file(text=square_study(entries, IMC))), eps=[9] * 13)


def test_a_model_of_too_many_states_is_refused(study_file, tmp_path):
    n = 1001
    np.savez(
        tmp_path / "big.npz", A=-np.diag(np.arange(1.0, n + 1)), B=np.ones((n, 1)), C=np.ones((1, n)), D=0
    )
    text = f'format = 1\nmodel = "big.npz"\n[signals]\ninputs = ["u"]\noutputs = ["y"]\n{IMC}'
    with pytest.raises(RobustError, match="1001 states, and the limit is 1000"):
        load_study(study_file(text=text))


def test_too_many_copies_of_the_ranges_are_refused(monkeypatch):
    monkeypatch.setattr("robust.uncertain.lft.MAX_COPIES", 3)
    with pytest.raises(RobustError, match="occur 4 times in all, and the limit is 3"):
        stability_margin(system("1 / (s + a^4)", [Parameter("a", 1, percent=5)]))


def test_an_entry_with_a_gain_of_zero_may_name_a_range(study_file):
    entries = [["2 / (10 p s + 1)", "0.000 exp(-3s) / (15 p s + 1)"], ["0.3 / (4s + 1)", "1 / (7s + 1)"]]
    rest = '[parameters]\np = [0.8, 1.2]\n[constraints]\nms = 2\n[controller]\ntype = "pi"'
    found = [
        analyze(load_study(study_file(text=square_study(x, rest))), kc=[1, 1], ti=[8, 8]).worst_ms
        for x in (entries, [[entries[0][0], "0"], entries[1]])
    ]
    assert found[0] == pytest.approx(found[1], rel=1e-4)


@pytest.mark.long
def test_the_worst_errors_over_six_ranges_are_those_of_the_worst_corner(study_file):
    names, t = "kabcdf", np.linspace(0, 400, 4001)
    entries = [["2 k / ((20 a s + 1)(6 b s + 1)(3 c s + 1)(2 d s + 1)(f s + 1))"]]
    ranges = "\n".join(f"{name} = [0.85, 1.15]" for name in names)
    rest = f"[parameters]\n{ranges}\n{BY_IAE}"
    found = analyze(load_study(study_file(text=square_study(entries, rest))), kc=[0.6], ti=[20])
    errors = []
    for k, *factors in itertools.product((0.85, 1.15), repeat=6):
        lags = np.multiply(factors, [20, 6, 3, 2, 1])
        below = np.polyadd(np.polymul(np.poly(-1 / lags) * lags.prod(), [20, 0]), 1.2 * k * np.array([20, 1]))
        errors.append(abs(scipy.signal.step(([40 * k, 0], below), T=t)[1]))
    assert found.iae == pytest.approx(np.sum(errors, axis=1).max() * t[1], rel=5e-3)
    assert found.deviation["y0"] == pytest.approx(np.max(errors), rel=5e-3)


def test_the_worst_iae_over_ten_ranges_is_that_of_a_corner_which_rings(study_file):
    """Moving one range at a time stops at 10.2. At the worst corner, steps in time with exact delays give 11.92."""
    entries = [
        ["1.262 k00 exp(-1.8 d00 s)/(11 t00 s + 1)", "-0.242 k01 exp(-3s)/(12.3 t01 s + 1)"],
        ["0.377 k10 exp(-2.7s)/(6.9 t10 s + 1)", "1.092 k11 exp(-1.5 d11 s)/(5.6 t11 s + 1)"],
    ]
    names = "k00", "t00", "d00", "k01", "t01", "k10", "t10", "k11", "t11", "d11"
    lows = 0.8191, 0.8212, 0.7069, 0.8278, 0.8374, 0.7228, 0.8431, 0.811, 0.8875, 0.8677
    highs = 1.2907, 1.2799, 1.2949, 1.1461, 1.2433, 1.3228, 1.3672, 1.2982, 1.1215, 1.3552
    ranges = [
        f"{x} = {{nominal = 1, low = {a}, high = {b}}}" for x, a, b in zip(names, lows, highs, strict=True)
    ]
    rest = "\n".join(["[parameters]", *ranges, BY_IAE])
    study = load_study(study_file(text=square_study(entries, rest)))
    found = analyze(study, kc=[2.60521, 2.04103], ti=[10.142, 4.4968], certify=False)
    assert found.iae == pytest.approx(11.92, rel=5e-3)
