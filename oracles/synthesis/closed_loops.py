"""A synthesized controller's loop, closed by python-control and bounded by AB13MD. Nothing here is the package's."""

import control as ct
import numpy as np
from slycot import ab13md

PER_DECADE, NEAR_PEAKS = 8, 6


def closed_loop(P, K):
    return P.lft(K, nu=K.noutputs, ny=K.ninputs)


def is_stable(N):
    poles = N.poles()
    return bool((np.abs(poles) < 1).all() if N.isdtime(strict=True) else (poles.real < 0).all())


def mu_with_one_real(M):
    """Exactly, for a real and a complex number: the least size at which some real δ leaves a gain of 1 / size."""

    def fails(size):
        delta = size * np.linspace(-1, 1, 2001)
        pole = (M[0, 0].real / max(abs(M[0, 0]) ** 2, 1e-300)).clip(-size, size)  # where 1 − M₁₁δ is least
        delta = np.append(delta, pole)
        return np.abs(M[1, 1] + M[1, 0] * M[0, 1] * delta / (1 - M[0, 0] * delta)).max() * size >= 1

    low, high = 1e-9, 1e9
    for _ in range(30):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if fails(middle) else (middle, high)
    return 1 / high


def mu_at(M, blocks):
    """AB13MD takes square blocks only, so the others are padded with zeros."""
    if blocks is None:
        return np.linalg.norm(M, 2)
    if blocks == [[-1, 0], [1, 1]]:  # with a real block, AB13MD may stop well above μ
        return mu_with_one_real(M)
    shapes = [(abs(rows), cols or abs(rows)) for rows, cols in blocks]
    sizes = [max(shape) for shape in shapes]
    starts = np.cumsum([0, *sizes[:-1]])
    cols, rows = (
        np.concatenate([at + np.arange(x[k]) for at, x in zip(starts, shapes, strict=True)]) for k in (0, 1)
    )
    square = np.zeros((sum(sizes),) * 2, complex)
    square[np.ix_(rows, cols)] = M
    return ab13md(square, np.array(sizes), np.array([1 if rows < 0 else 2 for rows, _ in blocks]))[0]


def peak_mu(N, blocks):
    """On a grid that spans the poles, and then closer about its highest points."""

    def at(omega):
        points = np.exp(1j * omega * N.dt) if N.isdtime(strict=True) else 1j * omega
        return np.array([mu_at(M, blocks) for M in np.moveaxis(N(points, squeeze=False), -1, 0)])

    if N.isdtime(strict=True):
        omega = np.pi / N.dt * np.geomspace(1e-4, 1, 8 * PER_DECADE)
    else:
        sizes = np.abs(N.poles())
        low, high = np.log10([sizes.min() / 30, sizes.max() * 30])
        omega = np.union1d(np.logspace(low, high, int(PER_DECADE * (high - low))), sizes)
    values = at(omega)
    tops = np.clip(np.argsort(-values)[:NEAR_PEAKS], 1, len(omega) - 2)
    return max(values.max(), at(np.linspace(omega[tops - 1], omega[tops + 1], 7)[1:-1].ravel()).max())


def peak_over_real(N, blocks, level, count=41):
    """The most that the complex blocks' μ reaches while the first block, one real number, is up to 1 / level.

    If that is at most the level, so is the mixed μ. AB13MD's own bound with a real block may lie well above both.
    """
    peaks = []
    for delta in np.linspace(-1, 1, count) / level:
        feedback = np.zeros((N.ninputs, N.noutputs))
        feedback[0, 0] = delta
        fixed = N.feedback(feedback, sign=1)[1:, 1:]
        peaks.append(peak_mu(fixed, blocks[1:]) if is_stable(fixed) else np.inf)
    return max(peaks)


def seeded_plant(seed, states=None):
    """In turn: H∞, a full block, two scalar blocks, a real block, and sampled. Some are unstable, some singular."""
    rng = np.random.default_rng(seed)
    n, controls, measurements = states or rng.integers(1, 7), *rng.integers(1, 3, 2)
    blocks = [None, [[2, 2], [1, 1]], [[1, 1], [1, 1], [1, 2]], [[-1, 0], [1, 1]], [[1, 1], [1, 1]]][seed % 5]
    q, p = (2, 2) if blocks is None else np.sum([(abs(r), c or 1) for r, c in blocks], axis=0)
    A = rng.normal(size=(n, n)) / np.sqrt(n) - rng.uniform(0.3, 1.5) * np.eye(n)
    B, C = rng.normal(size=(n, q + controls)), rng.normal(size=(p + measurements, n)) / np.sqrt(n)
    D = rng.normal(size=(p + measurements, q + controls)) * rng.choice([0, 0.3], p=[0.25, 0.75])
    D[:p, :q] *= 0.3
    if seed % 5 == 4:
        return ct.sample_system(ct.ss(A, B, C, D), 0.3), measurements, controls, blocks
    rate = 10 ** rng.uniform(-3, 3)
    return ct.ss(rate * A, rate * B, C, D), measurements, controls, blocks
