"""Seeded ready-made systems: with poles outside every loop, where μ does not see them, or with many states.

Coefficients have few binary digits, so that their products are exact and a factor cancels wholly or not at all.
"""

from fractions import Fraction
from typing import NamedTuple

import control as ct
import numpy as np

import robust
from oracles import textbook
from oracles.soundness.loops import (
    SLACK,
    Answer,
    Case,
    above,
    in_another_basis,
    of_loop,
    of_margin,
    spread,
    value,
)

GAIN_POINTS = 41


class Time(NamedTuple):
    dt: int
    test: object
    boundary: list  # factors whose roots lie on the stability boundary
    beyond: list
    lag: list
    omega: np.ndarray

    def x(self, omega):
        return np.exp(1j * omega) if self.dt else 1j * omega

    def system(self, num, den):
        return robust.system(ct.tf(num, den, self.dt))


CONTINUOUS = Time(
    0,
    textbook.routh,
    [[1, 0], [1, 0], [1, 0, 0], [1, 0, 0.25]],
    [1, -0.5],
    [1, 1],
    np.geomspace(1e-3, 1e3, 2001),
)
SAMPLED = Time(
    1,
    textbook.jury,
    [[1, -1], [1, -1], [1, 1], [1, 0, 1]],
    [1, -1.5],
    [1, -0.5],
    np.linspace(1e-3, 3.14, 2000),
)


def short(rng, low, high):
    mantissa, exponent = np.frexp(spread(rng, low, high))
    return np.ldexp(np.round(16 * mantissa) / 16, exponent)


def pick(rng, options):
    return options[rng.integers(len(options))]


def power(p, count):
    return (np.poly1d(np.array(p, float)) ** count).coeffs


def _loop(rng, time):
    """A lag, and a controller that may hold a pole on the boundary. That factor is returned too."""
    held = pick(rng, [*time.boundary, [1]])
    pole = -short(rng, 0.1, 0.9) if time.dt else short(rng, 0.1, 10)
    zeros = power([1, -short(rng, 0.1, 0.9) if time.dt else short(rng, 0.05, 1)], len(held) - 1)
    return zeros * short(rng, 0.05, 1.5) * rng.choice([1] * 5 + [-1]), np.convolve([1, pole], held), held


def _weight(rng, time, held):
    """Its numerator, its denominator, and whether the sensitivity's zeros make the product stable."""
    den = pick(rng, [held, held, held, pick(rng, time.boundary), time.beyond, np.convolve(held, held)])
    surplus = rng.choice([0, 0, 0, 0, 0, 1])
    num = power(time.lag, len(den) - 1 + surplus) * 2.0 ** rng.choice([0, 0, -30, 30])
    cancels = not np.polydiv(held, den)[1].any()
    return num, np.array(den, float), cancels and not surplus


def weighted_sensitivity(rng):
    """W·S, S·W or W + S, where W has poles on the boundary, beyond it, or at infinity."""
    time = pick(rng, [CONTINUOUS, SAMPLED])
    *L, held = _loop(rng, time)
    *W, finite = _weight(rng, time, held)
    summed = rng.random() < 0.15
    if summed:
        # A sum cancels nothing. A weight of 1e-9 would be within the other term's rounding at infinity.
        W[0], finite = W[0] / W[0][0], len(W[0]) == len(W[1]) == 1
    weight_first = rng.random() < 0.5

    def ask():
        weight, S = time.system(*W), robust.feedback(1, time.system(*L))
        M = weight + S if summed else weight * S if weight_first else S * weight
        return of_margin(robust.stability_margin(M, [[1, 1]]))

    def size(omega):
        weight, S = value(W, time.x(omega)), 1 / (1 + value(L, time.x(omega)))
        return np.abs(weight + S if summed else weight * S)

    return Case(finite and textbook.polynomial_loop(L, ([1], [1]), time.test), ask, above(size, time.omega))


def uncertain_gain(rng):
    """The same with a range for the loop's gain, or an error signal whose pole cancels only at the nominal gain."""
    time = pick(rng, [CONTINUOUS, SAMPLED])
    *L, held = _loop(rng, time)
    *W, finite = _weight(rng, time, held)
    by_chance, radius = rng.random() < 0.2, short(rng, 0.05, 0.9)
    factor = pick(rng, time.boundary)

    def ask():
        k = robust.Parameter("k", 1, 1 - radius, 1 + radius)
        M = time.system(*W) * robust.feedback(1, k * time.system(*L))
        if by_chance:
            M = M + (k - 1) * time.system([1], factor)
        return of_margin(robust.stability_margin(M))

    def beaten(claimed):
        reach = radius * min((1 - SLACK) / claimed, 1e6)
        num, den = map(textbook.fractions, L)
        gains = 1 + reach * np.linspace(-1, 1, GAIN_POINTS)
        return not all(time.test(np.polyadd(den, Fraction(gain) * num)) for gain in gains)

    stable = finite and not by_chance and textbook.polynomial_loop(L, ([1], [1]), time.test)
    return Case(stable, ask, beaten)


def unstable_corner(rng):
    """The worst-case gain of a 2×2 N, any one entry of which may be unstable."""
    time = pick(rng, [CONTINUOUS, SAMPLED])
    gains = rng.uniform(-1, 1, (2, 2)) * [[0.45, 3], [3, 3]]
    dens = np.tile(np.array(time.lag, float), (2, 2, 1))
    stable = bool(rng.random() < 0.5)
    if not stable:
        dens[rng.integers(2), rng.integers(2)] = time.beyond
    as_network = rng.random() < 0.5

    def ask():
        N = time.system(gains[:, :, None].tolist(), dens.tolist())
        if as_network:
            N = N * time.system([1], time.lag) * time.system(time.lag, [1])
        result = robust.worst_case_gain(N, [[1, 1], [1, 1]])
        return Answer(bool(np.isfinite(result.upper)), False, result.upper, result)

    def worst_gain(omega):
        """The unit disc's image is a disc."""
        (a, b), (c, d) = gains[:, :, None] / np.polyval(time.lag, time.x(omega))
        through = b * c / (1 - np.abs(a) ** 2)
        return np.abs(d + through * a.conj()) + np.abs(through)

    return Case(stable, ask, above(worst_gain, time.omega))


def integrating_uncertainty(rng):
    """An additive weight with an integrator. Only an integrating plant whose controller moves it has a margin."""
    integrates, washed_out = rng.random() < 0.6, rng.random() < 0.3
    G = np.ones(1), np.convolve([1, short(rng, 0.2, 5)], [1, 0 if integrates else 1])
    K = short(rng, 0.1, 5) * np.array([1, 0 if washed_out else short(rng, 0.1, 2)]), np.array([1.0, 4])
    W = np.array([short(rng, 1e-9, 1)]), np.array([1.0, 0])

    def ask():
        answer = of_loop(robust.analyze_loop(ct.tf(*G), ct.tf(*K), additive_weight=ct.tf(*W)))
        answer.stable &= bool(np.isfinite(answer.peak))
        return answer

    def size(omega):
        plant, controller, weight = (value(pair, 1j * omega) for pair in (G, K, W))
        return np.abs(weight * controller / (1 + plant * controller))

    stable = integrates and textbook.polynomial_loop(G, K, textbook.routh)
    return Case(stable, ask, above(size, CONTINUOUS.omega))


def lags_in_series(rng):
    """Up to 50 states with equal or nearly equal poles, whose eigenvectors are all but parallel."""
    time, order = pick(rng, [CONTINUOUS, SAMPLED]), rng.integers(10, 50)
    rates = short(rng, 0.1, 0.9) * (1 + pick(rng, [0, 0, spread(rng, 1e-14, 0.1)]) * rng.random(order))
    poles, gain = time.dt - rates, spread(rng, 1e-6, 1e6)
    matrices = (
        np.diag(poles) + np.diag(rates[1:], -1),
        rates[0] * np.eye(order, 1),
        np.eye(1, order, order - 1),
    )
    A, B, C = matrices if rng.random() < 0.5 else (matrices[0].T, matrices[2].T, matrices[1].T)
    D = pick(rng, [0, 0, rng.normal()])
    matrices = A, B, gain * C, gain * D
    given = (
        in_another_basis(rng, *matrices, time.dt)
        if order < 25 and rng.random() < 0.3
        else ct.ss(*matrices, time.dt)
    )

    def size(omega):
        return gain * np.abs(D + (rates / (time.x(omega)[:, None] - poles)).prod(axis=1))

    return Case(True, lambda: of_margin(robust.stability_margin(given, [[1, 1]])), above(size, time.omega))


ROTATION = [weighted_sensitivity, uncertain_gain, unstable_corner, integrating_uncertainty, lags_in_series]
