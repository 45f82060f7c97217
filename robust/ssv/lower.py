"""Lower bounds on μ for a stack of matrices, each with the Δ that attains it."""

from functools import lru_cache

import numpy as np
from flint import acb_mat

from robust._support.precision import precision
from robust.ssv.scalings import EPS, UpperBounds
from robust.ssv.terms import nodes_of

QUICK, THOROUGH = 4, 60  # starts: along a sweep, and for one matrix or a peak
TRUSTED = 1e-7  # the relative error that rounding may leave in a bound's eigenvalue
BITS_PER_ROW = 64
MIN_UNIT = 1e-290  # dividing by a smaller upper bound could overflow
HOPELESS = 1e14  # an entry of the scaled M, relative to the upper bound, in whose rounding that bound is lost


@lru_cache(maxsize=64)
def _noise(starts: int, q: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(starts, 2, q, 2)) @ np.array([1, 1j])


def _exact_eigenvalues(M: np.ndarray, delta: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of MΔ, with so many digits that even the longest Jordan chain leaves them exact."""
    with precision(BITS_PER_ROW * len(M)):
        product = acb_mat(M.tolist()) * acb_mat(delta.tolist())
        return np.array([complex(value) for value in product.eig(algorithm="approx")])


def _is_doubtful(M: np.ndarray, upper: UpperBounds, delta: np.ndarray) -> np.ndarray:
    """Return whether rounding, which the scaling magnifies, could have moved the eigenvalue 1 of MΔ."""
    left, right, _ = upper.scalings()
    back = np.linalg.inv(right)
    rounding = EPS * np.linalg.norm(np.abs(left) @ np.abs(M) @ np.abs(back) @ np.abs(delta), axis=(1, 2))
    u, _, vh = np.linalg.svd(np.eye(M.shape[1]) - left @ M @ back @ delta)
    # This is 1 over the eigenvalue's condition number.
    overlap = np.abs(np.einsum("ki,ki->k", vh[:, -1], u[:, :, -1]))
    return rounding > TRUSTED * overlap


def _correct_doubtful(M: np.ndarray, upper: UpperBounds, lower: np.ndarray, delta: np.ndarray) -> None:
    """Correct, in place, each bound whose eigenvalue may be rounding, as all of a nilpotent matrix's are."""
    found = np.flatnonzero(lower > 0)
    for k in found[_is_doubtful(M[found], upper[found], delta[found])]:
        values = _exact_eigenvalues(M[k], delta[k])
        if upper.structure.has_real:
            values = values.real[np.abs(values.imag) <= TRUSTED * np.abs(values)]
        largest = values[np.abs(values).argmax()] if len(values) else 0.0
        if abs(largest) < TRUSTED:
            lower[k], delta[k] = 0, 0
        else:
            lower[k], delta[k] = lower[k] * abs(largest), delta[k] / largest


def lower_bounds(
    M: np.ndarray, upper: UpperBounds, rtol: float = 1e-6, starts: int = QUICK
) -> tuple[np.ndarray, np.ndarray]:
    """Return lower bounds and a stack of Δ, which is zero where the bound is. `upper` must carry its dual matrices."""
    from robust.ssv.kernels.power import lower_sweep

    structure = upper.structure
    p, q = structure.shape
    # D commutes with Δ, so the well-scaled matrix has the same destabilizing perturbations as M.
    unit = np.where(upper.value > MIN_UNIT, upper.value, 1.0)[:, None, None]
    A = np.ascontiguousarray(upper.scale(M) / unit, complex)
    # Where G has brought the upper bound down to rounding, μ is zero and there is no Δ to find.
    A[np.abs(A).max(axis=(1, 2)) > HOPELESS] = 0
    lower = np.zeros(len(M))
    delta = np.zeros((len(M), q, p), complex)
    duals = np.ascontiguousarray(upper.dual)
    lower_sweep(
        A,
        structure.table,
        *nodes_of(structure),
        structure.has_real,
        duals,
        _noise(starts, q),
        rtol,
        lower,
        delta,
    )
    lower, delta = lower * unit[:, 0, 0], delta / unit
    # Only a repeated scalar needs this, since other blocks are free to split a multiple eigenvalue.
    if structure.packed_size > len(structure):
        _correct_doubtful(M, upper, lower, delta)
    return lower, delta
