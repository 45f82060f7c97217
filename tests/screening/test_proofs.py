"""Which of a study's results are certified, and what follows when a proof finds a higher peak."""

import pickle

import numpy as np
import pytest

import robust
from robust.models.verdict import Rigor
from robust.screening import screen as screening
from robust.screening.subsets import ALONE, Trial
from robust.screening.workers import tune_one
from robust.study.candidate import Candidate
from robust.study.figures import POSTPONED
from tests.conftest import EXAMPLE, study_text

FIGURES = ("mu_rp", "mu_rs", "nominal_performance", "worst_case_gain")
WITHIN = 5e-4


def check_certified(study, names):
    sampled, certified = robust.tune(study, names, certify=False), robust.tune(study, names)
    assert (sampled.guarantee, certified.guarantee) == ("sampled", "certified")
    for figure in FIGURES:
        assert 1 - 1e-9 <= getattr(certified, figure) / getattr(sampled, figure) <= 1 + WITHIN


@pytest.mark.long
@pytest.mark.parametrize(
    "names", [[], ["T3"], ["T4"], ["T6"], ["T7"], ["T3", "T4"], [f"T{k}" for k in range(1, 9)]]
)
def test_the_examples_stable_candidates(names):
    check_certified(robust.load_study(EXAMPLE), names)


def test_wood_berry_under_pi():
    check_certified(robust.load_study(EXAMPLE.with_name("wood_berry.toml")), [])


def test_the_best_are_certified_and_the_rest_on_request(tmp_path, monkeypatch):
    monkeypatch.setattr(screening, "CERTIFIED", 2)
    study, options = robust.load_study(EXAMPLE), {"all_subsets": True, "max_size": 1, "out": tmp_path}
    first = [candidate for candidate in robust.screen(study, **options) if candidate.status == "ok"]
    assert [candidate.guarantee for candidate in first[:2]] == ["certified"] * 2
    assert first[-1].guarantee == "sampled"
    every = [x for x in robust.screen(study, certify_all=True, **options) if x.status == "ok"]
    assert {candidate.guarantee for candidate in every} == {"certified"}
    assert [x.measurements for x in every] == [x.measurements for x in first]
    monkeypatch.setattr(screening, "tune_set", None)  # all is saved by now
    monkeypatch.setattr("robust.screening.workers.tune_set", None)
    assert [x.mu_rp for x in robust.screen(study, **options) if x.status == "ok"] == [x.mu_rp for x in every]


def test_tuning_goes_on_when_a_proof_finds_a_higher_peak(study_file, monkeypatch):
    """The weight's narrow resonance is hidden from every grid, so that only the proof can see it."""
    from robust.models.parts import part

    grid_for = part.grid_for
    monkeypatch.setattr(part, "grid_for", lambda roots, delay=0.0: grid_for(roots[roots.imag == 0], delay))
    rest = """
        [uncertainty]
        G = "0.2 (s^2 + 0.0000111s + 0.1371) / (s^2 + 0.000001s + 0.1371)"
        [performance]
        weight = "0.4 + 0.02/s"
        [controller]
        type = "imc"
    """
    study = robust.load_study(study_file(text=study_text([["2 exp(-3s)/(10s + 1)"]], "u", "y", rest=rest)))
    misled, careful = robust.tune(study, certify=False), robust.tune(study)

    def at_resonance(candidate):
        s = 1j * np.sqrt(0.1371)
        T = np.exp(-3 * s) / (candidate.parameters["eps"][0] * s + 1)
        return abs(0.4 + 0.02 / s) * abs(1 - T) + 0.2 * 11.1 * abs(T)

    assert at_resonance(misled) > 1.2 * misled.mu_rp
    assert careful.guarantee == "certified"
    assert at_resonance(careful) <= careful.mu_rp < 0.8 * at_resonance(misled)


def test_postponed_figures_are_those_that_tune_gives(column):
    postponed = Candidate.from_dict(
        column, tune_one(column, Trial(("T2", "T6")), Rigor.RANKED).as_it_stands()
    )
    assert postponed.as_it_stands()["worst_case_gain"] is POSTPONED
    assert postponed.record() == tune_one(column, Trial(("T2", "T6")), Rigor.SAMPLED).record()
    # A ranking finds its peak on the piecewise polynomial, and `tune` on the responses.
    ranked, tuned = postponed.to_dict(), robust.tune(column, ["T2", "T6"], certify=False).to_dict()
    assert ranked["goals"][0].pop("value") == ranked["score"]
    assert tuned["goals"][0].pop("value") == tuned["score"]
    for key, rtol in {"mu_rp": 2e-6, "score": 2e-6, "omega_rp": 1e-2}.items():
        assert ranked.pop(key) == pytest.approx(tuned.pop(key), rel=rtol)
    assert ranked == tuned


def test_a_candidate_can_be_pickled_after_use():
    tuned = robust.tune(robust.load_study(EXAMPLE.with_name("wood_berry.toml")), certify=False)
    shown = tuned.to_dict(), repr(tuned)
    copy = pickle.loads(pickle.dumps(tuned))
    assert (copy.to_dict(), repr(copy)) == shown


UNREACHABLE = """
[uncertainty]
G = 0.1
[performance]
weight = "0.5 + 0.02/s"
[constraints]
ms = 1.2
[controller]
type = "pi"
bounds = { kc = [4, 5], ti = [5, 10] }
"""


def test_a_ranking_gives_the_same_reason_where_no_setting_comes_near_the_limits(study_file):
    text = study_text([["exp(-s) / (5s + 1)", "1 / (5s + 1)"]], ["u"], ["y"], ["d"], rest=UNREACHABLE)
    study = robust.load_study(study_file(text=text))
    ranked, whole = (tune_one(study, ALONE, rigor).reason for rigor in (Rigor.RANKED, Rigor.CERTIFIED))
    assert ranked.startswith("No setting found meets constraints.ms")
    assert ranked == whole
