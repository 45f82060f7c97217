"""Which local maxima of a sampled curve could be its peak, and where to sample them next."""

from robust.compiled.jit import entry
from robust.compiled.linalg import Array

STEEP = 0.25  # the fall to a neighbour, as a share of a top's height, from which its shape is unknown
LOWEST_TOWER = 0.02  # of the peak
NARROWEST = 1e-11  # relative width of a bracket that is still refined
PROMISE, TOWER, FIRST_POINT, COLUMNS = 0, 1, 2, 7  # of `tops`


@entry
def find_tops(
    omega: Array, values: Array, skipped: Array, peak: float, tolerance: float, first: bool, tops: Array
) -> int:
    """Fill a row of `tops` for each maximum that has not settled, and return their number.

    A row has the height that it could reach if it is concave, its height if it towers, and five frequencies about it.
    Each height is 0 where it does not apply.
    """
    count = 0
    for k in range(1, len(omega) - 1):
        if skipped[k] or not (values[k] >= values[k - 1] and values[k] >= values[k + 1]):
            continue
        left, right = omega[k] - omega[k - 1], omega[k + 1] - omega[k]
        rise, fall = (values[k] - values[k - 1]) / left, (values[k] - values[k + 1]) / right
        # A concave top cannot rise above either neighbouring secant's continuation.
        gain, drop = max(rise * right, fall * left), max(rise * left, fall * right)
        is_open = gain > tolerance and drop > 0.3 * tolerance and (first or values[k] + 3 * gain >= peak)
        # A top that towers over a neighbour need not be concave, and may be far higher than it looks.
        towers = drop > STEEP * values[k] and values[k] > LOWEST_TOWER * peak
        if (is_open or towers) and left + right > NARROWEST * omega[k]:
            vertex = omega[k] - left / 2 + (left + right) / 2 * rise / (rise + fall)
            close = min(left, right) / 20
            tops[count, PROMISE], tops[count, TOWER] = (values[k] + gain) * is_open, values[k] * towers
            points = omega[k] - left / 2, omega[k] + right / 2, vertex - close, vertex, vertex + close
            for n in range(len(points)):
                tops[count, FIRST_POINT + n] = points[n]
            count += 1
    return count
