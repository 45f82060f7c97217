"""Exact rationals, and ball arithmetic of any precision, for what floating point cannot settle.

Both come from FLINT, through python-flint. A ball is a midpoint with a radius that is sure to hold the true value.
"""

import copyreg
import math
import sys
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import acb, acb_mat, fmpq, fmpq_mat, fmpq_poly, fmpz_poly

from robust._support.precision import precision

EPS = float(np.finfo(float).eps)
TYPED_DIGITS = 12  # a number this short was typed as a decimal; a computed one has 15 to 17 digits
PRECISIONS = (256, 1024, 4096)  # bits, tried in turn
ACCURATE_BITS = 56
NEGLIGIBLE_BITS = 200  # an entry this far below the largest may be zero, which no precision would show

# Studies are sent to worker processes, and python-flint cannot pickle these by itself.
copyreg.pickle(fmpq_poly, lambda polynomial: (fmpq_poly, (polynomial.coeffs(),)))
copyreg.pickle(fmpz_poly, lambda polynomial: (fmpz_poly, (polynomial.coeffs(),)))


def is_typed(value: float) -> bool:
    return float(f"{value:.{TYPED_DIGITS}g}") == value


@lru_cache(maxsize=65536)
def rational(value: float) -> fmpq:
    """Return the number that a float stands for: 0.1 is a tenth, and a computed number is its binary value."""
    fraction = Fraction(f"{value:.{TYPED_DIGITS}g}") if is_typed(value) else Fraction(value)
    return fmpq(fraction.numerator, fraction.denominator)


def polynomial(coefficients: Iterable[float]) -> fmpq_poly:
    """Return the exact polynomial with these coefficients, from the highest power down."""
    return fmpq_poly([rational(float(value)) for value in coefficients][::-1])


def rational_matrix(matrix: np.ndarray) -> fmpq_mat:
    return fmpq_mat(*matrix.shape, [rational(value) for value in matrix.ravel().tolist()])


def rounded(value: fmpq) -> float:
    """Return the nearest float; NaN if none has full precision."""
    try:
        number = float(value)
    except OverflowError:
        return math.nan
    if abs(number) < sys.float_info.min and value != 0:
        return math.nan
    return number


def log_size(value: fmpq) -> float:
    """Return log |value|, also far outside the range of floats."""
    if value == 0:
        return -math.inf
    return math.log(abs(int(value.p))) - math.log(int(value.q))


def shifted(p: fmpq_poly, by: int) -> fmpq_poly:
    """Return p(x + by)."""
    return p(fmpq_poly([by, 1]))


def on_w_plane(p: fmpq_poly, degree: int) -> fmpq_poly:
    """Return (1 − w)^degree · p(z) at z = (1 + w)/(1 − w), which turns the unit circle into the imaginary axis."""
    # z = 2/u − 1 with u = 1 − w.
    in_reciprocal = p(fmpq_poly([-1, 2])).coeffs()
    in_u = fmpq_poly([0] * (degree + 1 - len(in_reciprocal)) + in_reciprocal[::-1])
    return in_u(fmpq_poly([1, -1]))


def lcm(polynomials: Iterable[fmpq_poly]) -> fmpq_poly:
    multiple = fmpq_poly([1])
    for p in polynomials:
        multiple *= p // multiple.gcd(p)
    return multiple


def balls(matrix: np.ndarray) -> acb_mat:
    """Return a real matrix in ball arithmetic, at the current precision."""
    return acb_mat(rational_matrix(matrix))


def _accurate(entries: list[acb]) -> bool:
    if not all(entry.is_finite() for entry in entries):
        return False
    inexact = [entry for entry in entries if entry.rel_accuracy_bits() < ACCURATE_BITS]
    if not inexact:
        return True
    negligible = max(entry.abs_lower() for entry in entries) / 2**NEGLIGIBLE_BITS
    return all(entry.abs_upper() <= negligible for entry in inexact)


def to_full_accuracy(compute: Callable[[], acb_mat]) -> np.ndarray | None:
    """Return the matrix, with the precision raised until every entry is as exact as a float.

    None if it divides by zero at each.
    """
    values = None
    for bits in PRECISIONS:
        with precision(bits):
            try:
                matrix = compute()
            except ZeroDivisionError:
                continue
            entries = matrix.entries()
            if all(entry.is_finite() for entry in entries):
                flat = [0j if entry.contains(0) else complex(entry) for entry in entries]
                values = np.array(flat).reshape(matrix.nrows(), matrix.ncols())
            if _accurate(entries):
                break
    return values
