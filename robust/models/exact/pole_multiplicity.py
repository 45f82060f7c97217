"""How many states the entries of a transfer matrix need for a pole that they share.

That is the rank of a block Hankel matrix of the Laurent coefficients at the pole. It is found with no
tolerance, modulo a prime for which the pole is a whole number. A delay's factor exp(−θp) is transcendental, so
(Lindemann and Weierstrass) it enters only through sums of delays, and a power of any number can replace it.
A rank modulo a prime can fall short only by a coincidence of about 1 in 10¹⁸, and the larger of two is taken.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from flint import fmpq, fmpq_poly, fmpz, fmpz_poly, nmod, nmod_mat, nmod_poly

from robust.models.exact.terms import Exact

FIRST_PRIME = 3 * 2**60 + 12345678901234567
MAX_PRIME_GAP = 1_000_000  # over 20,000 primes; a factor of degree n has a root for at least 1 in n
DELAY_FACTOR = 1234567890123456789  # arbitrary: the value of the unit delay, modulo a prime
PRIMES = 2

RANK_RTOL = 1e-11  # of the largest singular value: what rounding in a conversion leaves of a rank
CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)

Holder = tuple[int, int, Exact, int]  # row, column, a term in lowest terms, and its multiplicity of the pole


def _roots_modulo(factor: fmpz_poly, holders: Sequence[Holder]) -> Iterator[nmod]:
    divisors = [p.denom() for _, _, term, _ in holders for p in (term.num, term.den)]
    divisors += [term.delay.q for _, _, term, _ in holders]
    for candidate in range(FIRST_PRIME, FIRST_PRIME + MAX_PRIME_GAP, 2):
        if fmpz(candidate).is_prime() and all(divisor % candidate for divisor in divisors):
            simple = [root for root, count in nmod_poly(factor, candidate).roots() if count == 1]
            yield from simple[:1]


def _modulo(value: fmpq, prime: int) -> nmod:
    return nmod(value.p, prime) / nmod(value.q, prime)


def _principal_part(term: Exact, order: int, root: nmod, delay_unit: int) -> list[nmod]:
    """Return the coefficients of 1/(s − root), 1/(s − root)², and so on."""
    prime = root.modulus()

    def about_root(p: fmpq_poly) -> nmod_poly:
        return nmod_poly(p.numer(), prime).compose(nmod_poly([root, 1], prime)) / nmod(p.denom(), prime)

    regular = about_root(term.num) * about_root(term.den).right_shift(order).inverse_series_trunc(order)
    if term.delay:
        taylor = [_modulo((-term.delay) ** k / math.factorial(k), prime) for k in range(order)]
        regular *= nmod_poly(taylor, prime)
        if root != 0:
            regular *= nmod(pow(DELAY_FACTOR, int(term.delay * delay_unit), prime), prime)
    return [regular[order - power] for power in range(1, order + 1)]


def _hankel_rank(holders: Sequence[Holder], shape: tuple[int, int], root: nmod) -> int:
    rows, cols = shape
    depth = max(order for _, _, _, order in holders)
    delay_unit = math.lcm(*(int(term.delay.q) for _, _, term, _ in holders))
    hankel = nmod_mat(depth * rows, depth * cols, root.modulus())
    for i, j, term, order in holders:
        for diagonal, coefficient in enumerate(_principal_part(term, order, root, delay_unit)):
            for k in range(diagonal + 1):
                hankel[k * rows + i, (diagonal - k) * cols + j] += coefficient
    return hankel.rank()


def most_states(orders: np.ndarray) -> int:
    """Return an upper limit on a pole's states, from each entry's multiplicity.

    A minor takes one entry of a row, and one of a column.
    """
    return int(min(orders.max(axis=0).sum(), orders.max(axis=1).sum()))


def states_needed(factor: fmpz_poly, holders: Sequence[Holder], shape: tuple[int, int]) -> int:
    """Return how many states the holders need for each root of this irreducible factor of their denominators."""
    rows, cols = {i for i, _, _, _ in holders}, {j for _, j, _, _ in holders}
    if len(rows) == len(cols) == len(holders):
        return sum(order for _, _, _, order in holders)
    return max(_hankel_rank(holders, shape, root) for root in islice(_roots_modulo(factor, holders), PRIMES))


def apparent_states(on_circle: np.ndarray, depth: int) -> int:
    """Return the rank that floats see, from values on CIRCLE around poles that are equal to within rounding."""
    scaled = on_circle
    for axis in (2, 1, 2, 1):
        scaled = scaled / (np.abs(scaled).max(axis=(0, axis), keepdims=True) + np.finfo(float).tiny)
    moments = [np.tensordot(CIRCLE**power, scaled, 1) for power in range(1, 2 * depth)]
    hankel = np.block([[moments[i + j] for j in range(depth)] for i in range(depth)]) / len(CIRCLE)
    return int(np.sum(np.linalg.svd(hankel, compute_uv=False) > RANK_RTOL))
