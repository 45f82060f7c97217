"""Transfer matrices with exact delays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from flint import acb, acb_mat, fmpq_poly
from numpy.typing import ArrayLike

from robust._support.display import Table, notebook_html
from robust._support.errors import RobustError
from robust.models.exact.parser import parse
from robust.models.exact.roots import roots_of
from robust.models.exact.terms import Element, Term, single, to_text
from robust.models.parts.part import Part, near_or_beyond_axis
from robust.models.parts.rational_matrix import RationalMatrix
from robust.models.parts.state_space import QUICK_EXACT_STATES, StateSpace
from robust.models.realization import Realization
from robust.models.response.enclosure import Enclosure
from robust.models.response.table import Placed
from robust.models.system import PlainLike


def is_control(value: object, *kinds: str) -> bool:
    """Return whether the value is of these python-control classes, without importing that, which would load pyplot."""
    return any(c.__module__.split(".")[0] == "control" and c.__name__ in kinds for c in type(value).__mro__)


def _checked(num: ArrayLike, den: ArrayLike = 1.0, delay: float = 0.0) -> Element:
    try:
        if delay < 0:
            raise RobustError(f"its delay, {delay:g}, is negative and would predict the future")
        if np.iscomplexobj(num) or np.iscomplexobj(den):
            raise RobustError("its coefficients are complex")
        return single(num, den, delay)
    except (TypeError, ValueError) as error:
        raise RobustError(f"Cannot use a model entry: {error}.") from None


def matrices_of(model: Any) -> Realization:
    """Return the matrices of a python-control StateSpace."""
    matrices = [np.asarray(getattr(model, name)) for name in "ABCD"]
    if not all(np.isrealobj(x) and np.isfinite(x).all() for x in matrices):
        raise RobustError("The model's matrices must be real, without NaN or infinity.")
    return Realization(*(x.astype(float) for x in matrices))


def _from_control(model: Any) -> Part:
    if model.isdtime(strict=True):
        raise RobustError("A TransferMatrix is in continuous time, but this model is discrete.")
    names = model.input_labels, model.output_labels
    if is_control(model, "StateSpace"):
        return StateSpace(matrices_of(model), *names)
    rows = zip(model.num, model.den, strict=True)
    return RationalMatrix([[_checked(*entry) for entry in zip(*row, strict=True)] for row in rows], *names)


def _within_floats(entry: Element) -> Element:
    if any(math.isnan(sum(term.num + term.den)) for term in entry):
        raise RobustError(
            "This needs a state-space model's entries as polynomials, which are beyond the range of floats. "
            "Reduce its order, or rescale its unit of time."
        )
    return entry


@lru_cache(maxsize=256)
def _constant(value: float) -> Element:
    """Return the entry for a number. Nearly all of a wiring's are 0 or 1."""
    return _checked(value)


def entry_of(entry: Any) -> Element:
    if isinstance(entry, str):
        return parse(entry)
    if isinstance(entry, tuple) and all(isinstance(term, Term) for term in entry):
        return _within_floats(entry) if entry else ()
    if isinstance(entry, float | Real):
        return _constant(float(entry))
    if isinstance(entry, TransferMatrix) or is_control(entry, "TransferFunction", "StateSpace"):
        matrix = TransferMatrix(entry)
        if matrix.shape == (1, 1):
            if (roots_of(matrix._hidden).real >= 0).any():
                raise RobustError(
                    "A model entry has a state that does not decay and does not show in its response. "
                    "Remove that state, or give the whole model as state space."
                )
            return _within_floats(matrix.elements[0][0])
    raise RobustError(
        f"A model entry must be text, a real number or a system with one input and one output, not {entry!r}."
    )


def rows_of(entries: Any) -> list[Any]:
    if isinstance(entries, np.ndarray):
        entries = entries.tolist()
    if not isinstance(entries, list | tuple):
        return [[entries]]
    rows = [row for row in entries if isinstance(row, list | tuple | np.ndarray) and len(row)]
    if not rows or len(rows) != len(entries) or len({len(row) for row in rows}) != 1:
        raise RobustError("A model must be a list of rows of equal length, as in [[g11, g12], [g21, g22]].")
    return rows


class TransferMatrix(RationalMatrix):
    """A matrix of transfer functions with exact dead times. It is a `robust.types.System`, with all of its methods.

    Parameters
    ----------
    entries : str, list of list, or system
        Rows of text, numbers or one-by-one systems; one such entry alone; or a continuous python-control system.
    inputs, outputs : str or list of str, optional
        The signals' names, for indexing and for `connect`.

    Methods
    -------
    from_arrays
    from_polynomials

    Raises
    ------
    RobustError
        If an entry cannot be read, or the rows differ in length.

    See Also
    --------
    system : Takes parameters and interconnections too.

    Examples
    --------
    >>> import robust
    >>> G = robust.TransferMatrix([["2 exp(-5s) / (4s + 1)", 0.5]], inputs=["L", "V"], outputs=["yD"])
    >>> G.dcgain()
    array([[2. , 0.5]])
    >>> G["yD", "L"].to_text()
    [['2 exp(-5s) / (4s + 1)']]
    """

    states: StateSpace | None = None  # the matrices, if it was given as those

    def __init__(
        self,
        entries: PlainLike | Sequence[Sequence[Element]],
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        if is_control(entries, "TransferFunction", "StateSpace"):
            entries = _from_control(entries)
        states = entries.states if isinstance(entries, TransferMatrix) else None
        if isinstance(entries, StateSpace) and entries.dt is None:
            states = entries
        if states is not None:
            states = states.renamed(inputs, outputs)
            vars(self).update(states=states, inputs=states.inputs, outputs=states.outputs, dt=None)
            if isinstance(entries, TransferMatrix) and not self._by_states:
                vars(self)["_hidden"] = entries._hidden
        elif isinstance(entries, RationalMatrix) and entries.dt is None:
            super().__init__(entries.elements, inputs or entries.inputs, outputs or entries.outputs)
        else:
            super().__init__(
                [[entry_of(entry) for entry in row] for row in rows_of(entries)], inputs, outputs
            )

    @classmethod
    def from_arrays(
        cls,
        gain: ArrayLike,
        time_constant: ArrayLike = 0.0,
        delay: ArrayLike = 0.0,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> TransferMatrix:
        """Return the model gain · exp(−delay·s) / (time_constant·s + 1), entry by entry.

        Parameters
        ----------
        gain, time_constant, delay : array_like
            Each is a matrix of outputs by inputs, or one number for all entries.
        inputs, outputs : str or list of str, optional
            The signals' names, for indexing and for `connect`.

        Returns
        -------
        TransferMatrix

        Raises
        ------
        RobustError
            If the shapes differ, or a delay is negative.

        Examples
        --------
        >>> import robust
        >>> robust.TransferMatrix.from_arrays([[2, 4]], [[5, 8]], delay=3).to_text()
        [['2 exp(-3s) / (5s + 1)', '4 exp(-3s) / (8s + 1)']]
        """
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
    ) -> TransferMatrix:
        """Return the model with these numerators, denominators and dead times.

        Parameters
        ----------
        num, den : list of list of array_like
            For each output and input, the coefficients from the highest power down, as in python-control.
        delay : array_like
            A matrix of outputs by inputs, or one number for all entries.
        inputs, outputs : str or list of str, optional
            The signals' names, for indexing and for `connect`.

        Returns
        -------
        TransferMatrix

        Raises
        ------
        RobustError
            If the shapes differ, or a delay is negative.

        Examples
        --------
        >>> import robust
        >>> robust.TransferMatrix.from_polynomials([[[2]]], [[[5, 1]]], delay=3).to_text()
        [['2 exp(-3s) / (5s + 1)']]
        """
        try:
            delays = np.broadcast_to(np.asarray(delay, float), (len(num), len(num[0])))
            rows = [list(zip(*row, strict=True)) for row in zip(num, den, delays, strict=True)]
        except (TypeError, ValueError, LookupError):
            raise RobustError("num, den and delay must have the same rows and columns.") from None
        return cls([[_checked(*entry) for entry in row] for row in rows], inputs, outputs)

    def to_text(self) -> list[list[str]]:
        """Return each entry as text, which `robust.system` and a study file can read.

        Returns
        -------
        list of list of str
        """
        return [[to_text(_within_floats(element)) for element in row] for row in self.elements]

    def _repr_html_(self) -> str:
        if self._by_states:
            return notebook_html([], repr(self))
        rows = [[name, *texts] for name, texts in zip(self.outputs, self.to_text(), strict=True)]
        return notebook_html([Table("", ["", *self.inputs], rows)])

    def __repr__(self) -> str:
        if self._by_states:
            return repr(self._by_states)
        return f"TransferMatrix({self.to_text()}, inputs={list(self.inputs)}, outputs={list(self.outputs)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TransferMatrix) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def _identity(self) -> tuple:
        if self._by_states:
            m = self._by_states.matrices
            return *(x.tobytes() for x in (m.A, m.B, m.C, m.D)), self.inputs, self.outputs
        return self.elements, self.inputs, self.outputs

    def _select(self, rows: list[int], cols: list[int]) -> TransferMatrix:
        if self.states is None:
            return super()._select(rows, cols)
        selected = TransferMatrix(self.states[rows, cols])
        vars(selected)["_hidden"] = self._hidden
        return selected

    # The entries of one that was given as state space are found when they are needed.

    @cached_property
    def elements(self) -> tuple[tuple[Element, ...], ...]:  # type: ignore[override]
        assert self.states is not None
        return self.states.fractions.elements

    @cached_property
    def terms(self) -> Sequence[Placed]:  # type: ignore[override]
        assert self.states is not None
        return self.states.terms

    @cached_property
    def _by_states(self) -> StateSpace | None:
        """Its matrices, if they are large and every state decays, so that it does not matter which entries show it."""
        states = self.states
        if states is None or len(states.matrices.A) <= QUICK_EXACT_STATES or not states._poles_placed:
            return None
        return None if near_or_beyond_axis(states._poles, states._integrator_error).any() else states

    @cached_property
    def proper(self) -> bool:
        return self.states is not None or super().proper

    @cached_property
    def _longest_path(self) -> float:
        return super()._longest_path if self.states is None else 0.0

    @property
    def _is_quick_in_balls(self) -> bool:
        return not self._by_states

    @cached_property
    def delays(self) -> list[float]:
        return super().delays if self.states is None else []

    @property
    def _own_zeros(self) -> np.ndarray:
        return super()._own_zeros if self.states is None else self.states._own_zeros

    @property
    def _entry_poles(self) -> np.ndarray:
        return self._poles if self._by_states else super()._entry_poles

    @cached_property
    def _turning(self) -> float:
        return self._by_states._turning if self._by_states else super()._turning

    @cached_property
    def _entry_turning(self) -> float:
        return self._turning if self._by_states else super()._entry_turning

    @cached_property
    def _axis_poles(self) -> np.ndarray:
        return np.zeros(0) if self._by_states else super()._axis_poles

    @cached_property
    def _cancels_unstable_pole(self) -> bool:
        return self.states is None and super()._cancels_unstable_pole

    # One that was given as state space keeps what its entries cannot tell: hidden modes, and inexact integrators.

    @cached_property
    def _hidden(self) -> fmpq_poly:
        """The modes that show in no entry. They stay in every selection, since they might be any row's."""
        if self.states is None or self._by_states:
            return fmpq_poly([1])
        return self.states._modes // self.states._modes.gcd(self.states.fractions._modes)

    @cached_property
    def _modes(self) -> fmpq_poly:
        return self._by_states._modes if self._by_states else super()._modes * self._hidden

    @cached_property
    def _poles(self) -> np.ndarray:
        if self._by_states:
            return self._by_states._poles
        return np.concatenate([super()._poles, roots_of(self._hidden)])

    @cached_property
    def _integrators(self) -> list[np.ndarray]:
        return super()._integrators if self.states is None else self.states._integrators

    @cached_property
    def _roots(self) -> np.ndarray:
        if self.states is None:
            return super()._roots
        return np.unique(np.where(np.abs(self._poles) <= self._integrator_error, 0, self._poles))

    @property
    def _spare_states(self) -> int:
        return super()._spare_states if self.states is None else 0

    def _with_exact_integrators(self, visible_too: bool = False) -> Part:
        if self.states is None or not self._integrators:
            return super()._with_exact_integrators(visible_too)
        return self.states._with_exact_integrators(visible_too)

    @property
    def _evaluated_by_terms(self) -> bool:
        return self.states is None or self.states._evaluated_by_terms

    def _in_floats(self, s: np.ndarray) -> Enclosure:
        return super()._in_floats(s) if self.states is None else self.states._in_floats(s)

    def _in_balls(self, s: acb) -> acb_mat:
        return super()._in_balls(s) if self.states is None else self.states._in_balls(s)

    def _as_given(self, s: acb) -> acb_mat:
        return super()._as_given(s) if self.states is None else self.states._as_given(s)

    @cached_property
    def realization(self) -> Realization:
        return super().realization if self.states is None else self.states.realization


def states_of(part: Part) -> StateSpace | None:
    """Return the part's state-space matrices, if it was given as those."""
    if isinstance(part, TransferMatrix):
        return part.states
    return part if isinstance(part, StateSpace) else None


def diagonal_of(entries: Sequence[Any]) -> TransferMatrix:
    return TransferMatrix(
        [[entry if i == j else () for j in range(len(entries))] for i, entry in enumerate(entries)]
    )
