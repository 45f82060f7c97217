"""Seeded loops with their right answers. Each is drawn and judged in tame units, then handed over in wild ones."""

from collections.abc import Callable
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy import linalg, signal

import robust
from oracles import textbook

WEIGHT = 0.2
SLACK = 1e-5  # by which a bound may pass the oracle's value: the oracle's own rounding


@dataclass
class Answer:
    stable: bool
    undecided: bool
    peak: float  # the claimed upper bound on μ
    result: object


@dataclass
class Case:
    stable: bool | None
    ask: Callable[[], Answer]
    beaten: Callable[[float], bool]  # whether the oracle finds μ above this
    confirms: Callable[[object], bool] = lambda result: True  # whether it agrees with the result's worst case


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def wild(rng, decades, size=None):
    """A change of units: none, half of the time."""
    return 10.0 ** (rng.uniform(-decades, decades, size) * rng.integers(2))


def _undecided(result):
    return not result.nominally_stable and any(word in repr(result) for word in ("ndecided", "cannot be"))


def of_margin(result):
    peak = 1 / result.lower if result.lower else np.inf
    return Answer(bool(result.nominally_stable), _undecided(result), peak, result)


def of_loop(result):
    inner = result.robust_stability
    return Answer(bool(result.nominally_stable), _undecided(result), inner.peak if inner else np.inf, inner)


def above(function, omega):
    return lambda claimed: textbook.peak(function, omega) > claimed * (1 + SLACK)


def in_another_basis(rng, A, B, C, D, dt=0):
    """Rotated, and then with each state in units of its own."""
    if len(A):
        A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
        B, C = B / scale[:, None], C * scale
        Q, units = linalg.qr(rng.normal(size=A.shape))[0], wild(rng, 4, len(A))
        A, B, C = (Q @ A @ Q.T) * units[:, None] / units, units[:, None] * (Q @ B), C @ Q.T / units
    return ct.ss(A, B, C, D, dt)


def realized(num, den):
    """As SciPy's tf2ss, which drops numerator coefficients that are small in absolute terms."""
    n, a = len(den) - 1, np.asarray(den, float) / den[0]
    b = np.concatenate([np.zeros(n + 1 - len(num)), num]) / den[0]
    A = np.eye(n, k=-1)
    A[:1] = -a[1:]
    return A, np.eye(n, 1), (b[1:] - b[0] * a[1:])[None], b[None, :1]


def retimed(p, unit):
    return np.asarray(p, float) * unit ** np.arange(len(p))[::-1]


def plant(rng, decades=2.0):
    """Lags, with by chance integrators, an unstable pole, a resonance and a zero."""
    lags = spread(rng, 10**-decades, 1, rng.integers(1, 4))
    lags[0] = rng.choice([1, 1, 1, -1])
    den, num = np.ones(1), np.ones(1)
    for lag in lags:
        den = np.convolve(den, [lag, 1])
    if rng.random() < 0.25:
        corner = spread(rng, 1, 10**decades)
        den = np.convolve(den, [corner**-2, 2 * spread(rng, 1e-4, 0.5) / corner, 1])
    integrators = rng.choice([0, 0, 1, 2], p=[0.35, 0.3, 0.27, 0.08])
    den = np.append(den, np.zeros(integrators))
    if rng.random() < 0.4 or integrators == 2:
        num = np.array([spread(rng, 0.05, 20) * rng.choice([1, 1, 1, -0.05]), 1])
    return num * np.sign(lags[0]), den


def pid(rng, num, den, crossover, ideal=True):
    """P, PI or PID with the gain that crosses over there; sometimes with a wrong sign."""
    top, bottom = np.ones(1), np.ones(1)
    if rng.random() < 0.7:
        top, bottom = (
            np.array([1, crossover * spread(rng, 0.01, 1) * rng.choice([1] * 9 + [-1])]),
            np.array([1.0, 0]),
        )
    if rng.random() < 0.5:
        top = np.convolve(top, [spread(rng, 0.1, 3) / crossover, 1])
        if not (ideal and len(den) > len(num) and rng.random() < 0.5):
            bottom = np.convolve(bottom, [spread(rng, 0.001, 0.1) / crossover, 1])
    s = 1j * crossover
    gain = abs(np.polyval(den, s) * np.polyval(bottom, s) / np.polyval(num, s) / np.polyval(top, s))
    return top * gain * rng.choice([1] * 15 + [-1]), bottom


def value(pair, x):
    return np.polyval(pair[0], x) / np.polyval(pair[1], x)


def _one_rational_loop(rng, decades, rotate):
    G = plant(rng, decades)
    K = pid(rng, *G, spread(rng, 0.05, 10 ** (decades / 2)))
    gain, unit, form = wild(rng, 14), wild(rng, 6), rng.choice(["tf", "ss", "L"])
    given_G = gain * retimed(G[0], unit), retimed(G[1], unit)
    given_K = retimed(K[0], unit) / gain, retimed(K[1], unit)
    given = [ct.tf(*given_G), ct.tf(*given_K)]
    if form == "L":
        given = [given[0] * given[1]]
    elif form == "ss":
        A, B, C, D = realized(*G)
        matrices = A / unit, B / unit, gain * C, gain * D
        given[0] = in_another_basis(rng, *matrices) if rotate else ct.ss(*matrices)
    omega = np.geomspace(1e-4, 1e3 * 10**decades, 3000)
    beaten = above(lambda w: np.abs(1 / (1 + value(G, 1j * w) * value(K, 1j * w)) - 0.5), omega)
    stable = textbook.polynomial_loop(given_G, given_K, textbook.routh)
    return Case(stable, lambda: of_margin(robust.disk_margins(*given)), beaten)


def continuous(rng):
    return _one_rational_loop(rng, 2, rotate=True)


def stiff(rng):
    # Not rotated: that would mix the fastest pole's rounding into the slowest, and make it another loop.
    return _one_rational_loop(rng, 10, rotate=False)


def sampled(rng):
    """Down to ten thousand samples in the loop's time scale. The oracle judges the very numbers handed over."""
    G, crossover = plant(rng, 1), spread(rng, 0.1, 2)
    K = pid(rng, *G, crossover, ideal=False)
    dt = spread(rng, 10 ** (-12 / (len(G[1]) + 1)), 0.5)
    samples = rng.choice([0, 0, 1, int(spread(rng, 2, 30))])
    (num,), den, _ = signal.cont2discrete(G, dt)
    gain = wild(rng, 14)
    G = gain * np.trim_zeros(num, "f"), np.append(den, np.zeros(samples))
    top, bottom = signal.bilinear(*K, 1 / dt)
    K = top / gain, bottom

    def disk(omega):
        # In powers of z − 1, exactly, since the coefficients in z cancel at low frequency.
        x, L = np.expm1(1j * omega), np.exp(-1j * omega * samples)
        for p, power in ((G[0], 1), (den, -1), (K[0], 1), (K[1], -1)):
            about_one = np.polyval(np.poly1d(textbook.fractions(p)), np.poly1d(np.array([1, 1], object)))
            L = L * np.polyval(np.array(np.poly1d(about_one).coeffs, float), x) ** power
        return np.abs(1 / (1 + L) - 0.5)

    given = ct.tf(*G, dt), ct.tf(*K, dt)
    stable = textbook.polynomial_loop(G, K, textbook.jury)
    beaten = above(disk, np.geomspace(1e-3 * dt, np.pi, 3000))
    return Case(stable, lambda: of_margin(robust.disk_margins(*given)), beaten)


def _loop_count(rng):
    return int(rng.choice([2, 3, 4, 5, 6], p=[0.6, 0.25, 0.08, 0.04, 0.03]))


def _gains(rng, n):
    return np.eye(n) + rng.normal(size=(n, n)) * spread(rng, 0.05, 0.8) * (rng.random((n, n)) < 0.8)


def _multiloop(G, K, stable, L, omega):
    def ask():
        return of_loop(robust.analyze_loop(G, K, output_weight=WEIGHT, diagonal="output"))

    def from_below(w):
        gain = L(w)
        return textbook.diagonal_mu_from_below(WEIGHT * np.linalg.solve(np.eye(gain.shape[1]) + gain, gain))

    return Case(stable, ask, above(from_below, omega))


def _first_order_loops(rng, n):
    """Gains, denominators, and PI settings. Some diagonal entries integrate or run away."""
    gains, lags = _gains(rng, n), spread(rng, 0.3, 10, (n, n))
    constants = np.ones((n, n))
    constants[np.diag_indices(n)] = rng.choice([1, 1, 1, 0, -1], n)
    kc = spread(rng, 0.5, 8, n) * np.sign(np.diag(gains))
    return gains, lags, constants, kc, kc * spread(rng, 0.01, 0.5, n)


def _diagonal(entries, nothing):
    return [[entry if i == j else nothing for j in range(len(entries))] for i, entry in enumerate(entries)]


def _first_order_case(rng, n, delays):
    gains, lags, constants, kc, ki = _first_order_loops(rng, n)
    pairs = [(i, j) for i in range(n) for j in range(n) if gains[i, j]]
    pi = textbook.side_by_side({(i, i): signal.tf2ss([kc[i], ki[i]], [1, 0]) for i in range(n)}, n)

    def states(sections):
        entry = (
            (lambda *a: textbook.with_pade(*a, sections)) if delays.any() else (lambda *a: realized(*a[:2]))
        )
        return textbook.side_by_side(
            {at: entry([gains[at]], [lags[at], constants[at]], delays[at]) for at in pairs}, n
        )

    verdicts = {textbook.by_eigenvalues(textbook.closed(states(sections), pi)) for sections in (1, 2)}
    to_y, to_u, unit = wild(rng, 7, n), wild(rng, 7, n), wild(rng, 6)
    if delays.any() or rng.random() < 0.5:
        dens = np.stack([lags * unit, constants], axis=2)
        G = robust.TransferMatrix.from_polynomials(
            (to_y[:, None] * gains / to_u)[:, :, None], dens, delays * unit
        )
    else:
        A, B, C, D = states(1)
        G = in_another_basis(rng, A / unit, B / unit / to_u, to_y[:, None] * C, D)
    numerators = [[kc[i] * to_u[i] / to_y[i], ki[i] * to_u[i] / to_y[i] / unit] for i in range(n)]
    K = ct.tf(_diagonal(numerators, [0]), _diagonal([[1, 0]] * n, [1]))

    def L(omega):
        s = 1j * omega[:, None, None]
        return gains * np.exp(-delays * s) / (lags * s + constants) * (kc + ki / s)

    return _multiloop(G, K, verdicts.pop() if len(verdicts) == 1 else None, L, np.geomspace(1e-3, 100, 250))


def multiloop(rng):
    n = _loop_count(rng)
    return _first_order_case(rng, n, np.zeros((n, n)))


def multiloop_delays(rng):
    n = min(_loop_count(rng), _loop_count(rng) + 1)
    return _first_order_case(rng, n, spread(rng, 0.02, 0.5, (n, n)))


def sampled_dead_times(rng):
    """Up to 300 samples for one loop. The oracle is the shift-register model."""
    n = rng.choice([1, 2, 3], p=[0.5, 0.42, 0.08])
    samples = spread(rng, 1, [300, 40, 12][n - 1], (n, n)).astype(int)
    poles = np.exp(-spread(rng, 0.3, 5, (n, n)) / samples.max())
    gains = _gains(rng, n) * (1 - poles)
    kc = spread(rng, 0.1, 2, n)
    ki = kc * spread(rng, 0.1, 3, n) / samples.max()
    registers = {
        (i, j): textbook.shift_register(gains[i, j], poles[i, j], samples[i, j]) for i, j in np.ndindex(n, n)
    }
    G = textbook.side_by_side(registers, n)
    stable = textbook.by_eigenvalues(
        textbook.closed(G, (np.eye(n), np.eye(n), np.diag(ki), np.diag(kc))), True
    )
    to_y, dt = wild(rng, 14, n), wild(rng, 6)
    if len(G[0]) < 30 and rng.random() < 0.5:
        given = ct.ss(G[0], G[1], to_y[:, None] * G[2], G[3], dt)
    else:
        dens = [[[1, -poles[i, j]] + [0] * samples[i, j] for j in range(n)] for i in range(n)]
        given = ct.tf((to_y[:, None] * gains)[:, :, None].tolist(), dens, dt)
    numerators = [[kc[i] / to_y[i], (ki[i] - kc[i]) / to_y[i]] for i in range(n)]
    K = ct.tf(_diagonal(numerators, [0]), _diagonal([[1, -1]] * n, [1]), dt)

    def L(omega):
        z = np.exp(1j * omega)[:, None, None]
        return gains / z**samples / (z - poles) * (kc + ki / (z - 1))

    return _multiloop(given, K, stable, L, np.geomspace(1e-2 / samples.max(), np.pi, 400))


def delayed_case(G, K, delay, gain, unit):
    """G and K are pairs of polynomials. The package gets them with this gain, and in this unit of time."""
    stable = textbook.delay_loop(np.convolve(G[0], K[0]), np.convolve(G[1], K[1]), delay)
    given_G = robust.TransferMatrix.from_polynomials(
        [[gain * retimed(G[0], unit)]], [[retimed(G[1], unit)]], delay * unit
    )
    given_K = ct.tf(retimed(K[0], unit) / gain, retimed(K[1], unit))
    omega = np.union1d(np.geomspace(1e-4 / max(delay, 1), 1e3, 4000), np.linspace(1e-3, 400, 4000) / delay)

    def disk(w):
        return np.abs(1 / (1 + value(G, 1j * w) * value(K, 1j * w) * np.exp(-1j * w * delay)) - 0.5)

    return Case(stable, lambda: of_margin(robust.disk_margins(given_G, given_K)), above(disk, omega))


def dead_time(rng):
    """From a thousandth of the plant's lag to ten thousand times it."""
    delay = spread(rng, 1e-3, 1e4 if rng.random() < 0.4 else 1)
    G = plant(rng, 1)
    K = pid(rng, *G, spread(rng, 0.02, 1.5) / max(delay, 0.3))
    return delayed_case(G, K, delay, wild(rng, 14), wild(rng, 6))


def neutral(rng):
    """A first-order plant under an ideal PID, so that the gain through the delay never dies away."""
    G, delay = (np.ones(1), np.array([1.0, rng.choice([1, 1, 0, -0.3])])), spread(rng, 0.05, 3)
    kc = spread(rng, 0.1, 1.2) / delay
    K = np.array([rng.uniform(-1.1, 1.3), kc, kc * spread(rng, 0.01, 0.5) / delay]), np.array([1.0, 0])
    return delayed_case(G, K, delay, wild(rng, 14), wild(rng, 6))


def fast_beside_slow(rng):
    """Loops up to a million times apart in speed. G is triangular, so each can be judged alone."""
    n = _loop_count(rng)
    units, delays = spread(rng, 1e-3, 1e3, n), spread(rng, 0.01, 0.5, n)
    kc = spread(rng, 0.2, 1.9 ** (1 / (n - 1)), n) / delays
    gains = np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) * rng.integers(2)
    return triangular_case(gains, units, delays, kc)


def triangular_case(gains, units, delays, kc):
    """PI loops on lags with dead times, each row in its own unit of time."""
    n = len(gains)
    verdicts = [
        textbook.delay_loop(k * np.array([1, 0.3]), np.array([1.0, 1, 0]), d)
        for k, d in zip(kc, delays, strict=True)
    ]
    G = robust.TransferMatrix.from_arrays(gains, units[:, None], (delays * units)[:, None])
    K = ct.tf(
        _diagonal([[k, 0.3 * k / u] for k, u in zip(kc, units, strict=True)], [0]),
        _diagonal([[1, 0]] * n, [1]),
    )

    def worst_alone(omega):
        s = 1j * omega[:, None]
        L = kc * (1 + 0.3 / s) * np.exp(-delays * s) / (s + 1)
        return WEIGHT * np.abs(L / (1 + L)).max(axis=1)

    stable = False if False in verdicts else None if None in verdicts else True
    case = _multiloop(G, K, stable, None, None)
    case.beaten = above(worst_alone, np.geomspace(1e-3, 1e3, 3000))
    return case


def hidden_modes(rng):
    """A controller that cancels an unstable pole or an integrator, or a state that the input cannot reach."""
    pole, lag, gain = rng.choice([0.0, spread(rng, 1e-6, 1)]), spread(rng, 0.1, 10), wild(rng, 14)
    if rng.random() < 0.5:
        G = realized([gain], np.convolve([1, -pole], [lag, 1]))
        K = ct.tf(np.array([1, -pole]) / gain, [1, 1])
    else:
        G = np.diag([pole, -1 / lag]), np.array([[0], [1.0]]), gain * np.ones((1, 2)), np.zeros((1, 1))
        K = ct.tf(1 / gain, 1)
    given = in_another_basis(rng, *G) if rng.random() < 0.5 else ct.ss(*G)
    return unstable_case(given, K)


def unstable_case(G, K):
    return Case(False, lambda: of_margin(robust.disk_margins(G, K)), None)


def real_with_delay(rng):
    """One real block, on a resonance or a dip of phase, with or without a delay of up to 100 of its periods."""
    delay, damping = spread(rng, 0.01, 600) * rng.integers(2), spread(rng, 1e-3, 1)
    lead = spread(rng, 0.1, 0.25)
    if rng.random() < 0.5:
        M = np.array([1.0, 0]), np.array([1, 2 * damping, 1])
    else:  # the phase only just reaches −180°, or only just fails to
        M = np.array([lead**2, 2 * lead, 1, 0]), np.convolve([1, 2, 1], [1, 2e-4, 1e-8])
        delay *= 1e-5
    gain, unit = wild(rng, 14), wild(rng, 6)
    given = robust.TransferMatrix.from_polynomials(
        [[gain * retimed(M[0], unit)]], [[retimed(M[1], unit)]], delay * unit
    )
    omega = np.union1d(np.geomspace(1e-6, 1e3, 40_000), np.linspace(1e-3, 4, 20_000))

    def beaten(claimed):
        true = textbook.highest_crossover(lambda w: value(M, 1j * w) * np.exp(-1j * w * delay), omega)
        return true * gain > claimed * (1 + SLACK)

    return Case(True, lambda: of_margin(robust.stability_margin(given, [[-1, 0]])), beaten)


def real_parameters(rng):
    """One to three real parameters in a state matrix, against brute force over their box."""
    n, count = rng.integers(2, 6), rng.integers(1, 4)
    A, B, C = rng.normal(size=(n, n)), rng.normal(size=(n, count)), rng.normal(size=(count, n))
    A -= (np.linalg.eigvals(A).real.max() + spread(rng, 1e-3, 1) * rng.choice([1] * 9 + [-1])) * np.eye(n)
    units, unit = wild(rng, 7, count), wild(rng, 6)
    given = in_another_basis(rng, A / unit, B / unit / units, units[:, None] * C, np.zeros((count, count)))

    def beaten(claimed):
        return textbook.unstable_within(A, B, C, min((1 - SLACK) / claimed, 1e6), rng)

    return Case(
        textbook.by_eigenvalues(A),
        lambda: of_margin(robust.stability_margin(given, [[-1, 0]] * count)),
        beaten,
    )


# Each kind with its share of 40 loops.
KINDS = {
    continuous: 9,
    stiff: 3,
    sampled: 6,
    sampled_dead_times: 2,
    multiloop: 3,
    multiloop_delays: 2,
    dead_time: 6,
    neutral: 3,
    fast_beside_slow: 1,
    hidden_modes: 2,
    real_with_delay: 2,
    real_parameters: 1,
}
ROTATION = [kind for kind, share in KINDS.items() for _ in range(share)]


def case_for(seed, rotation=ROTATION):
    kind = rotation[seed % len(rotation)]
    return kind.__name__, kind(np.random.default_rng(seed))
