"""Matrices that share a vector register do not disturb each other."""

import numpy as np
import pytest

from robust.ssv.blocks import structure_of
from robust.ssv.upper import upper_bounds


@pytest.mark.parametrize("blocks", [[[3, 4]], [[1, 2], [2, 2]], [[1, 1], [1, 1], [1, 2]]])
@pytest.mark.parametrize("count", [1, 3, 4, 5, 9])
def test_a_stack_of_unlike_matrices_is_bounded_as_each_alone(blocks, count):
    rng, structure = np.random.default_rng(count), structure_of(blocks)
    M = rng.normal(size=(count, 4, 3)) + 1j * rng.normal(size=(count, 4, 3))
    M *= rng.choice([0, 1e-200, 1, 1e200], count)[:, None, None]
    bounds = upper_bounds(M, structure)
    alone = [upper_bounds(M[k : k + 1], structure).value[0] for k in range(count)]
    assert bounds.value == pytest.approx(alone, rel=1e-5, abs=1e-290)
    assert (np.linalg.norm(bounds.scale(M), 2, axis=(1, 2)) <= bounds.value).all()
