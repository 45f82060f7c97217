"""The D,G upper bound on μ for a stack of matrices, by any of the three methods."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from robust.ssv.blocks import Structure
from robust.ssv.discs import Discs
from robust.ssv.lowrank import compress
from robust.ssv.reducible import bound_by_parts, group_by_parts, is_irreducible
from robust.ssv.scalings import UpperBounds
from robust.ssv.slicot import check_slicot_can
from robust.ssv.terms import nodes_of, single_reals, terms_of
from robust.ssv.threads import in_threads

METHODS = ("fast", "lmi", "slicot")

# Shares of `rtol`.
SOLVER_SHARE = 0.2  # the kernels only estimate their distance from the optimum, so they aim closer
COMPRESSION_SHARE = 1e-3  # a bound that owes more to compression is computed again without it

DROPPED = 1e-12  # by compression, beside a scaled matrix of size 1: no more than its norm's own margin
# Of M's largest entry. Where μ is 0 within a repeated block, D would run on until it overflows.
VANISHED = 1e-30

ANY_RTOL = 1e3  # met by the first scalings tried
WORTH_DISCS, DISCS_RTOL, UNDER_DISCS = 3, 3e-3, 0.999  # matrices; and their bound's tolerance and limit
WORTH_COMPRESSING = 2000  # entries in a stack; for fewer, the attempt costs more than it can save


@cache
def _newton_sweep() -> Callable[..., int]:
    """Return the kernel `newton_sweep`, imported once.

    Importing Numba is slow, and an import statement takes a tenth of the time of a small call.
    """
    from robust.ssv.kernels.newton import newton_sweep

    return newton_sweep


def _for_kernels(M: np.ndarray) -> np.ndarray:
    return M if M.dtype == complex and M.flags.carray else np.array(M, complex, order="C")


def _by_newton(
    M: np.ndarray, tol: float, enough: np.ndarray, bounds: UpperBounds, skewed: bool = False
) -> int:
    """Fill in `bounds` by Newton's method, and return how many have not converged."""
    rows, cols = bounds.structure.row_block, bounds.structure.col_block
    return _newton_sweep()(
        M, rows, cols, skewed, tol, enough, bounds.value, bounds.converged, bounds.d, bounds.dual
    )


def _by_interior_point(
    M: np.ndarray, which: np.ndarray, tol: float, enough: np.ndarray, bounds: UpperBounds
) -> None:
    """Fill in `bounds` for the matrices M[which], by the interior-point method.

    With full blocks alone, it goes on from the scalings in `bounds`.
    """
    from robust.ssv.kernels.sweep import interior_sweep

    structure, terms = bounds.structure, terms_of(bounds.structure)
    tables = *nodes_of(structure), structure.table, terms

    def solve(share: np.ndarray) -> None:
        interior_sweep(M, share, *tables, structure.all_full, tol, enough, bounds.arrays)

    unknowns = len(terms.trace)  # of D and G, which for repeated blocks outnumber M's rows
    in_threads(solve, which, max(min(structure.shape), unknowns))


def _with_single_reals(M: np.ndarray, tol: float, enough: np.ndarray, bounds: UpperBounds) -> None:
    from robust.ssv.kernels.sweep import mixed_sweep

    tables, first = (*nodes_of(bounds.structure), single_reals(bounds.structure)), 0
    while (failed := mixed_sweep(M, first, *tables, tol, enough, bounds.arrays)) < len(M):
        _by_interior_point(M, np.array([failed]), tol, enough, bounds)
        first = failed + 1


def _with_repeated_reals(
    M: np.ndarray, structure: Structure, rtol: float, enough: np.ndarray, dual: bool
) -> UpperBounds:
    """Return bounds for a structure with repeated real blocks.

    Diagonal scalings come first, being many times quicker. They also stand where the search for full ones stalls. It
    does that beside a dead time of any phase, whose entry of M is a thousand times μ.
    """
    found = upper_bounds(M, structure.with_diagonal_scalings, rtol=rtol, enough=enough, dual=dual)
    diagonal, bounds = replace(found, structure=structure), UpperBounds.blank(structure, len(M), dual)
    left = np.flatnonzero(diagonal.value > enough)
    bounds.value[:] = np.inf
    _by_interior_point(M, left, SOLVER_SHARE * rtol, enough, bounds)
    diagonal.converged[left] = bounds.converged[left] & (bounds.value <= (1 + rtol) * diagonal.value)[left]
    is_lower = diagonal.value < bounds.value
    bounds[is_lower] = diagonal[is_lower]
    return bounds


def _sweep(
    M: np.ndarray,
    structure: Structure,
    rtol: float,
    enough: np.ndarray,
    dual: bool,
    start: UpperBounds | None = None,
    centred: bool = False,
) -> UpperBounds:
    bounds = UpperBounds.blank(structure, len(M), dual)
    if start is not None:
        bounds.value[:], bounds.d[:], bounds.g[:] = start.value, start.d, start.g
    tol = SOLVER_SHARE * rtol
    if structure.all_full:
        if _by_newton(M, tol, enough, bounds):
            _by_interior_point(M, np.flatnonzero(~bounds.converged), tol, enough, bounds)
    elif len(single_reals(structure)) and not centred:
        _with_single_reals(M, tol, enough, bounds)
    elif not centred and structure.with_diagonal_scalings != structure:
        return _with_repeated_reals(M, structure, rtol, enough, dual)
    else:
        _by_interior_point(M, np.arange(len(M)), tol, enough, bounds)
    return bounds


def _by_fast_method(
    M: np.ndarray, structure: Structure, rtol: float, enough: np.ndarray, dual: bool, centred: bool
) -> UpperBounds:
    M, tries_discs = _for_kernels(M), len(M) >= WORTH_DISCS and structure.has_real and enough.all()
    if not structure.all_full:
        enough = np.maximum(enough, VANISHED * np.abs(M).max(axis=(1, 2)))
    if tries_discs and not centred:
        level = UNDER_DISCS * enough  # with room for what the callers add to a bound
        discs = Discs(M / level[:, None, None], structure)
        bounds = discs.scalings_from(bounds_on_discs(discs, dual))
        left = np.flatnonzero(~(bounds.value < UNDER_DISCS))
        bounds.value[:], bounds.g[:] = level, bounds.g * level[:, None]
        if len(left):
            bounds[left] = _sweep(M[left], structure, rtol, enough[left], dual)
        return bounds
    compressed = compress(M, structure) if M.size >= WORTH_COMPRESSING else None
    if compressed is None:
        return _sweep(M, structure, rtol, enough, dual, centred=centred)
    small = _sweep(compressed.M, compressed.structure, rtol, enough, dual)
    bounds, error = compressed.restore(small)
    spoilt = np.flatnonzero(error > COMPRESSION_SHARE * rtol * bounds.value)
    if len(spoilt):
        bounds[spoilt] = _sweep(M[spoilt], structure, rtol, enough[spoilt], dual)
    return bounds


def _irreducible_bounds(
    M: np.ndarray,
    structure: Structure,
    method: str,
    rtol: float,
    enough: np.ndarray,
    dual: bool,
    centred: bool,
) -> UpperBounds:
    if method == "fast":
        return _by_fast_method(M, structure, rtol, enough, dual, centred)
    from robust.ssv.peers import peer_bounds

    return peer_bounds(M, structure, method, rtol, dual)


def _by_balancing(
    M: np.ndarray, structure: Structure, method: str, enough: np.ndarray, dual: bool
) -> UpperBounds | None:
    """Return the bounds from balancing alone if they are all `enough`, or else None.

    It spares the work of splitting M into parts.
    """
    if not (method == "fast" and structure.all_full and enough.all()):
        return None
    bounds = _sweep(_for_kernels(M), structure, ANY_RTOL, enough, dual)
    return bounds if (bounds.value <= enough).all() else None


def from_scalings(
    M: np.ndarray,
    structure: Structure,
    rtol: float,
    enough: np.ndarray,
    d: np.ndarray,
    dual: bool,
    settled_share: float,
) -> UpperBounds:
    """Return bounds for full blocks, starting from a D for each matrix; the rows of `d` repeat if they are fewer.

    Under this share of the highest, a bound stays where Newton's method ends, which at a kink is a little too high.
    """
    M, tol, bounds = _for_kernels(M), SOLVER_SHARE * rtol, UpperBounds.blank(structure, len(M), dual)
    bounds.d.reshape(-1, *d.shape)[:] = d
    if _by_newton(M, tol, enough, bounds):
        tops = bounds.value.reshape(-1, len(d)).max(axis=1).repeat(len(d))
        if len(kinks := np.flatnonzero(~bounds.converged & (bounds.value > settled_share * tops))):
            _by_interior_point(M, kinks, tol, enough, bounds)
    return bounds


def bounds_on_discs(discs: Discs, dual: bool = False) -> UpperBounds:
    """Return rough bounds for the complex problem."""
    bounds = UpperBounds.blank(discs.structure, len(discs.M), dual)
    _by_newton(_for_kernels(discs.M), DISCS_RTOL, np.zeros(len(discs.M)), bounds)
    return bounds


def gains_by_newton(
    M: np.ndarray, structure: Structure, rtol: float, enough: np.ndarray, d: np.ndarray | None, dual: bool
) -> UpperBounds:
    """Return worst-case gains that are near 1, for full blocks. Only those that have converged are bounds."""
    M = _for_kernels(M)
    compressed = compress(M, structure) if M.size >= WORTH_COMPRESSING else None
    bounds = UpperBounds.blank(structure if compressed is None else compressed.structure, len(M), dual)
    if d is not None:
        bounds.d[:] = d
    _by_newton(M if compressed is None else compressed.M, SOLVER_SHARE * rtol, enough, bounds, skewed=True)
    if compressed is None:
        return bounds
    restored, error = compressed.restore(bounds)
    is_whole = error < DROPPED * np.minimum(bounds.value, 1)
    return replace(restored, value=bounds.value, converged=bounds.converged & is_whole)


def upper_bounds(
    M: np.ndarray,
    structure: Structure,
    method: str = "fast",
    rtol: float = 1e-6,
    enough: float | np.ndarray = 0.0,
    dual: bool = False,
    start: UpperBounds | None = None,
    centred: bool = False,
) -> UpperBounds:
    """Return an upper bound on μ of each M[k]. The solver may stop as soon as a bound is at most `enough`.

    `start` holds the bounds of matrices that were nearly the same. `centred` asks for real blocks' scalings from the
    interior-point method alone. That is slower, but they keep their distance from failing, as a proof needs.
    """
    if method == "slicot":
        check_slicot_can(structure)
    if structure.by_copies is not None:
        split, packed = structure.by_copies
        if start is not None:
            start = replace(start, structure=split, d=start.d[:, packed], g=start.g[:, packed])
        found = upper_bounds(M, split, method, rtol, enough, dual, start, centred)
        d, g = np.zeros((2, len(M), structure.packed_size), complex)
        d[:, packed], g[:, packed] = found.d, found.g
        return replace(found, structure=structure, d=d, g=g)
    targets = np.empty(len(M))
    targets[:] = enough
    groups = [] if is_irreducible(M, structure) else list(group_by_parts(M, structure))
    if all(len(parts) == 1 for _, parts in groups):
        if start is not None and method == "fast" and (structure.all_full or len(single_reals(structure))):
            return _sweep(_for_kernels(M), structure, rtol, targets, dual, start)
        return _irreducible_bounds(M, structure, method, rtol, targets, dual, centred)

    bounds = UpperBounds.blank(structure, len(M), dual)
    for which, parts in groups:

        def solve(stack: np.ndarray, part: Structure, enough: np.ndarray = targets[which]) -> UpperBounds:
            return _irreducible_bounds(stack, part, method, rtol, enough, dual, centred)

        if len(parts) == 1:
            bounds[which] = solve(M[which], structure)
        elif (rough := _by_balancing(M[which], structure, method, targets[which], dual)) is not None:
            bounds[which] = rough
        else:
            bounds[which] = bound_by_parts(M[which], structure, parts, solve, dual)
    return bounds
