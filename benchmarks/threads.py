"""large sweeps on all cores against one, 100 frequencies of random systems"""

import os
from unittest import mock

import numpy as np

import robust
from benchmarks.common import TURNS, timed
from oracles.problems import random_system

OMEGA = np.logspace(-2, 2, 100)
STRUCTURES = {"32 complex scalars": [[1, 1]] * 32, "3 real numbers, each 4 times": [[-4, 0]] * 3}


def swept(stack, blocks, threads):
    with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
        return timed(lambda: robust.mu(stack, blocks, OMEGA, lower=False).upper, 1)


def run():
    for name, blocks in STRUCTURES.items():
        size = sum(abs(rows) for rows, _ in blocks)
        stack = random_system(np.random.default_rng(0), size, size)(1j * OMEGA)
        turns = [(swept(stack, blocks, 1), swept(stack, blocks, os.cpu_count())) for _ in range(TURNS)]
        (one, alone), (several, shared) = (
            min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True)
        )
        print(
            f"{name}: {one:.2f} s, {one / several:.2f} times as fast; the same bounds: {(alone == shared).all()}"
        )
