"""Transfer matrices with exact delays."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm

from robust.display import Table, notebook_html
from robust.errors import RobustError
from robust.models.modes import minimal, not_decaying, poles_of, split, without_hidden
from robust.models.parser import parse
from robust.models.realization import Realization, appended, rational
from robust.models.system import Part, signal_names
from robust.models.terms import Element, Term, single, to_text


def is_control(value: object, *kinds: str) -> bool:
    """Recognize python-control's classes without importing it, which would load pyplot."""
    return any(c.__module__.split(".")[0] == "control" and c.__name__ in kinds for c in type(value).__mro__)


@lru_cache(maxsize=8192)
def _roots(coefficients: tuple[float, ...]) -> np.ndarray:
    nonzero = np.trim_zeros(np.array(coefficients), "b")
    at_origin = np.zeros(len(coefficients) - len(nonzero), complex)
    return np.concatenate([poles_of(rational([1.0], list(nonzero)).A), at_origin])


def _checked(num: ArrayLike, den: ArrayLike = 1.0, delay: float = 0.0) -> Element:
    try:
        if delay < 0:
            raise RobustError(f"its delay, {delay:g}, is negative and would predict the future")
        if np.iscomplexobj(num) or np.iscomplexobj(den):
            raise RobustError("its coefficients are complex")
        return single(num, den, delay)
    except (TypeError, ValueError) as error:
        raise RobustError(f"Cannot use a model entry: {error}.") from None


def _from_control(system: Any) -> list[list[Element]]:
    import control

    if system.isdtime(strict=True):
        raise RobustError("A TransferMatrix is in continuous time, but this model is discrete.")
    if is_control(system, "StateSpace") and not all(np.isfinite(getattr(system, x)).all() for x in "ABCD"):
        raise RobustError("The model's matrices contain NaN or infinity.")
    tf = control.tf(system)
    return [[_checked(n, d) for n, d in zip(*row, strict=True)] for row in zip(tf.num, tf.den, strict=True)]


def _element(entry: Any) -> Element:
    if isinstance(entry, str):
        return parse(entry)
    if isinstance(entry, Real):
        return _checked(float(entry))
    if isinstance(entry, tuple) and all(isinstance(term, Term) for term in entry):
        return entry
    if isinstance(entry, TransferMatrix) or is_control(entry, "TransferFunction", "StateSpace"):
        matrix = TransferMatrix(entry)
        if matrix.shape == (1, 1):
            return matrix.elements[0][0]
    raise RobustError(
        f"A model entry must be text, a real number or a system with one input and one output, not {entry!r}."
    )


class TransferMatrix(Part):
    """A matrix of transfer functions with exact delays.

    Parameters
    ----------
    entries
        Rows of text, numbers or one-by-one systems; one such entry alone; or a python-control system.
    inputs, outputs
        Signal names.

    Examples
    --------
    >>> G = TransferMatrix([["2 exp(-5s) / (4s + 1)", 0.5]], inputs=["L", "V"], outputs=["yD"])
    >>> G(0).real
    array([[2. , 0.5]])
    >>> G["yD", "L"].to_text()
    [['2 exp(-5s) / (4s + 1)']]
    """

    elements: tuple[tuple[Element, ...], ...]

    def __init__(
        self, entries: Any, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> None:
        if isinstance(entries, TransferMatrix):
            inputs, outputs = inputs or entries.inputs, outputs or entries.outputs
            entries = [list(row) for row in entries.elements]
        elif is_control(entries, "TransferFunction", "StateSpace"):
            inputs, outputs = inputs or entries.input_labels, outputs or entries.output_labels
            entries = _from_control(entries)
        elif isinstance(entries, np.ndarray):
            entries = entries.tolist()
        if not isinstance(entries, list | tuple):
            entries = [[entries]]
        rows = [row for row in entries if isinstance(row, list | tuple | np.ndarray) and len(row)]
        if not rows or len(rows) != len(entries) or len({len(row) for row in rows}) != 1:
            raise RobustError(
                "A model must be a list of rows of equal length, as in [[g11, g12], [g21, g22]]."
            )
        self.elements = tuple(tuple(map(_element, row)) for row in rows)
        self.inputs = signal_names(inputs, len(rows[0]), "u")
        self.outputs = signal_names(outputs, len(rows), "y")

    @classmethod
    def from_arrays(
        cls,
        gain: ArrayLike,
        time_constant: ArrayLike = 0.0,
        delay: ArrayLike = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> "TransferMatrix":
        """First order plus delay: gain · exp(−delay·s) / (time_constant·s + 1), entry by entry."""
        try:
            arrays = np.broadcast_arrays(
                *(np.atleast_2d(np.asarray(x, float)) for x in (gain, time_constant, delay))
            )
            rows = [list(zip(*row, strict=True)) for row in zip(*arrays, strict=True)]
        except (TypeError, ValueError):
            rows = []
        if not rows or arrays[0].ndim != 2:
            raise RobustError("gain, time_constant and delay must be numbers or real matrices of one shape.")
        return cls(
            [[_checked(k, [tau, 1.0], theta) for k, tau, theta in row] for row in rows], inputs, outputs
        )

    @classmethod
    def from_polynomials(
        cls,
        num: Sequence[Sequence[ArrayLike]],
        den: Sequence[Sequence[ArrayLike]],
        delay: ArrayLike = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> "TransferMatrix":
        """num[i][j] and den[i][j] hold coefficients from the highest power down, as in python-control."""
        try:
            delays = np.broadcast_to(np.asarray(delay, float), (len(num), len(num[0])))
            rows = [list(zip(*row, strict=True)) for row in zip(num, den, delays, strict=True)]
        except (TypeError, ValueError, IndexError):
            raise RobustError("num, den and delay must have the same rows and columns.") from None
        return cls([[_checked(*entry) for entry in row] for row in rows], inputs, outputs)

    def to_text(self) -> list[list[str]]:
        return [[to_text(element) for element in row] for row in self.elements]

    def _repr_html_(self) -> str:
        rows = [[name, *texts] for name, texts in zip(self.outputs, self.to_text(), strict=True)]
        return notebook_html([Table("", ["", *self.inputs], rows)])

    def __repr__(self) -> str:
        return f"TransferMatrix({self.to_text()}, inputs={list(self.inputs)}, outputs={list(self.outputs)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TransferMatrix) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple:
        return self.elements, self.inputs, self.outputs

    def _select(self, rows: list[int], cols: list[int]) -> "TransferMatrix":
        entries = [[self.elements[i][j] for j in cols] for i in rows]
        return TransferMatrix(entries, [self.inputs[j] for j in cols], [self.outputs[i] for i in rows])

    @cached_property
    def terms(self) -> list[tuple[int, int, Term]]:
        return [(i, j, term) for i, row in enumerate(self.elements) for j, e in enumerate(row) for term in e]

    @property
    def proper(self) -> bool:
        return all(len(term.num) <= len(term.den) for _, _, term in self.terms)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients in rising powers of s and of 1/s, the delays, and each term's flat position."""
        degree = max((max(len(t.num), len(t.den)) for _, _, t in self.terms), default=1)
        rising, falling = np.zeros((2, 2, degree, len(self.terms)))
        for k, (_, _, term) in enumerate(self.terms):
            n = max(len(term.num), len(term.den))
            for side, poly in enumerate((term.num, term.den)):
                rising[side, : len(poly), k], falling[side, n - len(poly) : n, k] = poly[::-1], poly
        positions = np.array([i * len(self.inputs) + j for i, j, _ in self.terms], int)
        return rising, falling, np.array([term.delay for _, _, term in self.terms]), positions

    def _rational_parts(self, s: np.ndarray) -> np.ndarray:
        rising, falling, _, _ = self._tables
        values = np.empty((len(s), len(self.terms)), complex)
        large = np.abs(s) > 1  # powers of s would overflow there
        for which, table, x in ((~large, rising, s[~large]), (large, falling, 1 / s[large])):
            num, den = np.vander(x, table.shape[1], increasing=True) @ table
            with np.errstate(divide="ignore", invalid="ignore"):
                values[which] = num / den
        return values

    def _placed(self, values: np.ndarray) -> np.ndarray:
        positions = self._tables[3]
        flat = np.zeros((len(values), len(self.outputs) * len(self.inputs)), values.dtype)
        starts = np.flatnonzero(np.diff(positions, prepend=-1))
        flat[:, positions[starts]] = (
            values if len(starts) == len(positions) else np.add.reduceat(values, starts, 1)
        )
        return flat.reshape(len(values), *self.shape)

    def _at(self, s: np.ndarray) -> np.ndarray:
        values = self._rational_parts(s)
        if self.delay:
            delays, which = self._distinct_delays
            values *= np.exp(-np.outer(s, delays))[:, which]
        return self._placed(values)

    @cached_property
    def _distinct_delays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._tables[2], return_inverse=True)

    @cached_property
    def _feedthrough(self) -> np.ndarray:
        """Each term's rational part at infinity."""
        num, den = self._tables[1][:, 0]
        with np.errstate(divide="ignore"):
            return num / den

    @cached_property
    def _at_infinity(self) -> np.ndarray:
        return self._placed(self._feedthrough[None])[0]

    @cached_property
    def direct(self) -> np.ndarray:
        return self._placed(np.where(self._tables[2] == 0, self._feedthrough, 0)[None])[0]

    def envelope(self, omega: np.ndarray) -> np.ndarray:
        values = np.tile(self._feedthrough + 0j, (len(omega), 1))
        values[np.isfinite(omega)] = self._rational_parts(1j * omega[np.isfinite(omega)])
        return self._placed(np.abs(values - np.where(self._tables[2] == 0, self._feedthrough, 0)))

    @cached_property
    def delay(self) -> float:
        longest = np.array([[e[-1].delay if e else 0.0 for e in row] for row in self.elements])
        # A determinant takes at most one entry from each row and each column.
        return float(min(longest.max(axis=0).sum(), longest.max(axis=1).sum()))

    @cached_property
    def roots(self) -> np.ndarray:
        polynomials = {poly for _, _, term in self.terms for poly in (term.num, term.den)}
        return np.unique(np.concatenate([np.zeros(0, complex), *map(_roots, polynomials)]))

    def _gathered(
        self, parts: list[Realization], rows: list[int], cols: list[int], width: int
    ) -> Realization:
        return appended(parts).scaled(np.eye(len(self.outputs))[:, rows], np.eye(width)[cols])

    @cached_property
    def lasting_poles(self) -> np.ndarray:
        """Entries that share a pole may share its state: the rank of the residues decides."""
        parts, rows, cols = [], [], []
        for i, j, term in self.terms:
            if not_decaying(_roots(term.den)).any():
                proper = len(term.num) <= len(term.den)
                whole = rational(term.num if proper else np.polydiv(term.num, term.den)[1].tolist(), term.den)
                part = minimal(split(whole, not_decaying)[0], whole)
                # A delay multiplies the residues at a pole, and adds no pole of its own.
                B = expm(-term.delay * part.A) @ part.B if len(part.A) else part.B
                gain = np.sqrt(np.abs(part.C).max(initial=1e-150) / np.abs(B).max(initial=1e-150))
                parts.append(Realization(part.A, B * gain, part.C / gain, part.D))
                rows.append(i)
                cols.append(j)
        if not parts:
            return np.zeros(0, complex)
        found = poles_of(minimal(self._gathered(parts, rows, cols, len(self.inputs))).A)
        exact = np.concatenate([_roots(term.den) for _, _, term in self.terms])
        exact = exact[not_decaying(exact)]
        return exact[np.abs(found[:, None] - exact).argmin(axis=1)]

    @cached_property
    def realization(self) -> Realization:
        q = len(self.inputs)
        terms = self.terms or [(0, 0, Term((0.0,)))]
        delayed = sorted({(j, term.delay) for _, j, term in terms if term.delay})
        cols = [q + delayed.index((j, term.delay)) if term.delay else j for _, j, term in terms]
        parts = [rational(term.num, term.den) for _, _, term in terms]
        m = self._gathered(parts, [i for i, _, _ in terms], cols, q + len(delayed))
        if not_decaying(self.roots).any():
            m = without_hidden(m, not_decaying)
        taps = np.eye(q + len(delayed))[[j for j, _ in delayed]]
        C = np.vstack([m.C, np.zeros((len(delayed), len(m.A)))])
        return Realization(m.A, m.B, C, np.vstack([m.D, taps]), np.array([delay for _, delay in delayed]))


def diagonal_of(entries: Sequence[Any]) -> TransferMatrix:
    return TransferMatrix(
        [[entry if i == j else () for j in range(len(entries))] for i, entry in enumerate(entries)]
    )
