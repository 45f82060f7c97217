"""The rational stand-in on which a controller is designed. No reported figure comes from it.

Delays become Padé approximations, an uncertain delay a complex error that covers it, and sampled time the w-plane. A
weight's pole on the axis, which no controller can move, is put a little to the left. The controller then has a pole
just there, which is moved back onto the axis, so that it cancels the user's own weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.errors import RobustError
from robust.models.grid import log_grid
from robust.models.modes import HIDDEN, LEAST_RATE, TINY, balanced, poles_of, reachable, split
from robust.models.network import parts_of
from robust.models.realization import Realization, mobius, rational, summed
from robust.ssv.blocks import Block, ComplexScalar, Structure, structure_of
from robust.ssv.upper import upper_bounds
from robust.synthesis.plant import Modal, Plant, constant, side_by_side
from robust.uncertain.delays import WithPhases

SHIFT = 2e-4  # of the slowest rate: less would leave the Riccati equations too few digits
NEAR_SHIFTED = 100.0  # in shifts: where the controller's own poles are sought
LOWEST, BEYOND_RATES = 50.0, 100.0  # of the grid: in shifts, and times the fastest rate or over the slowest
BELOW_RATES = 10.0
PER_DECADE = 14
FAR_ABOVE = 10.0 ** np.array([0.25, 0.5, 1, 1.5, 2, 3, 4])  # times the top of the grid's dense part
DELAY_COVER = 3.465  # |exp(−jωh) − 1| ≤ |jωh / (1 + jωh/3.465)| (Lundström, 1994)
STRAY = 1e-3  # of an integrator's strongest path
RIPPLE_RADIANS = (
    0.5 * np.arange(2, 160) * 1.005 ** np.arange(2, 160)
)  # ever sparser, and in step with no delay
LARGEST_LOOP_GAIN = 1e5
MAX_STATES = 300
MU_RTOL = 1e-4


def _with_delays_covered(plant: Plant, half_widths: np.ndarray) -> Plant:
    """Such a row gives v + w for the signal v that is delayed, and the delay adds 2w to it."""
    m, delayed = plant.system, np.flatnonzero(half_widths)
    D = m.D.copy()
    D[delayed, delayed] -= 1
    covers = [rational([h / 2, 0], [h / DELAY_COVER, 1]) if h else constant(np.eye(1)) for h in half_widths]
    return plant._replace(system=replace(m, D=D)).between(side_by_side(covers), side_by_side([]))


def _unreached(part: Realization, whole: Realization, controls: int) -> np.ndarray:
    """An orthonormal basis of what the last inputs do not reach of the part's states."""
    if len(part.A) == 0:
        return part.A
    rate = max(np.abs(part.A).max(), LEAST_RATE * np.abs(whole.A).max()) or 1.0
    B = part.B[:, -controls:] / (np.abs(whole.B[:, -controls:]).max(axis=0) + TINY)
    reached = reachable(part.A, B, rate, HIDDEN)
    return scipy.linalg.null_space(reached.T) if reached.size else np.eye(len(part.A))


def _hidden(part: Realization, plant: Plant) -> tuple[np.ndarray, np.ndarray]:
    """Of a part of the plant: the states that the controls do not reach, and those that are not measured."""
    seen = Plant(part, plant.controls, plant.measurements).transposed.system
    return _unreached(part, plant.system, plant.controls), _unreached(
        seen, plant.transposed.system, plant.measurements
    )


def _check_stabilizable(plant: Plant, dt: float | None) -> None:
    growing, _ = split(plant.system, lambda poles: poles.real > 0)
    unreached, unseen = _hidden(growing, plant)
    for basis, what, why in (
        (unreached, "stabilized", "the controls do not reach"),
        (unseen, "detected", "the measurements do not show"),
    ):
        if basis.size:
            pole = max(
                np.linalg.eigvals(basis.T @ growing.A @ basis), key=lambda pole: (pole.real, pole.imag)
            )
            letter, pole = ("z", (1 + pole) / (1 - pole)) if dt else ("s", pole)
            raise RobustError(
                f"The plant cannot be {what}: {why} its unstable pole at {letter} = {np.real_if_close(pole):.4g}. "
                "If that pole is a weight's, mirror it to the stable side, which leaves the weight's size as it is."
            )


def _shifted(plant: Plant, shift: float) -> tuple[Plant, np.ndarray]:
    """Also the frequencies of the poles that were moved."""
    on_axis, rest = split(plant.system, lambda poles: poles.real == 0)
    unreached, unseen = _hidden(on_axis, plant)
    moved = [np.linalg.eigvals(basis.T @ on_axis.A @ basis) for basis in (unreached, unseen) if basis.size]
    if not moved:
        return plant, np.zeros(0)
    A = on_axis.A - shift * (unreached @ unreached.T + unseen @ unseen.T)
    frequencies = np.abs(np.concatenate(moved).imag)
    frequencies[frequencies < NEAR_SHIFTED * shift] = 0
    return plant._replace(system=balanced(summed(replace(on_axis, A=A), rest))), frequencies


def _blocks(loop: ClosedLoop) -> Structure:
    blocks: list[Block] = list(loop.structure.blocks)
    for k, channel in enumerate(loop.channels):
        if channel.delay_unit:
            blocks[k] = ComplexScalar(channel.block.rows)
    return structure_of(blocks)


def _without_strays(lasting: Realization, plant: Plant, omega: float) -> Realization:
    """An integrator removes an error only if it reads nothing else, and the shift lets other signals leak in."""
    (p, q), s = plant.ports, np.array([1j * omega])
    P, own = np.abs(plant.system.at(s)[0]), np.abs(lasting.at(s)[0])
    # From the disturbances through it to the errors, which no choice of the controller's units changes.
    paths = P[:p, q:].max(axis=0)[:, None] * own * P[p:, :q].max(axis=1)
    by_input, by_output = paths.max(axis=0), paths.max(axis=1)
    reads, drives = (shares > STRAY * shares.max() for shares in (by_input, by_output))
    return replace(lasting, B=lasting.B * reads, C=lasting.C * drives[:, None])


class Curves(NamedTuple):
    """Of a stable loop."""

    omega: np.ndarray
    N: np.ndarray
    mu: np.ndarray

    @property
    def peak(self) -> float:
        return float(self.mu.max())


@dataclass(frozen=True, eq=False)
class Design:
    plant: Plant
    structure: Structure
    dt: float | None
    delayed: Realization | None  # the plant with its exact delays, if it has any
    rates: tuple[float, float]  # the slowest and the fastest
    moved: np.ndarray  # the frequencies of the poles that were put left of the axis
    shift: float  # by so much

    @property
    def has_delays(self) -> bool:
        return self.delayed is not None

    @property
    def has_scalings(self) -> bool:
        return len(self.structure) > 1

    @cached_property
    def _typical_gains(self) -> np.ndarray:
        """From the controls to the measurements."""
        p, q = self.plant.ports
        return np.median(np.abs(self.responses(self.grid)[:, p:, q:]), axis=0)

    def is_moderate(self, K: Realization) -> bool:
        """A singular problem rewards ever higher direct gains, and loops that are all but ill-posed."""
        p, q = self.plant.ports
        if not np.isfinite(K.D).all():
            return False
        nearest = np.abs(1 - np.linalg.eigvals(K.D @ self.plant.system.D[p:, q:])).min()
        return bool(
            nearest > 1 / LARGEST_LOOP_GAIN
            and np.trace(np.abs(K.D) @ self._typical_gains) < LARGEST_LOOP_GAIN
        )

    def responses(self, omega: np.ndarray) -> np.ndarray:
        """Of the plant, with its exact delays."""
        if self.delayed is None:
            return Modal(self.plant.system)(omega)
        P, (p, q) = Modal(self.delayed)(omega), self.delayed.shape
        phases = np.exp(-1j * omega[:, None] * self.delayed.delays)[:, :, None]
        delayed = np.linalg.solve(np.eye(phases.shape[1]) - phases * P[:, p:, q:], phases * P[:, p:, :q])
        return P[:, :p, :q] + P[:, :p, q:] @ delayed

    def frequencies_for(self, loop: Modal) -> np.ndarray:
        """The grid, the loop's resonances, and the first turns of the delays."""
        omega = loop.with_resonances(self.grid)
        if self.delayed is not None:
            omega = np.union1d(omega, RIPPLE_RADIANS / self.delayed.delays.max())
        return self.off_poles(omega)

    @property
    def span(self) -> tuple[float, float]:
        """Of the scalings' frequencies."""
        return self.rates[0] / BELOW_RATES, self.rates[1] * BEYOND_RATES

    @cached_property
    def _undamped(self) -> np.ndarray:
        poles = poles_of(self.plant.system.A)
        return np.append(poles.imag[(poles.real == 0) & (poles.imag > 0)], self.moved)

    def off_poles(self, omega: np.ndarray) -> np.ndarray:
        return omega[
            np.abs(omega[:, None] - self._undamped).min(axis=1, initial=np.inf) > LOWEST * self.shift
        ]

    @cached_property
    def grid(self) -> np.ndarray:
        return self.off_poles(
            np.append(
                log_grid(self.rates[0] / BEYOND_RATES, self.span[1], PER_DECADE), self.span[1] * FAR_ABOVE
            )
        )

    def curves(self, K: Realization) -> Curves | None:
        """None if the loop is not stable."""
        if (loop := self.plant.stable_loop(K)) is None:
            return None
        omega = self.off_poles(loop.with_resonances(self.grid))
        N = loop(omega)
        return (
            Curves(omega, N, upper_bounds(N, self.structure, rtol=MU_RTOL).value)
            if np.isfinite(N).all()
            else None
        )

    def lasting_part(self, K: Realization) -> tuple[Realization, Realization]:
        """Two that add up to K, but for the first one's poles: those beside a moved one, now back on the axis."""
        reach = NEAR_SHIFTED * self.shift

        def nearest(poles: np.ndarray) -> np.ndarray:
            distances = np.abs(poles.real[:, None] + 1j * (np.abs(poles.imag)[:, None] - self.moved)).min(
                axis=1
            )
            return distances <= min(reach, np.sort(distances)[: len(self.moved)].max())

        if len(self.moved) == 0 or len(K.A) == 0:
            return constant(0 * K.D), K
        slow, rest = split(K, nearest)
        if len(slow.A) == 0:
            return slow, rest
        T, U = scipy.linalg.schur(slow.A)
        T[np.abs(T) < reach] = 0
        for i in np.flatnonzero(T.diagonal(-1) * T.diagonal(1)):  # a pair of poles
            frequency = np.sqrt(-T[i, i + 1] * T[i + 1, i])
            T[i + 1, i] = -(self.moved[np.abs(self.moved - frequency).argmin()] ** 2) / T[i, i + 1]
        return _without_strays(
            Realization(T, U.T @ slow.B, slow.C @ U, slow.D), self.plant, self.span[0]
        ), rest

    def for_user(self, K: Realization) -> Realization:
        return K if self.dt is None else mobius(K, 1, -1, 1, 1)


def _in_w_plane(system: Realization) -> Realization:
    if (np.abs(np.linalg.eigvals(system.A) + 1) < HIDDEN).any():
        raise RobustError("The sampled plant has a pole at z = −1, for which synthesis has no design.")
    return mobius(system, 1, 1, -1, 1)


def design_of(open_loop: Interconnection, pade_order: int) -> Design:
    """Raises `RobustError` if no controller can stabilize it."""
    opened = ClosedLoop(open_loop)
    system = opened.N.inner if isinstance(opened.N, WithPhases) else opened.N
    exact = system.realization
    if (states := len(exact.A) + pade_order * len(exact.delays)) > MAX_STATES:
        raise RobustError(
            f"The plant has {states} states, and synthesis takes {MAX_STATES} at most. Reduce it."
        )
    approximate = _in_w_plane(exact) if system.dt else exact.approximated(pade_order)
    plant = Plant(balanced(approximate), *open_loop.controller_shape)
    delayed = plant._replace(system=exact)
    if isinstance(opened.N, WithPhases):
        plant, delayed = (_with_delays_covered(x, opened.N.half_widths) for x in (plant, delayed))
    _check_stabilizable(plant, system.dt)
    sizes = np.abs(np.append(poles_of(plant.system.A), system.roots))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    rates = (float(sizes.min()), float(sizes.max())) if len(sizes) else (1.0, 1.0)
    shift = SHIFT * rates[0]
    plant, moved = _shifted(plant, shift)
    if len(moved) and len(parts_of(system)) == 1:
        raise RobustError(
            "The plant cannot be stabilized: the controls do not reach, or the measurements do not show, one of its "
            "poles on the stability boundary. If that is a weight's, give the weight as a system of its own."
        )
    return Design(
        plant, _blocks(opened), system.dt, delayed.system if len(exact.delays) else None, rates, moved, shift
    )
