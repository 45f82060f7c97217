"""certified peaks of random 4×4 state-space models: time, and memory allocated"""

import tracemalloc

import numpy as np

import robust
from benchmarks.common import timed
from benchmarks.problems import random_system

STRUCTURES = {"4 complex": [[1, 1]] * 4, "2 real, 1 full": [[-1, 0], [-1, 0], [2, 2]]}


def report(system, name, blocks):
    seconds, result = timed(lambda: robust.mu(system, blocks), 1)
    tracemalloc.start()
    robust.mu(system, blocks)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{system.nstates:3} states, {name:14}: {result.guarantee} within {result.peak / result.upper.max() - 1:.0e} "
        f"in {seconds:.2f} s and {memory / 1e6:.0f} MB; verify() {bool(result.verify())}"
    )


def run():
    robust.mu(np.ones((4, 4)), STRUCTURES["4 complex"])
    for states in (10, 100, 300):
        for name, blocks in STRUCTURES.items():
            report(random_system(np.random.default_rng(states), states, 4), name, blocks)
