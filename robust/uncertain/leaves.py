"""The uncertain parts of a diagram. Each gives a plain system for given values, or one with its unknowns as ports."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import fmpq

from robust._support.errors import RobustError
from robust.models.diagram import Feed, Names
from robust.models.exact.expression import Expression
from robust.models.exact.polynomials import DELAY, Polynomial, Power, Symbol, as_fraction
from robust.models.exact.rationals import rational
from robust.models.formulas import Formulas, system_of
from robust.models.network import connect
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization
from robust.models.system import System, signal_names
from robust.uncertain.pulling import Centre, Pulled, Strategy, pulled

Values = Mapping[str, float | System]

# The first suits a transfer function, whose entries it keeps proper.
STRATEGIES = [
    Strategy(*choices) for choices in itertools.product((True, False), (False, True), (True, False))
]
BESIDE_CENTRE = 1e-6  # relative step to values at which no rank is lost by chance


class Opened(NamedTuple):
    """`system` has one channel for each symbol, and then the leaf's own signals."""

    system: System
    channels: list[Symbol]


class Leaf(ABC):
    shape: tuple[int, int]
    dt: float | None = None

    @abstractmethod
    def at(self, values: Values) -> System: ...

    @abstractmethod
    def opened(self, centre: Centre) -> Opened: ...

    @property
    def expressions(self) -> list[Expression]:
        return []

    @property
    def names(self) -> tuple[Names, Names]:
        return signal_names(None, self.shape[1], "u"), signal_names(None, self.shape[0], "y")


@dataclass(frozen=True, eq=False)
class BlockLeaf(Leaf):
    """Unknown dynamics with several inputs or outputs."""

    name: str
    shape: tuple[int, int]

    def at(self, values: Values) -> System:
        value = values[self.name]
        return value if isinstance(value, System) else TransferMatrix(value * np.eye(*self.shape))

    def opened(self, centre: Centre) -> Opened:
        rows, cols = self.shape
        crossed = np.block([[np.zeros((cols, rows)), np.eye(cols)], [np.eye(rows), np.zeros((rows, cols))]])
        return Opened(TransferMatrix(crossed), [Symbol("name", self.name)])


@dataclass(frozen=True, eq=False)
class FormulaLeaf(Leaf):
    """A matrix of transfer functions."""

    formulas: Formulas

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return len(self.formulas), len(self.formulas[0])

    @property
    def expressions(self) -> list[Expression]:
        return [entry for row in self.formulas for entry in row]

    def _plain(self, formulas: Formulas) -> System:
        return system_of(formulas, *self.names)

    def _with_ports(self, found: Pulled) -> System:
        ports = [index for _, index in found.channels + found.loops]
        rows, cols = ([*ports, *range(count)] for count in self.shape)
        return TransferMatrix([[found.element(i, j) for j in cols] for i in rows])

    def _substituted(self, numbers: Mapping[str, fmpq]) -> Formulas:
        def value_of(symbol: Symbol, power: Power) -> Polynomial | None:
            if symbol.name not in numbers:
                return None
            if symbol.kind == "delay":
                return Polynomial.of(DELAY, power * as_fraction(numbers[symbol.name]))
            return Polynomial.constant(numbers[symbol.name] ** int(power))

        return [[entry.replaced(value_of) for entry in row] for row in self.formulas]

    def at(self, values: Values) -> System:
        numbers = {name: rational(value) for name, value in values.items() if not isinstance(value, System)}
        formulas = self._substituted(numbers)
        dynamics = {name for row in formulas for entry in row for name in entry.names}
        if not dynamics:
            return self._plain(formulas)
        system, channels = self._opened(formulas, Centre(dict.fromkeys(dynamics, fmpq(0)), {}))
        return _closed(system, [values[symbol.name] for symbol in channels], 0)  # type: ignore[misc]

    def opened(self, centre: Centre) -> Opened:
        return self._opened(self.formulas, centre)

    def _lasting_states(self, formulas: Formulas, centre: Centre) -> float:
        """How many states that do not decay the model has, at the centre or right beside it."""
        steps = np.random.default_rng(0).uniform(0, BESIDE_CENTRE, len(centre.values))
        pairs = zip(centre.values.items(), steps, strict=True)
        beside = {name: value + (abs(value) or 1) * rational(float(step)) for (name, value), step in pairs}
        systems = [
            self._plain(FormulaLeaf(formulas)._substituted(values)) for values in (centre.values, beside)
        ]
        return max(len(x.lasting_poles) if isinstance(x, TransferMatrix) else np.inf for x in systems)

    def _opened(self, formulas: Formulas, centre: Centre) -> Opened:
        """Few repeats matter less than a proper system, and that less than one with no false unstable state."""
        unknowns = {x for row in formulas for entry in row for x in entry.symbols if x.name}
        tried = []
        for strategy in STRATEGIES:
            found = pulled(formulas, centre, strategy)
            system = self._with_ports(found)
            surplus, improper = 0.0, False
            if isinstance(system, TransferMatrix):
                improper = not system.proper
                if len(system.lasting_poles):
                    surplus = max(len(system.lasting_poles) - self._lasting_states(formulas, centre), 0)
            tried.append(((surplus, improper, len(found.channels)), system, found))
            if not (surplus or improper) and len(found.channels) <= len(unknowns):
                break
        _, system, found = min(tried, key=lambda attempt: attempt[0])
        if found.loops:
            divisors = [Expression.of(divisor).reciprocal() for divisor, _ in found.loops]
            reciprocals = [system_of([[divisor]], ("u",), ("y",)) for divisor in divisors]
            system = _closed(system, reciprocals, len(found.channels))
        return Opened(system, [symbol for symbol, _ in found.channels])


@dataclass(frozen=True, eq=False)
class StatesLeaf(FormulaLeaf):
    """A state-space model, whose formulas are the static matrix [[A, B], [C, D]]."""

    states: int
    dt: float | None

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return len(self.formulas) - self.states, len(self.formulas[0]) - self.states

    def _state_space(self, matrix: np.ndarray) -> StateSpace:
        n = self.states
        return StateSpace(
            Realization(matrix[:n, :n], matrix[:n, n:], matrix[n:, :n], matrix[n:, n:]), dt=self.dt
        )

    def _plain(self, formulas: Formulas) -> System:
        return self._state_space(np.array([[entry.value for entry in row] for row in formulas]))

    def _with_ports(self, found: Pulled) -> System:
        ports = [index for _, index in found.channels]
        rows, cols = (
            {index: k for k, index in enumerate([*range(self.states), *ports, *range(self.states, total)])}
            for total in (len(self.formulas), len(self.formulas[0]))
        )
        matrix = np.zeros((len(rows), len(cols)))
        for (i, j), entry in found.matrix.items():
            matrix[rows[i], cols[j]] = Expression.of(entry).value
        return self._state_space(matrix)


def _closed(system: System, scalars: list[System], first: int) -> System:
    """With one channel after another, from the `first`, closed through these systems."""
    if any(scalar.shape != (1, 1) for scalar in scalars):
        raise RobustError("its dynamics must have one input and one output")
    closed = range(first, first + len(scalars))
    picks, places = np.eye(system.shape[0]), np.eye(system.shape[1])
    rest_rows, rest_cols = np.delete(picks, closed, axis=0), np.delete(places, closed, axis=1)
    parts: dict[str, tuple[System, Feed]] = {
        str(k): (scalar, {"open": picks[[k]]}) for k, scalar in zip(closed, scalars, strict=True)
    }
    parts["open"] = system, {"u": rest_cols} | {str(k): places[:, [k]] for k in closed}
    inputs, outputs = signal_names(None, rest_cols.shape[1], "u"), signal_names(None, len(rest_rows), "y")
    return connect(parts, {"u": inputs}, [(outputs, {"open": rest_rows})])
