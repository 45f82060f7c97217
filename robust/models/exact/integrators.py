"""Tell integrators that rounding has moved from poles that are merely slow.

Sampling a model or changing its basis moves an integrator off the boundary, to ±1e-17, or to ±1e-8 if it is
double. Nothing here removes such a pole from a loop. It serves to withhold a verdict that would rest on the
last digit, and to see that such an integrator cancels one in a weight.
"""

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_poly

from robust.models.exact.rationals import EPS, is_typed, log_size, rational, rounded, shifted

NOISE = 64 * EPS  # relative to the numbers that it came from, what a few conversions leave in place of 0
SEPARATION = 1e-3  # inexact integrators lie this much closer to the origin than any other pole


def about_origin(p: fmpq_poly, discrete: bool) -> fmpq_poly:
    """Return p in powers of s, or of z − 1."""
    return shifted(p, 1) if discrete else p


def noise_of_sum(p: fmpq_poly) -> list[fmpq]:
    """Return how far rounding in the coefficients of p(z) can move those of its powers of z − 1."""
    sizes = shifted(fmpq_poly([abs(value) for value in p.coeffs()]), 1)
    return (sizes * rational(NOISE / 4)).coeffs()


def count_within(p: fmpq_poly, noise: Sequence[fmpq]) -> int:
    """Return how many of the lowest coefficients are no larger than their noise."""
    count = 0
    while count < min(p.length(), len(noise)) and abs(p[count]) <= noise[count]:
        count += 1
    return count


def count_beside(p: fmpq_poly, fastest: float) -> int:
    """Return how many roots are what an error of NOISE · `fastest` in a matrix makes of zeros."""
    sizes = [log_size(value) for value in p.coeffs()]
    rate = math.log(fastest) if fastest else -math.inf
    for count in range(p.degree(), 0, -1):
        allowed = (sizes[count] + math.log(NOISE) + (count - k) * rate for k in range(count))
        if p[count] != 0 and all(size <= limit for size, limit in zip(sizes, allowed, strict=False)):
            return count
    return 0


def integrator_count(p: fmpq_poly, roots: np.ndarray, most: int) -> int:
    """Return how many of the `most` slowest roots are integrators, exact or not. `p` is about the origin."""
    sizes = np.append(np.sort(np.abs(roots)), np.inf)
    exact = int(np.sum(sizes == 0))
    for count in range(min(most, len(roots)), exact, -1):
        typed = all(is_typed(rounded(value)) for value in p.coeffs()[:count])
        if not typed and sizes[count - 1] <= SEPARATION * sizes[count]:
            return count
    return exact


def slowest(roots: np.ndarray, count: int) -> np.ndarray:
    return roots[np.argsort(np.abs(roots), kind="stable")[:count]]


def sharpened(p: fmpq_poly, count: int, discrete: bool) -> fmpq_poly:
    """Return p with its `count` slowest roots put exactly at s = 0, or z = 1."""
    kept = about_origin(p, discrete).right_shift(count).left_shift(count)
    return shifted(kept, -1) if discrete else kept
