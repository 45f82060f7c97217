"""The side conditions x ± g/G_LIMIT > 0 of real scalars that are not repeated.

They are linear, so the interior-point method keeps them out of its matrices, as numbers with duals of their own.
"""

from robust.compiled.jit import inner
from robust.compiled.linalg import Array
from robust.ssv.terms import G_LIMIT

NEARLY_TO_EDGE = 0.995  # of the step that would reach it


@inner
def _lever(side: int) -> float:
    return 1.0 / G_LIMIT if side % 2 == 0 else -1.0 / G_LIMIT


@inner
def side_values(scalars: Array, x: Array, out: Array) -> None:
    """Fill `out` with the side conditions' values at x.

    `scalars` has the variable of each real scalar's x, which that of its g follows.
    """
    for side in range(len(out)):
        a = scalars[side // 2]
        out[side] = x[a] + _lever(side) * x[a + 1]


@inner
def project_sides(scalars: Array, duals: Array, out: Array) -> None:
    """Add the side conditions' part of the gradient to `out`."""
    for side in range(len(duals)):
        a = scalars[side // 2]
        out[a] += duals[side]
        out[a + 1] += _lever(side) * duals[side]


@inner
def curve_sides(scalars: Array, slacks: Array, duals: Array, H: Array) -> None:
    """Add the side conditions' part of the Schur matrix to H."""
    for side in range(len(duals)):
        a, weight = scalars[side // 2], duals[side] / slacks[side]
        H[a, a] += weight
        H[a + 1, a] += weight * _lever(side)
        H[a + 1, a + 1] += weight * _lever(side) ** 2


@inner
def side_reach(values: Array, changes: Array) -> float:
    """Return the longest step up to 1 that keeps the values positive."""
    length = 1.0
    for side in range(len(values)):
        if changes[side] < 0.0:
            length = min(length, -NEARLY_TO_EDGE * values[side] / changes[side])
    return length
