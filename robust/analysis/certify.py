"""Prove that μ stays below a level at every frequency, for a system without delays.

After Lawrence, Tits and Van Dooren. On an interval, let X = DᴴD and G move linearly from one end's scalings
to the other's, and let Φ(ω) = MᴴXM + j(GM − MᴴGᴴ) − β²X. The frequencies where Φ is singular are eigenvalues
of a matrix pencil. If Φ ≺ 0 at and between all of those, it is so on the whole interval. Moving the
scalings makes their error second order in the interval's width, so a few intervals reach a tight level.
"""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from robust.models.system import StateSpace
from robust.ssv.blocks import Structure
from robust.ssv.scalings import Scalings, adjoint
from robust.ssv.upper import upper_bounds

MAX_RATIO = 1e3  # of an interval's ends: the pencil's eigenvalues are only as exact as its highest frequency
MAX_INSERTIONS = 1500


@dataclass(frozen=True, eq=False)
class Interval:
    """From `low` to `high`, DᴴD and DᴴgD move linearly from `start` to `end` and prove the level."""

    low: float
    high: float
    start: Scalings
    end: Scalings


@dataclass(frozen=True, eq=False)
class Cover:
    """`intervals` if the level is proved; otherwise `exceeded` is a frequency above it, if one was met."""

    intervals: tuple[Interval, ...] = ()
    exceeded: float | None = None


@dataclass(frozen=True, eq=False)
class _Node:
    omega: float
    M: np.ndarray
    scalings: Scalings


class _Exceeded(Exception):
    pass


class _Inequality:
    """Φ(ω) = [M; I]ᴴ Θ(ω) [M; I] on one interval, in the coordinates of its first scalings."""

    def __init__(self, low: _Node, high: _Node, start: Scalings, end: Scalings, level: float) -> None:
        self.left, self.right_inverse = start.left / level, np.linalg.inv(start.right)
        self.theta = self._theta(start, start, level)
        self.slope = np.zeros_like(self.theta)
        if end is not start:
            # Scalings have no size of their own. Match the two where the first is tightest.
            tight = np.linalg.eigh(self._phi(low.M[None], self.theta)[0])[1][:, -1]
            size = np.linalg.norm(end.right @ self.right_inverse @ tight)
            end = Scalings(end.left / size, end.right / size, end.g)
            self.slope = (self._theta(end, start, level) - self.theta) / (high.omega - low.omega)
        self.interval = Interval(low.omega, high.omega, start, end)

    def _theta(self, scalings: Scalings, base: Scalings, level: float) -> np.ndarray:
        left, right = scalings.left @ np.linalg.inv(base.left), scalings.right @ self.right_inverse
        mixed = 1j * adjoint(right) @ scalings.g @ left / level
        return np.block([[adjoint(left) @ left, adjoint(mixed)], [mixed, -adjoint(right) @ right]])

    def _phi(self, M: np.ndarray, theta: np.ndarray) -> np.ndarray:
        eye = np.broadcast_to(np.eye(M.shape[2]), (len(M), M.shape[2], M.shape[2]))
        graph = np.concatenate([self.left @ M @ self.right_inverse, eye], axis=1)
        return adjoint(graph) @ theta @ graph

    def excess(self, omega: np.ndarray, M: np.ndarray) -> np.ndarray:
        """Negative where Φ ≺ 0."""
        offsets = np.where(np.isfinite(omega), omega - self.interval.low, 0)
        phi = self._phi(M, self.theta + offsets[:, None, None] * self.slope)
        unit = np.sqrt(np.abs(np.einsum("kii->ki", phi))) + 1e-150
        phi = phi / unit[:, :, None] / unit[:, None, :]
        usable = np.isfinite(phi).all(axis=(1, 2))
        return np.where(
            usable, np.linalg.eigvalsh(np.where(usable[:, None, None], phi, 0))[:, -1] + 1e-12, 1.0
        )

    def suspects(self, system: StateSpace) -> np.ndarray:
        """Frequencies at and between the pencil's eigenvalues on or near the interval."""
        m, low, high = system.realization, self.interval.low, self.interval.high
        n, q = m.B.shape
        shift = (low + high) / 2 if np.isfinite(high) else 2 * low
        graph = np.block(
            [[self.left @ m.C, self.left @ m.D @ self.right_inverse], [np.zeros((q, n)), np.eye(q)]]
        )

        def pencil(theta: np.ndarray, dynamics: np.ndarray) -> np.ndarray:
            return np.block(
                [[adjoint(graph) @ theta @ graph, adjoint(dynamics)], [dynamics, np.zeros((n, n))]]
            )

        at_shift = pencil(
            self.theta + (shift - low) * self.slope,
            np.hstack([1j * shift * np.eye(n) - m.A, -m.B @ self.right_inverse]),
        )
        inverses = np.linalg.eigvals(np.linalg.solve(at_shift, pencil(self.slope, 1j * np.eye(n, n + q))))
        roots = shift - 1 / inverses[np.abs(inverses) * shift > 1e-150]
        # No threshold decides which roots are real: every one that could be is looked at.
        near = roots.real[(roots.real > low) & (roots.real < high) & (np.abs(roots.imag) < roots.real)]
        points = np.unique([low, shift, *near, high if np.isfinite(high) else 4 * near.max(initial=shift)])
        return np.concatenate([points, (points[1:] + points[:-1]) / 2])


class _Covering:
    def __init__(self, system: StateSpace, structure: Structure, level: float) -> None:
        self.system, self.structure, self.level = system, structure, level
        sizes = np.abs(system.roots)
        self.slowest, self.fastest = float(sizes.min(initial=np.inf)), float(sizes.max(initial=0))
        self.tests_left = int(np.clip(4e9 / (2 * len(sizes) + structure.shape[1]) ** 3, 60, 500))
        self.nodes: list[_Node] = []

    def insert(self, omega: np.ndarray) -> None:
        M = self.system.response(omega)
        best = upper_bounds(M, self.structure, rtol=1e-8).value
        if best.max() >= self.level:
            raise _Exceeded(float(omega[best.argmax()]))
        # Scalings that stop short of the optimum are moderate, and hold over a wider interval.
        bounds = upper_bounds(M, self.structure, rtol=1e-8, enough=best + 0.3 * (self.level - best))
        # A huge G would lean on the rounding in M; do without it where the level allows.
        steep = np.flatnonzero(np.abs(bounds.g).max(axis=1) > 1e3 * self.level)
        bounds[steep] = upper_bounds(
            M[steep], self.structure, rtol=1e-8, enough=np.maximum(best[steep], self.level * (1 - 1e-7))
        )
        scalings = bounds.scalings()
        for k, at in enumerate(omega):
            node = _Node(float(at), M[k], Scalings(*(x[k] for x in scalings)))
            self.nodes.insert(bisect(self.nodes, at, key=lambda other: other.omega), node)

    def plausible(self, i: int, j: int) -> _Inequality | None:
        """Scalings for nodes i to j that hold at least at the nodes."""
        low, high = self.nodes[i], self.nodes[j]
        if np.isinf(high.omega):
            short = low.omega >= self.fastest and low.omega > 0
        else:
            short = high.omega <= (MAX_RATIO * low.omega or self.slowest)
        first, last = low.scalings, high.scalings
        options = [(first, last)] * bool(np.isfinite(high.omega)) + [(first, first), (last, last)]
        nodes = self.nodes[i : j + 1]
        omega, M = np.array([node.omega for node in nodes]), np.array([node.M for node in nodes])
        if np.isfinite(high.omega) and j == i + 1:
            omega = np.array([low.omega, (low.omega + high.omega) / 2, high.omega])
            M = self.system.response(omega)
        for start, end in options if short else []:
            inequality = _Inequality(low, high, start, end, self.level)
            if (inequality.excess(omega, M) < 0).all():
                return inequality
        return None

    def furthest(self, i: int, limit: int) -> tuple[int, _Inequality | None]:
        good, bad, best = i, limit + 1, None
        while bad - good > 1:  # a bisection, after a first try at the limit
            j = limit if bad > limit else (good + bad) // 2
            inequality = self.plausible(i, j)
            good, bad, best = (j, bad, inequality) if inequality else (good, j, best)
        return good, best

    def run(self) -> tuple[Interval, ...]:
        intervals, i, barrier = [], 0, np.inf
        for _ in range(MAX_INSERTIONS):
            j, inequality = self.furthest(
                i, max(i + 1, bisect(self.nodes, barrier, key=lambda node: node.omega) - 1)
            )
            if inequality is None:
                low, high = self.nodes[i].omega, self.nodes[i + 1].omega
                middle = 10 * low if np.isinf(high) else (low + high) / 2 if low else high / 10
                if not low < middle < min(high, 1e100):
                    break
                self.insert(np.array([middle]))
                continue
            if self.tests_left == 0:
                break
            self.tests_left -= 1
            omega = inequality.suspects(self.system)
            excess = inequality.excess(omega, self.system.response(omega))
            if (excess < 0).all():
                intervals.append(inequality.interval)
                if j == len(self.nodes) - 1:
                    return tuple(intervals)
                i, barrier = j, np.inf
            else:
                barrier = omega[excess.argmax()]
                if not self.nodes[i].omega < barrier < self.nodes[j].omega:
                    break
                if all(node.omega != barrier for node in self.nodes[i:j]):
                    self.insert(np.array([barrier]))
        return ()


def cover(system: StateSpace, structure: Structure, level: float, omega: np.ndarray) -> Cover:
    """Try to prove μ < `level` everywhere, starting from the sorted `omega`, which runs from 0 to ∞."""
    covering = _Covering(system, structure, level)
    try:
        with np.errstate(all="ignore"):  # scalings tried far from their frequency may overflow, and then fail
            covering.insert(omega)
            return Cover(covering.run())
    except _Exceeded as exceeded:
        return Cover(exceeded=exceeded.args[0])
    except np.linalg.LinAlgError:
        return Cover()
