"""A primal-dual interior-point method for the D,G bound: any structure, any multiplicity.

It minimizes λ subject to S(x, λ) = Tᴴ E(x, λ) T ≻ 0 with T = [I; A] and x the entries of X = DᴴD and G:

    S = λ X − Aᴴ X A − j(G A − Aᴴ Gᴴ)

E is sparse, and is described by the terms that `robust.ssv.terms` lists. The step is the HKM direction with
Mehrotra's corrector. Every iterate is strictly feasible, so stopping early still leaves a valid bound.
"""

import numpy as np

from robust.compiled.jit import inner, merged, variable
from robust.compiled.linalg import (
    Array,
    adjoint,
    cholesky,
    clear,
    factor_semidefinite,
    invert_lower,
    matrix,
    real_dot,
    reals,
    scale_into,
    solve_factored,
    times,
)
from robust.compiled.products import multiply_dense
from robust.ssv.kernels.sides import curve_sides, project_sides, side_reach, side_values
from robust.ssv.terms import COLUMN, RIGHT, ROLE, ROW, VARIABLE, Terms

MAX_ITERATIONS = 80
ZERO = 1e-15  # λ below this is lost in the rounding of a matrix of size 1
RESIDUAL_WEIGHT = 0.1  # of the dual residual against the gap when stopping; its estimate is pessimistic

# Backtracking to a step that stays feasible. A nearly full step is common, so the first cuts are small.
MAX_RETREATS = 40
FIRST_RETREAT = 0.015  # relative to the step
RETREAT_GROWTH = 2.5
MAX_RETREAT = 0.35
STALLED = 1e-5  # a step this short, relative to the full one, ends the search

# The share that is taken of the way to the boundary: from 0.88 for a short step to 0.98 for a full one.
CAUTION = 0.88
CAUTION_PER_LENGTH = 0.1
MIN_CENTRING = 0.005  # the least gap to aim for, relative to the present one

# Additions to the Schur matrix's diagonal.
G_PULL = 1e-3  # relative to the gap per row of S
MAX_G_PULL = 1e-4  # relative to the diagonal entry itself
LAMBDA_PULL = 0.05  # relative to 1/λ


@inner
def _assemble(terms: Terms, x: Array, lam: float, T: Array, Th: Array, rows: Array, S: Array) -> None:
    index, value = terms.positions, terms.values
    clear(rows)
    for e in range(len(value)):
        factor = lam if index[e, ROLE] == RIGHT else 1.0
        weight = times(x[index[e, VARIABLE]] * factor, value[e])
        i, k = index[e, ROW], index[e, COLUMN]
        for j in range(T.shape[1]):
            rows[i, j] += weight * T[k, j]
    multiply_dense(Th, rows, S)


@inner
def add_terms(terms: Terms, role: int, x: Array, factor: complex, top: int, left: int, S: Array) -> None:
    """Add `factor` times the terms of one role to S, whose corner lies at (top, left) in E."""
    index, value = terms.positions, terms.values
    for e in range(len(value)):
        if index[e, ROLE] == role:
            i, j = index[e, ROW] - top, index[e, COLUMN] - left
            S[i, j] += times(x[index[e, VARIABLE]], factor * value[e])


@inner
def _add_right(terms: Terms, x: Array, factor: float, S: Array) -> None:
    add_terms(terms, variable(RIGHT), x, complex(factor), variable(0), variable(0), S)


@inner
def _lift(T: Array, Th: Array, W: Array, rows: Array, out: Array) -> None:
    """Fill `out` with T W Tᴴ. `rows` is scratch."""
    multiply_dense(T, W, rows)
    multiply_dense(rows, Th, out)


@inner
def _project(terms: Terms, x: Array, lam: float, lifted: Array, out: Array) -> None:
    """Fill `out` with ⟨∂S/∂x, W⟩ for each variable, and ⟨∂S/∂λ, W⟩ last."""
    index, value = terms.positions, terms.values
    for a in range(len(out)):
        out[a] = 0.0
    for e in range(len(value)):
        a = index[e, VARIABLE]
        product = (value[e] * lifted[index[e, COLUMN], index[e, ROW]]).real
        if index[e, ROLE] == RIGHT:
            out[len(out) - 1] += x[a] * product
            product *= lam
        out[a] += product


@inner
def _schur(terms: Terms, x: Array, lam: float, Z: Array, W: Array, H: Array) -> None:
    """Set H[a, b] = Re tr(∂S/∂a Z ∂S/∂b W) on the lower triangle, from the lifted Z and W = S⁻¹."""
    index, value = terms.positions, terms.values
    last = len(H) - 1
    for a in range(last + 1):
        for b in range(a + 1):
            H[a, b] = 0.0
    for e in range(len(value)):
        a = index[e, VARIABLE]
        i, j = index[e, ROW], index[e, COLUMN]
        right = index[e, ROLE] == RIGHT
        for f in range(len(value)):
            b = index[f, VARIABLE]
            if b > a and not right:
                break
            product = (value[e] * value[f] * Z[j, index[f, ROW]] * W[i, index[f, COLUMN]].conjugate()).real
            if index[f, ROLE] == RIGHT:
                if right:
                    H[last, last] += x[a] * x[b] * product
                product *= lam
            if right:
                H[last, b] += x[a] * product
                product *= lam
            if b <= a:
                H[a, b] += product


@inner
def _advance(S: Array, dS: Array, length: float, out: Array) -> None:
    for i in range(len(S)):
        for j in range(len(S)):
            out[i, j] = S[i, j] + times(length, dS[i, j])


@inner
def _reach(S: Array, dS: Array, terms: Terms, dx: Array, dlam: float, length: float, trial: Array) -> float:
    """Return roughly the longest step up to `length` that keeps S positive definite. S is bilinear in λ and x."""
    retreat = FIRST_RETREAT
    for _ in range(MAX_RETREATS):
        _advance(S, dS, length, trial)
        if dlam != 0.0:
            _add_right(terms, dx, length * length * dlam, trial)
        if cholesky(trial):
            return length
        length *= 1.0 - retreat
        retreat = min(MAX_RETREAT, RETREAT_GROWTH * retreat)
    return 0.0


@inner
def _subtract_product(A: Array, B: Array, W: Array, first: Array, second: Array, out: Array) -> None:
    """Subtract the Hermitian part of A B W from `out`."""
    multiply_dense(B, W, first)
    multiply_dense(A, first, second)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] -= times(0.5, second[i, j] + second[j, i].conjugate())


@inner
def _hold_trace(trace: Array, gauge: Array, dx: Array) -> None:
    """Take from a step the multiple of `gauge` that leaves tr X as it is."""
    drift = stiffness = 0.0
    for a in range(len(trace)):
        drift += trace[a] * dx[a]
        stiffness += trace[a] * gauge[a]
    for a in range(len(dx)):
        dx[a] -= drift / stiffness * gauge[a]


@inner
def _hold_level(H: Array, trace: Array, gauge: Array, lever: Array, dx: Array) -> None:
    """Turn a step that would raise λ into the best one that keeps it.

    While a real block's X falls towards 0 the gap grows, and centring on that would undo the fall, over and over.
    """
    last = len(dx) - 1
    for a in range(last):
        lever[a] = 0.0
    lever[last] = 1.0
    solve_factored(H, lever)
    _hold_trace(trace, gauge, lever)
    share = dx[last] / lever[last]
    for a in range(last + 1):
        dx[a] -= share * lever[a]


@merged
def interior_point(
    A: Array, lam: float, terms: Terms, tol: float, enough: float, x: Array, dual: Array
) -> tuple[float, bool]:
    """Return the least λ found, and whether it has converged. Fills x and the dual matrix.

    It starts from X = I, G = 0 and a feasible λ.
    """
    trace = terms.trace
    p, q = A.shape
    count = len(x)
    n = q + terms.extra  # the size of S
    tall = q + p + terms.extra  # the size of E
    # Z is the dual matrix, W is S⁻¹, and R the corrector's right-hand side. The last two are scratch.
    # Each is made by itself: unpacked from one array, they would not count as contiguous.
    S, dS, Z, dZ = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    W, R, first, second = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    T, rows = matrix(tall, n), matrix(tall, n)
    Th = matrix(n, tall)
    lifted_z, lifted_w = matrix(tall, tall), matrix(tall, tall)
    H = np.zeros((count + 1, count + 1), np.float64)
    dx, gauge = reals(count + 1), reals(count + 1)  # λ comes last
    lever = reals(count + 1)
    moved = reals(count)  # the next x, until it proves feasible
    # The same for the side conditions that are not in S.
    scalars, sides = terms.scalars, 2 * len(terms.scalars)
    s, ds, z, dz, r = np.zeros((5, sides), np.float64)
    order = n + sides
    for j in range(n):
        T[j if j < q else j + p, j] = 1.0
    for i in range(p):
        for j in range(q):
            T[q + i, j] = A[i, j]
    adjoint(T, Th)
    for a in range(count):
        x[a] = moved[a] = trace[a]

    next_lam, error, converged = lam, 1.0, False
    for iteration in range(MAX_ITERATIONS):
        _assemble(terms, moved, next_lam, T, Th, rows, S)
        scale_into(1.0, S, first)
        side_values(scalars, moved, s)
        feasible = cholesky(first)
        for e in range(sides):
            feasible = feasible and s[e] > 0.0
        if not feasible:
            break
        lam = next_lam
        for a in range(count):
            x[a] = moved[a]
        invert_lower(first, second)
        adjoint(second, first)
        multiply_dense(first, second, W)
        if iteration == 0:
            scale_into(1.0, W, Z)
            for e in range(sides):
                z[e] = 1.0 / s[e]
        clear(first)
        _add_right(terms, x, 1.0, first)
        normal = 1.0 / real_dot(first, Z)
        scale_into(normal, Z, Z)
        for i in range(q):
            for j in range(q):
                dual[i, j] = Z[i, j]
        gap = real_dot(Z, S)
        for e in range(sides):
            z[e] *= normal
            gap += z[e] * s[e]
        _lift(T, Th, Z, rows, lifted_z)
        _project(terms, x, lam, lifted_z, dx)
        project_sides(scalars, z, dx)
        # What the dual residual could hide, were each variable to move by its own size.
        error = 0.0
        for a in range(count):
            error += abs(dx[a] * x[a])
        if lam <= max(enough, ZERO) or max(gap, RESIDUAL_WEIGHT * error) < tol * lam:
            converged = True
            break

        _lift(T, Th, W, rows, lifted_w)
        _schur(terms, x, lam, lifted_z, lifted_w, H)
        curve_sides(scalars, s, z, H)
        # S is homogeneous in x. Holding tr X fixed removes that freedom.
        weight = np.inf
        for a in range(count):
            gauge[a] = trace[a]
            if trace[a] != 0.0:
                weight = min(weight, H[a, a])
            else:
                # G can have more entries than S. A light pull toward its present value settles the rest.
                H[a, a] += min(G_PULL * gap / (order * (1.0 + x[a] * x[a])), MAX_G_PULL * H[a, a])
        gauge[count] = 0.0
        # Where G alone can satisfy the inequality, dλ would be unbounded.
        H[count, count] += LAMBDA_PULL / lam
        for a in range(count):
            for b in range(a + 1):
                H[a, b] += weight * trace[a] * trace[b]
        factor_semidefinite(H)
        solve_factored(H, gauge)

        clear(R)
        for e in range(sides):
            r[e] = 0.0
        primal = dual_length = 0.0
        for corrector in range(2):
            if corrector:
                _lift(T, Th, R, rows, lifted_w)
                _project(terms, x, lam, lifted_w, dx)
                project_sides(scalars, r, dx)
            else:
                for a in range(count + 1):
                    dx[a] = 0.0
            dx[count] -= 1.0
            solve_factored(H, dx)
            _hold_trace(trace, gauge, dx)
            if dx[count] > 0.0:
                _hold_level(H, trace, gauge, lever, dx)
            _assemble(terms, dx, lam, T, Th, rows, dS)
            _add_right(terms, x, dx[count], dS)
            _advance(R, Z, -1.0, dZ)
            _subtract_product(Z, dS, W, first, second, dZ)
            side_values(scalars, dx, ds)
            for e in range(sides):
                dz[e] = r[e] - z[e] - z[e] * ds[e] / s[e]
            primal = _reach(S, dS, terms, dx, dx[count], side_reach(s, ds), first)
            dual_length = _reach(Z, dZ, terms, dx, 0.0, side_reach(z, dz), first)
            if not corrector:
                _advance(S, dS, primal, first)
                _advance(Z, dZ, dual_length, second)
                reached = real_dot(first, second)
                for e in range(sides):
                    reached += (s[e] + primal * ds[e]) * (z[e] + dual_length * dz[e])
                shrink = min(1.0, max(0.0, reached / gap))
                centre = max(shrink * shrink, MIN_CENTRING) * gap / order
                scale_into(centre, W, R)
                _subtract_product(dZ, dS, W, first, second, R)
                for e in range(sides):
                    r[e] = (centre - dz[e] * ds[e]) / s[e]
        shorter = min(primal, dual_length)
        if not max(primal, dual_length) > STALLED:
            break
        caution = CAUTION + CAUTION_PER_LENGTH * shorter
        for a in range(count):
            moved[a] = x[a] + caution * primal * dx[a]
        next_lam = lam + caution * primal * dx[count]
        _advance(Z, dZ, caution * dual_length, Z)
        for e in range(sides):
            z[e] += caution * dual_length * dz[e]
    return lam, converged
