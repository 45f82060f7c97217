"""Sampled loops by the textbook's route: a shift register for each dead time, and a difference equation for each PID.

It shares no code with the package.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.signal


@dataclass(frozen=True)
class Element:
    num: tuple
    den: tuple
    delay: float

    def text(self):
        above, below = (
            " + ".join(f"{float(x)!r} s^{k}" for k, x in enumerate(p[::-1])).replace("+ -", "- ")
            for p in (self.num, self.den)
        )
        return f"({above}) exp(-{float(self.delay)!r} s) / ({below})"


def _held(A, B, time):
    n = len(A)
    both = scipy.linalg.expm(np.block([[A, B], [np.zeros((1, n + 1))]]) * time)
    return both[:n, :n], both[:n, n:]


def _with_register(element, period):
    """(A, B, C) of a strictly proper element. The states are its own, and then its past inputs."""
    A, B, C, _ = scipy.signal.tf2ss(element.num, element.den)
    whole, part = divmod(element.delay, period)
    whole, n = int(whole), len(A)
    rest, newer = _held(A, B, period - part)
    first, older = _held(A, B, part)
    # The columns are the states, the input, and the input 1 to whole + 1 samples ago.
    step = np.zeros((n + whole + 1, n + whole + 2))
    step[:n, :n] = rest @ first
    step[:n, [n + whole]], step[:n, [n + whole + 1]] = newer, rest @ older
    step[n:, n:-1] = np.eye(whole + 1)
    return np.delete(step, n, axis=1), step[:, [n]], np.hstack([C, np.zeros((1, whole + 1))])


def discrete_plant(G, period):
    entries = [(i, j, *_with_register(x, period)) for i, row in enumerate(G) for j, x in enumerate(row)]
    A = scipy.linalg.block_diag(*(x[2] for x in entries))
    B = np.vstack([x[3] * np.eye(len(G[0]))[x[1]] for x in entries])
    C = np.hstack([np.eye(len(G))[:, [x[0]]] * x[4] for x in entries])
    return A, B, C


def discrete_pid(kc, ti, td, period, backward=False, alpha=0.1):
    """(A, B, C, D) from the errors to the moves. The states are the sum of the errors, and the filtered error."""
    blocks = []
    for gain, reset, rate in zip(kc, ti, td, strict=True):
        pole = np.exp(-period / (alpha * rate)) if rate else 0.0
        slope = gain * rate * (1 - pole) / period
        direct = gain * (1 + period / reset * (1 if backward else 0.5)) + slope
        blocks.append((np.diag([1, pole]), [[1], [1 - pole]], [[gain * period / reset, -slope]], [[direct]]))
    return [scipy.linalg.block_diag(*matrices) for matrices in zip(*blocks, strict=True)]


class Loop:
    def __init__(self, G, controller, period):
        (A, B, C), (a, b, c, d) = discrete_plant(G, period), controller
        self.G, self.controller, self.period = G, controller, period
        self.A = np.block([[A - B @ d @ C, B @ c], [-b @ C, a]])
        self.B, self.C = np.vstack([B @ d, b]), np.hstack([C, np.zeros((len(C), len(a)))])
        self._triangle, self._basis = scipy.linalg.schur(self.A + 0j)

    @property
    def radius(self):
        """The largest size of a pole."""
        return np.abs(np.diag(self._triangle)).max()

    def sensitivity(self, angle):
        shifted = np.exp(1j * angle) * np.eye(len(self.A)) - self._triangle
        states = scipy.linalg.solve_triangular(shifted, self._basis.conj().T @ self.B, check_finite=False)
        return np.eye(len(self.C)) - self.C @ self._basis @ states

    @property
    def ms(self):
        def size(angle):
            return np.linalg.norm(self.sensitivity(angle), 2)

        slow = np.diag(self._triangle)[np.abs(np.diag(self._triangle)) > 0.7]
        near = np.angle(slow)[:, None] + np.outer(1 - np.abs(slow), np.linspace(-3, 3, 25))
        poles = np.minimum(np.abs(near), np.pi).ravel().round(10)
        angles = np.unique(
            np.concatenate([np.geomspace(1e-4, np.pi, 200), np.linspace(0, np.pi, 300), poles])
        )
        sizes = np.array([size(x) for x in angles])
        tops = 1 + np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] >= sizes[2:]))
        refined = (
            scipy.optimize.minimize_scalar(
                lambda x: -size(x), bounds=angles[[k - 1, k + 1]], options={"xatol": 1e-10}
            )
            for k in tops[sizes[tops] > 0.8 * sizes.max()]
        )
        return max([sizes.max(), *(-found.fun for found in refined)])

    def load_errors(self, samples, pieces=20):
        """The outputs after a unit step in each input, at so many times in a sample: (times, outputs, steps)."""
        (A, B, C), (a, b, c, d) = discrete_plant(self.G, self.period / pieces), self.controller
        A, x, state, outputs = scipy.sparse.csr_array(A), np.zeros(B.shape), np.zeros(b.shape), []
        for _ in range(samples):
            error = -C @ x
            drive, state = B @ (c @ state + d @ error + np.eye(len(c))), a @ state + b @ error
            for _ in range(pieces):
                outputs.append(C @ x)
                x = A @ x + drive
        return np.array(outputs)


def random_loop(seed):
    """G, the PID's settings, the sample time, and whether it integrates backward. About half are stable."""
    rng = np.random.default_rng(seed)
    size, unit = 1 + seed % 3, 10 ** rng.uniform(-2, 2)
    period = unit * 10 ** rng.uniform(-0.7, 1)

    def element(on_diagonal):
        lag, kind = unit * 10 ** rng.uniform(0, 1.3), rng.integers(7 if on_diagonal else 4)
        den = [
            [lag, 1],
            np.convolve([lag, 1], [lag * rng.uniform(0.01, 1), 1]),
            [lag**2 / 9, 2 * 10 ** rng.uniform(-1.7, 0) * lag / 3, 1],
            np.convolve([lag, 1], [lag / 2, 1]),
            [lag, 0],
            [3 * lag, -1],
            [lag, 1],
        ][kind]
        gain = rng.uniform(0.5, 2) * (1 if on_diagonal else rng.uniform(-0.5, 0.5))
        num = [-gain * lag * rng.uniform(0.1, 0.6), gain] if kind == 3 else [gain]
        delay = [0.0, period * rng.integers(1, 4), unit * rng.uniform(0, 4)][rng.choice(3, p=[0.1, 0.2, 0.7])]
        return Element(tuple(num), tuple(den), delay), lag, kind

    made = [[element(i == j) for j in range(size)] for i in range(size)]
    kc, ti, td = [], [], []
    for k in range(size):
        own, lag, kind = made[k][k]
        wait = own.delay + period / 2 + lag * {1: 0.2, 2: 2.0, 3: 0.8}.get(kind, 0)
        kc.append((3 if kind == 5 else 1) * lag / own.num[-1] / wait * 10 ** rng.uniform(-0.9, 0.1))
        ti.append(max(lag, 6 * wait * (kind in (4, 5))) * 10 ** rng.uniform(-0.2, 0.4))
        td.append(wait * rng.uniform(0.05, 0.4) * (seed % 4 == 0))
    return [[x[0] for x in row] for row in made], (kc, ti, td), period, bool(rng.integers(2))
