"""Balance a realization, and split off or drop some of its modes, in floats.

The tolerances here serve only to build realizations, which their callers check. No verdict rests on them.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy

from robust.models.realization import Realization, summed

HIDDEN = 1e-9  # a mode coupled more weakly than this, relative to the others, is taken as cancelled
ON_CIRCLE = 1e-6  # how far rounding moves a double pole off the unit circle
PRODUCT_ROUNDING = 1e-14  # of the sum of a product's terms
MOST_DOUBT = 1e-7  # of a matrix's size: how far rounding moves a double eigenvalue
LEAST_RATE = 1e-4  # of the whole system's fastest rate
RESIDUE = 1e-12  # of a part's rate: an entry that a change of basis left behind
TINY = 1e-300  # keeps a divisor from being 0


def paths(links: np.ndarray) -> np.ndarray:
    """Return whether any number of links, or none, leads from each index to each other."""
    found = links | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):  # each doubles the paths' length
        weights = found.astype(np.float32)
        found = weights @ weights > 0
    return found


def triangular_order(links: np.ndarray) -> list[np.ndarray]:
    """Return the strongly connected sets of indices; each depends (links[i, j]: i on j) only on earlier ones."""
    return _order_of(np.asarray(links, bool).tobytes(), len(links))


@lru_cache(maxsize=64)  # a screen wires the same few diagrams again and again
def _order_of(pattern: bytes, size: int) -> list[np.ndarray]:
    reaches = paths(np.frombuffer(pattern, bool).reshape(size, size))
    leaders = (reaches & reaches.T).argmax(axis=1) if size else np.zeros(0, int)
    # A set reaches more than any that it depends on.
    ordered = sorted(set(leaders.tolist()), key=lambda leader: (reaches[leader].sum(), leader))
    return [np.flatnonzero(leaders == leader) for leader in ordered]


def balanced(system: Realization) -> Realization:
    """Return the system with its states rescaled by powers of two, so that rounding harms all of them alike."""
    n = len(system.A)
    if n == 0:
        return system
    sizes = np.zeros((n + 1, n + 1))
    sizes[:n, :n] = np.abs(system.A) - np.diag(np.abs(np.diag(system.A)))
    sizes[:n, n], sizes[n, :n] = np.abs(system.B).max(axis=1), np.abs(system.C).max(axis=0)
    with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on its way
        scale = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    t = scale[:n] / scale[n]
    return Realization(
        system.A * t / t[:, None], system.B / t[:, None], system.C * t, system.D, system.delays
    )


def balanced_matrix(A: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return scipy.linalg.matrix_balance(A, permute=False)[0]


def poles_of(A: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of A.

    Those that rounding cannot tell from the imaginary axis, or from 0, are put on it.
    """
    found = [np.zeros(0, complex)]
    for states in triangular_order(A != 0) if len(A) else []:
        if len(states) == 1:
            found.append(A[states, states] + 0j)
            continue
        block = balanced_matrix(A[np.ix_(states, states)])
        values, left, right = scipy.linalg.eig(block, left=True)
        overlap = np.abs(np.sum(left.conj() * right, axis=0)) + TINY
        # Entry by entry, so that a slow pole is not blamed for the size of a fast one.
        rounding = PRODUCT_ROUNDING * np.sum(np.abs(left) * (np.abs(block) @ np.abs(right)), axis=0)
        residual = 10 * np.abs(np.sum(left.conj() * (block @ right - right * values), axis=0))
        doubt = np.minimum((rounding + residual) / overlap, MOST_DOUBT * np.abs(block).max())
        values = np.where(np.abs(values.real) <= doubt, 1j * values.imag, values)
        found.append(np.where(np.abs(values) <= doubt, 0, values))
    poles = np.concatenate(found)
    return np.where(np.abs(poles) <= PRODUCT_ROUNDING * np.abs(poles).max(initial=0), 0, poles)


def split(system: Realization, chosen: Callable[[np.ndarray], np.ndarray]) -> tuple[Realization, Realization]:
    """Return two systems that add up to this one: the poles that `chosen` marks, and the others with D."""
    poles = poles_of(system.A)
    marks = chosen(poles)
    n, k = len(poles), int(marks.sum())
    A, B, C = system.A, system.B, system.C
    if 0 < k < n:
        system = balanced(system)
        T, U, k = scipy.linalg.schur(
            system.A, sort=lambda x, y: marks[np.abs(poles - complex(x, y)).argmin()]
        )
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        A, B, C = T, U.T @ system.B, system.C @ U
        B[:k] -= X @ B[k:]
        C[:, k:] += C[:, :k] @ X
    return (
        Realization(A[:k, :k], B[:k], C[:, :k], 0 * system.D),
        Realization(A[k:, k:], B[k:], C[:, k:], system.D),
    )


def reachable(A: np.ndarray, B: np.ndarray, rate: float, tolerance: float) -> np.ndarray:
    """Return an orthonormal basis of the Krylov space of A and B, with B's columns already of size 1."""
    basis, new = np.zeros((len(A), 0)), B
    for _ in range(len(A)):
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
        new = vectors[:, sizes > tolerance][:, : len(A) - basis.shape[1]]
        if new.size == 0:
            break
        basis, new = np.hstack([basis, new]), A @ new / rate
    return basis


def minimal(part: Realization, whole: Realization | None = None, tolerance: float = HIDDEN) -> Realization:
    """Return the part without its unreachable and unobservable modes.

    Sizes are judged against `whole`, of which this is a part.
    """
    whole = whole or part
    if len(part.A) == 0:
        return part
    # A part that is all integrators has only rounding in its A, so that cannot set the scale alone.
    rate = max(np.abs(part.A).max(), LEAST_RATE * np.abs(whole.A).max()) or 1.0
    V = reachable(part.A, part.B / (np.abs(whole.B).max(axis=0) + TINY), rate, tolerance)
    A, B, C = V.T @ part.A @ V, V.T @ part.B, part.C @ V
    if len(A):
        V = reachable(A.T, C.T / (np.abs(whole.C).max(axis=1) + TINY), rate, tolerance)
        A, B, C = V.T @ A @ V, V.T @ B, C @ V
    A[np.abs(A) < RESIDUE * rate] = 0
    return Realization(A, B, C, part.D)


def without_hidden(system: Realization, discrete: bool) -> Realization:
    """Return the system without the cancelled modes among those that do not decay."""
    if discrete:
        part, rest = split(system, lambda poles: np.abs(poles) > 1 - ON_CIRCLE)
    else:
        part, rest = split(system, lambda poles: poles.real >= 0)
    kept = minimal(part, balanced(system))
    return system if len(kept.A) == len(part.A) else summed(kept, rest)
