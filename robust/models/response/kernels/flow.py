"""What the kernels on a diagram of parts share. Each lane takes one frequency.

The parts' entries at each frequency come as one row of `gains`, and a table of `entries` says which of them exist.
"""

from robust.compiled.jit import inner
from robust.compiled.lane_algebra import fill, size_of
from robust.compiled.lanes import WIDTH, set_lane
from robust.compiled.linalg import Array
from robust.models.response.enclosure import ROUNDING

OUTPUT, INPUT, POSITION = range(3)  # columns of `entries`; the position is in a row of `gains`


@inner
def load(gains: Array, entries: Array, start: int, row: Array) -> None:
    """Fill the lanes of one row with the frequencies from `start` on. The last one fills any that are spare."""
    for lane in range(WIDTH):
        k = min(start + lane, len(gains) - 1)
        for e in range(len(entries)):
            set_lane(row, (0, entries[e, POSITION]), lane, gains[k, entries[e, POSITION]])


@inner
def return_difference(
    row: Array, row_errors: Array, entries: Array, wiring: Array, T: Array, T_error: Array
) -> None:
    """Fill in T = I − wiring · P, and a bound on its error."""
    fill(T, 0.0)
    fill(T_error, 0.0)
    for i in range(len(wiring)):
        T[i, i], T_error[i, i] = 1.0, ROUNDING
    for e in range(len(entries)):
        gain, j = row[0, entries[e, POSITION]], entries[e, INPUT]
        slack = row_errors[0, entries[e, POSITION]] + ROUNDING * size_of(gain)
        for i in range(len(wiring)):
            weight = wiring[i, entries[e, OUTPUT]]
            if weight != 0.0:
                T[i, j] -= weight * gain
                T_error[i, j] += abs(weight) * slack
