"""State-space matrices with delays held outside as a feedback loop, and the algebra on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from robust._support.errors import RobustError

ILL_POSED = (
    "The loop is ill-posed: its instantaneous gain around the loop is exactly 1. "
    "If it comes from inverting a system with no direct gain, write out the quotient entry by entry instead."
)
UNIT_GAIN = 1e-12  # the distance from 1 within which a loop of wires has that gain
LONGEST_CHAIN = 4


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a copy that cannot be changed in place."""
    copy = np.array(array)
    copy.flags.writeable = False
    return copy


def block_diag(*blocks: np.ndarray) -> np.ndarray:
    """Return the block-diagonal matrix. SciPy's takes twenty times as long on matrices this small."""
    out = np.zeros((sum(block.shape[0] for block in blocks), sum(block.shape[1] for block in blocks)))
    row = col = 0
    for block in blocks:
        out[row : row + block.shape[0], col : col + block.shape[1]] = block
        row, col = row + block.shape[0], col + block.shape[1]
    return out


@dataclass(frozen=True, eq=False)
class Realization:
    """x' = A x + B [u; w], [y; z] = C x + D [u; w], with w_k(t) = z_k(t − delays[k])."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    delays: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.D.shape[0] - len(self.delays), self.D.shape[1] - len(self.delays)

    def frozen(self) -> "Realization":
        """Return a copy that cannot be changed in place, for a system to keep."""
        return Realization(*map(read_only, (self.A, self.B, self.C, self.D, self.delays)))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return C (xI − A)⁻¹ B + D in plain floats, with the delays' channels open."""
        shifted = points[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None] + 0j) + self.D

    def wired(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> "Realization":
        """Return the system whose inputs are fed with A y + B r, and that gives out C y + D r.

        The delays stay outside.
        """
        eye = np.eye(len(self.delays))
        A, B, C, D = block_diag(A, 0 * eye), block_diag(B, eye), block_diag(C, eye), block_diag(D, 0 * eye)
        inputs = solve_algebraic_loop(A @ self.D, np.hstack([A @ self.C, B]))
        from_state, from_input = inputs[:, : len(self.A)], inputs[:, len(self.A) :]
        return Realization(
            self.A + self.B @ from_state,
            self.B @ from_input,
            C @ (self.C + self.D @ from_state),
            D + C @ self.D @ from_input,
            self.delays,
        )

    def scaled(self, left: np.ndarray, right: np.ndarray) -> "Realization":
        """Return left · G · right for constant matrices."""
        return self.wired(np.zeros(self.shape[::-1]), right, left, np.zeros((len(left), right.shape[1])))

    def approximated(self, order: int) -> "Realization":
        """Return the system with each delay replaced by its Padé approximation. Order 0 drops the delays."""
        (p, q), k = self.shape, len(self.delays)
        if k == 0:
            return self
        both = appended(
            [Realization(self.A, self.B, self.C, self.D), *(_pade(d, order) for d in self.delays)]
        )
        loop = np.zeros((q + 2 * k, p + 2 * k))
        loop[q : q + k, p + k :] = loop[q + k :, p : p + k] = np.eye(k)
        return both.wired(loop, np.eye(q + 2 * k, q), np.eye(p, p + 2 * k), np.zeros((p, q)))


def solve_algebraic_loop(gain: np.ndarray, drive: np.ndarray) -> np.ndarray:
    """Return v with v = gain·v + drive."""
    if not gain.any():
        return drive
    # Without a cycle, the signal only passes down a chain, and zeros stay exact.
    total, passed = drive, drive
    for _ in range(LONGEST_CHAIN):
        passed = gain @ passed
        if not passed.any() and not np.linalg.matrix_power(np.abs(np.sign(gain)), LONGEST_CHAIN).any():
            return total
        total = total + passed
    if np.abs(np.linalg.eigvals(gain) - 1).min() < UNIT_GAIN:
        raise RobustError(ILL_POSED)
    return np.linalg.solve(np.eye(len(gain)) - gain, drive)


def rational(num: Sequence[float], den: Sequence[float]) -> Realization:
    """Return the controller canonical form of a proper num/den, with states scaled to its mean frequency."""
    n = len(den) - 1
    if len(num) > len(den):
        raise RobustError("The model is improper (more zeros than poles). Add a fast lag to its denominator.")
    a, b = np.array(den) / den[0], np.concatenate([np.zeros(n + 1 - len(num)), num]) / den[0]
    last = np.flatnonzero(a)[-1]
    rate = 2.0 ** round(math.log2(abs(a[last])) / last) if last else 1.0
    powers = rate ** np.arange(n)
    A = rate * np.eye(n, k=-1)
    A[:1] = -a[1:] / powers
    return Realization(A, np.eye(n, 1), ((b[1:] - b[0] * a[1:]) / powers)[None], b[None, :1])


def _pade(delay: float, order: int) -> Realization:
    den = np.array([math.comb(order, k) / math.perm(2 * order, k) * delay**k for k in range(order, -1, -1)])
    return rational(list(den * (-1.0) ** np.arange(order, -1, -1)), list(den))


def appended(parts: Sequence[Realization]) -> Realization:
    """Return the systems side by side, with all the delay channels moved to the end."""
    A, B, C, D = (block_diag(*(getattr(part, name) for part in parts)) for name in "ABCD")
    rows, cols = (
        np.argsort(
            np.concatenate([np.arange(x.D.shape[axis]) >= x.shape[axis] for x in parts]), kind="stable"
        )
        for axis in (0, 1)
    )
    return Realization(A, B[:, cols], C[rows], D[rows][:, cols], np.concatenate([x.delays for x in parts]))


def summed(first: Realization, second: Realization) -> Realization:
    p, q = first.shape
    return appended([first, second]).scaled(np.tile(np.eye(p), 2), np.tile(np.eye(q), (2, 1)))


def series(last: Realization, first: Realization) -> Realization:
    """Return the product last · first."""
    (p, m), q = last.shape, first.shape[1]
    link = np.zeros((m + q, p + m))
    link[:m, p:] = np.eye(m)
    return appended([last, first]).wired(link, np.eye(m + q, q, k=-m), np.eye(p, p + m), np.zeros((p, q)))


def mobius(system: Realization, a: float, b: float, c: float, d: float) -> Realization:
    """Return H(s) = G((a s + b) / (c s + d)): Tustin's map, its inverse, or s → 1/s."""
    eye = np.eye(len(system.A))
    inverse = np.linalg.inv(a * eye - c * system.A)
    return Realization(
        inverse @ (d * system.A - b * eye),
        inverse @ system.B,
        (a * d - b * c) * system.C @ inverse,
        system.D + c * system.C @ inverse @ system.B,
    )
