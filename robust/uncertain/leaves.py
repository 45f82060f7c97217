"""The uncertain parts of a diagram. Each gives a plain system for given values, or one with its unknowns as ports."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from flint import fmpq

from robust._support.errors import Clause
from robust.models.diagram import Feed, Names
from robust.models.exact.expression import Expression
from robust.models.exact.polynomials import DELAY, Polynomial, Power, Symbol, as_fraction
from robust.models.exact.rationals import rational
from robust.models.exact.terms import product, reciprocal, single
from robust.models.formulas import Formulas, system_of
from robust.models.operands import wired
from robust.models.parts.state_space import StateSpace
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.realization import Realization
from robust.models.system import System, signal_names
from robust.uncertain.pulling import Centre, PulledMatrix, Strategy, pull_unknowns
from robust.uncertain.shared_poles import Rewritten, with_poles_once

_log = logging.getLogger(__name__)

Values = Mapping[str, float | System]

# The first suits a transfer function, whose entries it keeps proper.
STRATEGIES = [
    Strategy(*choices) for choices in itertools.product((True, False), (False, True), (True, False))
]
BESIDE_CENTRE = 1e-6  # relative step to values at which no rank is lost by chance


class Opened(NamedTuple):
    """A leaf with its unknowns pulled out.

    `system` has one channel for each symbol, and then the leaf's own signals.
    """

    system: System
    channels: list[Symbol]


class _Attempt(NamedTuple):
    surplus: float  # states that do not decay, which the model lacks
    improper: bool
    found: PulledMatrix
    system: System
    apart: System | None  # a factor on its outputs that is kept as a part of its own
    fed_by: list[int]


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

    def _with_ports(self, found: PulledMatrix, width: int) -> System:
        ports = [index for _, index in found.channels + found.loops]
        rows, cols = ([*ports, *range(count)] for count in (self.shape[0], width))
        return TransferMatrix([[found.element(i, j) for j in cols] for i in rows])

    def _substitute(self, numbers: Mapping[str, fmpq]) -> Formulas:
        def value_of(symbol: Symbol, power: Power) -> Polynomial | None:
            if symbol.name not in numbers:
                return None
            if symbol.kind == "delay":
                return Polynomial.of(DELAY, power * as_fraction(numbers[symbol.name]))
            return Polynomial.constant(numbers[symbol.name] ** int(power))

        return [[entry.replaced(value_of) for entry in row] for row in self.formulas]

    def at(self, values: Values) -> System:
        numbers = {name: rational(value) for name, value in values.items() if not isinstance(value, System)}
        formulas = self._substitute(numbers)
        dynamics = {name for row in formulas for entry in row for name in entry.names}
        if not dynamics:
            return self._plain(formulas)
        system, channels = self._opened(
            formulas, Centre(dict.fromkeys(dynamics, fmpq(0)), dict.fromkeys(dynamics, 2.0), {})
        )
        return _close_channels(system, [values[symbol.name] for symbol in channels], 0)  # type: ignore[misc]

    def with_reals(self, values: Mapping[str, float]) -> "FormulaLeaf":
        """Return the leaf with numbers in place of these parameters."""
        return replace(self, formulas=self._substitute({name: rational(x) for name, x in values.items()}))

    def opened(self, centre: Centre) -> Opened:
        return self._opened(self.formulas, centre)

    def _nondecaying_states(self, formulas: Formulas, centre: Centre) -> float:
        """Return how many states that do not decay the model has, at the centre or right beside it."""
        steps = np.random.default_rng(0).uniform(0, BESIDE_CENTRE, len(centre.values))
        pairs = zip(centre.values.items(), steps, strict=True)
        beside = {name: value + (abs(value) or 1) * rational(float(step)) for (name, value), step in pairs}
        systems = [
            self._plain(FormulaLeaf(formulas)._substitute(values)) for values in (centre.values, beside)
        ]
        return max(len(x._nondecaying_poles) if isinstance(x, TransferMatrix) else np.inf for x in systems)

    def _attempts(self, model: Formulas, form: Rewritten, centre: Centre) -> Iterator[_Attempt]:
        """Yield the ways to pull the unknowns out of this form of the model, up to one that cannot be bettered."""
        unknowns = {x for row in model for entry in row for x in entry.symbols if x.name}
        for strategy in STRATEGIES:
            found = pull_unknowns(form.formulas, centre, strategy)
            system = self._with_ports(found, len(form.formulas[0]))
            surplus, improper, apart = 0.0, False, None
            if isinstance(system, TransferMatrix):
                improper = not system.proper
                needed = self._nondecaying_states(model, centre) if len(system._nondecaying_poles) else 0
                if len(system._nondecaying_poles) > needed:
                    system, apart = _without_delays_integrators(system, found)
                surplus = max(len(system._nondecaying_poles) - needed, 0)
            yield _Attempt(surplus, improper, found, system, apart, form.fed_by)
            if not (surplus or improper) and len(found.channels) <= len(unknowns):
                return

    def _opened(self, formulas: Formulas, centre: Centre) -> Opened:
        """Return the best LFT: a false state that does not decay is worst, then an improper M, and then a repeat."""
        forms = filter(None, [Rewritten(formulas, []), with_poles_once(formulas, centre)])
        of_each = [
            min(
                self._attempts(formulas, form, centre),
                key=lambda x: (x.surplus, x.improper, len(x.found.channels)),
            )
            for form in forms
        ]
        _, _, found, system, apart, fed_by = min(of_each, key=lambda x: (x.surplus, x.found.uncertain_states))
        _log.debug("An LFT with %d channels, and %d rows that feed others", len(found.channels), len(fed_by))
        if fed_by:
            system = _feed_back(system, [len(found.channels) + len(found.loops) + row for row in fed_by])
        if apart is not None:
            system = apart * system
        if found.loops:
            divisors = [Expression.of(divisor).reciprocal() for divisor, _ in found.loops]
            reciprocals = [system_of([[divisor]], ("u",), ("y",)) for divisor in divisors]
            system = _close_channels(system, reciprocals, len(found.channels))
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

    def _with_ports(self, found: PulledMatrix, width: int) -> System:
        ports = [index for _, index in found.channels]
        rows, cols = (
            {index: k for k, index in enumerate([*range(self.states), *ports, *range(self.states, total)])}
            for total in (len(self.formulas), len(self.formulas[0]))
        )
        matrix = np.zeros((len(rows), len(cols)))
        for (i, j), entry in found.matrix.items():
            matrix[rows[i], cols[j]] = Expression.of(entry).value
        return self._state_space(matrix)


def _without_delays_integrators(
    system: TransferMatrix, found: PulledMatrix
) -> tuple[TransferMatrix, System | None]:
    """Return the system with an integrator less in each row that feeds an uncertain delay, and the factor for those.

    Such a row is multiplied by about s·h/2, so that integrator is no pole: (1 − exp(−θs))/s has none at any θ.
    As a part outside the loops it counts only if it shows.
    """
    of_delays = [k for k, (symbol, _) in enumerate(found.channels) if symbol.kind == "phase"]
    rows = [k for k in of_delays if any(term.den[-1] == 0 for entry in system.elements[k] for term in entry)]
    if not rows:
        return system, None
    washout = single([1.0, 0.0], [1.0, system._scales.slowest])
    rest = [[product(x, washout) if k in rows else x for x in row] for k, row in enumerate(system.elements)]
    parts: dict[str, tuple[System, Feed]] = {}
    picks = np.eye(system.shape[0])
    for k in rows:
        parts[str(k)] = TransferMatrix([[reciprocal(washout)]]), {"y": picks[[k]]}
    outputs = {"y": np.diag(~np.isin(range(len(picks)), rows) * 1.0)} | {str(k): picks[:, [k]] for k in rows}
    return TransferMatrix(rest), wired(parts, {"y": system.outputs}, [(system.outputs, outputs)])


def _feed_back(system: System, rows: list[int]) -> System:
    """Return the system with its last inputs fed by these of its outputs."""
    own, fed = np.split(np.eye(system.shape[1]), [-len(rows)], axis=1)
    feed = {"u": own, "G": fed @ np.eye(system.shape[0])[rows]}
    return wired({"G": (system, feed)}, {"u": system.inputs[: -len(rows)]}, [(system.outputs, {"G": 1.0})])


def _close_channels(system: System, scalars: list[System], first: int) -> System:
    """Return the system with one channel after another, from the `first`, closed through these systems."""
    if any(scalar.shape != (1, 1) for scalar in scalars):
        raise Clause("its dynamics must have one input and one output")
    closed = range(first, first + len(scalars))
    picks, places = np.eye(system.shape[0]), np.eye(system.shape[1])
    rest_rows, rest_cols = np.delete(picks, closed, axis=0), np.delete(places, closed, axis=1)
    parts: dict[str, tuple[System, Feed]] = {
        str(k): (scalar, {"open": picks[[k]]}) for k, scalar in zip(closed, scalars, strict=True)
    }
    parts["open"] = system, {"u": rest_cols} | {str(k): places[:, [k]] for k in closed}
    inputs, outputs = signal_names(None, rest_cols.shape[1], "u"), signal_names(None, len(rest_rows), "y")
    return wired(parts, {"u": inputs}, [(outputs, {"open": rest_rows})])
