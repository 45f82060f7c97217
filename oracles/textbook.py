"""Right answers by textbook routes. Nothing here imports the package, or the arithmetic library that it uses.

A verdict is True (clearly stable), False (not stable), or None (too close to call).
"""

import itertools
import math
from fractions import Fraction

import numpy as np
from scipy import linalg, optimize, signal

CLEAR = 1e-4  # relative distance from the boundary at which a verdict counts as clear


def fractions(coefficients):
    return np.array([Fraction(float(value)) for value in coefficients], object)


def routh(coefficients):
    """Whether all roots are left of the axis, exactly."""
    row = list(itertools.dropwhile(lambda value: value == 0, coefficients))
    row = [value / row[0] for value in row]
    upper, lower = row[::2], row[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        below = [*lower[1:], 0]
        upper, lower = lower, [a - upper[0] / lower[0] * b for a, b in zip(upper[1:], below, strict=False)]
    return True


def jury(coefficients):
    """Whether all roots are inside the unit circle, exactly (the Schur-Cohn form of Jury's test)."""
    row = list(coefficients)
    while len(row) > 1:
        ratio = row[-1] / row[0]
        if abs(ratio) >= 1:
            return False
        row = [a - ratio * b for a, b in zip(row[:-1], row[:0:-1], strict=True)]
    return True


def polynomial_loop(G, K, test):
    """For (num, den) pairs. It is clearly stable if it stays so when the gain changes a little."""
    (a, b), (c, d) = ([fractions(p) for p in pair] for pair in (G, K))
    gains = [1, 1 - Fraction(CLEAR), 1 + Fraction(CLEAR)]
    verdicts = [test(np.polyadd(np.convolve(b, d), gain * np.convolve(a, c))) for gain in gains]
    return verdicts[0] and (all(verdicts) or None)


def delay_loop(num, den, delay):
    """den(s) + num(s)·exp(−delay·s), by counting roots as they cross the axis while the delay grows.

    After Cooke and van den Driessche, 1986. The loop must be proper.
    """
    if len(num) == len(den) and abs(num[0] / den[0]) > 1 - CLEAR:
        return False if abs(num[0] / den[0]) > 1 + CLEAR else None
    roots = np.roots(np.polyadd(den, num))
    if (np.abs(roots.real) <= 1e-9 * np.abs(roots)).any():
        return None

    def squared(p):
        return (
            (np.convolve(p, p * (-1.0) ** np.arange(len(p))[::-1])[::2]) * (-1.0) ** np.arange(len(p))[::-1]
        )

    excess, count = np.polysub(squared(den), squared(num)), int((roots.real > 0).sum())
    for x in np.roots(excess):
        if x.real > 0 and 0 < abs(x.imag) < CLEAR * x.real:
            return None
        if x.real > 0 and x.imag == 0:
            omega = math.sqrt(x.real)
            first = np.angle(-np.polyval(num, 1j * omega) / np.polyval(den, 1j * omega)) % (2 * np.pi)
            turns = (delay * omega - first) / (2 * np.pi)
            if abs(turns - round(turns)) < CLEAR * max(min(delay * omega, 1), 1e-6 * turns):
                return None
            count += 2 * (math.floor(turns) + 1) * int(np.sign(np.polyval(np.polyder(excess), x.real)))
    return count == 0 if count >= 0 else None


def by_eigenvalues(A, discrete=False):
    values = np.linalg.eigvals(A)
    margin = (1 - np.abs(values)).min() if discrete else (-values.real / np.abs(values).clip(1e-3)).min()
    return None if abs(margin) < CLEAR / 10 else bool(margin > 0)


def side_by_side(entries, size):
    """One state-space model from a dict of (row, column) to (A, B, C, D)."""
    eye = np.eye(size)
    A = linalg.block_diag(*(a for a, _, _, _ in entries.values()))
    B = np.vstack([b @ eye[[j]] for (_, j), (_, b, _, _) in entries.items()])
    C = np.hstack([eye[:, [i]] @ c for (i, _), (_, _, c, _) in entries.items()])
    D = sum(eye[:, [i]] @ d @ eye[[j]] for (i, j), (_, _, _, d) in entries.items())
    return A, B, C, D


def closed(G, K):
    """The state matrix of u = −K y, for a strictly proper G."""
    (A, B, C, _), (Ak, Bk, Ck, Dk) = G, K
    return np.block([[A - B @ Dk @ C, -B @ Ck], [Bk @ C, Ak]])


def shift_register(gain, pole, samples):
    """gain / (z^samples (z − pole))"""
    A = np.eye(samples + 1, k=-1)
    A[-1, -1] = pole
    return A, np.eye(samples + 1, 1), gain * np.eye(1, samples + 1, samples), np.zeros((1, 1))


def with_pade(num, den, delay, sections):
    """num/den, then the delay as a chain of fourth-order all-passes."""
    A, B, C, D = signal.tf2ss(num, den)
    x = delay / sections
    pade = np.array([x**4 / 1680, x**3 / 84, 3 * x**2 / 28, x / 2, 1])
    a, b, c, d = signal.tf2ss(pade * [1, -1, 1, -1, 1], pade)
    for _ in range(sections):
        A, B = np.block([[A, np.zeros((len(A), 4))], [b @ C, a]]), np.vstack([B, b @ D])
        C, D = np.hstack([d @ C, c]), d @ D
    return A, B, C, D


def peak(function, omega):
    """A lower bound on the supremum: a dense grid, then zooming in on its highest maxima."""
    with np.errstate(all="ignore"):
        values = np.nan_to_num(function(omega))
        tops = 1 + np.flatnonzero((values[1:-1] >= values[:-2]) & (values[1:-1] >= values[2:]))
        best = values.max()
        for k in tops[np.argsort(-values[tops])[:4]]:
            low, high = omega[k - 1], omega[k + 1]
            for _ in range(4):
                zoom = np.linspace(low, high, 21)
                near = np.nan_to_num(function(zoom))
                best, at = max(best, near.max()), int(np.clip(near.argmax(), 1, 19))
                low, high = zoom[at - 1], zoom[at + 1]
    return best


def diagonal_mu_from_below(M):
    """The spectral radius of M·Δ for a few diagonal Δ of size 1."""
    phases = np.exp(0.5j * np.pi * np.arange(4)[:, None] * np.arange(M.shape[1]))
    return np.abs(np.linalg.eigvals(M[:, None] * phases[:, None, :])).max(axis=(1, 2))


def highest_crossover(function, omega):
    """The largest |M| where a scalar M is real."""
    values = function(omega)
    changes = np.flatnonzero(values.imag[:-1] * values.imag[1:] < 0)
    heights = [abs(function(np.zeros(1))[0])]
    for k in changes[np.argsort(-np.abs(values[changes]))[:30]]:
        at = optimize.brentq(lambda w: function(np.array([w]))[0].imag, omega[k], omega[k + 1], xtol=1e-300)
        heights.append(abs(function(np.array([at]))[0]))
    return max(heights)


def unstable_within(A, B, C, size, rng):
    """Whether any real diagonal Δ of at most this size, on a grid or at random, makes A + BΔC unstable."""
    count = B.shape[1]
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 7), repeat=count)))
    points = size * np.vstack([grid, rng.uniform(-1, 1, (200, count))])
    return bool(np.linalg.eigvals(A + (B * points[:, None, :]) @ C).real.max() > 0)


def _zeros(function, omega):
    values = function(omega)
    changes = np.flatnonzero(values[:-1] * values[1:] < 0)
    low, high, rising = omega[changes], omega[changes + 1], values[changes] < 0
    for _ in range(30):
        middle = (low + high) / 2
        before = (function(middle) < 0) == rising
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return low


def classical_margins(L, omega):
    """The gain margins up and down, and the phase and delay margins, from every crossing that the grid shows."""
    real = L(_zeros(lambda w: L(w).imag, omega)).real
    gains = -1 / real[real < 0]
    crossovers = _zeros(lambda w: np.abs(L(w)) - 1, omega)
    lags = np.angle(-L(crossovers)) % (2 * np.pi)
    return (
        gains[gains > 1].min(initial=np.inf),
        gains[gains < 1].max(initial=0),
        np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf)),
        (lags / crossovers).min(initial=np.inf),
    )


def by_winding(L, omega):
    """Nyquist's criterion, for a stable plant that rolls off and an integrator in every loop."""
    gain, s = L(omega), 1j * omega
    count = gain.shape[1]
    curve = np.linalg.det(np.eye(count) + gain) * (s / (s + 1)) ** count
    angles = np.unwrap(np.angle(curve))
    if np.abs(np.diff(angles)).max() > 0.5:
        return None
    return bool(abs(angles[0]) < 1 and abs(angles[-1]) < 1)
