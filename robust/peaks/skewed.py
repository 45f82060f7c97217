"""Skewed μ of matrices: the worst gain of the last block's channel while the other blocks keep size 1."""

import numpy as np

from robust.ssv.blocks import Structure
from robust.ssv.lower import THOROUGH, lower_bounds
from robust.ssv.scalings import UpperBounds, adjoint, block_sizes
from robust.ssv.upper import upper_bounds

MAX_ROUNDS = 60
LONGEST_PATH = 4
HEADROOM = 1e-10  # below μ = 1, for the rounding of the Schur complement
DEFINITE = 1e-13  # the least eigenvalue, on a unit diagonal, that Cholesky's method is sure to pass
ROUGH_RTOL = 1e-3  # for ruling out frequencies far below the peak
TINY_NORM = 1e-150  # stands in for 0, and can still be squared


def column_gains(structure: Structure, gain: np.ndarray | float) -> np.ndarray:
    """Factors on N's columns after which μ ≤ 1 means a worst-case gain of at most `gain`."""
    return np.where(structure.col_block == len(structure) - 1, 1 / np.asarray(gain)[..., None], 1.0)


def _gain_proved(N: np.ndarray, bounds: UpperBounds) -> np.ndarray:
    """The least gain that these scalings prove, by a Schur complement. Infinite if they prove none."""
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
    """The sum of the paths through the uncertainty blocks: a size of the gain in its own units."""
    sizes = block_sizes(N, structure)
    total, reached = sizes[:, -1, -1].copy(), sizes[:, :-1, -1:]
    for _ in range(min(len(structure) - 1, LONGEST_PATH)):
        total += (sizes[:, -1:, :-1] @ reached)[:, 0, 0]
        reached = sizes[:, :-1, :-1] @ reached / len(structure)
    return total


def skewed_upper(
    N: np.ndarray,
    structure: Structure,
    rtol: float,
    enough: float = 0.0,
    method: str = "fast",
    guess: float = 0.0,
) -> tuple[np.ndarray, UpperBounds]:
    """Upper bounds, and the scalings that prove them, by Dinkelbach's iteration on the gain.

    The iteration starts from `guess`, if given, and may stop as soon as a bound is at most `enough`.
    """
    finite = np.isfinite(N).all(axis=(1, 2))
    N = np.where(finite[:, None, None], N, 0)
    best, proof = np.full(len(N), np.inf), UpperBounds.blank(structure, len(N))
    size = _path_gains(N, structure)
    gain = np.full(len(N), guess) if guess else 2 * size + TINY_NORM
    active = np.flatnonzero(finite)
    if enough:
        bounds = upper_bounds(
            N[active] * column_gains(structure, enough), structure, method, ROUGH_RTOL, enough=1.0
        )
        low = bounds.value <= 1
        best[active[low]], proof[active[low]], active = enough, bounds[low], active[~low]
    start = None
    for _ in range(MAX_ROUNDS):
        if len(active) == 0:
            break
        tried = gain[active]
        bounds = upper_bounds(
            N[active] * column_gains(structure, tried)[:, None, :], structure, method, rtol / 10, start=start
        )
        proved = _gain_proved(N[active], bounds)
        better = proved < best[active]
        best[active[better]], proof[active[better]] = proved[better], bounds[better]
        bounded = np.isfinite(best[active])
        done = (np.abs(best[active] - tried) <= rtol * tried) | (
            best[active] <= np.maximum(enough, 1e-12 * size[active])
        )
        gain[active] = np.where(bounded, best[active], 10 * tried * np.maximum(bounds.value, 1))
        going = ~done & (gain[active] < 1e100)
        active = active[going]
        start = bounds[going] if structure.has_real else None  # full blocks gain more by compression
    proof.converged[active] = False
    return best, proof


def closed_gain(N: np.ndarray, delta: np.ndarray) -> float:
    """σ̄ of the upper LFT of N and Δ; infinite if that does not exist."""
    q, p = delta.shape
    try:
        loop = np.linalg.solve(np.eye(p) - N[:p, :q] @ delta, N[:p, q:])
    except np.linalg.LinAlgError:
        return np.inf
    return float(np.linalg.norm(N[p:, q:] + N[p:, :q] @ delta @ loop, 2))


def skewed_lower(N: np.ndarray, structure: Structure, upper: float, rtol: float) -> tuple[float, np.ndarray]:
    """A Δ of size at most 1 for the uncertainty blocks, and the gain that it really gives."""
    last = structure.places[-1]
    worst = np.zeros((last.cols.start, last.rows.start), complex)
    best, gain = closed_gain(N, worst), upper
    for _ in range(8 if 0 < upper < np.inf else 0):
        scaled = (N * column_gains(structure, gain))[None]
        found, delta = lower_bounds(
            scaled, upper_bounds(scaled, structure, rtol=rtol / 10, dual=True), rtol / 10, THOROUGH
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
