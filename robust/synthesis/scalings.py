"""Rational D and G scalings, tuned on the scaled norm of a closed loop.

Each is a product of sections q_a/q_b, with q = s² + 2ζωs + ω², and so is stable with a stable inverse. A D is such a
product's size. A G is the tangent of its phase ψ: then (A/β − jG)(1 + G²)^(−1/2) of Young's D,G-K iteration is, but
for a phase, A/β · (Θa + Θb)/2 − (Θb − Θa)/2 with the all-passes Θ = q(−s)/q(s), which is stable too.

The copies of a repeated block are scaled each by itself, which is valid but may be loose.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from robust.models.realization import Realization, rational, series, summed
from robust.ssv.blocks import REAL, Full, Structure, structure_of
from robust.ssv.scalings import adjoint
from robust.ssv.terms import nodes_of
from robust.ssv.upper import upper_bounds
from robust.synthesis.design import Curves
from robust.synthesis.plant import Plant, constant, side_by_side

DAMPINGS = (0.02, 100.0)
FIRST_DAMPING = 1.0
LARGEST_GAIN = 30.0  # of a D's logarithm
MAX_SECTIONS, MAX_ADDED_STATES = 4, 60  # of one scaling, and of all
FIT_ITERATIONS, FIT_FTOL = 100, 1e-8
WORTH_A_SECTION = 5e-4  # the fall in the norm's logarithm
LEAST_NORM = 1e-150  # stands in for a norm of 0


class Nodes(NamedTuple):
    """The free entries of a diagonal D. The last is the performance, which stays at 1."""

    rows: np.ndarray  # the node of each row of N
    cols: np.ndarray
    real_rows: np.ndarray  # for each G: its row of N
    real_cols: np.ndarray

    @classmethod
    def of(cls, structure: Structure) -> "Nodes":
        real = [place for place in structure if place.kind == REAL]
        spans = ([k for place in real for k in np.r_[getattr(place, side)]] for side in ("rows", "cols"))
        return cls(*nodes_of(structure), *(np.array(span, int) for span in spans))

    @property
    def blocks(self) -> int:
        """The number of nodes that have a D."""
        return int(self.rows[-1])

    @property
    def states_by_section(self) -> np.ndarray:
        """The states that a section of each D, and then of each G, adds to the plant."""
        sizes = (np.bincount(self.rows) + np.bincount(self.cols))[:-1]
        return np.append(2 * sizes, np.full(len(self.real_rows), 4))


def _quadratic(log_frequency: float, log_damping: float) -> list[float]:
    frequency = np.exp(log_frequency)
    return [1.0, 2 * np.exp(log_damping) * frequency, frequency**2]


def _all_pass(q: list[float]) -> Realization:
    return rational([q[0], -q[1], q[2]], q)


def _product(factors: list[Realization]) -> Realization:
    return reduce(series, factors, constant(np.eye(1)))


@dataclass(frozen=True, eq=False)
class Scalings:
    nodes: Nodes
    gains: np.ndarray  # the logarithm of each D at high frequency
    sections: np.ndarray  # shaped (sections, numerator or denominator, log ω or log ζ)
    owners: np.ndarray  # of each section: a D by its number, or after those a G

    @classmethod
    def constants(cls, structure: Structure, gain: float) -> "Scalings":
        nodes = Nodes.of(structure)
        return cls(nodes, np.full(nodes.blocks, np.log(gain)), np.zeros((0, 2, 2)), np.zeros(0, int))

    @property
    def vector(self) -> np.ndarray:
        return np.append(self.gains, self.sections)

    def with_vector(self, x: np.ndarray) -> "Scalings":
        return replace(self, gains=x[: len(self.gains)], sections=x[len(self.gains) :].reshape(-1, 2, 2))

    def with_section(self, owner: int, frequency: float) -> "Scalings":
        """Return the scalings with one more section, which changes nothing yet."""
        section = np.log([[[frequency, FIRST_DAMPING]] * 2])
        return replace(
            self, sections=np.vstack([self.sections, section]), owners=np.append(self.owners, owner)
        )

    def limits(self, span: tuple[float, float]) -> np.ndarray:
        """Return the limits on `vector`: a row of lows and one of highs."""
        section = np.tile(np.log([[span[0], DAMPINGS[0]], [span[1], DAMPINGS[1]]]), 2 * len(self.sections))
        return np.hstack([np.outer([-LARGEST_GAIN, LARGEST_GAIN], np.ones(len(self.gains))), section])

    def curves(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log D and then ψ, with a column for each; and the slopes of these by each section's numbers."""
        frequency, damping = np.exp(self.sections).transpose(2, 0, 1)
        w = omega[:, None, None]
        middle = 2j * damping * frequency * w
        q = frequency**2 - w**2 + middle
        # The imaginary part of a logarithm is the real part of −j times it.
        signs = np.where(self.owners < self.nodes.blocks, 1, -1j)[:, None] * np.array([1, -1])
        slopes = np.stack(
            [(signs * (2 * frequency**2 + middle) / q).real, (signs * middle / q).real], axis=-1
        )
        count = self.nodes.blocks + len(self.nodes.real_rows)
        values = (signs * np.log(q)).real.sum(axis=2) @ np.eye(count)[self.owners]
        values[:, : self.nodes.blocks] += self.gains
        return values, slopes

    def _sections_of(self, owner: int) -> list[list[list[float]]]:
        return [[_quadratic(*side) for side in section] for section in self.sections[self.owners == owner]]

    def _d(self, node: int, inverse: bool) -> Realization:
        if node == self.nodes.blocks:
            return constant(np.eye(1))
        sign = -1 if inverse else 1
        factors = [rational(*section[::sign]) for section in self._sections_of(node)]
        return _product([constant(np.exp(sign * self.gains[node]) * np.eye(1)), *factors])

    def _g(self, k: int) -> Realization:
        """Return the system from one input to cos ψ and j sin ψ, both times one all-pass."""
        own = self._sections_of(self.nodes.blocks + k)
        a, b = (_product([_all_pass(x[side]) for x in own]) for side in (0, 1))
        return summed(
            a.scaled(np.array([[0.5], [-0.5]]), np.eye(1)), b.scaled(np.full((2, 1), 0.5), np.eye(1))
        )

    def scale_plant(self, plant: Plant) -> "ScaledPlant":
        """Return the plant with these scalings. Any further ports after the performance stay as they are."""
        nodes, p = self.nodes, plant.ports[0]
        left = side_by_side([self._d(node, inverse=False) for node in nodes.rows])
        plant = plant.between(left, side_by_side([self._d(node, inverse=True) for node in nodes.cols]))
        if len(nodes.real_rows) == 0:
            return ScaledPlant(plant, np.zeros((0, p), float))
        # Each real column gets a second signal, j sin ψ, which passes the plant by.
        cols = plant.system.shape[1]
        real = dict(zip(nodes.real_cols.tolist(), range(len(nodes.real_cols)), strict=True))
        factors = [self._g(real[j]) if j in real else constant(np.eye(2, 1)) for j in range(cols)]
        order = np.append(np.arange(0, 2 * cols, 2), 2 * nodes.real_cols + 1)
        right = side_by_side(factors).scaled(np.eye(2 * cols)[order], np.eye(cols))
        wider = series(side_by_side([plant.system, constant(np.eye(len(real)))]), right)
        return ScaledPlant(plant._replace(system=wider), np.eye(p)[nodes.real_rows])


class ScaledPlant(NamedTuple):
    """A scaled plant, whose last outputs are the terms in G that are still to be taken from the `real_rows`."""

    plant: Plant
    real_rows: np.ndarray

    def at(self, level: float) -> Plant:
        m, (count, p) = self.plant.system, self.real_rows.shape
        rows = m.shape[0] - count
        left = np.eye(rows, rows + count)
        left[:p] /= level
        left[:p, rows:] = -self.real_rows.T
        return self.plant._replace(system=Realization(m.A, m.B, left @ m.C, left @ m.D))


class _Norms(NamedTuple):
    log_peak: float
    soft_peak: float
    slopes: np.ndarray  # of that, by each curve of the scalings at each frequency


def soft_maximum(values: np.ndarray, sharpness: float) -> tuple[float, np.ndarray]:
    """Return a smooth maximum of the values, and its slopes.

    The values are logarithms, so that it is the logarithm of a norm with the power `sharpness`.
    """
    weights = np.exp(sharpness * (values - values.max()))
    return float(values.max() + np.log(weights.sum()) / sharpness), weights / weights.sum()


def _top_pairs(A: np.ndarray, g: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    """Return the top eigenvalue and eigenvector of each AᴴA + j(gA − Aᴴgᴴ)."""
    if not g.any():  # the kernel for norms is quicker, and its dual is v vᴴ
        bounds = upper_bounds(A, structure_of([Full(*A.shape[:0:-1])]), dual=True)
        v = bounds.dual[np.arange(len(A)), :, np.einsum("kii->ki", bounds.dual).real.argmax(axis=1)]
        return bounds.value**2, v / np.linalg.norm(v, axis=1, keepdims=True)
    mixed = np.zeros((len(A), A.shape[2], A.shape[2]), complex)
    mixed[:, nodes.real_cols] = 1j * g[:, :, None] * A[:, nodes.real_rows]
    values, vectors = np.linalg.eigh(adjoint(A) @ A + mixed + adjoint(mixed))
    return values[:, -1], vectors[:, :, -1]


def _norms(N: np.ndarray, curves: np.ndarray, nodes: Nodes, level: float, sharpness: float) -> _Norms:
    """Return the logarithms of the scaled norm's peak and of its smooth peak, and the latter's slopes.

    With u = A v, the eigenvalue changes by 2 Re wᴴ dA v for w = u − j gᵀv, and by −2 Im vᴴ dg u.
    """
    members = np.eye(nodes.blocks + 1, nodes.blocks)
    d, tangents = np.exp(curves[:, : nodes.blocks] @ members.T), np.tan(curves[:, nodes.blocks :])
    A, g = N * (d[:, nodes.rows, None] / d[:, None, nodes.cols]), level * tangents
    squares, v = _top_pairs(A, g, nodes)
    squares = np.maximum(squares, LEAST_NORM)
    u = (A @ v[:, :, None])[:, :, 0]
    w = u.copy()
    w[:, nodes.real_rows] -= 1j * g * v[:, nodes.real_cols]
    back = (w.conj()[:, None] @ A)[:, 0]
    by_d = (w.conj() * u).real @ members[nodes.rows] - (back * v).real @ members[nodes.cols]
    by_phase = -(v[:, nodes.real_cols].conj() * u[:, nodes.real_rows]).imag * level * (1 + tangents**2)
    soft_peak, weights = soft_maximum(np.log(squares) / 2, sharpness)
    return _Norms(
        np.log(squares.max()) / 2, soft_peak, np.hstack([by_d, by_phase]) * (weights / squares)[:, None]
    )


class Fit(NamedTuple):
    scalings: Scalings
    norms: _Norms

    @property
    def level(self) -> float:
        return float(np.exp(self.norms.log_peak))


def _tune_scalings(scalings: Scalings, loop: Curves, span: tuple[float, float], sharpness: float) -> Fit:
    omega, N, level = loop.omega, loop.N, loop.peak

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        curves, slopes = scalings.with_vector(x).curves(omega)
        norms = _norms(N, curves, scalings.nodes, level, sharpness)
        by_sections = np.einsum("ks,ksab->sab", norms.slopes[:, scalings.owners], slopes)
        return norms.soft_peak, np.append(norms.slopes[:, : len(scalings.gains)].sum(axis=0), by_sections)

    limits, options = scalings.limits(span), {"maxiter": FIT_ITERATIONS, "ftol": FIT_FTOL, "maxcor": 20}
    start, bounds = np.clip(scalings.vector, *limits), scipy.optimize.Bounds(*limits)
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    best = scalings.with_vector(found.x)
    return Fit(best, _norms(N, best.curves(omega)[0], best.nodes, level, sharpness))


def fit_scalings(scalings: Scalings, loop: Curves, span: tuple[float, float], sharpness: float) -> Fit:
    """Return scalings tuned from those given, with more sections while the norm lies clearly above μ and they lower it.

    `sharpness` is the power of the norm over frequency that stands in for the peak.
    """
    omega, mu = loop.omega, loop.mu
    least, _ = soft_maximum(np.log(np.maximum(mu, LEAST_NORM)), sharpness)
    fit, costs = _tune_scalings(scalings, loop, span, sharpness), scalings.nodes.states_by_section
    tried = np.zeros(len(costs), bool)
    for _ in range(MAX_SECTIONS * len(costs)):
        counts = np.bincount(fit.scalings.owners, minlength=len(costs))
        open_ = ~tried & (counts < MAX_SECTIONS) & (counts @ costs + costs <= MAX_ADDED_STATES)
        if fit.norms.soft_peak < least + 2 * WORTH_A_SECTION or not open_.any():
            break
        needs = np.abs(fit.norms.slopes)
        owner = int(np.where(open_, needs.sum(axis=0), -1).argmax())
        frequency = np.exp(np.average(np.log(omega), weights=needs[:, owner] + LEAST_NORM))
        trials = (fit.scalings.with_section(owner, at) for at in (frequency, omega[needs[:, owner].argmax()]))
        richer = min(
            (_tune_scalings(trial, loop, span, sharpness) for trial in trials),
            key=lambda found: found.norms.soft_peak,
        )
        if richer.norms.soft_peak < fit.norms.soft_peak - WORTH_A_SECTION:
            fit = richer
        else:
            tried[owner] = True
    return fit
