"""Roots of exact polynomials, each on its true side of the imaginary axis."""

import cmath
from functools import lru_cache

import numpy as np
from flint import arb, fmpq, fmpq_poly, fmpz, fmpz_poly

from robust._support.precision import precision
from robust.models.exact.rationals import on_w_plane, rounded

PRECISIONS = (64, 256, 2048)  # bits; a real part that the last cannot tell from 0 is 0 as a float too
REAL_PART_BITS = 20


def _off_axis(p: fmpz_poly) -> list[complex]:
    """Return the roots of a polynomial that has no repeated ones, and none on the axis."""
    if p.degree() == 1:
        return [complex(rounded(fmpq(-p[0], p[1])))]
    for bits in PRECISIONS:
        with precision(bits):
            found = [root for root, _ in p.complex_roots()]
        if all(root.real.rel_accuracy_bits() >= REAL_PART_BITS for root in found):
            break
    return [complex(root) for root in found]


def _mirrored(p: fmpz_poly) -> list[complex]:
    """Return the roots of a polynomial in s². They are on the axis exactly where s² is real and negative."""
    with precision(PRECISIONS[0]):
        squares = [root for root, _ in fmpz_poly(p.coeffs()[::2]).complex_roots()]
    halves = [cmath.sqrt(complex(square)) for square in squares]
    return halves + [-root for root in halves]


@lru_cache(maxsize=8192)
def _roots(coefficients: tuple[fmpz, ...]) -> np.ndarray:
    at_origin = next(k for k, value in enumerate(coefficients) if value != 0)
    found = [0j] * at_origin
    for factor, count in fmpz_poly(list(coefficients[at_origin:])).factor_squarefree()[1]:
        symmetric = factor.gcd(factor(fmpz_poly([0, -1])))
        found += count * (_mirrored(symmetric) + _off_axis(factor // symmetric))
    return np.array(found, complex)


def roots_of(p: fmpq_poly, discrete: bool = False) -> np.ndarray:
    """Return the roots, with multiplicity. A real part has the right sign, and is 0 only on the axis.

    The roots of a polynomial in z are given in the w-plane, where z = −1 is j∞.
    """
    degree = p.degree()
    if degree < 1:
        return np.zeros(0, complex)
    if degree == 1 and not discrete:  # most are, and it takes less time than looking one up
        return np.array([rounded(-p[0] / p[1])], complex)
    if discrete:
        p = on_w_plane(p, degree)
    at_infinity = np.full(degree - p.degree(), complex(0, np.inf))
    return np.concatenate([_roots(tuple(p.numer().coeffs())), at_infinity])


@lru_cache(maxsize=8192)
def _factors(coefficients: tuple[fmpz, ...]) -> list[tuple[fmpz_poly, int]]:
    return fmpz_poly(list(coefficients)).factor()[1]


def factors_of(p: fmpq_poly) -> list[tuple[fmpz_poly, int]]:
    """Return the irreducible factors, in one normal form, with their multiplicities."""
    return _factors(tuple(p.numer().coeffs()))


def is_hurwitz(p: fmpq_poly) -> bool:
    """Return whether all of p's roots lie in the open left half-plane.

    This is Routh's test in ball arithmetic, which finds no root and so can check those who do.
    """
    for bits in (256, 4096, 32768):
        with precision(bits):
            coefficients = [arb(value / p.leading_coefficient()) for value in p.coeffs()[::-1]]
            upper, lower = coefficients[::2], coefficients[1::2]
            while lower and lower[0] > 0:
                ratio = upper[0] / lower[0]
                padded = [*lower[1:], 0]
                upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], padded, strict=False)]
            if not lower or lower[0] <= 0:
                return not lower
    return False
