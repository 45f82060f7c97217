"""Whatever may enter the algebra, plain or uncertain, seen as formulas or as a diagram."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from robust._support.errors import Clause, RobustError
from robust.models.convert import as_system, sample_time
from robust.models.diagram import Diagram, Feed, Names, drawn
from robust.models.exact.expression import Expression
from robust.models.formulas import Formulas, system_of
from robust.models.network import Network
from robust.models.operators import Operators
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import ControlSystem, System, signal_names

if TYPE_CHECKING:
    from robust.uncertain.system import UncertainSystem  # noqa: F401


class Symbolic(Operators["SystemLike", "UncertainSystem"], ABC):
    """A system with names in it whose values are open. Whatever it enters becomes one too."""

    inputs: Names
    outputs: Names

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    @abstractmethod
    def formulas(self) -> Formulas | None:
        """Its entries, if it is no more than those."""

    @property
    @abstractmethod
    def _diagram(self) -> Diagram: ...

    @abstractmethod
    def _derived(
        self, result: Formulas | Diagram, names: tuple[Names, Names], operands: Sequence[Any]
    ) -> Any:
        """Return the result of an operation, with these inputs and outputs. It holds the names of all the operands."""


Operand = System | Symbolic
SystemLike = Operand | ControlSystem | str | float | np.ndarray | Sequence[Any]  # the last is rows of entries


def _holds_systems(rows: Any) -> bool:
    """Return whether these are rows with an entry that a TransferMatrix cannot take."""
    if isinstance(rows, np.ndarray):
        rows = rows.tolist() if rows.dtype == object else None
    if not isinstance(rows, list | tuple):
        return False
    entries = [entry for row in rows if isinstance(row, list | tuple) for entry in row]
    return any(isinstance(x, Symbolic | Network) or getattr(x, "dt", None) for x in entries)


def operand(value: Any, dt: float | None = None) -> Operand:
    """Return a system, from anything that stands for one."""
    if isinstance(value, Symbolic):
        return value
    if _holds_systems(value):
        return stacked([[operand(entry, dt) for entry in row] for row in value])
    return as_system(value, dt)


def operands(*values: Any) -> list[Operand]:
    dt = sample_time(*values)
    return [operand(value, dt) for value in values]


def formulas_of(system: Operand) -> Formulas | None:
    if isinstance(system, Symbolic):
        return system.formulas
    if isinstance(system, TransferMatrix) and system.states is None and not system._cancels_unstable_pole:
        return [[Expression.of_element(entry) for entry in row] for row in system.elements]
    return None


def result_of(result: Formulas | Diagram, names: tuple[Names, Names], sources: Sequence[Operand]) -> Any:
    for source in sources:
        if isinstance(source, Symbolic):
            return source._derived(result, names, sources)
    return Network(result) if isinstance(result, Diagram) else system_of(result, *names)


def wired(
    parts: Mapping[str, tuple[Operand, Feed]],
    inputs: Mapping[str, Sequence[str]],
    outputs: Sequence[tuple[Sequence[str], Feed]],
) -> Any:
    """Return these systems wired together, which is uncertain if any of them is.

    A part's name also names its output, and `inputs` names groups of outside inputs.
    """
    diagram = drawn(
        {name: (system._diagram, feed) for name, (system, feed) in parts.items()}, inputs, outputs
    )
    return result_of(diagram, (diagram.inputs, diagram.outputs), [system for system, _ in parts.values()])


def renamed(system: Operand, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> Any:
    inputs = signal_names(inputs or system.inputs, system.shape[1], "u")
    outputs = signal_names(outputs or system.outputs, system.shape[0], "y")
    if isinstance(system, TransferMatrix):
        return TransferMatrix(system, inputs, outputs)
    if isinstance(system, StateSpace):
        return StateSpace(system.matrices, inputs, outputs, system.dt)
    result = formulas_of(system) or system._diagram._replace(inputs=inputs, outputs=outputs)
    return result_of(result, (inputs, outputs), [system])


def stacked(rows: Sequence[Sequence[Operand]]) -> Any:
    """Return a matrix of systems with one input and one output each."""
    entries = [entry for row in rows for entry in row]
    if len({len(row) for row in rows}) != 1 or any(entry.shape != (1, 1) for entry in entries):
        raise RobustError("A model must be rows of equal length, of entries with one input and one output.")
    p, q = len(rows), len(rows[0])
    names = signal_names(None, q, "u"), signal_names(None, p, "y")
    known = [formulas_of(entry) for entry in entries]
    scalars = [formulas[0][0] for formulas in known if formulas]
    if len(scalars) == len(entries):
        return result_of([scalars[i * q : (i + 1) * q] for i in range(p)], names, entries)
    parts = {str(k): (entry, {"u": np.eye(q)[[k % q]]}) for k, entry in enumerate(entries)}
    sums: Feed = {str(k): np.eye(p)[:, [k // q]] for k in range(len(entries))}
    return wired(parts, {"u": names[0]}, [(names[1], sums)])


def size_of(system: Operand) -> str:
    return "{}×{}".format(*system.shape)


@contextmanager
def whole_sentences(subject: str) -> Iterator[None]:
    """Turn an error in a formula's arithmetic into a sentence that begins with this subject."""
    try:
        yield
    except Clause as error:
        raise RobustError(f"{subject}: {error}.") from None
