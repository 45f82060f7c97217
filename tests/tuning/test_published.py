"""The quick problems of oracles/goals/published.py, each confirmed by a calculation that shares nothing with ours."""

import pytest

from oracles.goals.published import CASES

QUICK = [
    "monnet_stacked",
    "monnet_largest",
    "karimi",
    "boyd_diagonal",
    "seven_plants",
    "AC15",
    "HE4",
    "iae",
    "ise",
]
SLOW = ["boyd_full", "HF2D11", "DLR2"]
AGREEMENT = 2e-3  # a proved peak lies a little above the true one, and time stepping errs either way


@pytest.mark.long
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_the_best_known_value_is_reached(name):
    if name not in CASES:
        pytest.skip("other projects' test data, compleib.json, is not beside the checkout")
    case = CASES[name]
    result = case.tune(case.start)
    separate = case.separately(**result.parameters)
    assert result.finished
    assert separate.limits_met
    assert result.score == pytest.approx(separate.value, rel=AGREEMENT)
    assert max(result.score, separate.value) <= case.best * (1 + case.tolerance)
