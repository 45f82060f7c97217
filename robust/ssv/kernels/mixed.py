"""Newton's method on the D,G bound, for full blocks beside single real numbers.

The squared bound is the top eigenvalue of a pencil that is linear in X = D² and in G. Where that eigenvalue is simple,
a few steps find its minimum. A real δ whose worst value lies inside its range has its best X at 0, so X has a floor in
each step. At a kink it gives up, and `interior` takes over.
"""

import math
from typing import NamedTuple

import numpy as np

from robust.compiled.jit import allocating, inner
from robust.compiled.linalg import TINY, Array, abs2, factor_semidefinite, gram, matrix, reals, solve_factored
from robust.ssv.kernels.diagonal import add_gain, scale
from robust.ssv.kernels.eigen import (
    FIRST_MARGIN,
    estimate_largest,
    lies_below,
    prove_largest,
    rayleigh_quotient,
    top_vector,
)
from robust.ssv.kernels.newton import CLEARLY, MAX_REJECTIONS, RETREAT, SUFFICIENT_DECREASE
from robust.ssv.kernels.turns import ScaledMatrix, block_turns, turn_products
from robust.ssv.terms import G_LIMIT, REAL_BLOCK, REAL_COLUMN, REAL_ROW

MAX_EVALUATIONS = 25
MAX_REFINEMENTS = 4
LONGEST_RISE = 0.45  # of a step in a full block's X, which then grows threefold
LEAST_SHARE = 0.1  # of a real block's X that one step leaves
LEFT_TO_GAIN = 0.2  # of the tolerance: what an X on its way to 0 may still add
BALANCED = 3.0  # times √tol: the relative mismatch that the conditions for a minimum may keep
RIDGE = 1e-10  # relative, since the variables' scales differ by many decades
NOISE = 1e-3  # of the tolerance: a rise that is put down to rounding


class MixedWorkspace(NamedTuple):
    """The arrays of Newton's method with real blocks.

    The variables are each block's relative change of X, and then each real block's change of G.
    """

    turns: Array  # how each variable turns the top eigenvector
    hessian: Array
    factor: Array
    gradient: Array
    step: Array
    floor: Array  # on a step in a real block's X; −∞ for the other variables
    held: Array  # 1 for a variable whose step is fixed
    trial: Array  # log D and G


@allocating
def mixed_workspace(q: int, count: int) -> MixedWorkspace:
    return MixedWorkspace(
        turns=matrix(count, q),
        hessian=np.zeros((count, count), np.float64),
        factor=np.zeros((count, count), np.float64),
        gradient=reals(count),
        step=reals(count),
        floor=reals(count),
        held=reals(count),
        trial=reals(count),
    )


@inner
def _move(real: Array, x: Array, length: float, work: MixedWorkspace) -> None:
    """Fill `work.trial` with the point this far along the step from x.

    A full block adds about aX + b/X to the bound, so its step is bent to end at the minimum of that.
    """
    m = len(x) - len(real)
    for b in range(m):
        work.trial[b] = x[b] - 0.25 * math.log(1.0 - 2.0 * min(length * work.step[b], LONGEST_RISE))
    for e in range(len(real)):
        b = real[e, REAL_BLOCK]
        growth = 1.0 + length * work.step[b]
        work.trial[b] = x[b] + 0.5 * math.log(growth)
        work.trial[m + e] = (x[m + e] + length * work.step[m + e]) / growth


@inner
def _top_pair(H: Array, tol: float, L: Array, v: Array) -> float:
    """Return λmax, proved from above, and fill v with its vector.

    A large G spoils the first estimate, but not the factorization.
    """
    lam, estimate = math.inf, estimate_largest(H, L, v)
    for _ in range(MAX_REFINEMENTS):
        lam = prove_largest(H, estimate, L)
        top_vector(L, v)
        estimate = rayleigh_quotient(L, lam, v)
        if not estimate < lam * (1.0 - LEFT_TO_GAIN * tol):
            break
    return lam


@inner
def _gain_turns(real: Array, size: float, lam: float, full: ScaledMatrix, work: MixedWorkspace) -> float:
    """Return how far any δ that v implies is from real, in radians. Fills in for G what `block_turns` does for D."""
    A, u, v = full.A, full.u, full.v
    m, mismatch = len(full.share), 0.0
    for e in range(len(real)):
        row, col = real[e, REAL_ROW], real[e, REAL_COLUMN]
        for j in range(len(v)):
            work.turns[m + e, j] = -1j / size * v[col] * A[row, j].conjugate()
        work.turns[m + e, col] += 1j / size * u[row]
        product = v[col].conjugate() * u[row]
        work.gradient[m + e] = -2.0 * product.imag / (lam * size)
        mismatch = max(mismatch, abs(product.imag) / (math.sqrt(abs2(product)) + TINY))
    return mismatch


@inner
def _imbalance(gradient: Array, share: Array, tol: float) -> float:
    """Return the most that a block's output and input differ, where its X could still gain by that."""
    worst = 0.0
    for b in range(len(share)):
        if not 0.0 <= gradient[b] < tol:
            worst = max(worst, abs(gradient[b]) / (gradient[b] + 2.0 * share[b] + TINY))
    return worst


@inner
def _gain_share(M: Array, real: Array, x: Array, e: int, value: float) -> float:
    """Return the size of one real block's G, as a share of the most that it may be."""
    own = math.sqrt(abs2(M[real[e, REAL_ROW], real[e, REAL_COLUMN]]))
    return abs(x[len(x) - len(real) + e]) / (G_LIMIT * max(value, own))


@inner
def _is_moderate(M: Array, real: Array, x: Array, value: float) -> bool:
    largest = 0.0
    for e in range(len(real)):
        largest = max(largest, _gain_share(M, real, x, e, value))
    return largest <= 1.0


@inner
def _set_floors(M: Array, real: Array, x: Array, value: float, tol: float, work: MixedWorkspace) -> None:
    """Set the floor on the step in each real block's X.

    X falls no further than the tolerance needs, since the scaled G grows as it does.
    """
    for a in range(len(x)):
        work.floor[a] = -math.inf
    for e in range(len(real)):
        b = real[e, REAL_BLOCK]
        left = max(LEAST_SHARE, 2.0 * _gain_share(M, real, x, e, value))
        if work.gradient[b] > 0.0:
            left = max(left, LEFT_TO_GAIN * tol / work.gradient[b])
        work.floor[b] = min(left, 1.0) - 1.0


@inner
def _solve_for_free(work: MixedWorkspace) -> None:
    hessian, factor, step, held = work.hessian, work.factor, work.step, work.held
    for a in range(len(step)):
        for c in range(a + 1):
            factor[a, c] = 0.0 if held[a] or held[c] else hessian[a, c]
        if held[a]:
            factor[a, a] = 1.0
            continue
        factor[a, a] += RIDGE * hessian[a, a]
        step[a] = -work.gradient[a]
        for c in range(len(step)):
            if held[c]:
                step[a] -= hessian[max(a, c), min(a, c)] * step[c]
    factor_semidefinite(factor)
    solve_factored(factor, step)


@inner
def _step_above_floors(share: Array, work: MixedWorkspace) -> float:
    """Fill in the step, and return the relative fall that its slope promises."""
    step, floor, held = work.step, work.floor, work.held
    # Scalings have no size of their own, so the full block that matters most keeps its X.
    anchor = -1
    for b in range(len(share)):
        if floor[b] == -math.inf and (anchor < 0 or share[b] > share[anchor]):
            anchor = b
    for a in range(len(step)):
        step[a], held[a] = 0.0, a == anchor
    for _ in range(len(share)):
        _solve_for_free(work)
        first, reach = -1, 1.0
        for b in range(len(share)):
            if step[b] < floor[b] and floor[b] / step[b] < reach:
                first, reach = b, floor[b] / step[b]
        if first < 0:
            break
        step[first], held[first] = floor[first], 1.0
    fall = 0.0
    for a in range(len(step)):
        fall -= work.gradient[a] * step[a]
    return fall


@inner
def mixed_newton(
    M: Array,
    row_node: Array,
    col_node: Array,
    real: Array,
    x: Array,
    tol: float,
    enough: float,
    ceiling: float,
    full: ScaledMatrix,
    work: MixedWorkspace,
) -> tuple[float, bool]:
    """Improve x in place, and return the bound and whether it has converged. x is log D and then the scaled G.

    The bound is infinite if the start is not below `ceiling`.
    """
    A, H, L, v = full.A, full.H, full.L, full.v
    m = len(full.share)
    best, wanted = math.inf, ceiling
    length = fall = 0.0
    rejections = 0
    for a in range(len(x)):
        work.step[a] = 0.0
    for _ in range(MAX_EVALUATIONS):
        _move(real, x, length, work)
        size = scale(M, row_node, col_node, work.trial[:m], full.share, A)
        gram(A, H)
        for e in range(len(real)):
            add_gain(A, A, real[e, REAL_ROW], real[e, REAL_COLUMN], complex(work.trial[m + e] / size), H)
        suffices = 0.0 < enough < math.inf and lies_below(H, (CLEARLY * enough / size) ** 2, L)
        allowed = (wanted / size) ** 2 * (1.0 - SUFFICIENT_DECREASE * length * fall + NOISE * tol)
        if not (suffices or wanted == math.inf or lies_below(H, allowed, L)):
            rejections += 1
            if rejections > MAX_REJECTIONS or length == 0.0:
                break
            length *= RETREAT
            continue
        for a in range(len(x)):
            x[a] = work.trial[a]
        if suffices:
            return CLEARLY * enough * (1.0 + FIRST_MARGIN), _is_moderate(M, real, x, enough)

        lam = _top_pair(H, tol, L, v)
        best = wanted = size * math.sqrt(lam)
        block_turns(row_node, col_node, lam, full, work.turns, work.gradient)
        mismatch = max(_gain_turns(real, size, lam, full, work), _imbalance(work.gradient, full.share, tol))
        turn_products(L, v, 2.0 / lam, work.turns, work.hessian)
        _set_floors(M, real, x, best, tol, work)
        fall = _step_above_floors(full.share, work)
        if abs(fall) < 2.0 * tol and mismatch < BALANCED * math.sqrt(tol):
            return best, _is_moderate(M, real, x, best)
        if not fall > 0.0:
            break
        length = 1.0
    return best, False
