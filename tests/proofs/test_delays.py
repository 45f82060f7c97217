"""Certified peaks with delays, against closed forms and a quick share of oracles/delays."""

import dataclasses

import numpy as np
import pytest

import robust
from oracles.delays.loops import Case, Term
from oracles.delays.trial import MISSED, judged, trial
from oracles.soundness.loops import triangular_case
from robust import Parameter, analyze_loop, disk_margins, feedback, mu, system, worst_case_gain
from tests.hard_cases import hard_cases

SCALAR = [[1, 1]]


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 10, 11, 12, 13, 15, 22, 25, 32, 36, 73])
def test_no_point_of_a_dense_search_lies_above_the_level(seed):
    outcome = trial(seed)
    assert outcome.guarantee == "certified"
    assert not outcome.wrong
    assert outcome.excess < 0.01


@pytest.mark.long
@pytest.mark.parametrize("loop", hard_cases(__file__, "hidden_peaks.json"))
def test_the_proof_finds_a_peak_that_the_search_misses(loop):
    plant = [[[Term(*term) for term in entry] for entry in row] for row in loop["plant"]]
    outcome = judged(Case(**loop | {"plant": plant}))
    assert outcome.missed > MISSED
    assert outcome.guarantee == "certified"
    assert not outcome.wrong


@pytest.mark.long
@pytest.mark.parametrize(
    ("text", "supremum"),
    [
        ("exp(-3s)", 1),
        ("(1 - exp(-2s))/s", 2),  # at ω = 0, where its pole cancels
        ("(exp(-s) - 0.5 exp(-1.41421356237309s)) s/(s + 1)", 1.5),  # only approached
        ("(1 + exp(-s) - exp(-2s)) s/(s + 1)", np.sqrt(5)),  # not 3: these phases are not free of each other
    ],
)
def test_closed_forms(text, supremum):
    result = mu(system(text), SCALAR)
    assert result.guarantee == "certified"
    assert supremum * (1 - 1e-12) <= result.peak <= supremum * 1.01
    assert result.verify()


@pytest.mark.long
@pytest.mark.parametrize(
    ("G", "K"),
    [
        ("2 exp(-5s)/(20s + 1)", "0.7 + 0.06/s + 2s"),
        ("exp(-s)/s", "0.3 + 0.02/s"),
        ("exp(-0.2s)/(s - 1)", "2 + 0.2/s"),
        ("exp(-s)/(s^2 + 1)", -0.2),
        ("0.1 exp(-100s) + 50/(s + 1)", 1),
    ],
)
def test_awkward_loops_are_certified_and_rechecked(G, K):
    s = 1j * np.geomspace(1e-4, 1e3, 200_000)
    result = disk_margins(G, K, skew=1.0)
    assert result.guarantee == "certified"
    assert result.lower <= np.abs(1 + system(G)(s) * system(K)(s)).min()
    assert result.upper <= result.lower * 1.001


def test_an_integrating_plant_under_an_integrating_weight():
    result = analyze_loop("exp(-s)/s", "0.3 + 0.02/s", input_weight=0.2, performance_weight="0.4 + 0.01/s")
    s = 1j * np.geomspace(1e-5, 1e2, 100_000)
    L = np.exp(-s) / s * (0.3 + 0.02 / s)
    dense = ((np.abs(0.4 + 0.01 / s) + 0.2 * np.abs(L)) / np.abs(1 + L)).max()
    assert result.robust_performance.guarantee == "certified"
    assert dense <= result.robust_performance.peak <= dense * 1.0005
    assert result.robust_performance.verify()


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_the_unit_of_time_does_not_matter(unit):
    def peak(t):
        return mu(feedback(1, f"2 exp(-{5 * t!r} s) (0.7 + {0.06 / t!r}/s)/({20 * t!r} s + 1)"), SCALAR)

    assert peak(unit).guarantee == "certified"
    assert peak(unit).peak == pytest.approx(peak(1.0).peak, rel=1e-5)


@pytest.mark.long
def test_an_uncertain_delay():
    G = system("k exp(-theta s) / (10s + 1)", [Parameter("k", 2.5, 2, 3), Parameter("theta", 5, 4, 7)])
    result, s = worst_case_gain(feedback(1, G * "0.35 + 0.035/s")), 1j * np.geomspace(0.01, 1, 50_000)
    corner = np.abs(1 / (1 + 3 * np.exp(-7 * s) * 0.035 / s)).max()
    assert result.guarantee == "certified"
    assert corner <= result.upper <= corner * 1.0005
    assert result.verify()


def test_an_undamped_pole_counts_however_small_its_residue():
    S = feedback(1, "exp(-s) (0.3 + 0.3/s)/(s + 1)")
    assert robust.stability_margin(system("1 + 1/((s^2 + 1e4) (10s + 1)^4)") * S, SCALAR).lower == 0


def test_where_there_is_no_proof_it_says_why():
    unstable = mu(feedback(1, "2 exp(-s)/s"), SCALAR)
    assert unstable.guarantee == "sampled"
    assert "not certified, because the nominal system is not shown to be stable" in str(unstable)


@pytest.fixture(scope="module")
def result():
    G = system([["exp(-s)/s", "0.2/(s + 1)"], [0, "exp(-2s)/(s + 1)"]])
    return robust.mu(feedback(1, G * 0.4), SCALAR * 2)


class TestVerify:
    @staticmethod
    def tampered(result, **changes):
        evidence = result._evidence
        proof = evidence.proof._replace(certificate=evidence.proof.certificate._replace(**changes))
        return dataclasses.replace(
            result, _evidence=evidence._replace(peak=dataclasses.replace(evidence.peak, proof=proof))
        )

    def test_it_passes(self, result):
        assert result.verify()

    def test_any_missing_cell(self, result):
        cells = result._evidence.proof.certificate
        for k in np.linspace(0, len(cells.low) - 1, 4).astype(int):
            fewer = {name: np.delete(getattr(cells, name), k, axis=0) for name in ("low", "high", "free")}
            assert "do not cover" in str(self.tampered(result, **fewer).verify())

    def test_a_lower_claim(self, result):
        lowered = dataclasses.replace(result, peak=0.99 * result.peak)
        assert "smaller Δ" in str(lowered.verify())
        assert "cell fail" in str(
            self.tampered(lowered, widths=result._evidence.proof.certificate.widths / 0.98).verify()
        )


@pytest.mark.long
@pytest.mark.parametrize("loop", hard_cases(__file__, "triangular_loops.json"))
def test_the_cells_of_a_triangular_loop_are_confirmed(loop):
    """Their scalings span 30 decades and more, which is harmless only while the zeros are exact."""
    result = triangular_case(**{name: np.array(x) for name, x in loop.items()}).ask().result
    assert result.guarantee == "certified"
    assert result.verify()


@pytest.mark.parametrize("damping", [0.012, 0.02, 0.045, 0.077])
def test_a_slow_swinging_level_loop_has_a_finite_peak(damping):
    """Its closed-loop poles are far slower than any part's, and lightly damped."""
    gain = 4 * damping**2 / 100
    result = robust.analyze_loop("exp(-0.1s)/s", f"{gain} (10s + 1)/s", input_weight=1).robust_stability
    s = 1j * np.sqrt(gain) * np.linspace(0.8, 1.2, 100_001)
    L = np.exp(-0.1 * s) * gain * (10 * s + 1) / s**2
    assert result.peak == pytest.approx(np.abs(L / (1 + L)).max(), rel=1e-3)
    assert result.guarantee == "certified"


@pytest.mark.parametrize("plant", ["2 exp(-s)/s", "100/(s + 1)^3"])
def test_the_proved_count_overrules_a_sampled_one(monkeypatch, plant):
    monkeypatch.setattr("robust.models.stability.count.EXACT_ORDER", 0)
    monkeypatch.setattr("robust.models.stability.by_phase._Count.unstable_count", lambda _: 0)
    assert robust.analyze_loop(plant, 1, input_weight=0.01).nominally_stable is False
    assert robust.disk_margins(plant, 1).lower == 0
    assert robust.stability_margin(0.01 * robust.feedback(1, plant), [[1, 1]]).lower == 0
