"""method="slicot": scalings from SLICOT's AB13MD."""

import atexit
import contextlib
import multiprocessing
import os
import signal
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from functools import cache
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.ssv.blocks import FULL, REAL, Structure
from robust.ssv.scalings import TINY, UpperBounds
from robust.ssv.terms import G_LIMIT

PATIENCE = 30.0  # seconds for one matrix of up to PATIENCE_SIZE; beyond, it grows with the fourth power
PATIENCE_SIZE = 20
IDLE_SECONDS = 20  # after which the helper process ends
AB13MD_REAL, AB13MD_COMPLEX = 1, 2  # its codes for the kinds of block
MIN_SCALING = 1e-100  # keeps D invertible, and its square within floating point
AGREEMENT = 1e-5  # how far the proved bound may exceed AB13MD's, relative to the starting bound


def check_slicot_can(structure: Structure) -> None:
    for block, place in zip(structure.blocks, structure, strict=True):
        if place.kind != FULL and block.rows > 1:
            raise RobustError(
                f"method='slicot' cannot handle {block}: AB13MD has no repeated scalar blocks. "
                "Use method='fast' or 'lmi'."
            )


@cache
def _helper(owner: int) -> Any:
    """Return the helper process of this owner, which leaves Ctrl-C to that owner.

    Each process has its own, since a forked child cannot use its parent's.
    """
    from joblib.externals.loky import ProcessPoolExecutor

    deaf = (signal.SIGINT, signal.SIG_IGN)
    return ProcessPoolExecutor(1, timeout=IDLE_SECONDS, initializer=signal.signal, initargs=deaf)


# Left to the interpreter's teardown, the executor's finalizer would find its own module gone.
atexit.register(_helper.cache_clear)


def _submit(function: Callable[..., Any], *arguments: Any) -> Any:
    """Submit a call to the helper process, and return its future.

    A pool's worker is a daemon, which may start no process, lest it leave one behind. An idle helper ends itself.
    """
    process = multiprocessing.current_process()
    was_daemon = process.daemon
    if was_daemon:
        process.daemon = False
    try:
        return _helper(os.getpid()).submit(function, *arguments)
    finally:
        if was_daemon:
            process.daemon = True


def _call_once(function: Callable[..., Any], arguments: tuple, seconds: float) -> Any:
    answered = False
    try:
        answer = _submit(function, *arguments).result(seconds)
        answered = True
    except TimeoutError:
        return None
    finally:
        if not answered:
            _helper(os.getpid()).shutdown(kill_workers=True)
            _helper.cache_clear()
    return answer


def within_time(function: Callable[..., Any], *arguments: Any, seconds: float) -> Any:
    """Return the function's result from a helper process, or None if it overruns.

    AB13MD can loop for ever, deaf to Ctrl-C.
    """
    for _ in range(2):  # the helper may have died since the last call
        with contextlib.suppress(BrokenExecutor):
            return _call_once(function, arguments, seconds)
    return None


def _ab13md(*arguments: np.ndarray) -> Any:
    from slycot import ab13md
    from slycot.exceptions import SlycotError

    try:
        return ab13md(*arguments)
    except SlycotError:
        return None


def improve_by_slicot(M: np.ndarray, bounds: UpperBounds) -> None:
    structure = bounds.structure
    # AB13MD needs square blocks; zero rows or columns make them so without changing μ.
    sizes = np.array([max(block.rows, block.cols) for block in structure.blocks])
    kinds = np.array([AB13MD_REAL if place.kind == REAL else AB13MD_COMPLEX for place in structure])
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([at + np.arange(b.cols) for at, b in zip(starts, structure.blocks, strict=True)])
    cols = np.concatenate([at + np.arange(b.rows) for at, b in zip(starts, structure.blocks, strict=True)])
    for k, A in enumerate(bounds.scale(M)):
        size, trial = bounds.value[k], bounds[[k]]
        if size == 0:
            continue
        square = np.zeros((sizes.sum(),) * 2, complex)
        square[rows[:, None], cols] = A / size
        seconds = PATIENCE * max(1, len(square) / PATIENCE_SIZE) ** 4
        answer = within_time(_ab13md, square, sizes, kinds, seconds=seconds)
        if answer is None:
            bounds.converged[k] = False
            continue
        reported, d, g, _ = answer
        if square.shape == (1, 1) and kinds[0] == AB13MD_REAL:  # AB13MD answers this case without a G
            imaginary = square[0, 0].imag
            g = np.array([1 / imaginary if abs(imaginary) > TINY else 0.0])
        d = np.maximum(d[starts], MIN_SCALING)
        trial.d[0] *= d
        trial.g[0] = size * np.clip(g[starts] / d**2, -G_LIMIT, G_LIMIT)
        trial.value[:] = trial.evaluate(M[[k]])
        if trial.value[0] < size:
            bounds[np.array([k])] = trial
        bounds.converged[k] = bounds.value[k] <= size * (reported + AGREEMENT)
