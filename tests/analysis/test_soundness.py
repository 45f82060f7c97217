"""A quick share of oracles/soundness, whose oracles import nothing from the package."""

import control as ct
import pytest

from oracles.soundness import margins, ready_made
from oracles.soundness.loops import ROTATION, delayed_case, unstable_case
from oracles.soundness.trial import NO_ANSWER, WRONG, judged, trial
from tests.hard_cases import hard_case, hard_cases

ROUNDS = 6


@pytest.mark.long
@pytest.mark.parametrize("seed", range(ROUNDS * len(ROTATION)))
def test_no_loop_gets_a_wrong_answer(seed):
    _, clearly_stable, outcome, _ = trial(seed)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(ROUNDS * len(ready_made.ROTATION)))
def test_no_ready_made_system_gets_a_wrong_answer(seed):
    _, clearly_stable, outcome, _ = trial(seed, ready_made.ROTATION)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3 * len(margins.ROTATION)))
def test_no_margin_is_wrong(seed):
    _, clearly_stable, outcome, _ = trial(seed, margins.ROTATION)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


def test_a_barely_inexact_hidden_integrator_is_not_called_stable():
    loop = hard_case(__file__, "inexact_hidden_integrator.json")
    outcome, _ = judged(unstable_case(ct.ss(*loop["G"]), ct.tf(*loop["K"])))
    assert outcome not in WRONG


@pytest.mark.long
@pytest.mark.parametrize("loop", hard_cases(__file__, "rising_ripples.json"))
def test_neutral_loops_whose_ripples_rise_for_ever(loop):
    assert judged(delayed_case(**loop))[0] == "right"


@pytest.mark.long
@pytest.mark.parametrize("loop", hard_cases(__file__, "narrow_peaks.json"))
def test_neutral_loops_with_narrow_peaks(loop):
    assert judged(delayed_case(**loop))[0] == "right"
