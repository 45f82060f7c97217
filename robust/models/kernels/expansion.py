"""Taylor models of high order in one variable, and a diagram's response in them.

A model is a polynomial in x and a remainder: the true value lies that close to it for every complex |x| ≤ 1. The
remainder holds the terms that are left out, and all rounding. Where no model is found, it is not finite.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import allocating, entry, inner
from robust.compiled.linalg import Array, matrix, reals, times
from robust.compiled.scalars import divided, magnitude
from robust.models.enclosure import ROUNDING
from robust.models.plan import INVERT, LENGTH, Plan, TermRows

SUM_ROUNDING = (LENGTH + 1) * ROUNDING  # of a coefficient of a product, as it is added to another
UNDERFLOW = np.finfo(float).tiny / ROUNDING  # covers any product that has underflowed
LARGEST_MISMATCH = 0.9  # of a model times its reciprocal's polynomial, from 1
SPARE_SLOTS = 5


class Slots(NamedTuple):
    """A model in each row."""

    coefficients: Array
    lengths: Array  # of the polynomials
    remainders: Array
    weights: Array  # at least the sum of the sizes of all that was added up
    tails: Array  # sums of the coefficients' sizes, from each power on; the first is negative until they are known


@allocating
def _slots(count: int) -> Slots:
    tails = np.zeros((count, LENGTH + 1), np.float64)
    return Slots(matrix(count, LENGTH), np.zeros(count, np.int64), reals(count), reals(count), tails)


@inner
def _set_constant(slots: Slots, slot: int, value: float) -> None:
    for k in range(LENGTH):
        slots.coefficients[slot, k] = 0.0
    slots.coefficients[slot, 0], slots.lengths[slot] = value, 1
    slots.remainders[slot], slots.weights[slot], slots.tails[slot, 0] = 0.0, abs(value), -1.0


@inner
def _size(slots: Slots, slot: int) -> float:
    """Of the polynomial on the disc, at most."""
    if slots.tails[slot, 0] < 0.0:
        total = 0.0
        for k in range(LENGTH - 1, -1, -1):
            if k < slots.lengths[slot]:
                total += magnitude(slots.coefficients[slot, k])
            slots.tails[slot, k] = total
    return slots.tails[slot, 0]


@inner
def _add_product(slots: Slots, target: int, a: int, b: int) -> None:
    if slots.lengths[a] > slots.lengths[b]:
        a, b = b, a
    c, tails = slots.coefficients, slots.tails
    a_size, b_size = _size(slots, a), _size(slots, b)
    for k in range(LENGTH):
        total = 0j
        for i in range(min(k + 1, slots.lengths[a])):
            total += c[a, i] * c[b, k - i]
        c[target, k] += total
    left_out = 0.0
    for i in range(1, slots.lengths[a]):
        left_out += tails[a, i] * magnitude(c[b, LENGTH - i])
    a_doubt, b_doubt = slots.remainders[a], slots.remainders[b]
    slots.weights[target] += a_size * b_size
    slots.remainders[target] += left_out + a_size * b_doubt + a_doubt * (b_size + b_doubt)
    slots.remainders[target] += SUM_ROUNDING * slots.weights[target] + UNDERFLOW
    slots.lengths[target] = max(slots.lengths[target], min(slots.lengths[a] + slots.lengths[b] - 1, LENGTH))
    tails[target, 0] = -1.0


@inner
def _set_reciprocal(slots: Slots, target: int, source: int, scratch: int) -> None:
    """If |1 − d·q| ≤ m < 1 for a polynomial q, then |1/d − q| ≤ |q| m / (1 − m)."""
    c = slots.coefficients
    _set_constant(slots, target, 0.0)
    c[target, 0] = divided(1.0 + 0j, c[source, 0])
    if slots.lengths[source] > 1:
        slots.lengths[target] = LENGTH
        for k in range(1, LENGTH):
            total = 0j
            for i in range(1, min(k + 1, slots.lengths[source])):
                total += c[source, i] * c[target, k - i]
            c[target, k] = -total * c[target, 0]
    _set_constant(slots, scratch, -1.0)
    _add_product(slots, scratch, source, target)
    mismatch = _size(slots, scratch) + slots.remainders[scratch]
    if mismatch < LARGEST_MISMATCH:
        slots.remainders[target] = _size(slots, target) * mismatch / (1.0 - mismatch)
    else:
        slots.remainders[target] = math.inf


@inner
def _set_polynomial(
    slots: Slots, target: int, coefficients: Array, centre: complex, step: complex, rounding: float
) -> None:
    """By Horner's rule in centre + step · x, with the highest power first."""
    c, reach = slots.coefficients, magnitude(centre) + magnitude(step)
    _set_constant(slots, target, 0.0)
    size = left_out = 0.0
    for n in range(len(coefficients)):
        left_out = left_out * reach + magnitude(c[target, LENGTH - 1] * step)
        for k in range(min(n, LENGTH - 1), 0, -1):
            c[target, k] = c[target, k] * centre + c[target, k - 1] * step
        c[target, 0] = c[target, 0] * centre + coefficients[n]
        size = size * reach + abs(coefficients[n]) + UNDERFLOW / ROUNDING
    slots.lengths[target] = min(len(coefficients), LENGTH)
    slots.remainders[target] = left_out + (rounding + 2 * len(coefficients) * ROUNDING) * size


@inner
def _set_delay(slots: Slots, target: int, exponent: complex, change: complex) -> None:
    """exp(−exponent − change · x)."""
    _set_constant(slots, target, 0.0)
    term = cmath.exp(-exponent)
    size, growth = magnitude(term), math.exp(magnitude(change))
    for k in range(LENGTH):
        slots.coefficients[target, k] = term
        term = times(-1.0 / (k + 1), term * change)
    slots.lengths[target] = LENGTH
    rounding = ROUNDING * (2 * LENGTH + magnitude(exponent) + magnitude(change))
    slots.remainders[target] = (magnitude(term) + rounding * size) * growth


@inner
def _add_terms(
    slots: Slots, terms: TermRows, centre: complex, step: complex, inverted: bool, loose: bool
) -> None:
    spare = len(slots.lengths) - SPARE_SLOTS
    first, second, reciprocal, scratch, factor = spare, spare + 1, spare + 2, spare + 3, spare + 4
    table, held_delay = terms.in_inverse if inverted else terms.in_s, 0.0
    for t in range(len(terms.slots)):
        start, stop, delay = terms.starts[t], terms.starts[t + 1], terms.delays[t]
        _set_polynomial(slots, first, table[0, start:stop], centre, step, terms.rounding)
        _set_polynomial(slots, second, table[1, start:stop], centre, step, terms.rounding)
        _set_reciprocal(slots, reciprocal, second, scratch)
        if delay == 0.0:
            _add_product(slots, terms.slots[t], first, reciprocal)
            continue
        if delay != held_delay and loose:
            _set_constant(slots, factor, 0.0)
            slots.remainders[factor] = 1.0
        elif delay != held_delay:
            _set_delay(slots, factor, times(delay, centre), times(delay, step))
        held_delay = delay
        _set_constant(slots, scratch, 0.0)
        _add_product(slots, scratch, first, reciprocal)
        _add_product(slots, terms.slots[t], scratch, factor)


@entry
def expand(plan: Plan, terms: TermRows, discs: tuple, results: tuple) -> None:
    """On each disc s = centre + step · x, or the same for 1/s. On a `loose` one, a delay is any number up to size 1.

    Fills in the response's coefficients and remainders, the pivots at the centre, and how far they move from that.
    """
    centres, steps, inverted, loose = discs
    coefficients, remainders, pivots, spreads = results
    slots = _slots(len(plan.constants) + SPARE_SLOTS)
    scratch = len(plan.constants)
    for disc in range(len(centres)):
        for slot in range(len(plan.constants)):
            _set_constant(slots, slot, plan.constants[slot])
        _add_terms(slots, terms, centres[disc], steps[disc], inverted[disc], loose[disc])
        pivot = 0
        for n in range(len(plan.steps)):
            target, a, b = plan.steps[n, 0], plan.steps[n, 1], plan.steps[n, 2]
            if b != INVERT:
                _add_product(slots, target, a, b)
                continue
            _set_constant(slots, scratch + 1, -1.0)
            _set_constant(slots, scratch + 2, 1.0)
            _add_product(slots, scratch + 2, scratch + 1, a)
            _set_reciprocal(slots, target, scratch + 2, scratch)
            pivots[disc, pivot] = slots.coefficients[scratch + 2, 0]
            spreads[disc, pivot] = slots.tails[scratch + 2, 1] + slots.remainders[scratch + 2]
            pivot += 1
        for i in range(plan.outputs.shape[0]):
            for j in range(plan.outputs.shape[1]):
                slot = plan.outputs[i, j]
                remainders[disc, i, j] = slots.remainders[slot]
                for k in range(LENGTH):
                    coefficients[disc, k, i, j] = slots.coefficients[slot, k]
