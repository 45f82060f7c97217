"""A candidate's plot shares the responses of its searches, and must show what a search from scratch gives."""

import numpy as np
import pytest

import robust
from robust.study.candidate import FOR_THE_EYE


@pytest.mark.parametrize("certify", [True, False])
def test_the_plotted_performance_is_mu_of_n(column, certify):
    candidate = robust.analyze(column, ["T4"], eps=[10, 10], certify=certify)
    omega, drawn = candidate.plot().lines[0].get_data()
    expected = [robust.mu(candidate.N(1j * w), candidate.blocks).upper for w in omega[::10]]
    np.testing.assert_allclose(drawn[::10], expected, rtol=2 * FOR_THE_EYE.rtol)
