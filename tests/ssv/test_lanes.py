"""Matrices that share a vector register do not disturb each other."""

import os
import subprocess
import sys

import numpy as np
import pytest

from robust.ssv.blocks import structure_of
from robust.ssv.upper import upper_bounds
from tests.conftest import ROOT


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


WIDER = """
import sys, numpy as np
from numba.core import codegen
own = codegen.get_host_cpu_features
codegen.get_host_cpu_features = lambda: sys.argv[1]
from robust.compiled import lanes
codegen.get_host_cpu_features = own
import robust
from oracles.example import OMEGA, example_loops
np.save(sys.argv[2], [lanes.WIDTH, *(x for N, b in example_loops() for x in robust.mu(N, b, OMEGA, lower=False).upper)])
"""


@pytest.mark.slow
def test_eight_lanes_give_the_bounds_of_four(tmp_path):
    """LLVM splits a vector that is wider than the processor's registers, so both run on any."""
    for name, features in (("wide", "+avx512f"), ("narrow", "+avx2")):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / name)}
        command = [sys.executable, "-c", WIDER, features, tmp_path / name]
        subprocess.run(command, cwd=ROOT, env=environment, check=True)
    wide, narrow = (np.load(tmp_path / f"{name}.npy") for name in ("wide", "narrow"))
    assert (wide[0], narrow[0]) == (8, 4)
    assert wide[1:] == pytest.approx(narrow[1:], rel=1e-7)
