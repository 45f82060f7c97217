"""Seeded loops with unrelated delays, and dense searches for their peaks. Nothing here imports the package."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

KINDS = ("sensitivity", "two blocks", "gain margin", "ranges", "hidden peak")
TOPS, ZOOMS, ZOOM_POINTS = 40, 6, 21


class Term(NamedTuple):
    num: tuple
    den: tuple
    delay: float

    def __call__(self, s):
        return np.polyval(self.num, s) / np.polyval(self.den, s) * np.exp(-self.delay * s)

    def __str__(self):
        num, den = (" + ".join(f"({float(c)!r}) s^{k}" for k, c in enumerate(p[::-1])) for p in self[:2])
        return f"({num}) exp(-{self.delay!r} s) / ({den})"


class Case(NamedTuple):
    """The loop is u = −(gain + reset/s)·y in each channel."""

    kind: str
    plant: list  # rows of entries, each a list of terms
    gain: float
    reset: float
    resonances: list  # (frequency, half-width)
    spread: float  # of the gain and of an extra delay, for "ranges"

    @property
    def text(self):
        return [[" + ".join(map(str, entry)) or "0" for entry in row] for row in self.plant]

    def G(self, omega):
        rows = [[sum(term(1j * omega) for term in entry) + 0 * omega for entry in row] for row in self.plant]
        return np.moveaxis(np.array(rows), -1, 0)

    def L(self, omega):
        return self.G(omega) * (self.gain + self.reset / (1j * omega))[:, None, None]

    def S(self, omega):
        return np.linalg.inv(np.eye(len(self.plant)) + self.L(omega))


def _band(rng, omega, damping):
    return (2 * damping * omega * rng.choice([-1, 1]), 0), (1, 2 * damping * omega, omega**2)


def case_of(seed):
    rng, kind, resonances = np.random.default_rng(seed), KINDS[seed % len(KINDS)], []
    size = 2 if kind == "two blocks" or (kind == "sensitivity" and rng.random() < 0.5) else 1
    rolls_off = kind == "ranges" or rng.random() < 0.4

    def entry(gain):
        lag, lead = rng.uniform(1, 10), 0 if rolls_off else rng.uniform(0.05, 0.6)
        terms = [Term((gain * lead * lag, gain), (lag, 1), rng.uniform(0.3, 3))]
        if size == 1 and not rolls_off:
            terms.append(Term((rng.uniform(-0.3, 0.3), 0), (1, rng.uniform(0.2, 3)), rng.uniform(0.3, 3)))
        if rng.random() < 0.7 / size:
            omega, damping = 10 ** rng.uniform(-0.5, 1.7), 10 ** rng.uniform(-6, -2)
            resonances.append((omega, damping * omega))
            num, den = _band(rng, omega, damping)
            terms.append(Term(tuple(rng.uniform(0.05, 0.4) * x for x in num), den, terms[0].delay))
        return terms

    if kind == "hidden peak":  # three ripples, which meet only now and then within a band far beyond them
        omega, damping = 10 ** rng.uniform(3, 4), rng.uniform(0.1, 0.4)
        plant = [[[Term(*_band(rng, omega, damping), rng.uniform(0.3, 3)) for _ in range(3)]]]
        return Case(kind, plant, rng.uniform(0.1, 0.25), 0.0, [(omega, damping * omega)], 0.0)
    plant = [[entry(1.0 if i == j else rng.uniform(-0.3, 0.3)) for j in range(size)] for i in range(size)]
    return Case(
        kind, plant, rng.uniform(0.2, 0.7), rng.uniform(0.01, 0.08), resonances, rng.uniform(0.05, 0.25)
    )


def _grid(case, count):
    grids = [
        np.geomspace(1e-7, 1e4, count // 4),
        np.linspace(1e-3, 3000, count),
        1e6 + np.linspace(0, 3000, count),
    ]
    around = np.sinh(np.linspace(-8, 8, 2001))
    grids += [omega + width * around for omega, width in case.resonances]
    if case.kind == "hidden peak":
        grids.append(case.resonances[0][0] * np.linspace(0.7, 1.4, 3 * count))
    omega = np.unique(np.concatenate(grids))
    return omega[omega > 0]


def _highest(measure, omega):
    values = measure(omega)
    tops = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
    tops, best = tops[np.argsort(-values[tops])[:TOPS]], values.max()
    low, high = omega[tops - 1], omega[tops + 1]
    for _ in range(ZOOMS if len(tops) else 0):
        points = np.linspace(low, high, ZOOM_POINTS, axis=1)
        values = measure(points.ravel()).reshape(points.shape)
        rows, k, best = np.arange(len(points)), values.argmax(axis=1), max(best, values.max())
        low, high = points[rows, np.maximum(k - 1, 0)], points[rows, np.minimum(k + 1, ZOOM_POINTS - 1)]
    return best


def _size(M, scaled):
    """σ̄ of matrices up to 2 by 2; or if `scaled`, its least over diagonal scalings, which is μ for two scalars."""
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    (a, b), (c, d) = np.moveaxis(M, 0, -1)
    squares = abs(a) ** 2 + abs(d) ** 2 + (2 * abs(b * c) if scaled else abs(b) ** 2 + abs(c) ** 2)
    return np.sqrt((squares + np.sqrt(np.maximum(squares**2 - 4 * abs(a * d - b * c) ** 2, 0))) / 2)


def _highest_crossing(function, omega):
    values = function(omega)
    at = np.flatnonzero(values.imag[:-1] * values.imag[1:] < 0)
    at = at[np.argsort(-np.maximum(abs(values[at]), abs(values[at + 1])))[:TOPS]]
    roots = [
        brentq(lambda w: function(np.array([w]))[0].imag, omega[k], omega[k + 1], xtol=1e-15) for k in at
    ]
    return np.abs(function(np.array(roots)).real).max(initial=0)


def searched_peak(case):
    """Every value counted is one that the loop attains."""
    if case.kind == "gain margin":
        return _highest_crossing(lambda omega: 1 / (1 + case.L(omega)[:, 0, 0]) - 0.5, _grid(case, 100_000))
    if case.kind == "ranges":
        shares = itertools.product(np.linspace(-1, 1, 3), np.linspace(0, 2, 9))
        gains, delays = (np.array(list(shares)) * case.spread + [1, 0]).T

        def worst(omega):
            return np.abs(1 / (1 + case.L(omega)[:, 0] * gains * np.exp(-1j * omega[:, None] * delays))).max(
                axis=1
            )

        return _highest(worst, _grid(case, 8000))
    return _highest(lambda omega: _size(case.S(omega), case.kind == "two blocks"), _grid(case, 60_000))
