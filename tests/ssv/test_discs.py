"""The quick bounds: discs about real numbers, and Newton's method for the worst-case gain."""

import numpy as np
import pytest

from robust.peaks.skewed import skewed_upper
from robust.ssv.blocks import structure_of
from robust.ssv.discs import Discs
from robust.ssv.upper import bounds_on_discs, upper_bounds


def matrices(seed, count, size):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, size, size)) + 1j * rng.normal(size=(count, size, size))


@pytest.mark.parametrize(
    "blocks", [[[-1, 0]] * 4, [[-1, 0], [-1, 0], [2, 2]], [[-2, 0], [2, 0]], [[-3, 0], [1, 1]]]
)
def test_discs_pass_no_matrix_whose_mu_reaches_the_level(blocks):
    structure, M = structure_of(blocks), matrices(0, 200, 4)
    levels = np.random.default_rng(1).uniform(0.6, 2, len(M))
    M /= (upper_bounds(M, structure).value * levels)[:, None, None]
    passed = bounds_on_discs(Discs(M, structure)).value < 1
    assert levels[passed].min() > 1 - 1e-5
    assert passed.sum() > 30


def test_a_disc_ignores_what_no_real_number_can_do():
    M, structure = np.full((1, 1, 1), 0.1 + 50j), structure_of([[-1, 0]])
    assert bounds_on_discs(Discs(M, structure)).value[0] < 1


@pytest.mark.parametrize("seed", range(3))
def test_at_the_worst_case_gain_mu_is_one(seed):
    structure, N = structure_of([[1, 1], [2, 2], [2, 2]]), 0.12 * matrices(seed, 20, 5)
    gains, _ = skewed_upper(N, structure, 1e-7)
    N[:, :, 3:] /= gains[:, None, None]
    assert upper_bounds(N, structure, "slicot").value == pytest.approx(1, rel=1e-4)
