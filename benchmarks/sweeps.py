"""upper bounds on 200 frequencies of the example's N, against warm-started AB13MD, plain SVDs and dkpy"""

import warnings

import numpy as np

import robust
from benchmarks.common import timed, versus_slicot
from oracles.example import OMEGA, example_loops


def dkpy_seconds(N, blocks):
    """Per frequency, on every 50th, leaving out those at which its solver crashes."""
    import dkpy

    structure = [dkpy.ComplexFullBlock(block.rows, block.cols) for block in blocks]
    solve, times = dkpy.SsvLmiBisection(n_jobs=None).compute_ssv, []
    for k in range(25, N.shape[2], 50):
        try:
            with warnings.catch_warnings(action="ignore"):
                times.append(timed(lambda k=k: solve(N[:, :, [k]], structure), 1)[0])
        except BaseException as error:
            if type(error).__name__ not in ("PanicException", "SolverError"):
                raise
    return np.mean(times)


def report(N, blocks):
    seconds, ratio, _, excess = versus_slicot(N, blocks, warm=True)
    stack = np.ascontiguousarray(N.transpose(2, 0, 1))
    svd = timed(lambda: np.linalg.svd(stack), 5)[0] / len(OMEGA)
    both = timed(lambda: robust.mu(N, blocks, OMEGA))[0] / len(OMEGA)
    print(
        f"{len(N)}×{len(N)}: {seconds * 1e6:.1f} µs a frequency, {ratio:.0f} times AB13MD, at most {excess:.1e} "
        f"above it; {seconds / svd:.2f} SVDs; {dkpy_seconds(N, blocks) / seconds:,.0f} times dkpy; "
        f"{both * 1e6:.0f} µs with the lower bound"
    )


def run():
    for N, blocks in example_loops():
        report(N, blocks)
