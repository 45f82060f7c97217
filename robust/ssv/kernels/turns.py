"""How the top eigenvector of one scaled matrix turns with its scalings: what Newton's method with real blocks needs."""

from typing import NamedTuple

from robust.compiled.jit import allocating, inner
from robust.compiled.linalg import Array, abs2, apply, forward, matrix, reals, times, vector


class ScaledMatrix(NamedTuple):
    """The arrays of one scaled matrix, allocated once for a whole sweep."""

    A: Array  # D M D⁻¹, scaled to about 1
    H: Array  # AᴴA, and the terms in G
    L: Array  # the Cholesky factor of λI − H
    u: Array  # A·v
    v: Array  # the top eigenvector of H
    share: Array  # each block's part of ‖v‖²


@allocating
def scaled_matrix(p: int, q: int, m: int) -> ScaledMatrix:
    return ScaledMatrix(
        A=matrix(p, q), H=matrix(q, q), L=matrix(q, q), u=vector(p), v=vector(q), share=reals(m)
    )


@inner
def block_turns(
    row_node: Array, col_node: Array, lam: float, work: ScaledMatrix, turns: Array, gradient: Array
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
    """Fill out's lower triangle with the curvature that the other eigenvalues give: `factor` · Re(aᴴ (λI − H)⁺ b)."""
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
