"""unrelated dense random matrices with two or more blocks, no warm start, against AB13MD"""

import numpy as np

import robust
from benchmarks.common import versus_slicot
from oracles.problems import random_complex


def report(rng, n, size):
    blocks = [robust.Full(size)] * (n // size)
    stack = random_complex(rng, n, n, {4: 400, 8: 100, 16: 20, 32: 6}[n])
    seconds, ratio, single, excess = versus_slicot(stack, blocks, warm=False)
    print(
        f"n = {n:2}, {size}×{size} blocks: {seconds * 1e6:7.1f} µs, {ratio:4.0f} times AB13MD, at most {excess:.1e} "
        f"above it; {single:.1f} times with one call for each matrix"
    )
    return ratio, single


def run():
    rng = np.random.default_rng(0)
    ratios = np.array([report(rng, n, size) for n in (4, 8, 16, 32) for size in (1, 4) if size < n])
    for name, column in zip(("As a stack", "One call each"), ratios.T, strict=True):
        print(f"{name}: geometric mean {np.exp(np.log(column).mean()):.0f}, least {column.min():.1f}")
