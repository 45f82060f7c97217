"""Taylor models of high order in one variable, and a diagram's response in them. Each lane holds one disc.

A model is a polynomial in x and a remainder: the true value lies that close to it for every complex |x| ≤ 1. The
remainder holds the terms that are left out, and all rounding. Where no model is found, it is not finite.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import allocating, entry, inner
from robust.compiled.lanes import (
    WIDTH,
    Lanes,
    as_lanes,
    choose,
    conjugate,
    dot,
    extent,
    in_lane,
    real,
    root,
    set_lane,
)
from robust.compiled.linalg import Array
from robust.models.response.enclosure import ROUNDING
from robust.proofs.polynomial.plan import INVERT, LENGTH, Plan, TermRows

SUM_ROUNDING = (LENGTH + 1) * ROUNDING  # of a coefficient of a product, as it is added to another
LEAST_SIZE = 1e-145  # is added to every size, and so covers any square or product that has underflowed
LARGEST_MISMATCH = 0.9  # of a model times its reciprocal's polynomial, from 1

# The last slots, for what is not in the plan.
NUMERATOR, DENOMINATOR, RECIPROCAL, DELAY, PRODUCT, MISMATCH = range(-6, 0)
SPARE_SLOTS = 6


class Slots(NamedTuple):
    """Taylor models, one in each row."""

    coefficients: Array
    sizes: Array  # of the coefficients, once the slot is `measured`
    remainders: Array
    weights: Array  # at least the sum of the sizes of all that was added up
    lengths: Array  # of the polynomials
    measured: Array


class Discs(NamedTuple):
    """Discs of the complex plane, one in each lane.

    s = centre + step · x, or the same for 1/s if `inverted`. On a `loose` one a delay is any number up to size 1.
    """

    centre: Lanes
    step: Lanes
    inverted: Lanes  # 1 or 0, as is the next
    loose: Lanes


@allocating
def _slots(count: int) -> Slots:
    totals, states = as_lanes(np.zeros((2, count, WIDTH), np.float64)), np.zeros((2, count), np.int64)
    return Slots(
        coefficients=as_lanes(np.zeros((count, LENGTH, WIDTH), np.complex128)),
        sizes=as_lanes(np.zeros((count, LENGTH, WIDTH), np.float64)),
        remainders=totals[0],
        weights=totals[1],
        lengths=states[0],
        measured=states[1],
    )


@inner
def _magnitude(z: Lanes) -> Lanes:
    return root(dot(z, z)) + LEAST_SIZE


@inner
def _set_constant(slots: Slots, slot: int, value: float) -> None:
    for k in range(LENGTH):
        slots.coefficients[slot, k] = 0.0
    slots.coefficients[slot, 0], slots.remainders[slot], slots.weights[slot] = value, 0.0, abs(value)
    slots.lengths[slot], slots.measured[slot] = 1, 0


@inner
def _size(slots: Slots, slot: int) -> Lanes:
    """Return a bound on the polynomial's size on the disc."""
    total = real(0.0)
    for k in range(slots.lengths[slot]):
        if not slots.measured[slot]:
            slots.sizes[slot, k] = _magnitude(slots.coefficients[slot, k])
        total += slots.sizes[slot, k]
    slots.measured[slot] = 1
    return total


@inner
def _add_product(slots: Slots, target: int, a: int, b: int) -> None:
    if slots.lengths[a] > slots.lengths[b]:
        a, b = b, a
    c, shorter, longer = slots.coefficients, slots.lengths[a], slots.lengths[b]
    a_size, b_size = _size(slots, a), _size(slots, b)
    length = min(shorter + longer - 1, LENGTH)
    for i in range(shorter):  # in this order no sum waits for the one before it
        factor = c[a, i]
        for k in range(min(longer, LENGTH - i)):
            c[target, i + k] += factor * c[b, k]
    left_out = beyond = real(0.0)
    for i in range(LENGTH + 1 - longer, shorter):
        beyond += slots.sizes[b, LENGTH - i]
        left_out += slots.sizes[a, i] * beyond
    a_doubt, b_doubt = slots.remainders[a], slots.remainders[b]
    slots.weights[target] += a_size * b_size
    slots.remainders[target] += left_out + a_size * b_doubt + a_doubt * (b_size + b_doubt)
    slots.remainders[target] += SUM_ROUNDING * slots.weights[target]
    slots.lengths[target], slots.measured[target] = max(slots.lengths[target], length), 0


@inner
def _set_reciprocal(slots: Slots, target: int, source: int, scratch: int) -> None:
    """Set slot `target` to the reciprocal of slot `source`.

    If |1 − d·q| ≤ m < 1 for a polynomial q, then |1/d − q| ≤ |q| m / (1 − m).
    """
    c = slots.coefficients
    _set_constant(slots, target, 0.0)
    c[target, 0] = conjugate(c[source, 0]) / dot(c[source, 0], c[source, 0])
    slots.lengths[target] = LENGTH if slots.lengths[source] > 1 else 1
    for k in range(1, slots.lengths[target]):
        total = 0j
        for i in range(1, min(k + 1, slots.lengths[source])):
            total -= c[source, i] * c[target, k - i]
        c[target, k] = total * c[target, 0]
    _set_constant(slots, scratch, -1.0)
    _add_product(slots, scratch, source, target)
    mismatch = _size(slots, scratch) + slots.remainders[scratch]
    bound = _size(slots, target) * mismatch / (1.0 - mismatch)
    slots.remainders[target] = choose(LARGEST_MISMATCH, mismatch, bound, math.inf)


@inner
def _set_polynomial(slots: Slots, target: int, coefficients: Array, discs: Discs, rounding: float) -> None:
    """Set slot `target` to a polynomial on the discs, by Horner's rule.

    The highest power of s comes first, and so that of 1/s last.
    """
    c, centre, step, count = slots.coefficients, discs.centre, discs.step, len(coefficients)
    _set_constant(slots, target, 0.0)
    reach = _magnitude(centre) + _magnitude(step)
    size = left_out = real(0.0)
    for n in range(count):
        if n >= LENGTH:
            left_out = left_out * reach + _magnitude(c[target, LENGTH - 1] * step)
        for k in range(min(n, LENGTH - 1), 0, -1):
            c[target, k] = c[target, k] * centre + c[target, k - 1] * step
        coefficient = choose(discs.inverted, 0.0, coefficients[count - 1 - n], coefficients[n])
        c[target, 0] = c[target, 0] * centre + coefficient
        size = size * reach + extent(coefficient) + LEAST_SIZE
    slots.lengths[target] = min(count, LENGTH)
    slots.remainders[target] = left_out + (rounding + 2 * count * ROUNDING) * size


@inner
def _set_delay(slots: Slots, target: int, delay: float, discs: Discs) -> None:
    _set_constant(slots, target, 0.0)
    c, exponent, change = slots.coefficients, delay * discs.centre, delay * discs.step
    for lane in range(WIDTH):
        if not in_lane(discs.loose, lane):
            set_lane(c, (target, 0), lane, cmath.exp(-in_lane(exponent, lane)))
            set_lane(slots.remainders, (target,), lane, math.exp(abs(in_lane(change, lane))))
    for k in range(1, LENGTH):
        c[target, k] = c[target, k - 1] * change * (-1.0 / k)
    left_out = _magnitude(c[target, LENGTH - 1] * change) / LENGTH
    rounding = ROUNDING * (2 * LENGTH + _magnitude(exponent) + _magnitude(change)) * _magnitude(c[target, 0])
    growth = slots.remainders[target]
    slots.remainders[target] = choose(discs.loose, 0.0, 1.0, (left_out + rounding) * growth)
    slots.lengths[target] = LENGTH


@inner
def _add_terms(slots: Slots, terms: TermRows, discs: Discs) -> None:
    end, held_delay = len(slots.lengths), 0.0
    for t in range(len(terms.slots)):
        start, stop, delay = terms.starts[t], terms.starts[t + 1], terms.delays[t]
        _set_polynomial(slots, end + NUMERATOR, terms.coefficients[0, start:stop], discs, terms.rounding)
        _set_polynomial(slots, end + DENOMINATOR, terms.coefficients[1, start:stop], discs, terms.rounding)
        _set_reciprocal(slots, end + RECIPROCAL, end + DENOMINATOR, end + MISMATCH)
        if delay == 0.0:
            _add_product(slots, terms.slots[t], end + NUMERATOR, end + RECIPROCAL)
            continue
        if delay != held_delay:
            _set_delay(slots, end + DELAY, delay, discs)
            held_delay = delay
        _set_constant(slots, end + PRODUCT, 0.0)
        _add_product(slots, end + PRODUCT, end + NUMERATOR, end + RECIPROCAL)
        _add_product(slots, terms.slots[t], end + PRODUCT, end + DELAY)


@inner
def _take_steps(slots: Slots, steps: Array, pivots: Array, spreads: Array) -> None:
    end, count = len(slots.lengths), 0
    pivot, sign = end + DENOMINATOR, end + NUMERATOR
    _set_constant(slots, sign, -1.0)
    for n in range(len(steps)):
        target, a, b = steps[n, 0], steps[n, 1], steps[n, 2]
        if b != INVERT:
            _add_product(slots, target, a, b)
            continue
        _set_constant(slots, pivot, 1.0)
        _add_product(slots, pivot, sign, a)
        _set_reciprocal(slots, target, pivot, end + MISMATCH)
        spread = slots.remainders[pivot]
        for k in range(1, slots.lengths[pivot]):
            spread += slots.sizes[pivot, k]
        for lane in range(len(pivots)):
            pivots[lane, count] = in_lane(slots.coefficients[pivot, 0], lane)
            spreads[lane, count] = in_lane(spread, lane)
        count += 1


@entry
def expand(plan: Plan, terms: TermRows, discs: Array, results: tuple) -> None:
    """Fill in the response's coefficients and remainders, the pivots at the centre, and how far they move from that.

    `discs` has a row for each field of `Discs`.
    """
    coefficients, remainders, pivots, spreads = results
    slots, count = _slots(len(plan.constants) + SPARE_SLOTS), discs.shape[1]
    fields = as_lanes(np.zeros((len(discs), WIDTH), np.complex128))
    for first in range(0, count, WIDTH):
        stop = min(first + WIDTH, count)
        for disc in range(first, stop):
            for field in range(len(discs)):
                set_lane(fields, (field,), disc - first, discs[field, disc])
        for slot in range(len(plan.constants)):
            _set_constant(slots, slot, plan.constants[slot])
        _add_terms(slots, terms, Discs(fields[0], fields[1], real(fields[2]), real(fields[3])))
        _take_steps(slots, plan.steps, pivots[first:stop], spreads[first:stop])
        for i in range(plan.outputs.shape[0]):
            for j in range(plan.outputs.shape[1]):
                slot = plan.outputs[i, j]
                for disc in range(first, stop):
                    remainders[disc, i, j] = in_lane(slots.remainders[slot], disc - first)
                    for k in range(LENGTH):
                        coefficients[disc, k, i, j] = in_lane(slots.coefficients[slot, k], disc - first)
