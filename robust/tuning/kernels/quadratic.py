"""One step of a minimax descent: least t + ½ dᵀB d, such that f + G d ≤ t and low ≤ d ≤ high.

By the primal active-set method (Nocedal and Wright, algorithm 16.3). Every iterate is feasible.
"""

import math

import numpy as np

from robust.compiled.inverse import invert
from robust.compiled.jit import entry, merged
from robust.compiled.linalg import Array, matrix, reals

CHANGES_PER_ROW = 3  # of the working set
NEGLIGIBLE = 1e-12  # of a multiplier, or of a move towards a constraint; both are about 1 where they matter


@merged
def _on_working_set(B: Array, A: Array, b: Array, working: Array, solution: Array) -> bool:
    """Fill in the least (d, t) with these rows of A z = b, and after it their multipliers."""
    n, size = len(B), len(B) + 1 + len(working)
    system, inverse = matrix(size, size), matrix(size, size)
    for i in range(n):
        for j in range(n):
            system[i, j] = B[i, j]
    for w in range(len(working)):
        for j in range(n + 1):
            system[n + 1 + w, j] = system[j, n + 1 + w] = A[working[w], j]
    invert(system, matrix(size, size), inverse)
    for i in range(size):
        solution[i] = -inverse[i, n].real
        for w in range(len(working)):
            solution[i] += inverse[i, n + 1 + w].real * b[working[w]]
    return abs(solution[n]) < math.inf


@entry
def minimax_step(f: Array, G: Array, B: Array, low: Array, high: Array, z: Array, weights: Array) -> None:
    """Fill z with d and then t, and `weights` with the multipliers of f's entries. Both come as zeros."""
    count, n = G.shape
    A, b = np.zeros((count + 2 * n, n + 1), np.float64), reals(count + 2 * n)
    working, used, solution = np.zeros(n + 1, np.int64), 1, reals(2 * n + 2)
    for row in range(count):
        for j in range(n):
            A[row, j] = G[row, j]
        A[row, n], b[row] = -1.0, -f[row]
        if f[row] > f[working[0]]:
            working[0] = row
    for j in range(n):
        A[count + j, j], b[count + j] = 1.0, high[j]
        A[count + n + j, j], b[count + n + j] = -1.0, -low[j]
    z[n] = f[working[0]]

    for _ in range(CHANGES_PER_ROW * len(b)):
        if not _on_working_set(B, A, b, working[:used], solution):
            return
        length, blocking = 1.0, -1
        for row in range(len(b) if used <= n else 0):  # a full set leaves no freedom
            approach, room = 0.0, b[row]
            for j in range(n + 1):
                approach += A[row, j] * (solution[j] - z[j])
                room -= A[row, j] * z[j]
            if approach > NEGLIGIBLE and room < length * approach:
                length, blocking = max(room, 0.0) / approach, row
        for j in range(n + 1):
            z[j] += length * (solution[j] - z[j])
        if blocking >= 0:
            working[used], used = blocking, used + 1
            continue
        weakest = 0
        for w in range(used):
            if solution[n + 1 + w] < solution[n + 1 + weakest]:
                weakest = w
        if solution[n + 1 + weakest] > -NEGLIGIBLE:
            for w in range(used):
                if working[w] < count:
                    weights[working[w]] = solution[n + 1 + w]
            return
        working[weakest], used = working[used - 1], used - 1
