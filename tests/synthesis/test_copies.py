"""A plant that is multiplied out is designed on as few states as the wired one."""

import control
import numpy as np
import pytest

from oracles.synthesis import problems
from robust import system
from robust.models.modes import balanced
from robust.synthesis.copies import without_copies


@pytest.mark.parametrize("problem", [problems.distillation, problems.suspension])
def test_the_copies_of_each_pole_go(problem):
    wired, s = problem()[0], 1j * np.geomspace(1e-2, 1e2, 9)
    whole = balanced(system(control.tf(wired)).realization)
    kept, right = without_copies(whole), np.moveaxis(wired(s), 2, 0)
    assert len(whole.A) > 3 * wired.nstates
    assert len(kept.A) == wired.nstates
    assert kept.at(s) == pytest.approx(right, rel=1e-4, abs=1e-5)


def test_poles_that_are_only_near_each_other_stay():
    whole = balanced(system([["1/(s + 1)", "0"], ["0", "1e-9/(s + 1.001)"]]).realization)
    assert without_copies(whole) is whole
