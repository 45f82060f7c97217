"""Newton's method on log σ̄(D M D⁻¹) over log D, for full blocks.

The function is convex, and smooth wherever the top singular value is simple. There Newton needs one or two
evaluations from a neighbouring frequency's answer. Elsewhere it gives up, and `interior` takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import allocating, inner
from robust.compiled.linalg import (
    Array,
    abs2,
    apply,
    factor_semidefinite,
    forward,
    gram,
    matrix,
    real_dot,
    reals,
    solve_factored,
    times,
    vector,
)
from robust.ssv.kernels.diagonal import scale
from robust.ssv.kernels.eigen import FIRST_MARGIN, estimate_largest, lies_below, prove_largest, top_vector

MAX_EVALUATIONS = 30
MAX_REJECTIONS = 4
MAX_STEP = 1.5  # in log D
SUFFICIENT_DECREASE = 0.05  # Armijo's rule: the share of the predicted fall that a step must deliver
RETREAT = 0.35  # what is left of a step after a rejection
CLEARLY = 0.999  # of `enough`: room for what the callers add to a bound
RIDGE = 1e-13  # keeps the Hessian, whose entries are about 1, definite in a flat direction


class NewtonWorkspace(NamedTuple):
    """The arrays of Newton's method, allocated once for a whole sweep."""

    A: Array  # D M D⁻¹, scaled to about 1
    H: Array  # AᴴA
    L: Array  # the Cholesky factor of λI − H
    C: Array  # how each block's scaling turns v
    u: Array  # A·v
    v: Array  # the top right singular vector of A
    hessian: Array
    gradient: Array
    step: Array
    share: Array  # each block's part of ‖v‖²
    trial: Array  # the log D being tried


@allocating
def newton_workspace(p: int, q: int, m: int) -> NewtonWorkspace:
    return NewtonWorkspace(
        A=matrix(p, q),
        H=matrix(q, q),
        L=matrix(q, q),
        C=matrix(m, q),
        u=vector(p),
        v=vector(q),
        hessian=np.zeros((m - 1, m - 1), np.float64),
        gradient=reals(m),
        step=reals(m),
        share=reals(m),
        trial=reals(m),
    )


@inner
def block_turns(
    row_node: Array, col_node: Array, lam: float, work: NewtonWorkspace, turns: Array, gradient: Array
) -> None:
    """For each block's scaling, fill in the slope of log σ̄ and a row of how it turns v. Also fills u and `share`."""
    A, u, v, share = work.A, work.u, work.v, work.share
    apply(A, v, u)
    for b in range(len(share)):
        gradient[b] = share[b] = 0.0
        for j in range(len(v)):
            turns[b, j] = 0.0
    for i in range(len(u)):
        b = row_node[i]
        gradient[b] += abs2(u[i]) / lam
        for j in range(len(v)):
            turns[b, j] += A[i, j].conjugate() * u[i]
    for j in range(len(v)):
        b = col_node[j]
        share[b] += abs2(v[j])
        gradient[b] -= abs2(v[j])
        turns[b, j] -= times(lam, v[j])


@inner
def turn_products(L: Array, v: Array, factor: float, turns: Array, out: Array) -> None:
    """The curvature that the other eigenvalues give: `factor` · Re(aᴴ (λI − H)⁺ b), on the lower triangle."""
    for a in range(len(out)):
        along = 0j
        for j in range(len(v)):
            along += v[j].conjugate() * turns[a, j]
        for j in range(len(v)):
            turns[a, j] -= along * v[j]
        forward(L, turns[a])
        for b in range(a + 1):
            total = 0.0
            for j in range(len(v)):
                total += turns[a, j].real * turns[b, j].real + turns[a, j].imag * turns[b, j].imag
            out[a, b] = factor * total


@inner
def _newton_step(row_node: Array, col_node: Array, lam: float, work: NewtonWorkspace) -> float:
    """Fill in the gradient and the Newton step at the point just evaluated; return the squared decrement."""
    hessian, gradient, step, share = work.hessian, work.gradient, work.step, work.share
    m = len(share)
    block_turns(row_node, col_node, lam, work, work.C, gradient)
    turn_products(work.L, work.v, 4.0 / lam, work.C, hessian)
    for b in range(m - 1):  # the last block's scaling stays fixed
        for c in range(b + 1):
            gb, gc = gradient[b], gradient[c]
            hessian[b, c] -= 2.0 * (gb * share[c] + gc * share[b] + gb * gc)
        hessian[b, b] += 2.0 * gradient[b] + RIDGE
        step[b] = -gradient[b]
    step[m - 1] = 0.0
    factor_semidefinite(hessian)
    solve_factored(hessian, step)
    decrement = 0.0
    for b in range(m):
        decrement -= gradient[b] * step[b]
    return decrement


@inner
def newton(
    M: Array, row_node: Array, col_node: Array, x: Array, tol: float, enough: float, work: NewtonWorkspace
) -> tuple[float, bool]:
    """Improve x in place. Returns σ̄ at x, proved from above, and whether that is the minimum or `enough`.

    The workspace keeps the top right singular vector and the step not taken.
    """
    A, H, L = work.A, work.H, work.L
    gradient, step, trial = work.gradient, work.step, work.trial
    v = work.v
    d = work.share  # free until `_newton_step` fills it
    m = len(x)
    best = math.inf
    length = decrement = 0.0
    rejections = 0
    for b in range(m):
        step[b] = 0.0
    for _ in range(MAX_EVALUATIONS):
        for b in range(m):
            trial[b] = x[b] + length * step[b]
        size = scale(M, row_node, col_node, trial, d, A)
        gram(A, H)
        # One factorization settles this, at a third of the cost of σ̄ itself.
        if 0.0 < enough < math.inf and lies_below(H, (CLEARLY * enough / size) ** 2, L):
            for b in range(m):
                x[b], step[b] = trial[b], 0.0
            return CLEARLY * enough * (1.0 + FIRST_MARGIN), True
        lam = prove_largest(H, estimate_largest(H, L, v), L)
        value = size * math.sqrt(lam)
        if not value < best * (1.0 - SUFFICIENT_DECREASE * length * decrement):
            rejections += 1
            if rejections > MAX_REJECTIONS:
                break
            length *= RETREAT
            continue
        best = value
        for b in range(m):
            x[b], step[b] = trial[b], 0.0
        if real_dot(A, A) == 0.0:
            return 0.0, True
        if value <= enough:
            return value, True
        top_vector(L, v)
        if m == 1:
            return value, True
        decrement = _newton_step(row_node, col_node, lam, work)
        steepest = longest = 0.0
        for b in range(m):
            steepest = max(steepest, abs(gradient[b]))
            longest = max(longest, abs(step[b]))
        # Next to a kink the curvature is huge, so a small decrement alone proves nothing.
        if decrement < tol and steepest < math.sqrt(tol):
            return value, True
        length = min(1.0, MAX_STEP / longest)
    return best, False
