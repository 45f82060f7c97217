"""Projected ascent on a real eigenvalue λ of Q·A, over structured Q with blocks of norm at most 1.

Δ = Q/λ then makes I − AΔ singular. Real blocks cannot turn λ onto the real axis by a phase, so every step
is steered to keep Im λ = 0, and is followed by Newton corrections that restore it exactly.
"""

import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import allocating, inner, variable
from robust.compiled.linalg import (
    TINY,
    Array,
    abs2,
    apply,
    matrix,
    multiply,
    norm,
    scale_into,
    times,
    vector,
)
from robust.ssv.blocks import COL_START, COL_STOP, FULL, KIND, REAL, ROW_START, ROW_STOP
from robust.ssv.kernels.eigenpair import eigenpair

REAL_ENOUGH = 1e-13  # |Im λ| / |λ| that counts as rounding
MAX_STEPS = 150
VANISHING = 1e-200  # a gradient or overlap this small is zero; unlike TINY, it leaves room for a product

# Step lengths, relative to a block of norm 1.
FIRST_LENGTH = 0.5
MIN_LENGTH = 1e-5
MAX_LENGTH = 10.0
GROWTH = 2.0  # after a step that gains
RETREAT = 0.25  # after one that does not
STRONG = 3.0  # a block whose gradient exceeds this times |λ| is pushed less, or it would overshoot

# The search for the sideways push that makes λ real.
SIDEWAYS_AT_REST = 0.4  # its limit in a pure correction
SIDEWAYS_PER_LENGTH = 20.0  # what each unit of outward push adds to that limit
MAX_DOUBLINGS = 60
BISECTIONS = 16  # the push is only right to first order, so more would be wasted
TRACKING_SWEEPS = 2  # inverse iterations that find λ again after a step

# Corrections that make λ real again.
FIRST_CORRECTIONS = 25  # from a start, which may be far from the real axis
LATER_CORRECTIONS = 8  # after a step, which was steered to stay near it
FEW_CORRECTIONS = 10  # with no more than this, there is no time to shrink Q and let it grow back
FAR_FROM_REAL = 0.1  # |Im λ| / Re λ
INSIDE = 0.7  # the largest entry of a Q that has room to turn

# Columns of `Workspace.local`.
SIZE = 0  # of the block's gradient
ALONG = 1  # Q along that gradient
SQUARED = 2  # ‖Q‖²
DIRECTION = 3  # the gradient's phase, for a scalar block
DAMPING = 4  # below 1 for a strong block
LOCAL_COLUMNS = 5


class Workspace(NamedTuple):
    """The arrays of a search for Q, allocated once for a whole sweep."""

    B: Array  # Q·A
    LU: Array  # the factors of B − shift·I
    order: Array  # their row exchanges
    b: Array  # B's right eigenvector
    w: Array  # its left eigenvector
    a: Array  # A·b
    image: Array  # scratch for B·b
    kept_Q: Array  # the best Q so far, and its vectors
    kept_b: Array
    kept_w: Array
    local: Array  # a row per block, filled by `_linearize`


@allocating
def ascent_workspace(p: int, q: int, blocks: int) -> Workspace:
    return Workspace(
        B=matrix(q, q),
        LU=matrix(q, q),
        order=np.zeros(q, np.int64),
        b=vector(q),
        w=vector(q),
        a=vector(p),
        image=vector(q),
        kept_Q=matrix(q, p),
        kept_b=vector(q),
        kept_w=vector(q),
        local=matrix(blocks, variable(LOCAL_COLUMNS)),
    )


@inner
def solve_eigen(A: Array, Q: Array, shift: complex, sweeps: int, work: Workspace) -> complex:
    multiply(Q, A, work.B)
    lam = eigenpair(work.B, shift, sweeps, work.b, work.w, work.LU, work.order, work.image)
    apply(A, work.b, work.a)
    return lam


@inner
def _linearize(Q: Array, table: Array, lam: complex, work: Workspace) -> float:
    """Store each block's effect on |λ|·log λ, and return the effect of a unit push on all of them."""
    b, w, a = work.b, work.w, work.a
    local = work.local
    overlap = 0j
    for j in range(len(b)):
        overlap += w[j].conjugate() * b[j]
    for j in range(len(b)):
        w[j] *= times(1.0 / (abs2(overlap) * abs(lam) + VANISHING), overlap * lam)
    total = 0.0
    for k in range(len(table)):
        r0, r1 = table[k, ROW_START], table[k, ROW_STOP]
        c0, c1 = table[k, COL_START], table[k, COL_STOP]
        along, squared, direction = 0j, 0.0, 0j
        if table[k, KIND] == FULL:
            size = norm(w, c0, c1) * norm(a, r0, r1)
            for j in range(c0, c1):
                for i in range(r0, r1):
                    along += w[j].conjugate() * Q[j, i] * a[i]
                    squared += abs2(Q[j, i])
            along = times(1.0 / (size + TINY), along)
        else:
            for i in range(r1 - r0):
                direction += a[r0 + i].conjugate() * w[c0 + i]
            size = math.sqrt(abs2(direction))
            direction = times(1.0 / (size + TINY), direction)
            along, squared = direction.conjugate() * Q[c0, r0], abs2(Q[c0, r0])
        local[k, SIZE] = size
        local[k, ALONG] = along
        local[k, SQUARED] = squared
        local[k, DIRECTION] = direction
        local[k, DAMPING] = min(1.0, STRONG * abs(lam) / (size + TINY))
        total += size * local[k, DAMPING].real
    return total


@inner
def _move(Q: Array, table: Array, nominal: complex, commit: bool, work: Workspace) -> complex:
    """Return the first-order change in λ from pushing every block and projecting back; `commit` changes Q."""
    w, a, local = work.w, work.a, work.local
    change = 0j
    for k in range(len(table)):
        r0, r1 = table[k, ROW_START], table[k, ROW_STOP]
        c0, c1 = table[k, COL_START], table[k, COL_STOP]
        size = local[k, SIZE].real
        along = local[k, ALONG]
        direction = local[k, DIRECTION]
        push = times(local[k, DAMPING].real, nominal)
        pushed_squared = local[k, SQUARED].real + 2.0 * (push * along.conjugate()).real + abs2(push)
        shrink = 1.0 / math.sqrt(max(1.0, pushed_squared))
        delta = Q[c0, r0] + push * direction
        if table[k, KIND] == REAL:
            delta = complex(min(max(delta.real, -1.0), 1.0))
            change += times(size, direction.conjugate() * delta - along)
        else:
            delta = times(shrink, delta)
            change += times(size, times(shrink, along + push) - along)
        if commit and size > VANISHING:
            for j in range(c0, c1):
                if table[k, KIND] == FULL:
                    for i in range(r0, r1):
                        Q[j, i] = times(shrink, Q[j, i] + times(1.0 / size, push * w[j] * a[i].conjugate()))
                else:
                    Q[j, j - c0 + r0] = delta
    return change


@inner
def _step(A: Array, Q: Array, table: Array, lam: complex, length: float, work: Workspace) -> complex:
    """Push λ outward by `length`, and sideways by what lands it on the real axis. Return the new λ."""
    total = _linearize(Q, table, lam, work)
    size = abs(lam)
    offset = size * math.atan2(lam.imag, lam.real)
    trial = length < 0.0  # False, but not a literal that Numba would compile `_move` again for
    miss = offset + _move(Q, table, complex(length), trial, work).imag
    near, far = 0.0, -miss / (total + TINY)
    limit = SIDEWAYS_AT_REST + SIDEWAYS_PER_LENGTH * length
    bracketed = False
    for _ in range(MAX_DOUBLINGS):
        far = min(max(far, -limit), limit)
        bracketed = miss * (offset + _move(Q, table, complex(length, far), trial, work).imag) <= 0.0
        if bracketed or abs(far) == limit:
            break
        near, far = far, 2.0 * far
    if bracketed:
        for _ in range(BISECTIONS):
            middle = 0.5 * (near + far)
            if miss * (offset + _move(Q, table, complex(length, middle), trial, work).imag) > 0.0:
                near = middle
            else:
                far = middle
    change = _move(Q, table, complex(length, far), not trial, work)
    return solve_eigen(A, Q, lam + times(1.0 / size, lam * change), variable(TRACKING_SWEEPS), work)


@inner
def _largest_entry(Q: Array) -> float:
    largest = 0.0
    for j in range(Q.shape[0]):
        for i in range(Q.shape[1]):
            largest = max(largest, abs2(Q[j, i]))
    return math.sqrt(largest)


@inner
def _restore(A: Array, Q: Array, table: Array, lam: complex, attempts: int, work: Workspace) -> float:
    """Correct Q until λ is real, and return λ, or 0 on failure."""
    for _ in range(attempts):
        if abs2(lam) == 0.0 or abs(lam.imag) <= REAL_ENOUGH * lam.real:
            return lam.real
        if attempts > FEW_CORRECTIONS and abs(lam.imag) > FAR_FROM_REAL * lam.real:
            # Only Q's direction matters here, and from inside the box it can turn any way.
            factor = INSIDE / max(_largest_entry(Q), INSIDE)
            scale_into(factor, Q, Q)
            lam = times(factor, lam)
        lam = _step(A, Q, table, lam, 0.0, work)
    return 0.0


@inner
def ascend(A: Array, Q: Array, table: Array, lam: complex, goal: float, tol: float, work: Workspace) -> float:
    """Raise λ from the eigenpair in the workspace, and return the best λ, or 0. Its Q and vectors are left in place."""
    b, w, a = work.b, work.w, work.a
    kept, kept_b, kept_w = work.kept_Q, work.kept_b, work.kept_w
    best, length = 0.0, FIRST_LENGTH
    value = _restore(A, Q, table, lam, variable(FIRST_CORRECTIONS), work)
    for _ in range(MAX_STEPS):
        gain = value - best
        if gain > 0.0:
            best, length = value, min(GROWTH * length, MAX_LENGTH)
            scale_into(1.0, Q, kept)
            for j in range(len(b)):
                kept_b[j], kept_w[j] = b[j], w[j]
        elif best > 0.0:
            length *= RETREAT
            scale_into(1.0, kept, Q)
            for j in range(len(b)):
                b[j], w[j] = kept_b[j], kept_w[j]
            apply(A, b, a)
        if best == 0.0 or best >= goal or abs(gain) < tol * best or length < MIN_LENGTH:
            return best
        stepped = _step(A, Q, table, complex(best), length, work)
        value = _restore(A, Q, table, stepped, variable(LATER_CORRECTIONS), work)
    scale_into(1.0, kept, Q)
    for j in range(len(b)):
        b[j] = kept_b[j]
    apply(A, b, a)
    return best
