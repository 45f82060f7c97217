"""What every linear system here can do, and the state-space kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from robust.errors import RobustError, check_count, suggest
from robust.models.grid import grid_for
from robust.models.modes import balanced, not_decaying, on_axis, poles_of, triangular_order, without_hidden
from robust.models.realization import Realization

_CIRCLE = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)


@dataclass(frozen=True)
class Stability:
    """True only if stability has been shown. Otherwise `reason` completes the sentence "It ..."."""

    stable: bool
    reason: str = ""

    def __bool__(self) -> bool:
        return self.stable


def stability_of_poles(poles: np.ndarray) -> Stability:
    if unstable := int((poles.real > 0).sum()):
        return Stability(False, f"has {unstable} pole{'s' * (unstable > 1)} in the unstable region")
    if on_axis(poles).any():
        return Stability(False, "has a pole on the stability boundary")
    return Stability(True)


def signal_names(names: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}[{i}]" for i in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count or not all(isinstance(name, str) for name in names) or len(set(names)) != count:
        raise RobustError(f"Expected {count} different signal names, but got {list(names)}.")
    return names


def _positions(key: Any, names: tuple[str, ...]) -> list[int]:
    if isinstance(key, slice):
        key = range(len(names))[key]
    positions = []
    for item in [key] if isinstance(key, str) or not np.iterable(key) else key:
        if isinstance(item, str) and item not in names:
            raise RobustError(f"There is no signal {item!r}. {suggest(item, names)}")
        if not isinstance(item, str) and not (
            hasattr(item, "__index__") and -len(names) <= item < len(names)
        ):
            raise RobustError(f"There is no signal number {item!r} among {len(names)}.")
        positions.append(names.index(item) if isinstance(item, str) else int(item) % len(names))
    return positions


class System(ABC):
    """An immutable continuous-time linear system with named signals and exact delays."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @abstractmethod
    def _at(self, s: np.ndarray) -> np.ndarray:
        """Values at finite points that are not poles, shaped (points, outputs, inputs)."""

    @abstractmethod
    def _select(self, rows: list[int], cols: list[int]) -> Self:
        """The subsystem with these outputs and inputs."""

    @abstractmethod
    def stability(self) -> Stability:
        """Whether the system is stable, judged with exact delays."""

    @property
    @abstractmethod
    def realization(self) -> Realization:
        """State-space matrices, with the delays outside."""

    @property
    @abstractmethod
    def roots(self) -> np.ndarray:
        """Poles and zeros that shape the response, cancelled ones included."""

    @property
    def delay(self) -> float:
        """An upper limit on the delay along any path; the response ripples no faster than this makes it."""
        return 0.0

    @cached_property
    def grid(self) -> np.ndarray:
        """Positive frequencies that span the dynamics and resolve every resonance."""
        return grid_for(self.roots, self.delay)

    @cached_property
    def _at_infinity(self) -> np.ndarray:
        # With delays there is no limit, but this value, with every phase at zero, keeps recurring.
        return self.realization.approximated(0).D

    def _limit(self, omega: float) -> np.ndarray:
        """The value where a pole may cancel: the mean over a small circle. Infinite where it does not."""
        others = np.abs(self.roots - 1j * omega)
        radius = 1e-2 * min(
            others[others > 1e-7 * omega].min(initial=np.inf), 1e-2 * omega or 100 * self.grid[0]
        )
        values = self._at(1j * omega + radius * _CIRCLE)
        size, mean = np.abs(values).max(axis=0), values.mean(axis=0)
        residues = sum(np.abs(np.tensordot(_CIRCLE**k, values, 1)) for k in (1, 2, 3, 4)) / len(_CIRCLE)
        # Entries that cancel to nothing are all rounding, and must not pass for poles.
        noise = 1e-6 * np.sqrt(np.outer(size.max(axis=1), size.max(axis=0))) + 1e-11 * size.max()
        return np.where(
            residues > 1e-5 * size + noise, np.inf, np.where(np.abs(mean) < 1e-11 * size, 0, mean)
        )

    def response(self, omega: np.ndarray) -> np.ndarray:
        """Values at s = jω, shaped (frequencies, outputs, inputs), with the limits at 0 and ∞."""
        special = np.isinf(omega)
        axis = np.unique(np.abs(self.roots[on_axis(self.roots)].imag))
        near = [np.abs(omega - pole) <= 1e-9 * pole for pole in axis]
        special = np.logical_or.reduce([special, *near])
        if not special.any():
            values = self._at(1j * omega)
        else:
            values = np.empty((len(omega), *self.shape), complex)
            values[~special] = self._at(1j * omega[~special])
            if np.isinf(omega).any():
                values[np.isinf(omega)] = self._at_infinity
            for pole, which in zip(axis, near, strict=True):
                if which.any():
                    values[which] = self._limit(pole)
        values.imag[omega == 0] = 0
        return values

    def __call__(self, s: ArrayLike) -> np.ndarray:
        """Evaluate at complex `s`: a matrix, or an array (outputs, inputs, points) as in python-control."""
        try:
            points = np.atleast_1d(np.asarray(s, complex)).ravel()
        except (TypeError, ValueError):
            raise RobustError(f"s must be a complex number or an array of them, not {s!r}.") from None
        values = np.empty((len(points), *self.shape), complex)
        axis = (points.real == 0) & (points.imag >= 0)
        values[axis], values[~axis] = self.response(points[axis].imag), self._at(points[~axis])
        return values[0] if np.ndim(s) == 0 else np.moveaxis(values, 0, -1)

    def __getitem__(self, key: tuple[Any, Any]) -> Self:
        """Select outputs and inputs by name, number, list or slice."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise RobustError("Index a system by outputs and inputs, as in G['yD', ['L', 'V']].")
        return self._select(_positions(key[0], self.outputs), _positions(key[1], self.inputs))

    def to_control(self, pade_order: int | None = None) -> Any:
        """A python-control StateSpace. That has no delays, so a model with any needs `pade_order`.

        Dots in signal names become underscores, because python-control forbids them.
        """
        import control

        if pade_order is None and len(self.realization.delays):
            raise RobustError("python-control has no delays. Give pade_order to approximate them.")
        order = 0 if pade_order is None else check_count("pade_order", pade_order, low=0)
        plain = self.realization.approximated(order)
        labels = {
            key: [name.replace(".", "_") for name in getattr(self, key)] for key in ("inputs", "outputs")
        }
        labels = {key: names for key, names in labels.items() if len(set(names)) == len(names)}
        return control.ss(plain.A, plain.B, plain.C, plain.D, **labels)


class Part(System):
    """A system that is not made of others. A loop's stability follows from these facts about its parts."""

    @property
    @abstractmethod
    def lasting_poles(self) -> np.ndarray:
        """Poles on or right of the imaginary axis, each as often as the system has such a state."""

    @property
    @abstractmethod
    def direct(self) -> np.ndarray:
        """The gain with neither lag nor delay."""

    @abstractmethod
    def envelope(self, omega: np.ndarray) -> np.ndarray:
        """A bound on |G(jω) − direct|, entry by entry, that holds for any phases of the delays."""

    def stability(self) -> Stability:
        return stability_of_poles(self.lasting_poles)


class StateSpace(Part):
    """A system without delays, given by its matrices."""

    DIRECT_SOLVE_STATES = 24  # up to here, LU at each frequency is as fast as a Schur form, and more exact

    def __init__(
        self, matrices: Realization, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> None:
        self._matrices = balanced(matrices)
        self.inputs = signal_names(inputs, matrices.shape[1], "u")
        self.outputs = signal_names(outputs, matrices.shape[0], "y")

    @property
    def realization(self) -> Realization:
        return self._matrices

    @cached_property
    def roots(self) -> np.ndarray:
        return poles_of(self._matrices.A)

    @property
    def lasting_poles(self) -> np.ndarray:
        return self.roots[not_decaying(self.roots)]

    @property
    def direct(self) -> np.ndarray:
        return self._matrices.D

    def envelope(self, omega: np.ndarray) -> np.ndarray:
        return np.abs(self.response(omega) - self.direct)

    @cached_property
    def visible(self) -> "StateSpace":
        """Without the cancelled poles on the axis, such as a weight's integrator behind integral action."""
        if not on_axis(self.roots).any():
            return self
        return StateSpace(without_hidden(self._matrices, on_axis), self.inputs, self.outputs)

    def _select(self, rows: list[int], cols: list[int]) -> "StateSpace":
        m = self._matrices
        names = [self.inputs[j] for j in cols], [self.outputs[i] for i in rows]
        return StateSpace(Realization(m.A, m.B[:, cols], m.C[rows], m.D[np.ix_(rows, cols)]), *names)

    @cached_property
    def _triangular(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A Schur form, taken block by block so that slow and fast subsystems do not mix."""
        m = self._matrices
        groups = triangular_order(m.A != 0)[::-1]
        U = np.zeros(m.A.shape, complex)
        U[np.concatenate(groups)] = linalg.block_diag(
            *(linalg.schur(m.A[np.ix_(states, states)], output="complex")[1] for states in groups)
        )
        return U.conj().T @ m.A @ U, U.conj().T @ m.B, m.C @ U

    def _at(self, s: np.ndarray) -> np.ndarray:
        m, n, q = self._matrices, len(self._matrices.A), len(self.inputs)
        if n <= self.DIRECT_SOLVE_STATES:
            return m.C @ np.linalg.solve(s[:, None, None] * np.eye(n) - m.A, m.B[None]) + m.D
        T, B, C = self._triangular
        values = np.empty((len(s), *self.shape), complex)
        for start in range(0, len(s), 256):
            points = s[start : start + 256]
            X = np.empty((n, len(points) * q), complex)
            for i in range(n - 1, -1, -1):
                drive = (T[i, i + 1 :] @ X[i + 1 :]).reshape(-1, q) + B[i]
                X[i] = (drive / (points - T[i, i])[:, None]).ravel()
            values[start : start + 256] = (C @ X).reshape(len(C), -1, q).swapaxes(0, 1) + m.D
        return values
