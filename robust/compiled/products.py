"""Products of contiguous complex matrices that are large enough for vector registers."""

from robust.compiled.jit import inner
from robust.compiled.lanes import WIDTH, Lanes, along_row, in_lane, multiply_add, real
from robust.compiled.linalg import Array, multiply

ENTRIES = WIDTH // 2  # complex ones in a register


@inner
def _store(by_real: Lanes, by_imaginary: Lanes, out: Array, i: int, j: int) -> None:
    for n in range(ENTRIES):
        first, second = 2 * n, 2 * n + 1
        out[i, j + n] = complex(
            in_lane(by_real, first) - in_lane(by_imaginary, second),
            in_lane(by_real, second) + in_lane(by_imaginary, first),
        )


@inner
def multiply_dense(A: Array, B: Array, out: Array) -> None:
    """Fill `out` with A B, two rows by two registers at a time. The last of those may overlap the ones before."""
    rows, cols = out.shape
    if rows < 2 or cols < 2 * ENTRIES:
        multiply(A, B, out)
        return
    for first_row in range(0, rows, 2):
        i = min(first_row, rows - 2)
        for first_col in range(0, cols, 2 * ENTRIES):
            j = min(first_col, cols - 2 * ENTRIES)
            r00 = r01 = r10 = r11 = i00 = i01 = i10 = i11 = real(0.0)
            for k in range(len(B)):
                left, right, a, b = along_row(B, k, j), along_row(B, k, j + ENTRIES), A[i, k], A[i + 1, k]
                r00, r01 = multiply_add(a.real, left, r00), multiply_add(a.real, right, r01)
                i00, i01 = multiply_add(a.imag, left, i00), multiply_add(a.imag, right, i01)
                r10, r11 = multiply_add(b.real, left, r10), multiply_add(b.real, right, r11)
                i10, i11 = multiply_add(b.imag, left, i10), multiply_add(b.imag, right, i11)
            _store(r00, i00, out, i, j)
            _store(r01, i01, out, i, j + ENTRIES)
            _store(r10, i10, out, i + 1, j)
            _store(r11, i11, out, i + 1, j + ENTRIES)
