"""What a user writes: parameters, dynamics, and systems from text or matrices that hold them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from robust._support.errors import RobustError, check_count, check_number
from robust.models.diagram import Diagram
from robust.models.exact.expression import Expression
from robust.models.exact.parser import parse_expression, reading
from robust.models.exact.polynomials import Polynomial, Symbol
from robust.models.formulas import Formulas
from robust.models.operands import (
    Operand,
    SystemLike,
    formulas_of,
    operand,
    renamed,
    stacked,
    whole_sentences,
)
from robust.models.parts.transfer_matrix import rows_of
from robust.models.system import PlainLike, System
from robust.uncertain.leaves import BlockLeaf, FormulaLeaf, StatesLeaf
from robust.uncertain.system import Uncertain, UncertainSystem
from robust.uncertain.unknowns import GainBound, RealRange, Unknown, merged

Numbers = float | np.ndarray | Sequence[float] | Sequence[Sequence[float]]

RESERVED = ("s", "e", "exp")


def _checked_name(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise RobustError(f"A parameter's name must be text, not {name!r}.")
    return name


class _Element(Uncertain):
    name: str
    inputs, outputs = ("u[0]",), ("y[0]",)

    @property
    def uncertainty(self) -> Mapping[str, Unknown]:  # type: ignore[override]
        return {self.name: self}  # type: ignore[dict-item]

    @property
    def formulas(self) -> Formulas | None:
        return [[Expression.of(Polynomial.of(Symbol("name", self.name)))]] if self.shape == (1, 1) else None

    @property
    def _diagram(self) -> Diagram:
        leaf = FormulaLeaf(self.formulas) if self.formulas else BlockLeaf(self.name, self.shape)
        return Diagram.of_part(leaf, self.inputs, self.outputs)


class Parameter(RealRange, _Element):
    """A real number that is known only to lie in a range: a gain, a coefficient or a dead time.

    Name it in the text of `system`, or compute with it. The same name is the same parameter. Margins scale each side
    of the range from the nominal value: at level 2, ``Parameter("b", 3, 2, 10)`` runs from 1 to 17. A dead time
    stops at 0.

    Parameters
    ----------
    name : str
        By which text and results refer to it.
    nominal : float
        Its most likely value.
    low, high : float, optional
        The ends of its range.
    percent : float, optional
        In their place, the reach on either side, in percent of the nominal value.

    Raises
    ------
    RobustError
        Unless the range has some width and holds the nominal value.

    Examples
    --------
    >>> import robust
    >>> robust.Parameter("k", 10, percent=40)
    Parameter('k', 10, 6, 14)
    """

    def __init__(
        self,
        name: str,
        nominal: float,
        low: float | None = None,
        high: float | None = None,
        *,
        percent: float | None = None,
    ) -> None:
        name = _checked_name(name)
        nominal = check_number(f"The nominal value of {name!r}", nominal, -math.inf)
        if percent is not None and low is None and high is None:
            reach = abs(nominal) * check_number(f"percent for {name!r}", percent, 0) / 100
            reach = abs(nominal) if percent == 100 else reach  # so that the range ends at 0, not beside it
            low, high = nominal - reach, nominal + reach
        elif percent is not None or low is None or high is None:
            raise RobustError(f"Give {name!r} either a low and a high value, or a percent.")
        low, high = (check_number(f"An end of the range of {name!r}", end, -math.inf) for end in (low, high))
        if not (low <= nominal <= high and low < high):
            raise RobustError(
                f"The range of {name!r}, {low:g} to {high:g}, must have some width "
                f"and hold its nominal value, {nominal:g}."
            )
        super().__init__(name, nominal, low, high)

    def __repr__(self) -> str:
        return f"Parameter({self.name!r}, {self.nominal:.12g}, {self.low:.12g}, {self.high:.12g})"


class Dynamics(GainBound, _Element):
    """Any stable linear system whose gain is at most 1, for what a model leaves out. It is nominally 0.

    Multiply it by a weight that says how large the error may be at each frequency.

    Parameters
    ----------
    name : str
        By which text and results refer to it.
    outputs : int
        How many it has.
    inputs : int, optional
        How many it has. By default as many as outputs.

    Raises
    ------
    RobustError
        If a size is not a whole number of at least 1.

    Examples
    --------
    >>> import robust
    >>> valve = 1 + robust.system("(s + 0.1) / (0.5s + 1)") * robust.Dynamics("error")
    >>> list(valve.uncertainty)
    ['error']
    """

    def __init__(self, name: str, outputs: int = 1, inputs: int | None = None) -> None:
        rows = check_count("The number of outputs", outputs)
        super().__init__(
            _checked_name(name), rows, rows if inputs is None else check_count("The number of inputs", inputs)
        )

    @property
    def inputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"u[{k}]" for k in range(self.cols))

    @property
    def outputs(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"y[{k}]" for k in range(self.rows))

    def __repr__(self) -> str:
        return f"Dynamics({self.name!r}, {self.rows}, {self.cols})"


def _unknowns_by_name(parameters: Any) -> dict[str, Unknown]:
    listed = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
    listed = [listed] if isinstance(listed, _Element) else listed
    if not isinstance(listed, list | tuple) or not all(isinstance(x, Parameter | Dynamics) for x in listed):
        raise RobustError(f"parameters must be a list of Parameter and Dynamics, not {parameters!r}.")
    for unknown in listed:
        if unknown.name in RESERVED or (not unknown.name.isidentifier() and not unknown.name.isalnum()):
            raise RobustError(
                f"The name {unknown.name!r} cannot stand in text. Use a word other than s, e and exp."
            )
    return merged(listed)


def _holds_names(text: str) -> bool:
    """Return whether the text holds names of unknowns, even if they cancel."""
    try:
        parse_expression(text, {})
    except RobustError:
        return True
    return False


def _from_text(text: str, known: Mapping[str, Unknown]) -> Operand:
    expression = parse_expression(text, known)
    used = {name: known[name] for name in sorted(expression.names)}
    if not used and not _holds_names(text):
        return operand(text)
    for unknown in used.values():
        if isinstance(unknown, GainBound) and (unknown.rows, unknown.cols) != (1, 1):
            raise RobustError(
                f"{unknown} is a matrix, so it cannot stand in text. Multiply it in as a system."
            )
    with reading(text):
        return UncertainSystem(Diagram.of_part(FormulaLeaf([[expression]]), ("u[0]",), ("y[0]",)), used)


@overload
def system(  # type: ignore[overload-overlap]
    model: PlainLike, *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
) -> System: ...
@overload
def system(
    model: SystemLike,
    parameters: Sequence[Parameter | Dynamics] = (),
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> UncertainSystem: ...
def system(
    model: SystemLike,
    parameters: Sequence[Parameter | Dynamics] = (),
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> System | UncertainSystem:
    """Return a linear system with exact dead times, from text, from rows of entries, or from another model.

    Parameters
    ----------
    model : str, list of list, or system
        Text such as "2 exp(-3s) / (5s + 1)"; a row of text, numbers and systems for each output; or a python-control
        system, continuous or discrete.
    parameters : list of Parameter and Dynamics
        Those that the text names.
    inputs, outputs : str or list of str, optional
        The signals' names, for indexing and for `connect`.

    Returns
    -------
    System or UncertainSystem
        It is uncertain if it holds a `Parameter` or `Dynamics`.

    Raises
    ------
    RobustError
        If the text cannot be read, or names something that is not among the parameters.

    See Also
    --------
    state_space, feedback, connect

    Examples
    --------
    >>> import robust
    >>> robust.system([["2 exp(-3s) / (5s + 1)", 0.5]], inputs=["L", "V"], outputs="yD").shape
    (1, 2)
    >>> ranges = [robust.Parameter("k", 2.5, 2, 3), robust.Parameter("theta", 4, 3, 7)]
    >>> G = robust.system("k exp(-theta s) / (5s + 1)", ranges)
    >>> G.at(theta=7).to_text()
    [['2.5 exp(-7s) / (5s + 1)']]
    """
    known = _unknowns_by_name(parameters)
    if isinstance(model, str):
        built = _from_text(model, known)
    elif isinstance(model, list | tuple | np.ndarray):
        rows = rows_of(model)
        entries = [[_from_text(x, known) if isinstance(x, str) else operand(x) for x in row] for row in rows]
        built = stacked(entries)
    else:
        built = operand(model)
    if isinstance(built, Uncertain):
        merged([*built.uncertainty.values(), *known.values()])
        built = built.as_system
    assert isinstance(built, System | UncertainSystem)
    return built if inputs is None and outputs is None else renamed(built, inputs, outputs)


def _static_matrix(name: str, value: Any) -> tuple[Formulas, list[Unknown]]:
    if isinstance(value, list | tuple | np.ndarray) and not any(
        isinstance(x, list | tuple | np.ndarray) for x in value
    ):
        value = [[x] for x in value] if name == "B" else [list(value)]
    matrix = operand(value)
    formulas = formulas_of(matrix)
    if formulas is None or not all(entry.static for row in formulas for entry in row):
        raise RobustError(f"{name} must hold numbers and formulas in parameters, with no s, delay or loop.")
    return formulas, list(matrix.uncertainty.values()) if isinstance(matrix, Uncertain) else []


@overload
def state_space(  # type: ignore[overload-overlap]
    A: Numbers,
    B: Numbers,
    C: Numbers,
    D: Numbers = 0,
    dt: float | None = None,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> System: ...
@overload
def state_space(
    A: SystemLike,
    B: SystemLike,
    C: SystemLike,
    D: SystemLike = 0,
    dt: float | None = None,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> UncertainSystem: ...
def state_space(
    A: SystemLike,
    B: SystemLike,
    C: SystemLike,
    D: SystemLike = 0,
    dt: float | None = None,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> System | UncertainSystem:
    """Return the system x' = A x + B u, y = C x + D u, whose entries may be formulas in parameters.

    Parameters
    ----------
    A, B, C, D : array_like
        Rows of numbers, and of arithmetic on `Parameter`. D may be a single 0.
    dt : float, optional
        The sample time, which makes it discrete.
    inputs, outputs : str or list of str, optional
        The signals' names, for indexing and for `connect`.

    Returns
    -------
    System or UncertainSystem
        It is uncertain if it holds a `Parameter` or `Dynamics`.

    Raises
    ------
    RobustError
        If the shapes do not fit, or an entry holds s or a dead time.

    Examples
    --------
    >>> import robust
    >>> m, k = robust.Parameter("m", 1, percent=20), robust.Parameter("k", 4, percent=20)
    >>> spring = robust.state_space([[0, 1], [-k / m, -0.1 / m]], [[0], [1 / m]], [[1, 0]])
    >>> float(spring.nominal.dcgain())
    0.25
    """
    if not dt:
        dt = None
    elif not isinstance(dt, bool):
        dt = check_number("dt", dt, 0)
    (a, b, c, d), found = zip(*map(_static_matrix, "ABCD", (A, B, C, D)), strict=True)
    states, width, height = len(a), len(b[0]), len(c)
    if len(d) == len(d[0]) == 1 and not d[0][0]:
        d = [[d[0][0]] * width] * height
    shapes = [(len(x), len(x[0])) for x in (a, b, c, d)]
    if shapes != [(states, states), (states, width), (height, states), (height, width)]:
        raise RobustError(
            f"The shapes of A, B, C and D, {', '.join(map(str, shapes))}, do not fit each other."
        )
    rows = [[*left, *right] for left, right in zip([*a, *c], [*b, *d], strict=True)]
    leaf, unknowns = StatesLeaf(rows, states, dt), merged(x for each in found for x in each)
    with whole_sentences("Cannot build the model"):
        built = UncertainSystem(Diagram.of_part(leaf, *leaf.names), unknowns) if unknowns else leaf.at({})
    return renamed(built, inputs, outputs)
