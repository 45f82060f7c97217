"""Move a weight's poles off the imaginary axis for the design, and the controller's back onto it.

No controller can move such a pole, so the Riccati equations have no solution until it is put a little to the left. The
controller then has a pole just there. Back on the axis, that cancels the user's own weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.models.modes import balanced, poles_of, split, without_hidden
from robust.models.realization import Realization, rational, summed
from robust.ssv.blocks import Place
from robust.synthesis.plant import Plant, constant, on_each
from robust.synthesis.stabilizable import hidden_states, poles_within

NEAR = 100.0  # in shifts: where the controller's own poles are sought
STRAY = 1e-3  # of an integrator's strongest path


class Shift(NamedTuple):
    size: float
    frequencies: np.ndarray  # of the poles that were moved
    restored: int  # the most poles of the controller that are put on the axis
    washout: Realization | None = None  # on each disturbance, if its integrator was moved to the errors

    @property
    def moved_any(self) -> bool:
        return len(self.frequencies) > 0

    def _beside_moved(self, poles: np.ndarray) -> np.ndarray:
        """Return which of a controller's poles stand for the moved ones: the nearest, and at most `restored`."""
        to_each = np.abs(poles.real[:, None] + 1j * (np.abs(poles.imag)[:, None] - self.frequencies))
        distances = to_each.min(axis=1)
        furthest = np.sort(distances)[: self.restored].max()
        return distances <= min(NEAR * self.size, furthest)

    def _onto_axis(self, slow: Realization) -> Realization:
        """Return this slow part of a controller with its poles put on the axis.

        In Schur form, a real pole is a diagonal entry, and a pair on the axis is a block [[0, b], [−ω²/b, 0]].
        """
        T, U = scipy.linalg.schur(slow.A)
        T[np.abs(T) < NEAR * self.size] = 0
        for i in np.flatnonzero(T.diagonal(-1) * T.diagonal(1)):
            frequency = np.sqrt(-T[i, i + 1] * T[i + 1, i])
            wanted = self.frequencies[np.abs(self.frequencies - frequency).argmin()]
            T[i + 1, i] = -(wanted**2) / T[i, i + 1]
        return Realization(T, U.T @ slow.B, slow.C @ U, slow.D)

    def restore_poles(self, K: Realization) -> tuple[Realization, Realization]:
        """Return K as a sum: the part that cancels the weights' poles, now with its own on the axis, and the rest."""
        if self.restored == 0 or len(K.A) == 0:
            return constant(0 * K.D), K
        slow, rest = split(K, self._beside_moved)
        if len(slow.A):
            slow = self._onto_axis(slow)
        return slow, rest


def _is_on_axis(poles: np.ndarray) -> np.ndarray:
    return poles.real == 0


def _modal_shift(plant: Plant, size: float) -> Realization:
    modes, rest = split(plant.system, _is_on_axis)
    unreached, unseen = hidden_states(modes, plant)
    A = modes.A - size * (unreached @ unreached.T + unseen @ unseen.T)
    return balanced(summed(replace(modes, A=A), rest))


def _shift_in_own_states(plant: Plant, size: float) -> Realization:
    system = plant.system
    n, (outputs, inputs) = len(system.A), system.shape
    # With an input and an output for each state, the split tells how its modes lie among those.
    B, C = np.hstack([system.B, np.eye(n)]), np.vstack([system.C, np.eye(n)])
    watched, _ = split(Realization(system.A, B, C, np.zeros((outputs + n, inputs + n))), _is_on_axis)
    to_states, to_modes = watched.C[outputs:], watched.B[:, inputs:]
    modes = Realization(watched.A, watched.B[:, :inputs], watched.C[:outputs], 0 * system.D)
    unreached, unseen = hidden_states(modes, plant)
    bases = [np.linalg.qr(directions).Q for directions in (to_modes.T @ unreached, to_states @ unseen)]
    return replace(system, A=system.A - size * sum(basis @ basis.T for basis in bases))


def shift_weight_poles(plant: Plant, size: float, in_own_states: bool) -> tuple[Plant, Shift]:
    """Return the plant with its weights' poles moved off the axis, and the shift that was made.

    Moved in modal coordinates, a weight takes in a little of the plant. That helps the Riccati equations, but a double
    integrator may magnify it. Moved `in_own_states`, the weight alone changes.
    """
    modes, _ = split(plant.system, _is_on_axis)
    moved = [poles_within(basis, modes.A) for basis in hidden_states(modes, plant) if basis.size]
    if not moved:
        return plant, Shift(size, np.zeros(0), 0)
    frequencies = np.abs(np.concatenate(moved).imag)
    frequencies[frequencies < NEAR * size] = 0
    system = _shift_in_own_states(plant, size) if in_own_states else _modal_shift(plant, size)
    return plant._replace(system=system), Shift(size, frequencies, len(frequencies))


def with_integrator_at_errors(
    plant: Plant, size: float, performance: Place, rate: float
) -> tuple[Plant, Shift]:
    """Return the plant with its disturbances' integrator moved to the errors, and the shift that was made.

    Each error is multiplied by (s + rate)/s, and each disturbance divided by that, which leaves μ as it is. One
    integrator in the controller can cancel a disturbance's in several errors, or feed-forward can, but only with gains
    that are right to the last digit. With a copy at each error, the design integrates the errors themselves. The whole
    plant is shifted, so that the zero which a noise has gained stays on those copies' pole.
    """
    integrators, _ = split(plant.system, lambda poles: poles == 0)
    if hidden_states(integrators, plant).unreached.size == 0:
        raise RobustError("No disturbance has an integrator that could be moved to the errors.")
    left = on_each(performance.rows, rational([1.0, rate], [1.0, 0.0]))
    right = on_each(performance.cols, rational([1.0, 0.0], [1.0, rate]))
    moved = without_hidden(plant.between(left, right).system, discrete=False)
    system = balanced(replace(moved, A=moved.A - size * np.eye(len(moved.A))))
    copies = performance.rows.stop - performance.rows.start
    washout = rational([1.0, size], [1.0, size + rate])
    return plant._replace(system=system), Shift(size, np.zeros(copies), copies, washout)


def shift_all_axis_poles(plant: Plant, size: float, restored: int) -> tuple[Plant, Shift]:
    """Return the plant with every pole on the axis moved, its own too, and the shift that was made.

    A disturbance that fills the same tank as the input has a copy of its integrator, which the plant's own cancels.
    Moved alone, that copy would pass for a weight.
    """
    modes, rest = split(plant.system, _is_on_axis)
    frequencies = np.abs(poles_of(modes.A).imag)
    system = balanced(summed(replace(modes, A=modes.A - size * np.eye(len(modes.A))), rest))
    return plant._replace(system=system), Shift(size, frequencies, restored)


def without_strays(nondecaying: Realization, plant: Plant, low_frequency: float) -> Realization:
    """Return the controller's non-decaying part without the inputs and outputs that hardly matter.

    An integrator removes an error only if it reads nothing else, and the shift lets other signals leak in. Each entry
    is weighed by its path from the disturbances to the errors, which the controller's units do not change.
    """
    (p, q), s = plant.ports, np.array([1j * low_frequency])
    gains = np.abs(plant.system.at(s)[0])
    from_controls, to_measurements = gains[:p, q:].max(axis=0), gains[p:, :q].max(axis=1)
    paths = from_controls[:, None] * np.abs(nondecaying.at(s)[0]) * to_measurements
    matters = paths > STRAY * paths.max()
    reads, drives = matters.any(axis=0), matters.any(axis=1)
    return replace(nondecaying, B=nondecaying.B * reads, C=nondecaying.C * drives[:, None])
