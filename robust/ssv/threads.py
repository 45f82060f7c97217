"""Share a large stack's matrices among threads, for a kernel that solves each by itself.

The result is then the same to the last digit on any number of threads. Newton's sweeps are not shared: each matrix
starts from its neighbour, so their digits would depend on where the stack is cut.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

WORTH_A_THREAD = 100_000  # problems times the cube of their size: some hundred times the cost of starting one
# The same for one call of a kernel, which Ctrl-C cannot break into. A small problem that stalls is no quicker.
ONE_CALL, LEAST_SIZE = 1_000_000, 20


def _allowed_threads() -> int:
    """Return how many threads may be used.

    The workers of joblib and Dask set OMP_NUM_THREADS to 1, since they fill the cores themselves.
    """
    from numba import config

    return 1 if os.environ.get("OMP_NUM_THREADS") == "1" else int(config.NUMBA_NUM_THREADS)


def in_threads(solve: Callable[[np.ndarray], None], which: np.ndarray, size: int) -> None:
    """Call `solve` on shares of the indices `which`, of problems of this size."""
    wanted = min(len(which), len(which) * size**3 // WORTH_A_THREAD)
    count = min(wanted, _allowed_threads()) if wanted > 1 else 1
    # Dealt out in turn, because hard frequencies lie side by side.
    calls = min(count * (1 + len(which) * max(size, LEAST_SIZE) ** 3 // (count * ONE_CALL)), len(which))
    shares = [which[first::calls].copy() for first in range(calls)]
    if count == 1:
        for share in shares:
            solve(share)
        return
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(solve, shares))
