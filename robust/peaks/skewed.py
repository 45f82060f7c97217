"""Skewed μ of matrices: the worst gain of the last block's channel while the other blocks keep size 1."""

import numpy as np

from robust.ssv.blocks import Structure
from robust.ssv.lower import QUICK, THOROUGH, lower_bounds
from robust.ssv.reducible import is_irreducible
from robust.ssv.scalings import UpperBounds, adjoint, block_sizes
from robust.ssv.upper import gains_by_newton, upper_bounds

MAX_ROUNDS, MAX_LOWER_ROUNDS = 60, 8
LONGEST_PATH = 4
HEADROOM = 1e-10  # below μ = 1, for the rounding of the Schur complement
DEFINITE = 1e-13  # the least eigenvalue, on a unit diagonal, that Cholesky's method is sure to pass
ROUGH_RTOL = 1e-3  # for ruling out frequencies far below the peak
NEGLIGIBLE, LARGEST_GAIN = 1e-12, 1e100  # the first of the gains along N's paths
NEAR_ENOUGH = 1.02  # times that: where Newton's method has stopped at a kink, which may lie under it
TINY_NORM = 1e-150  # stands in for 0, and can still be squared


def column_gains(structure: Structure, gain: np.ndarray | float) -> np.ndarray:
    """Return factors on N's columns after which μ ≤ 1 means a worst-case gain of at most `gain`."""
    return np.where(structure.col_block == len(structure) - 1, 1 / np.asarray(gain)[..., None], 1.0)


def _gain_proved(N: np.ndarray, bounds: UpperBounds) -> np.ndarray:
    """Return the least gain that these scalings prove, by a Schur complement. Infinite if they prove none."""
    H, k = bounds.form(N), bounds.structure.places[-1].cols.start
    slack = (1 - HEADROOM) * np.eye(k) - H[:, :k, :k]
    usable = np.ones(len(N), bool)
    try:
        factor = np.linalg.cholesky(slack)
    except np.linalg.LinAlgError:  # NumPy does not say which of the stack failed
        unit = np.sqrt(np.abs(np.einsum("kii->ki", slack)))[:, :, None] + TINY_NORM
        usable = np.linalg.eigvalsh(slack / unit / unit.swapaxes(1, 2))[:, 0] > DEFINITE
        factor = np.linalg.cholesky(np.where(usable[:, None, None], slack, np.eye(k)))
    coupling = np.linalg.solve(factor, H[:, :k, k:])
    largest = np.linalg.eigvalsh(H[:, k:, k:] + adjoint(coupling) @ coupling)[:, -1]
    return np.where(usable, np.sqrt(np.maximum(largest, 0)), np.inf)


def _path_gains(N: np.ndarray, structure: Structure) -> np.ndarray:
    """Return the sum of the paths through the uncertainty blocks: a size of the gain in its own units."""
    sizes = block_sizes(N, structure)
    total, reached = sizes[:, -1, -1].copy(), sizes[:, :-1, -1:]
    for _ in range(min(len(structure) - 1, LONGEST_PATH)):
        total += (sizes[:, -1:, :-1] @ reached)[:, 0, 0]
        reached = sizes[:, :-1, :-1] @ reached / len(structure)
    return total


def _by_dinkelbach(
    N: np.ndarray,
    structure: Structure,
    rtol: float,
    enough: float,
    method: str,
    gain: np.ndarray,
    may_be_enough: np.ndarray,
    dual: bool,
) -> UpperBounds:
    """Return the gains and their scalings. Each round takes the least gain that the last round's scalings prove."""
    proof, active = UpperBounds.blank(structure, len(N), dual), np.arange(len(N))
    best, negligible, start = np.full(len(N), np.inf), NEGLIGIBLE * _path_gains(N, structure), None
    if len(doubtful := np.flatnonzero(may_be_enough & (enough > 0))):
        bounds = upper_bounds(
            N[doubtful] * column_gains(structure, enough), structure, method, ROUGH_RTOL, 1.0, dual
        )
        low = doubtful[bounds.value <= 1]
        best[low], proof[low], active = enough, bounds[bounds.value <= 1], np.delete(active, low)
    for _ in range(MAX_ROUNDS):
        if len(active) == 0:
            break
        tried = gain[active]
        scaled = N[active] * column_gains(structure, tried)[:, None, :]
        bounds = upper_bounds(scaled, structure, method, rtol / 10, dual=dual, start=start)
        proved = _gain_proved(N[active], bounds)
        better = proved < best[active]
        best[active[better]], proof[active[better]] = proved[better], bounds[better]
        done = (np.abs(best[active] - tried) <= rtol * tried) | (
            best[active] <= np.maximum(enough, negligible[active])
        )
        gain[active] = np.where(
            np.isfinite(best[active]), best[active], 10 * tried * np.maximum(bounds.value, 1)
        )
        going = ~done & (gain[active] < LARGEST_GAIN)
        active = active[going]
        start = bounds[going] if structure.has_real else None  # full blocks gain more by compression
    proof.converged[active], proof.value[:] = False, best
    return proof


def skewed_upper(
    N: np.ndarray,
    structure: Structure,
    rtol: float,
    enough: float = 0.0,
    method: str = "fast",
    guess: float = 0.0,
    start: UpperBounds | None = None,
    dual: bool = False,
    settled_share: float = 0.0,
) -> tuple[np.ndarray, UpperBounds]:
    """Return upper bounds on the worst-case gains, and the scalings that prove them, whose `value` they are too.

    The search begins at `guess`, or with the result for nearly the same matrices as its `start`. It may stop as
    soon as a bound is at most `enough`. Under `settled_share` of the highest, a value may be only an estimate.
    """
    finite = np.isfinite(N).all(axis=(1, 2))
    N = N if finite.all() else np.where(finite[:, None, None], N, 0)
    if start is not None and start.value.min() > 0 and start.value.max() < np.inf:
        gain, d = start.value.copy(), start.d
    else:
        gain, d = np.full(len(N), guess) if guess else 2 * _path_gains(N, structure) + TINY_NORM, None
    if (
        method == "fast"
        and structure.all_full
        and is_irreducible(np.logical_or.reduce(N != 0)[None], structure)
    ):
        found = gains_by_newton(
            N * column_gains(structure, gain)[:, None], structure, rtol, enough / gain, d, dual
        )
        found.value[:] *= gain
        left = np.flatnonzero(~found.converged & finite & ~(found.value < settled_share * found.value.max()))
        if start is None and len(left) and len(solved := np.flatnonzero(found.converged & finite)):
            # Near a kink Newton's method needs a close start, which a neighbour gives.
            near = found[solved.take(solved.searchsorted(left), mode="clip")]
            found[left] = skewed_upper(N[left], structure, rtol, enough, method, guess, near, dual)[1]
            left = left[:0]
        gain = np.where(np.isfinite(found.value) & (found.value > 0), found.value, gain)
        may_be_enough = gain <= NEAR_ENOUGH * enough
    else:
        found, left = UpperBounds.blank(structure, len(N), dual), np.flatnonzero(finite)
        may_be_enough = finite
    if len(left):
        found[left] = _by_dinkelbach(
            N[left], structure, rtol, enough, method, gain[left], may_be_enough[left], dual
        )
    found.value[~finite] = np.inf
    return found.value, found


def closed_gain(N: np.ndarray, delta: np.ndarray) -> float:
    """Return σ̄ of the upper LFT of N and Δ; infinite if that does not exist."""
    q, p = delta.shape
    try:
        loop = np.linalg.solve(np.eye(p) - N[:p, :q] @ delta, N[:p, q:])
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.linalg.norm(N[p:, q:] + N[p:, :q] @ delta @ loop, 2))


def skewed_lower(
    N: np.ndarray, structure: Structure, upper: float, rtol: float, starts: int = THOROUGH
) -> tuple[float, np.ndarray]:
    """Return a Δ of size at most 1 for the uncertainty blocks, and the gain that it really gives."""
    last = structure.places[-1]
    worst = np.zeros((last.cols.start, last.rows.start), complex)
    best, gain = closed_gain(N, worst), upper
    for round_ in range(MAX_LOWER_ROUNDS if 0 < upper < np.inf else 0):
        scaled = (N * column_gains(structure, gain))[None]
        found, delta = lower_bounds(
            scaled,
            upper_bounds(scaled, structure, rtol=rtol / 10, dual=True),
            rtol / 10,
            QUICK if round_ > 1 else starts,
        )
        delta = delta[0, : last.cols.start, : last.rows.start]
        # Blocks left short of the bound may or may not do more harm when stretched to it.
        options = [delta * min(found[0], 1), delta * found[0]]
        value, choice = max((closed_gain(N, option), k) for k, option in enumerate(options))
        improved = value > best * (1 + rtol)
        if value > best:
            best, worst = value, options[choice]
        if best >= upper * (1 - 10 * rtol) or best == 0 or not (improved or gain == upper):
            break
        gain = best
    return best, worst
