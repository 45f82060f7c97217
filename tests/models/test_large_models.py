"""Models with many states, which are never multiplied out in floats."""

import control
import numpy as np
import pytest

import robust
from robust.models.parts.resolvent import Resolvent
from robust.models.realization import Realization
from robust.report.output import save_candidate
from robust.tuning.responses import closable

HEAD = 'format = 1\nsignals = { inputs = ["u"], outputs = ["y"] }\nconstraints.ms = 2\ncontroller.type = "pi"'


@pytest.mark.long
def test_lags_whose_polynomial_is_beyond_floats_are_a_studys_model(study_file, tmp_path):
    lags = np.geomspace(10, 10_000, 130)
    G = control.ss(np.diag(-1 / lags), 1 / lags[:, None], np.full((1, 130), 1 / 130), 0)
    study = robust.load_study(study_file(text=HEAD), model=G)
    result, s = robust.analyze(study, kc=3, ti=20), 1j * np.geomspace(1e-5, 10, 4000)
    L = (1 / (lags * s[:, None] + 1)).mean(axis=1) * 3 * (1 + 1 / (20 * s))
    assert result.ms == pytest.approx(np.abs(1 / (1 + L)).max(), rel=1e-4)
    assert np.sort(study.G.poles.real) == pytest.approx(-1 / lags)
    assert study.model[["y"], ["u"]] == study.G
    save_candidate(result, tmp_path)
    assert "with 130 states" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_entries_beyond_floats_are_refused_where_they_are_needed():
    G = robust.TransferMatrix(
        control.ss(np.diag(-np.geomspace(1e7, 1e8, 50)), np.ones((50, 1)), np.ones(50), 0)
    )
    with pytest.raises(robust.RobustError, match="beyond the range of floats"):
        G.to_text()


def test_a_large_model_keeps_an_unstable_state_that_no_entry_shows():
    A = np.diag(np.append(-np.arange(1.0, 60), 0.5))
    G = robust.TransferMatrix(control.ss(A, np.ones((60, 1)), 1 - np.eye(1, 60, 59), 0))
    assert G.stability().status == G[:, :].stability().status == "unstable"


@pytest.mark.parametrize("seed", range(5))
def test_a_shuffled_band_is_solved_within_its_stated_error(seed):
    rng, count = np.random.default_rng(seed), 80
    order = rng.permutation(count)
    A = np.triu(np.tril(rng.normal(size=(count, count)), 2), -1)[np.ix_(order, order)]
    m = Realization(A, rng.normal(size=(count, 2)), rng.normal(size=(3, count)), rng.normal(size=(3, 2)))
    resolvent, s = Resolvent(m), rng.normal(size=20) + 1j * rng.normal(size=20)
    value, error = resolvent(s)
    exact = robust.TransferMatrix(control.ss(m.A, m.B, m.C, m.D))
    assert resolvent._band is not None
    assert (np.abs(value - [exact._precisely(x) for x in s.tolist()]) <= error).all()
    assert (error < 1e-8 * np.abs(value).max()).all()


def test_a_plant_that_falls_steeply_is_tuned_at_its_slow_frequencies_too():
    omega = np.logspace(-3, 6, 64)
    weighted = (0.4 + 0.01 / (1j * omega)) * np.exp(-np.sqrt(1j * omega * 50))  # heat along a rod
    assert closable(weighted[:, None, None]).all()
    stacked = 1 / (1j * np.append(1e-8, omega)) ** 3
    assert not closable(stacked[:, None, None])[0]


@pytest.mark.long
def test_many_lags_in_series_are_tuned_as_the_dead_time_that_they_amount_to(study_file):
    lags = np.linspace(0.5, 2, 100)
    A = np.diag(-1 / lags) + np.diag(1 / lags[1:], -1)
    G = robust.system(
        robust.state_space(A, np.eye(100, 1) / lags[0], np.eye(100)[-1:]), inputs="u", outputs="y"
    )
    text = 'format = 1\n[signals]\ninputs = ["u"]\noutputs = ["y"]\n[constraints]\nms = 1.6\n[controller]\ntype = "pi"'
    (kc,), (ti,) = robust.tune(
        robust.load_study(study_file(text=text), model=G), certify=False
    ).parameters.values()
    s = 1j * np.geomspace(1e-5, 1, 5000)
    loop = kc * (1 + 1 / (ti * s)) / np.prod(lags * s[:, None] + 1, axis=1)
    assert np.abs(1 / (1 + loop)).max() == pytest.approx(1.6, rel=1e-3)
    assert kc / ti > 0.005
