"""The design model: a rational approximation of the plant, on which a controller is designed.

No reported figure comes from it.

Delays become Padé approximations, an uncertain delay a complex error that covers it, and sampled time the w-plane. A
weight's pole on the axis is put a little to the left.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.models.modes import HIDDEN, balanced, poles_of
from robust.models.realization import Realization, mobius, rational
from robust.ssv.blocks import Block, ComplexScalar, Place, Structure, structure_of
from robust.ssv.upper import upper_bounds
from robust.synthesis.copies import without_copies
from robust.synthesis.frequencies import Frequencies
from robust.synthesis.plant import Modal, Plant, constant, side_by_side
from robust.synthesis.shift import (
    Shift,
    shift_all_axis_poles,
    shift_weight_poles,
    with_integrator_at_errors,
    without_strays,
)
from robust.synthesis.stabilizable import check_stabilizable
from robust.uncertain.delays import UncertainDelayLft

DELAY_COVER = 3.465  # |exp(−jωh) − 1| ≤ |jωh / (1 + jωh/3.465)| (Lundström, 1994)
LARGEST_LOOP_GAIN = 1e5
MAX_STATES = 300
MU_RTOL = 1e-4


class Choices(NamedTuple):
    """How the design model is made. Choices other than the defaults are tried only where those fail."""

    source: Interconnection
    pade_order: int = 3
    shift: float = 2e-4  # of the slowest rate: less would leave the Riccati equations too few digits
    shifts_own_states: bool = False  # see `shift_weight_poles`
    restored_after_leak: int | None = None  # if given, see `shift_all_axis_poles`
    integrates_errors: bool = False  # see `with_integrator_at_errors`
    bandwidth: float | None = None  # of the closed loop, if the plant's own rates say little of it


def _with_delays_covered(plant: Plant, half_widths: np.ndarray) -> Plant:
    """Return the plant with each uncertain delay covered by a weighted complex error.

    A row that feeds such a delay gives v + w for the signal v that is delayed, and the delay adds 2w to it.
    """
    m, delayed = plant.system, np.flatnonzero(half_widths)
    D = m.D.copy()
    D[delayed, delayed] -= 1
    covers = [rational([h / 2, 0], [h / DELAY_COVER, 1]) if h else constant(np.eye(1)) for h in half_widths]
    return plant._replace(system=replace(m, D=D)).between(side_by_side(covers), side_by_side([]))


def _blocks(loop: ClosedLoop) -> Structure:
    blocks: list[Block] = list(loop.structure.blocks)
    for k, channel in enumerate(loop.channels):
        if channel.delay_unit:
            blocks[k] = ComplexScalar(channel.block.rows)
    return structure_of(blocks)


class Curves(NamedTuple):
    """The response of a stable loop over frequency, with its bounds on μ."""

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
    frequencies: Frequencies
    shift: Shift

    @property
    def has_delays(self) -> bool:
        return self.delayed is not None

    @property
    def has_scalings(self) -> bool:
        return len(self.structure) > 1

    @property
    def grid(self) -> np.ndarray:
        return self.frequencies.grid

    @cached_property
    def _typical_gains(self) -> np.ndarray:
        """The median gains over the grid, from the controls to the measurements."""
        p, q = self.plant.ports
        return np.median(np.abs(self.responses(self.grid)[:, p:, q:]), axis=0)

    def is_moderate(self, K: Realization) -> bool:
        """Return whether K's direct gain is moderate, and leaves the loop far enough from ill-posed.

        A singular problem rewards ever higher direct gains, and loops that are all but ill-posed.
        """
        p, q = self.plant.ports
        if not np.isfinite(K.D).all():
            return False
        nearest = np.abs(1 - np.linalg.eigvals(K.D @ self.plant.system.D[p:, q:])).min()
        return bool(
            nearest > 1 / LARGEST_LOOP_GAIN
            and np.trace(np.abs(K.D) @ self._typical_gains) < LARGEST_LOOP_GAIN
        )

    @cached_property
    def _modal(self) -> Modal:
        """The plant in Schur form, with any delays outside it, on its last signals."""
        return Modal(self.plant.system if self.delayed is None else self.delayed)

    def responses(self, omega: np.ndarray) -> np.ndarray:
        """Return the plant's frequency responses, with its exact delays."""
        P = self._modal(omega)
        if self.delayed is None:
            return P
        p, q = self.delayed.shape
        phases = np.exp(-1j * omega[:, None] * self.delayed.delays)[:, :, None]
        delayed = np.linalg.solve(np.eye(phases.shape[1]) - phases * P[:, p:, q:], phases * P[:, p:, :q])
        return P[:, :p, :q] + P[:, :p, q:] @ delayed

    def curves(self, K: Realization) -> Curves | None:
        """Return the closed loop's response and μ over frequency, or None if the loop is not stable."""
        if (loop := self.plant.stable_loop(K)) is None:
            return None
        omega = self.frequencies.with_resonances(loop)
        N = loop(omega)
        if not np.isfinite(N).all():
            return None
        return Curves(omega, N, upper_bounds(N, self.structure, rtol=MU_RTOL).value)

    def nondecaying_and_rest(self, K: Realization) -> tuple[Realization, Realization]:
        """Return K as a sum, in which the first part has the poles that the weights need on the axis."""
        nondecaying, rest = self.shift.restore_poles(K)
        if len(nondecaying.A):
            nondecaying = without_strays(nondecaying, self.plant, self.frequencies.span[0])
        return nondecaying, rest

    def for_user(self, K: Realization) -> Realization:
        return K if self.dt is None else mobius(K, 1, -1, 1, 1)


def _in_w_plane(system: Realization) -> Realization:
    if (np.abs(np.linalg.eigvals(system.A) + 1) < HIDDEN).any():
        raise RobustError("The sampled plant has a pole at z = −1, for which synthesis has no design.")
    return mobius(system, 1, 1, -1, 1)


def _crossover_of_integrators(m: Realization) -> float:
    """Return the frequency from which none of a plant's terms outweighs its direct gain.

    The plant has no poles but its integrators.
    """
    direct, reached, crossover = np.abs(m.D).max() or 1.0, m.B, 0.0
    for power in range(1, len(m.A) + 1):
        crossover = max(crossover, (np.abs(m.C @ reached).max() / direct) ** (1 / power))
        reached = m.A @ reached
    return crossover or 1.0


def _extreme_rates(plant: Plant, roots: np.ndarray) -> tuple[float, float]:
    rates = np.abs(np.append(poles_of(plant.system.A), roots))
    rates = rates[(rates > 0) & np.isfinite(rates)]
    if len(rates) == 0:
        rates = np.array([_crossover_of_integrators(plant.system)])
    return float(rates.min()), float(rates.max())


def _undamped(plant: Plant, shift: Shift) -> np.ndarray:
    poles = poles_of(plant.system.A)
    return np.append(poles.imag[(poles.real == 0) & (poles.imag > 0)], shift.frequencies)


def _off_axis(plant: Plant, choices: Choices, slowest: float, performance: Place) -> tuple[Plant, Shift]:
    size = choices.shift * slowest
    if choices.integrates_errors:
        return with_integrator_at_errors(plant, size, performance, slowest)
    if choices.restored_after_leak is not None:
        return shift_all_axis_poles(plant, size, choices.restored_after_leak)
    return shift_weight_poles(plant, size, choices.shifts_own_states)


def design_of(choices: Choices) -> Design:
    """Return the design model for these choices. Raises `RobustError` if no controller can stabilize it."""
    opened = ClosedLoop(choices.source)
    system = opened.N.inner if isinstance(opened.N, UncertainDelayLft) else opened.N
    exact = system.realization
    if (states := len(exact.A) + choices.pade_order * len(exact.delays)) > MAX_STATES:
        raise RobustError(
            f"The plant has {states} states, and synthesis takes {MAX_STATES} at most. Reduce it."
        )
    approximate = _in_w_plane(exact) if system.dt else exact.approximated(choices.pade_order)
    plant = Plant(without_copies(balanced(approximate)), *choices.source.controller_shape)
    # Multiplying out also leaves zeros far from the dynamics, which are only rounding.
    roots = system._roots if len(plant.system.A) == len(approximate.A) else np.zeros(0)
    delayed = plant._replace(system=exact)
    if isinstance(opened.N, UncertainDelayLft):
        plant, delayed = (_with_delays_covered(x, opened.N.half_widths) for x in (plant, delayed))
    check_stabilizable(plant, system.dt)
    slowest, fastest = _extreme_rates(plant, roots)
    plant, shift = _off_axis(plant, choices, slowest, opened.structure.places[-1])
    if shift.moved_any and len(system._parts) == 1:
        raise RobustError(
            "The plant cannot be stabilized: the controls do not reach, or the measurements do not show, one of its "
            "poles on the stability boundary. If that is a weight's, give the weight as a system of its own."
        )
    fastest = max(fastest, choices.bandwidth or 0)
    longest_delay = exact.delays.max(initial=0)
    frequencies = Frequencies(slowest, fastest, _undamped(plant, shift), shift.size, longest_delay)
    with_delays = delayed.system if len(exact.delays) else None
    return Design(plant, _blocks(opened), system.dt, with_delays, frequencies, shift)
