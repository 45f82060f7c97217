"""One feedback loop: parts P whose inputs are a constant matrix A times their outputs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import acb, acb_mat, fmpq_poly

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.models.diagram import Diagram
from robust.models.exact.rationals import balls, lcm, rational, rational_matrix, to_full_accuracy
from robust.models.exact.roots import roots_of
from robust.models.parts.part import Part
from robust.models.parts.transfer_matrix import states_of
from robust.models.realization import ILL_POSED, appended
from robust.models.response.enclosure import Enclosure
from robust.models.stability.members import Members
from robust.models.verdict import Stability

DETERMINANT_RTOL = 1e-3  # only its phase is followed
CHUNK = 4096  # frequencies evaluated at once
UNFED = -1  # stands for the signal of an input that nothing in the loop feeds


@dataclass(frozen=True, eq=False)
class PoleCount:
    """A loop's verdict, and what the count of its unstable poles found on the way."""

    stability: Stability
    unstable_count: int = 0  # where it is known
    poles: np.ndarray | None = None  # all of them, where they were computed
    resolving_grid: np.ndarray = field(
        default_factory=lambda: np.zeros(0)
    )  # frequencies that resolve the poles
    sharp_ripple: bool = False  # whether the delays make narrow peaks that `resolving_grid` do not resolve


class Signals(NamedTuple):
    """The different signals that feed a loop's parts. A plant and its model, say, are fed by the same."""

    wiring: np.ndarray  # each one's row of A
    of_inputs: np.ndarray  # which one feeds each input of the parts, or UNFED

    @classmethod
    def of(cls, wiring: np.ndarray) -> "Signals":
        rows = wiring + 0.0  # without any −0.0
        numbers = {bytes(rows[0].nbytes): UNFED}
        of_inputs = np.array([numbers.setdefault(row.tobytes(), len(numbers) - 1) for row in rows])
        distinct = np.frombuffer(b"".join([*numbers][1:])).reshape(-1, rows.shape[1])
        return cls(distinct.copy(), of_inputs)


def side_by_side(stacks: Sequence[np.ndarray], wiring: np.ndarray) -> np.ndarray:
    """Return wiring · diag(stacks), for each frequency."""
    count, rows, cols = len(stacks[0]), wiring.shape[-1], sum(stack.shape[2] for stack in stacks)
    diagonal = np.zeros((rows, count, cols), np.result_type(*stacks))
    row = col = 0
    for stack in stacks:
        diagonal[row : row + stack.shape[1], :, col : col + stack.shape[2]] = stack.swapaxes(0, 1)
        row, col = row + stack.shape[1], col + stack.shape[2]
    if wiring.ndim == 3:
        return wiring @ diagonal.swapaxes(0, 1)
    # One real product serves all frequencies.
    product = (wiring @ diagonal.reshape(rows, -1).view(float)).view(diagonal.dtype)
    return product.reshape(len(wiring), count, cols).swapaxes(0, 1)


def diagonal_in_balls(blocks: Sequence[acb_mat]) -> acb_mat:
    matrix = acb_mat(sum(block.nrows() for block in blocks), sum(block.ncols() for block in blocks))
    row = col = 0
    for block in blocks:
        for i, entries in enumerate(block.tolist()):
            for j, entry in enumerate(entries):
                matrix[row + i, col + j] = entry
        row, col = row + block.nrows(), col + block.ncols()
    return matrix


def determinant(rows: list[list[fmpq_poly]]) -> fmpq_poly:
    """Return the determinant up to its sign, by Bareiss's elimination, in which every division is exact."""
    previous = fmpq_poly([1])
    for _ in range(len(rows)):
        entries = [
            (p.degree(), i, j) for i, row in enumerate(rows) for j, p in enumerate(row) if not p.is_zero()
        ]
        if not entries:
            return fmpq_poly([0])
        _, i, j = min(entries)
        pivot_row = rows.pop(i)
        pivot = pivot_row.pop(j)
        column = [row.pop(j) for row in rows]
        rows = [
            [
                (pivot * entry - factor * above) // previous
                for entry, above in zip(row, pivot_row, strict=True)
            ]
            for row, factor in zip(rows, column, strict=True)
        ]
        previous = pivot
    return previous


class Loop:
    def __init__(self, parts: tuple[Part, ...] | Members, wiring: np.ndarray) -> None:
        self.members = parts if isinstance(parts, Members) else Members(parts)
        self.parts, self.wiring = self.members.parts, wiring

    @property
    def discrete(self) -> bool:
        return any(part.dt for part in self.parts)

    @property
    def period(self) -> float:
        """The sample time of its digital controller, or 0 if it has none."""
        return max(getattr(part, "_period", 0.0) for part in self.parts)

    @property
    def diagram(self) -> Diagram:
        """The loop as a diagram without any outside signals."""
        inputs, outputs = self.wiring.shape
        return Diagram(
            self.parts, self.wiring, np.zeros((inputs, 0)), np.zeros((0, outputs)), np.zeros((0, 0)), (), ()
        )

    @property
    def delay(self) -> float:
        return self.members.delay

    @property
    def delays(self) -> list[float]:
        return self.members.delays

    @property
    def integrator_error(self) -> float:
        return self.members.integrator_error

    def is_same(self, other: "Loop") -> bool:
        """Return whether it has the very same parts, wired alike."""
        return self.members.are(other.parts) and np.array_equal(self.wiring, other.wiring)

    def without_delays_over(self, delay: float) -> "Loop":
        return self._shortened(delay) if self.delay else self

    @kept
    def _shortened(self, delay: float) -> "Loop":
        loop = Loop(self.members.without_delays_over(delay), self.wiring)
        loop.signals = self.signals
        return loop

    @cached_property
    def signals(self) -> Signals:
        return Signals.of(self.wiring)

    @cached_property
    def entries_by_signal(self) -> np.ndarray:
        """The output, the signal and the position in `gains` of each entry that a signal feeds."""
        entries = self.members.entries.copy()
        entries[:, 1] = self.signals.of_inputs[entries[:, 1]]
        return entries[entries[:, 1] != UNFED]

    def gains(self, s: np.ndarray) -> Enclosure:
        """Return the parts' entries, in one row for each point."""
        return self.members.bundle(s)

    def difference(self, s: np.ndarray) -> np.ndarray:
        """Return I − A P."""
        P = np.zeros((len(s), *self.wiring.T.shape), complex)
        outputs, inputs, positions = self.members.entries.T
        P[:, outputs, inputs] = self.gains(s).value[:, positions]
        return np.eye(len(self.wiring)) - self.wiring @ P

    def difference_in_balls(self, value_of: Callable[[Part], acb_mat]) -> acb_mat:
        gains = diagonal_in_balls([value_of(part) for part in self.parts])
        return balls(np.eye(len(self.wiring))) - balls(self.wiring) * gains

    def determinant_in_balls(self, s: acb) -> acb_mat:
        return acb_mat([[self.difference_in_balls(lambda part: part._in_balls(s)).det()]])

    def _precise_log_determinant(self, s: complex) -> complex:
        def compute() -> acb_mat:
            value = self.determinant_in_balls(acb(s))[0, 0]
            # Size and direction apart: the size may be beyond floats, and the logarithm has a cut.
            return acb_mat([[acb(abs(value).log()), value / abs(value)]])

        found = to_full_accuracy(compute)
        return np.nan if found is None else complex(found[0, 0].real, np.angle(found[0, 1]))

    def log_determinant(self, s: np.ndarray) -> np.ndarray:
        """Return log det(I − A P(s)), up to multiples of 2πj. NaN on a pole or a zero."""
        from robust.models.response.kernels.loops import log_determinants

        if len(s) > CHUNK:
            return np.concatenate([self.log_determinant(s[k : k + CHUNK]) for k in range(0, len(s), CHUNK)])
        logs, doubt = np.zeros(len(s), complex), np.empty(len(s))
        log_determinants(*self.gains(s), self.entries_by_signal, self.signals.wiring, logs, doubt)
        for k in (~((doubt < DETERMINANT_RTOL) & np.isfinite(logs))).nonzero()[0]:
            logs[k] = self._precise_log_determinant(complex(s[k]))
        return logs

    def _rows_over_denominators(self) -> tuple[list[list[fmpq_poly]], fmpq_poly]:
        """Return I − P A with each row's denominator multiplied in, and the product of those."""
        size, rows, product = self.wiring.shape[1], list[list[fmpq_poly]](), fmpq_poly([1])
        first_input = 0
        for part in self.parts:
            for output in range(part.shape[0]):
                entries = [
                    (first_input + j, term.reduced.num, term.reduced.den.left_shift(int(term.delay)))
                    for i, j, term in part.terms
                    if i == output and self.wiring[first_input + j].any()
                ]
                common = lcm(den for _, _, den in entries)
                row = [common if k == len(rows) else fmpq_poly([0]) for k in range(size)]
                for signal, num, den in entries:
                    scaled = num * (common // den)
                    for k in np.flatnonzero(self.wiring[signal]).tolist():
                        row[k] = row[k] - scaled * rational(float(self.wiring[signal, k]))
                rows.append(row)
                product *= common
            first_input += part.shape[1]
        return rows, product

    def _polynomial_from_states(self) -> fmpq_poly | None:
        """Return the characteristic polynomial if all parts are in state space, which is far quicker."""
        models = [states.matrices for part in self.parts if (states := states_of(part)) is not None]
        if len(models) < len(self.parts):
            return None
        both = appended(models)
        A, B, C, D, wiring = map(rational_matrix, (both.A, both.B, both.C, both.D, self.wiring))
        difference = rational_matrix(np.eye(len(both.D))) - D * wiring
        if difference.det() == 0:
            raise RobustError(ILL_POSED)
        return (A + B * wiring * difference.solve(C)).charpoly() if len(both.A) else fmpq_poly([1])

    @cached_property
    def characteristic_polynomial(self) -> fmpq_poly:
        """det(I − P A) times the parts' pole polynomials, exactly, for a loop without continuous delays.

        It may lack a constant factor.
        """
        if (polynomial := self._polynomial_from_states()) is not None:
            return polynomial
        modes = fmpq_poly([1])
        for part in self.parts:
            modes *= part._modes
        rows, denominator = self._rows_over_denominators()
        polynomial, remainder = divmod(determinant(rows) * modes, denominator)
        assert remainder.is_zero(), "a part has more poles than were counted"
        if polynomial.degree() < modes.degree():
            raise RobustError(ILL_POSED)
        return polynomial

    def closed_poles(self) -> np.ndarray:
        return roots_of(self.characteristic_polynomial, self.discrete)
