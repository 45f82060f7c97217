"""Timing, and the peer."""

import time
from typing import NamedTuple

import numpy as np
from slycot import ab13md

import robust
from robust.ssv.slicot import within_time

TURNS = 4


def timed(function, repeats=3):
    """The least of several times, in seconds, and the result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def _timed_ab13md(*arguments):
    return timed(lambda: ab13md(*arguments), 1)


def slicot_sweep(stack, blocks, warm):
    """Seconds inside AB13MD and its bounds, for matrices stacked along the last axis, with square blocks.

    With real blocks it can loop for ever. Such a matrix is not charged to it, and has the bound NaN.
    """
    sizes = np.array([block.rows for block in blocks])
    kinds = np.array([1 if isinstance(block, robust.RealScalar) else 2 for block in blocks])
    total, bounds, state = 0.0, [], None
    for k in range(stack.shape[2]):
        arguments = stack[:, :, k], sizes, kinds, state if warm else None
        answer = (
            within_time(_timed_ab13md, *arguments, seconds=1) if 1 in kinds else _timed_ab13md(*arguments)
        )
        seconds, (bound, _, _, state) = answer or (0.0, (np.nan, None, None, None))
        total += seconds
        bounds.append(bound)
    return total, np.array(bounds)


class Comparison(NamedTuple):
    seconds: float  # for each matrix of a stack
    ratio: float  # of AB13MD's time to that
    ratio_by_single_calls: float
    excess: float  # the most that a bound lies above AB13MD's


def versus_slicot(stack, blocks, warm):
    """All take turns, so that a busy spell of the machine does not fall on one alone."""
    omega, matrices = np.arange(stack.shape[2], dtype=float), list(stack.transpose(2, 0, 1))
    whole = single = theirs = np.inf
    for _ in range(TURNS):
        seconds, result = timed(lambda: robust.mu(stack, blocks, omega, lower=False), 5)
        single = min(single, timed(lambda: [robust.mu(M, blocks, lower=False) for M in matrices])[0])
        peer_seconds, bounds = slicot_sweep(stack, blocks, warm)
        whole, theirs = min(whole, seconds), min(theirs, peer_seconds)
    excess = (result.upper / bounds)[bounds > 0].max() - 1
    return Comparison(whole / len(omega), theirs / whole, theirs / single, excess)
