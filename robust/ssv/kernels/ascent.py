"""Projected ascent on a real eigenvalue λ of Q·A, over structured Q with blocks of norm at most 1.

Δ = Q/λ then makes I − AΔ singular. Real blocks cannot turn λ onto the real axis by a phase, so every step
is steered to keep Im λ = 0, and is followed by Newton corrections that restore it exactly.
"""

import math

from robust.ssv.blocks import FULL, REAL
from robust.ssv.kernels.eigenpair import eigenpair
from robust.ssv.kernels.jit import inner, variable
from robust.ssv.kernels.linalg import Array, abs2, apply, multiply, norm, scale_into, times

REAL_ENOUGH = 1e-13  # |Im λ| / |λ| that counts as rounding
MAX_STEPS = 150


@inner
def solve_eigen(A: Array, Q: Array, shift: complex, sweeps: int, work: tuple) -> complex:
    (B, LU, _), (b, w, a, image, _, _), order, _ = work
    multiply(Q, A, B)
    lam = eigenpair(B, shift, sweeps, b, w, LU, order, image)
    apply(A, b, a)
    return lam


@inner
def _linearize(Q: Array, table: Array, lam: complex, work: tuple) -> float:
    """Describe each block's effect on |λ|·log λ, and return the effect of a unit push on all of them.

    Stored per block: the gradient's size, Q along it, ‖Q‖², its phase, and a damping for strong blocks.
    """
    _, (b, w, a, _, _, _), _, local = work
    overlap = 0j
    for j in range(len(b)):
        overlap += w[j].conjugate() * b[j]
    for j in range(len(b)):
        w[j] *= times(1.0 / (abs2(overlap) * abs(lam) + 1e-200), overlap * lam)
    total = 0.0
    for k in range(len(table)):
        r0, r1, c0, c1 = table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        along, squared, direction = 0j, 0.0, 0j
        if table[k, 0] == FULL:
            size = norm(w, c0, c1) * norm(a, r0, r1)
            for j in range(c0, c1):
                for i in range(r0, r1):
                    along += w[j].conjugate() * Q[j, i] * a[i]
                    squared += abs2(Q[j, i])
            along = times(1.0 / (size + 1e-300), along)
        else:
            for i in range(r1 - r0):
                direction += a[r0 + i].conjugate() * w[c0 + i]
            size = math.sqrt(abs2(direction))
            direction = times(1.0 / (size + 1e-300), direction)
            along, squared = direction.conjugate() * Q[c0, r0], abs2(Q[c0, r0])
        local[k, 0], local[k, 1], local[k, 2], local[k, 3] = size, along, squared, direction
        local[k, 4] = min(1.0, 3.0 * abs(lam) / (size + 1e-300))
        total += size * local[k, 4].real
    return total


@inner
def _move(Q: Array, table: Array, nominal: complex, commit: bool, work: tuple) -> complex:
    """The first-order change in λ from pushing every block and projecting back; `commit` changes Q."""
    _, (_, w, a, _, _, _), _, local = work
    change = 0j
    for k in range(len(table)):
        r0, r1, c0, c1 = table[k, 1], table[k, 2], table[k, 3], table[k, 4]
        size, along, direction = local[k, 0].real, local[k, 1], local[k, 3]
        push = times(local[k, 4].real, nominal)
        shrink = 1.0 / math.sqrt(
            max(1.0, local[k, 2].real + 2.0 * (push * along.conjugate()).real + abs2(push))
        )
        delta = Q[c0, r0] + push * direction
        if table[k, 0] == REAL:
            delta = complex(min(max(delta.real, -1.0), 1.0))
            change += times(size, direction.conjugate() * delta - along)
        else:
            delta = times(shrink, delta)
            change += times(size, times(shrink, along + push) - along)
        if commit and size > 1e-200:
            for j in range(c0, c1):
                if table[k, 0] == FULL:
                    for i in range(r0, r1):
                        Q[j, i] = times(shrink, Q[j, i] + times(1.0 / size, push * w[j] * a[i].conjugate()))
                else:
                    Q[j, j - c0 + r0] = delta
    return change


@inner
def _step(A: Array, Q: Array, table: Array, lam: complex, length: float, work: tuple) -> complex:
    """Push λ outward by `length`, and sideways by what lands it on the real axis."""
    total = _linearize(Q, table, lam, work)
    size = abs(lam)
    offset = size * math.atan2(lam.imag, lam.real)
    trial = length < 0.0  # False, but not a literal that Numba would compile `_move` again for
    miss = offset + _move(Q, table, complex(length), trial, work).imag
    near, far = 0.0, -miss / (total + 1e-300)
    limit = 0.4 + 20.0 * length
    bracketed = False
    for _ in range(60):
        far = min(max(far, -limit), limit)
        bracketed = miss * (offset + _move(Q, table, complex(length, far), trial, work).imag) <= 0.0
        if bracketed or abs(far) == limit:
            break
        near, far = far, 2.0 * far
    for _ in range(16 if bracketed else 0):
        middle = 0.5 * (near + far)
        if miss * (offset + _move(Q, table, complex(length, middle), trial, work).imag) > 0.0:
            near = middle
        else:
            far = middle
    change = _move(Q, table, complex(length, far), not trial, work)
    return solve_eigen(A, Q, lam + times(1.0 / size, lam * change), variable(2), work)


@inner
def _largest_entry(Q: Array) -> float:
    largest = 0.0
    for j in range(Q.shape[0]):
        for i in range(Q.shape[1]):
            largest = max(largest, abs2(Q[j, i]))
    return math.sqrt(largest)


@inner
def _restore(A: Array, Q: Array, table: Array, lam: complex, attempts: int, work: tuple) -> float:
    """Correct Q until λ is real. Returns it, or 0 on failure."""
    for _ in range(attempts):
        if abs2(lam) == 0.0 or abs(lam.imag) <= REAL_ENOUGH * lam.real:
            return lam.real
        if attempts > 10 and abs(lam.imag) > 0.1 * lam.real:
            # Only Q's direction matters here, and from inside the box it can turn any way.
            factor = 0.7 / max(_largest_entry(Q), 0.7)
            scale_into(factor, Q, Q)
            lam = times(factor, lam)
        lam = _step(A, Q, table, lam, 0.0, work)
    return 0.0


@inner
def ascend(A: Array, Q: Array, table: Array, lam: complex, goal: float, tol: float, work: tuple) -> float:
    """Climb from the eigenpair in the workspace. Leaves the best Q and its vectors; returns its λ or 0."""
    (_, _, kept), (b, w, a, _, kept_b, kept_w), _, _ = work
    best, length = 0.0, 0.5
    value = _restore(A, Q, table, lam, variable(25), work)
    for _ in range(MAX_STEPS):
        gain = value - best
        if gain > 0.0:
            best, length = value, min(2.0 * length, 10.0)
            scale_into(1.0, Q, kept)
            for j in range(len(b)):
                kept_b[j], kept_w[j] = b[j], w[j]
        elif best > 0.0:
            length *= 0.25
            scale_into(1.0, kept, Q)
            for j in range(len(b)):
                b[j], w[j] = kept_b[j], kept_w[j]
            apply(A, b, a)
        if best == 0.0 or best >= goal or abs(gain) < tol * best or length < 1e-5:
            return best
        value = _restore(A, Q, table, _step(A, Q, table, complex(best), length, work), variable(8), work)
    scale_into(1.0, kept, Q)
    for j in range(len(b)):
        b[j] = kept_b[j]
    apply(A, b, a)
    return best
