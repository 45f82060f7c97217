"""A system given by its matrices. Every state counts, whether or not it shows in the response."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, fmpq, fmpq_poly

from robust.models.exact import integrators
from robust.models.exact.rationals import EPS, balls, rational_matrix
from robust.models.exact.roots import roots_of
from robust.models.exact.terms import Element, Exact, from_exact
from robust.models.modes import balanced, balanced_matrix, triangular_order
from robust.models.parts.part import Part
from robust.models.parts.rational_matrix import RationalMatrix, discrete_fraction
from robust.models.parts.resolvent import DISC_SHARE, Resolvent, eigenvalue_discs
from robust.models.realization import Realization
from robust.models.response.enclosure import Enclosure
from robust.models.response.table import Placed
from robust.models.system import signal_names
from robust.models.verdict import Stability, undecided

FRACTION_STATES = 16  # up to here, the exact entries are the quickest way to evaluate it
QUICK_EXACT_STATES = 40  # a larger block of A is first tried in floats
MAX_EXACT_STATES = 400  # the exact polynomial of a dense block this large takes a minute
NUDGE = 16 * EPS
NUDGES = 2
NOISE_FACTOR = 4  # times the change that a nudge makes in a coefficient
TOO_LARGE = undecided(
    f"it has over {MAX_EXACT_STATES} coupled states, and floats cannot place all their poles"
)


class _Block(NamedTuple):
    """States that drive each other: one block on A's diagonal, once that is block triangular."""

    A: np.ndarray
    poles: np.ndarray
    polynomial: fmpq_poly | None  # None where floats settled the poles, or nothing did
    settled: bool = True


def _block(A: np.ndarray, discrete: bool) -> _Block:
    if len(A) > QUICK_EXACT_STATES:
        values, radii = eigenvalue_discs(balanced_matrix(A))
        distances = np.abs(np.abs(values) - 1) if discrete else np.abs(values.real)
        settled = bool((radii < DISC_SHARE * distances).all())
        if settled or len(A) > MAX_EXACT_STATES:
            return _Block(A, (values - 1) / (values + 1 + 0j) if discrete else values + 0j, None, settled)
    polynomial = rational_matrix(A).charpoly()
    return _Block(A, roots_of(polynomial, discrete), polynomial)


def _numerators(m: Realization, modes: fmpq_poly) -> list[list[fmpq_poly]]:
    """Return modes · (C (xI − A)⁻¹ B + D), from the Markov parameters C Aᵏ B."""
    A, reached, C, D = map(rational_matrix, (m.A, m.B, m.C, m.D))
    markov = [D]
    for _ in range(len(m.A)):
        markov.append(C * reached)
        reached = A * reached
    markov.reverse()
    return [
        [
            (modes * fmpq_poly([step[i, j] for step in markov])).right_shift(len(m.A))
            for j in range(m.shape[1])
        ]
        for i in range(m.shape[0])
    ]


def _nudged(matrix: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return matrix * (1 + NUDGE * rng.uniform(-1, 1, matrix.shape))


class StateSpace(Part):
    """A system without continuous delays. With `dt`, the matrices are in z."""

    matrices: Realization
    # The model, rows and columns that it was taken from, whose exact polynomials it shares.
    _source: "tuple[StateSpace, list[int], list[int]] | None" = None

    def __init__(
        self,
        matrices: Realization,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        dt: float | None = None,
    ) -> None:
        vars(self).update(
            matrices=matrices.frozen(),
            inputs=signal_names(inputs, matrices.shape[1], "u"),
            outputs=signal_names(outputs, matrices.shape[0], "y"),
            dt=dt,
        )

    def _select(self, rows: list[int], cols: list[int]) -> "StateSpace":
        return self._part(rows, cols, [self.inputs[j] for j in cols], [self.outputs[i] for i in rows])

    def renamed(self, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> "StateSpace":
        if not (inputs or outputs):
            return self
        rows, cols = (list(range(count)) for count in self.shape)
        return self._part(rows, cols, inputs or self.inputs, outputs or self.outputs)

    def _part(
        self, rows: list[int], cols: list[int], inputs: Sequence[str], outputs: Sequence[str]
    ) -> "StateSpace":
        m = self.matrices
        matrices = Realization(m.A, m.B[:, cols], m.C[rows], m.D[np.ix_(rows, cols)])
        part = StateSpace(matrices, inputs, outputs, self.dt)
        vars(part).update(_blocks=self._blocks, _source=(self, rows, cols))
        return part

    @cached_property
    def realization(self) -> Realization:
        return balanced(self.matrices).frozen()

    @property
    def proper(self) -> bool:
        return True

    @cached_property
    def _blocks(self) -> list[_Block]:
        A = self.matrices.A
        groups = triangular_order(A != 0) if len(A) else []
        return [_block(A[np.ix_(states, states)], self.dt is not None) for states in groups]

    @property
    def _poles_placed(self) -> bool:  # type: ignore[override]
        return all(block.settled for block in self._blocks)

    @cached_property
    def _poles(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, complex), *(block.poles for block in self._blocks)])

    def _verdict(self, excuse_weights: bool) -> Stability:
        return super()._verdict(excuse_weights) if self._poles_placed else TOO_LARGE

    @cached_property
    def _polynomials(self) -> list[fmpq_poly]:
        if self._source:
            return self._source[0]._polynomials
        return [
            rational_matrix(block.A).charpoly() if block.polynomial is None else block.polynomial
            for block in self._blocks
        ]

    @cached_property
    def _modes(self) -> fmpq_poly:
        modes = fmpq_poly([1])
        for polynomial in self._polynomials:
            modes *= polynomial
        return modes

    def _noise(self, p: fmpq_poly, nudged: Sequence[fmpq_poly]) -> list[fmpq]:
        """Return how far the matrices' last digits can move p's coefficients about the origin."""
        changes = [integrators.about_origin(other - p, self.dt is not None) for other in nudged]
        return [NOISE_FACTOR * max(abs(change[k]) for change in changes) for k in range(p.length())]

    def _origin_count(self, block: _Block) -> int:
        if block.polynomial is None:
            return 0
        sizes = np.append(np.sort(np.abs(block.poles)), np.inf)
        about = integrators.about_origin(block.polynomial, self.dt is not None)
        most = 0 if self.dt else integrators.count_beside(about, np.abs(self._poles).max())
        # Rounding cannot make a pole slow without setting it apart, unless the whole block integrates.
        apart = (sizes[:-2] <= integrators.SEPARATION * sizes[1:-1]).any()
        if apart or sizes[-2] <= integrators.SEPARATION * np.abs(block.A).max():
            rng = np.random.default_rng(0)
            nudged = [rational_matrix(_nudged(block.A, rng)).charpoly() for _ in range(NUDGES)]
            most = max(most, integrators.count_within(about, self._noise(block.polynomial, nudged)))
        return integrators.integrator_count(about, block.poles, most)

    @cached_property
    def _origin_counts(self) -> list[int]:
        return [self._origin_count(block) for block in self._blocks]

    @cached_property
    def _integrators(self) -> list[np.ndarray]:
        counted = zip(self._blocks, self._origin_counts, strict=True)
        return [integrators.slowest(block.poles, count) for block, count in counted if count]

    @cached_property
    def _roots(self) -> np.ndarray:
        roots = np.where(np.abs(self._poles) <= self._integrator_error, 0, self._poles)
        return roots[np.isfinite(roots)]

    def _fraction(self, num: fmpq_poly, den: fmpq_poly) -> Element:
        num, den, _ = Exact(num, den, fmpq(0)).reduced()
        return discrete_fraction(num, den) if self.dt else from_exact(num, den)

    @cached_property
    def _numerators(self) -> list[list[fmpq_poly]]:
        if self._source:
            whole, rows, cols = self._source
            return [[whole._numerators[i][j] for j in cols] for i in rows]
        return _numerators(self.matrices, self._modes)

    @cached_property
    def fractions(self) -> RationalMatrix:
        """The same response exactly, entry by entry."""
        if self._source:
            whole, rows, cols = self._source
            elements = [[whole.fractions.elements[i][j] for j in cols] for i in rows]
        else:
            elements = [[self._fraction(num, self._modes) for num in row] for row in self._numerators]
        return RationalMatrix(elements, self.inputs, self.outputs, self.dt)

    @property
    def terms(self) -> Sequence[Placed]:  # type: ignore[override]
        return self.fractions.terms

    @cached_property
    def _nudged_numerators(self) -> list[list[list[fmpq_poly]]]:
        rng, m = np.random.default_rng(0), self.matrices
        copies = [Realization(*(_nudged(x, rng) for x in (m.A, m.B, m.C, m.D))) for _ in range(NUDGES)]
        return [_numerators(copy, rational_matrix(copy.A).charpoly()) for copy in copies]

    def _with_exact_integrators(self, visible_too: bool = False) -> Part:
        if not (self._integrators or (self._poles.real == 0).any()):
            return self
        discrete, count = self.dt is not None, sum(self._origin_counts)
        sharp_modes = fmpq_poly([1])
        for polynomial, in_block in zip(self._polynomials, self._origin_counts, strict=True):
            sharp_modes *= integrators.sharpened(polynomial, in_block, discrete)

        def entry(i: int, j: int) -> Element:
            num = self._numerators[i][j]
            noise = self._noise(num, [copy[i][j] for copy in self._nudged_numerators]) if count else []
            cancelled = integrators.count_within(integrators.about_origin(num, discrete), noise[:count])
            if not (cancelled or visible_too):
                return self._fraction(num, self._modes)
            return self._fraction(integrators.sharpened(num, cancelled, discrete), sharp_modes)

        elements = [[entry(i, j) for j in range(self.shape[1])] for i in range(self.shape[0])]
        return RationalMatrix(elements, self.inputs, self.outputs, self.dt)

    @cached_property
    def _resolvent(self) -> Resolvent:
        return Resolvent(self.realization)

    @property
    def _evaluated_by_terms(self) -> bool:
        return len(self.matrices.A) <= FRACTION_STATES

    @property
    def _is_quick_in_balls(self) -> bool:
        return len(self.matrices.A) <= QUICK_EXACT_STATES

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        if self._evaluated_by_terms:
            return self.fractions._in_floats(s)
        return self._resolvent(self._timebase.points_to_user(s))

    def _in_balls(self, s: acb) -> acb_mat:
        return self.fractions._in_balls(s)

    def _as_given(self, s: acb) -> acb_mat:
        m, x = self.matrices, (1 + s) / (1 - s) if self.dt else s
        if len(m.A) == 0:
            return balls(m.D)
        return balls(m.C) * (balls(np.eye(len(m.A))) * x - balls(m.A)).solve(balls(m.B)) + balls(m.D)
