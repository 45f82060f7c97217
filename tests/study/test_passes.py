"""`passes` reads the tuner's own list of goals."""

import numpy as np
import pytest

import robust
from robust.models.verdict import Rigor
from robust.tuning.closed_design import ClosedDesign
from tests.conftest import study_text

CASCADE = [["exp(-2s) / ((30s+1)(3s+1))"], ["exp(-0.5s) / (3s+1)"]]
INNER_PI = '[controller]\ntype = "pi"\ncascade = { v = "Tj" }\n'


def cascade(study_file, rest):
    return robust.load_study(
        study_file(text=study_text(CASCADE, "v", "T", measurements=["Tj"], rest=INNER_PI + rest))
    )


def test_passes_needs_the_inner_loops_ms(study_file):
    s = 1j * np.linspace(0.01, 20, 20000)
    in_manual = np.abs(1 / (1 + 2.5 * np.exp(-0.5 * s) / s)).max()
    candidate = robust.analyze(
        cascade(study_file, "[constraints]\nms = 1.6"), kc=2, ti=30, inner_kc=7.5, inner_ti=3
    )
    assert not candidate.passes
    (missed,) = (goal for goal in candidate.goals if not goal.met)
    assert (missed.name, missed.value) == ("the inner loop's Ms", pytest.approx(in_manual, rel=1e-3))
    assert "the inner loop's Ms = 5.67" in candidate.verdict


def test_passes_counts_sampling_in_all_loops_at_once(study_file):
    """L has the eigenvalue 0.95/s, so a delay of π/1.9 = 1.65 in both loops destabilizes. Sampling adds 2."""
    rows = [["1/(10s+1)", "0.9/(10s+1)"], ["0.9/(10s+1)", "1/(10s+1)"]]
    rest = '[constraints]\nms = 1.6\n[controller]\ntype = "pi"\n'
    rest += "[[scenarios]]\nduration = 300\nsample_time = 4\nsetpoints = { x = [[1, 1]] }"
    study = robust.load_study(study_file(text=study_text(rows, "ab", "xy", rest=rest)))
    candidate = robust.analyze(study, kc=5, ti=10)
    assert robust.simulate(candidate).diverged
    assert not candidate.passes
    assert robust.analyze(study, kc=1, ti=10).passes


@pytest.mark.long
@pytest.mark.parametrize(
    "rest",
    [
        "[constraints]\nms = 1.6",
        "[constraints]\nms = 2\nnoise_gain = 8\nmu_rs = 0.5\n[uncertainty]\ninputs = 0.3",
    ],
)
def test_no_setting_passes_that_the_tuner_would_reject(study_file, rest):
    study, rng = cascade(study_file, rest), np.random.default_rng(0)
    tuned, verdicts = robust.tune(study), set()
    assert tuned.passes
    problem = tuned.family.problem()
    for _ in range(25):
        values = {name: x * np.exp(rng.uniform(-1, 0.7)) for name, x in tuned.values.items()}
        design = ClosedDesign.of(problem, values, Rigor.CERTIFIED)
        accepted = design.is_stable and not design.unmet
        assert robust.analyze(study, **values).passes == accepted
        verdicts.add(accepted)
    assert verdicts == {True, False}
