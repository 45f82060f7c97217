"""sweeps with real and complex blocks, 100 frequencies of random systems, against warm-started AB13MD"""

import numpy as np

from benchmarks.common import versus_slicot
from oracles.problems import random_system
from robust import Full, RealScalar

REAL = RealScalar(1)
STRUCTURES = ([REAL, Full(1)], [REAL, REAL, Full(2)], [REAL] * 4 + [Full(2)] * 2, [REAL] * 8 + [Full(2)] * 2)


def run():
    for seed, blocks in enumerate(STRUCTURES):
        n = sum(block.rows for block in blocks)
        stack = random_system(np.random.default_rng(seed), 10, n)(1j * np.logspace(-2, 2, 100))
        seconds, ratio, _, excess = versus_slicot(stack, blocks, warm=True)
        print(
            f"n = {n:2}, {blocks.count(REAL)} real: {seconds * 1e6:6.0f} µs a frequency, {ratio:.0f} times AB13MD, "
            f"at most {excess:.1e} above it"
        )
