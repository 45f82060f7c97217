"""A quick share of oracles/soundness, whose oracles import nothing from the package."""

import pytest

from oracles.soundness import margins, ready_made
from oracles.soundness.loops import ROTATION
from oracles.soundness.trial import NO_ANSWER, WRONG, trial

HARD = [6875, 6632, 8672, 14592, 17593]  # a barely inexact hidden integrator; ripples that rise for ever
ROUNDS = 6


@pytest.mark.parametrize("seed", [*range(ROUNDS * len(ROTATION)), *HARD])
def test_no_loop_gets_a_wrong_answer(seed):
    _, clearly_stable, outcome, _ = trial(seed)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


@pytest.mark.parametrize("seed", range(ROUNDS * len(ready_made.ROTATION)))
def test_no_ready_made_system_gets_a_wrong_answer(seed):
    _, clearly_stable, outcome, _ = trial(seed, ready_made.ROTATION)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


@pytest.mark.parametrize("seed", range(3 * len(margins.ROTATION)))
def test_no_margin_is_wrong(seed):
    _, clearly_stable, outcome, _ = trial(seed, margins.ROTATION)
    assert outcome not in WRONG
    assert not (clearly_stable and outcome in NO_ANSWER)


@pytest.mark.parametrize("seed", [308, 831])
def test_neutral_loops_with_narrow_peaks(seed):
    assert trial(seed)[2] == "right"
