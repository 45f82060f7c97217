"""A primal-dual interior-point method for the D,G bound: any structure, any multiplicity.

It minimizes λ subject to S(x, λ) = Tᴴ E(x, λ) T ≻ 0 with T = [I; A] and x the entries of X = DᴴD and G:

    S = λ X − Aᴴ X A − j(G A − Aᴴ Gᴴ)

E is sparse, and is described by the terms that `robust.ssv.terms` lists. The step is the HKM direction with
Mehrotra's corrector. Every iterate is strictly feasible, so stopping early still leaves a valid bound.
"""

import numpy as np

from robust.ssv.kernels.jit import inner, variable
from robust.ssv.kernels.linalg import (
    Array,
    adjoint,
    cholesky,
    clear,
    factor_semidefinite,
    invert_lower,
    matrix,
    multiply,
    real_dot,
    reals,
    scale_into,
    solve_factored,
    times,
)
from robust.ssv.terms import RIGHT

MAX_ITERATIONS = 80
ZERO = 1e-15  # λ below this is lost in the rounding of a matrix of size 1


@inner
def _assemble(terms: tuple, x: Array, lam: float, T: Array, Th: Array, rows: Array, S: Array) -> None:
    index, value, _ = terms
    clear(rows)
    for e in range(len(value)):
        weight = times(x[index[e, 0]] * (lam if index[e, 3] == RIGHT else 1.0), value[e])
        i, k = index[e, 1], index[e, 2]
        for j in range(T.shape[1]):
            rows[i, j] += weight * T[k, j]
    multiply(Th, rows, S)


@inner
def add_terms(terms: tuple, role: int, x: Array, factor: complex, top: int, left: int, S: Array) -> None:
    """Add `factor` times the terms of one role to S, whose corner lies at (top, left) in E."""
    index, value, _ = terms
    for e in range(len(value)):
        if index[e, 3] == role:
            S[index[e, 1] - top, index[e, 2] - left] += times(x[index[e, 0]], factor * value[e])


@inner
def _add_right(terms: tuple, x: Array, factor: float, S: Array) -> None:
    add_terms(terms, variable(RIGHT), x, complex(factor), variable(0), variable(0), S)


@inner
def _lift(T: Array, W: Array, rows: Array, cols: Array, out: Array) -> None:
    """T W Tᴴ for Hermitian W."""
    multiply(T, W, rows)
    adjoint(rows, cols)
    multiply(T, cols, out)


@inner
def _project(terms: tuple, x: Array, lam: float, lifted: Array, out: Array) -> None:
    """⟨∂S/∂x, W⟩ for each variable, and ⟨∂S/∂λ, W⟩ last."""
    index, value, _ = terms
    for a in range(len(out)):
        out[a] = 0.0
    for e in range(len(value)):
        a, product = index[e, 0], (value[e] * lifted[index[e, 2], index[e, 1]]).real
        if index[e, 3] == RIGHT:
            out[len(out) - 1] += x[a] * product
            product *= lam
        out[a] += product


@inner
def _schur(terms: tuple, x: Array, lam: float, Z: Array, W: Array, H: Array) -> None:
    """H[a, b] = Re tr(∂S/∂a Z ∂S/∂b W) on the lower triangle, from the lifted Z and W = S⁻¹."""
    index, value, _ = terms
    last = len(H) - 1
    for a in range(last + 1):
        for b in range(a + 1):
            H[a, b] = 0.0
    for e in range(len(value)):
        a, i, j, right = index[e, 0], index[e, 1], index[e, 2], index[e, 3] == RIGHT
        for f in range(len(value)):
            b = index[f, 0]
            if b > a and not right:
                break
            product = (value[e] * value[f] * Z[j, index[f, 1]] * W[i, index[f, 2]].conjugate()).real
            if index[f, 3] == RIGHT:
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
def _reach(S: Array, dS: Array, terms: tuple, dx: Array, dlam: float, trial: Array) -> float:
    """Roughly the longest step up to 1 that keeps S positive definite. S is bilinear in λ and x."""
    length, retreat = 1.0, 0.015
    for _ in range(40):
        _advance(S, dS, length, trial)
        _add_right(terms, dx, length * length * dlam, trial)
        if cholesky(trial):
            return length
        length *= 1.0 - retreat
        retreat = min(0.35, 2.5 * retreat)
    return 0.0


@inner
def _subtract_product(A: Array, B: Array, W: Array, first: Array, second: Array, out: Array) -> None:
    """out ← out − the Hermitian part of A B W."""
    multiply(B, W, first)
    multiply(A, first, second)
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] -= times(0.5, second[i, j] + second[j, i].conjugate())


@inner
def interior_point(
    A: Array, lam: float, terms: tuple, extra: int, tol: float, enough: float, x: Array, dual: Array
) -> tuple[float, bool]:
    """Start from X = I, G = 0 and a feasible λ. Fills x and the dual matrix; returns λ and convergence."""
    trace = terms[2]
    p, q = A.shape
    n, tall, count = q + extra, q + p + extra, len(x)
    T, Th, rows, cols = matrix(tall, n), matrix(n, tall), matrix(tall, n), matrix(n, tall)
    lifted_z, lifted_w = matrix(tall, tall), matrix(tall, tall)
    S, Z, W, R = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    dS, dZ, first, second = matrix(n, n), matrix(n, n), matrix(n, n), matrix(n, n)
    H = np.zeros((count + 1, count + 1), np.float64)
    dx, gauge, moved = reals(count + 1), reals(count + 1), reals(count)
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
        if not cholesky(first):
            break
        lam = next_lam
        for a in range(count):
            x[a] = moved[a]
        invert_lower(first, second)
        adjoint(second, first)
        multiply(first, second, W)
        if iteration == 0:
            scale_into(1.0, W, Z)
        clear(first)
        _add_right(terms, x, 1.0, first)
        scale_into(1.0 / real_dot(first, Z), Z, Z)
        for i in range(q):
            for j in range(q):
                dual[i, j] = Z[i, j]
        gap = real_dot(Z, S)
        _lift(T, Z, rows, cols, lifted_z)
        _project(terms, x, lam, lifted_z, dx)
        # What the dual residual could hide, were each variable to move by its own size.
        error = 0.0
        for a in range(count):
            error += abs(dx[a] * x[a])
        if lam <= max(enough, ZERO) or max(gap, 0.1 * error) < tol * lam:
            converged = True
            break

        _lift(T, W, rows, cols, lifted_w)
        _schur(terms, x, lam, lifted_z, lifted_w, H)
        # S is homogeneous in x. Holding tr X fixed removes that freedom.
        weight = np.inf
        for a in range(count):
            gauge[a] = trace[a]
            if trace[a] != 0.0:
                weight = min(weight, H[a, a])
            else:
                # G can have more entries than S. A light pull toward its present value settles the rest.
                H[a, a] += min(1e-3 * gap / (n * (1.0 + x[a] * x[a])), 1e-4 * H[a, a])
        gauge[count] = 0.0
        H[count, count] += 0.05 / lam  # where G alone can satisfy the inequality, dλ would be unbounded
        for a in range(count):
            for b in range(a + 1):
                H[a, b] += weight * trace[a] * trace[b]
        factor_semidefinite(H)
        solve_factored(H, gauge)

        clear(R)
        primal = dual_length = 0.0
        for corrector in range(2):
            if corrector:
                _lift(T, R, rows, cols, lifted_w)
                _project(terms, x, lam, lifted_w, dx)
            else:
                for a in range(count + 1):
                    dx[a] = 0.0
            dx[count] -= 1.0
            solve_factored(H, dx)
            drift = stiffness = 0.0
            for a in range(count):
                drift += trace[a] * dx[a]
                stiffness += trace[a] * gauge[a]
            for a in range(count + 1):
                dx[a] -= drift / stiffness * gauge[a]
            _assemble(terms, dx, lam, T, Th, rows, dS)
            _add_right(terms, x, dx[count], dS)
            _advance(R, Z, -1.0, dZ)
            _subtract_product(Z, dS, W, first, second, dZ)
            primal = _reach(S, dS, terms, dx, dx[count], first)
            dual_length = _reach(Z, dZ, terms, dx, 0.0, first)
            if not corrector:
                _advance(S, dS, primal, first)
                _advance(Z, dZ, dual_length, second)
                shrink = min(1.0, max(0.0, real_dot(first, second) / gap))
                scale_into(max(shrink * shrink, 0.005) * gap / n, W, R)
                _subtract_product(dZ, dS, W, first, second, R)
        shorter = min(primal, dual_length)
        if not max(primal, dual_length) > 1e-5:
            break
        caution = 0.88 + 0.1 * shorter
        for a in range(count):
            moved[a] = x[a] + caution * primal * dx[a]
        next_lam = lam + caution * primal * dx[count]
        _advance(Z, dZ, caution * dual_length, Z)
    return lam, converged
