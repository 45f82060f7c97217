"""The tuner judges a setting over all frequencies and ranges no more often than it must."""

import itertools

import numpy as np
import pytest

import robust
from robust.tuning.on_grid import GridProblem
from tests.conftest import ROOT

TWO_RANGES = ROOT / "tests" / "saved" / "format-1-ranges" / "study.toml"


@pytest.mark.long
def test_starts_that_end_at_one_optimum_are_confirmed_once(monkeypatch):
    """Here the bound over the ranges lies 0.15% above the worst case, so that every start seems to beat it."""
    judged, design = [], GridProblem.design
    monkeypatch.setattr(GridProblem, "design", lambda grid, x: judged.append(x) or design(grid, x))
    result = robust.tune(robust.load_study(TWO_RANGES), ["T2"], certify=False)
    assert result.score == pytest.approx(0.23445, rel=1e-3)
    assert 1 <= len(judged) <= 3
    assert not any(np.array_equal(*pair) for pair in itertools.combinations(judged, 2))
