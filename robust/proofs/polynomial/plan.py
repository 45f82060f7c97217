"""A diagram as the compiled expansion reads it."""

from typing import NamedTuple

import numpy as np

LENGTH = 13  # coefficients of a Taylor model: more would widen its disc by little
INVERT = -1  # in a step, in place of its second factor


class Plan(NamedTuple):
    """The steps that give a diagram's response. Each slot holds a gain from one signal to another."""

    constants: np.ndarray  # what each slot starts from
    steps: (
        np.ndarray
    )  # rows (target, a, b) for target += a · b, or (target, a, INVERT) for target = 1 / (1 − a)
    outputs: np.ndarray  # the slots of the response's entries


class TermRows(NamedTuple):
    """The parts' terms, by rising delay. Term t has the columns from starts[t]: a numerator over a denominator."""

    coefficients: np.ndarray  # of equal length for both, with the highest power first
    starts: np.ndarray
    delays: np.ndarray
    slots: np.ndarray  # to which they are added
    rounding: float  # of the coefficients
