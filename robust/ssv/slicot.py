"""method="slicot": scalings from SLICOT's AB13MD."""

import atexit
from functools import cache
from typing import Any

import numpy as np

from robust.errors import RobustError
from robust.ssv.blocks import FULL, REAL, Structure
from robust.ssv.scalings import UpperBounds
from robust.ssv.terms import G_LIMIT

PATIENCE = 30.0  # seconds for one matrix of size 20 or less


def check_slicot_can(structure: Structure) -> None:
    for block, place in zip(structure.blocks, structure, strict=True):
        if place.kind != FULL and block.rows > 1:
            raise RobustError(
                f"method='slicot' cannot handle {block}: AB13MD has no repeated scalar blocks. "
                "Use method='fast' or 'lmi'."
            )


@cache
def _helper() -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    return ProcessPoolExecutor(1, timeout=20)


# Left to the interpreter's teardown, the executor's finalizer would find its own module gone.
atexit.register(_helper.cache_clear)


def within_time(function: Any, *arguments: Any, seconds: float) -> Any:
    """Call in a helper process, and give None if it overruns: AB13MD can loop for ever, deaf to Ctrl-C."""
    future = _helper().submit(function, *arguments)
    try:
        return future.result(seconds)
    except TimeoutError:
        return None
    finally:
        if not future.done():
            _helper().shutdown(kill_workers=True)
            _helper.cache_clear()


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
    kinds = np.array([1 if place.kind == REAL else 2 for place in structure])
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([at + np.arange(b.cols) for at, b in zip(starts, structure.blocks, strict=True)])
    cols = np.concatenate([at + np.arange(b.rows) for at, b in zip(starts, structure.blocks, strict=True)])
    for k, A in enumerate(bounds.scale(M)):
        size, trial = bounds.value[k], bounds[[k]]
        if size == 0:
            continue
        square = np.zeros((sizes.sum(),) * 2, complex)
        square[rows[:, None], cols] = A / size
        answer = within_time(_ab13md, square, sizes, kinds, seconds=PATIENCE * max(1, len(square) / 20) ** 4)
        if answer is None:
            bounds.converged[k] = False
            continue
        reported, d, g, _ = answer
        if square.shape == (1, 1) and kinds[0] == 1:  # AB13MD answers this case without a G
            g = np.array([1 / square[0, 0].imag if abs(square[0, 0].imag) > 1e-300 else 0.0])
        d = np.maximum(d[starts], 1e-100)
        trial.d[0] *= d
        trial.g[0] = size * np.clip(g[starts] / d**2, -G_LIMIT, G_LIMIT)
        trial.value[:] = trial.evaluate(M[[k]])
        if trial.value[0] < size:
            bounds[np.array([k])] = trial
        bounds.converged[k] = bounds.value[k] <= size * (reported + 1e-5)
