"""Move a weight's poles off the imaginary axis for the design, and the controller's back onto it.

No controller can move such a pole, so the Riccati equations have no solution until it is put a little to the left. The
controller then has a pole just there. Back on the axis, that cancels the user's own weight.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from robust.models.modes import split
from robust.models.realization import Realization
from robust.synthesis.plant import Plant, constant
from robust.synthesis.stabilizable import hidden_states, poles_within

NEAR = 100.0  # in shifts: where the controller's own poles are sought
STRAY = 1e-3  # of an integrator's strongest path


class Shift(NamedTuple):
    size: float
    frequencies: np.ndarray  # of the poles that were moved

    @property
    def moved_any(self) -> bool:
        return len(self.frequencies) > 0

    def _beside_moved(self, poles: np.ndarray) -> np.ndarray:
        """Which of a controller's poles stand for the moved ones: the nearest, and no more than were moved."""
        to_each = np.abs(poles.real[:, None] + 1j * (np.abs(poles.imag)[:, None] - self.frequencies))
        distances = to_each.min(axis=1)
        furthest = np.sort(distances)[: len(self.frequencies)].max()
        return distances <= min(NEAR * self.size, furthest)

    def _onto_axis(self, slow: Realization) -> Realization:
        """In Schur form, a real pole is a diagonal entry, and a pair on the axis is a block [[0, b], [−ω²/b, 0]]."""
        T, U = scipy.linalg.schur(slow.A)
        T[np.abs(T) < NEAR * self.size] = 0
        for i in np.flatnonzero(T.diagonal(-1) * T.diagonal(1)):
            frequency = np.sqrt(-T[i, i + 1] * T[i + 1, i])
            wanted = self.frequencies[np.abs(self.frequencies - frequency).argmin()]
            T[i + 1, i] = -(wanted**2) / T[i, i + 1]
        return Realization(T, U.T @ slow.B, slow.C @ U, slow.D)

    def undone(self, K: Realization) -> tuple[Realization, Realization]:
        """K as a sum: the part that cancels the weights' poles, now with its own on the axis, and the rest."""
        if not self.moved_any or len(K.A) == 0:
            return constant(0 * K.D), K
        slow, rest = split(K, self._beside_moved)
        return self._onto_axis(slow) if len(slow.A) else slow, rest


def _on_axis(system: Realization) -> tuple[Realization, np.ndarray, np.ndarray]:
    """Its modes on the axis; the matrix from their states to the system's, and the one back."""
    n, (outputs, inputs) = len(system.A), system.shape
    B, C = np.hstack([system.B, np.eye(n)]), np.vstack([system.C, np.eye(n)])
    watched = Realization(system.A, B, C, np.zeros((outputs + n, inputs + n)))
    modes, _ = split(watched, lambda poles: poles.real == 0)
    own = Realization(modes.A, modes.B[:, :inputs], modes.C[:outputs], 0 * system.D)
    return own, modes.C[outputs:], modes.B[:, inputs:]


def shifted(plant: Plant, size: float) -> tuple[Plant, Shift]:
    """In the plant's own states, where only the weight's are touched.

    In modal ones, a little of the plant would leak into the weight, and a double integrator would magnify that.
    """
    modes, to_states, to_modes = _on_axis(plant.system)
    unreached, unseen = hidden_states(modes, plant)
    moved = [poles_within(basis, modes.A) for basis in (unreached, unseen) if basis.size]
    if not moved:
        return plant, Shift(size, np.zeros(0))
    A = plant.system.A
    for directions in (to_modes.T @ unreached, to_states @ unseen):
        basis = np.linalg.qr(directions).Q
        A = A - size * basis @ basis.T
    frequencies = np.abs(np.concatenate(moved).imag)
    frequencies[frequencies < NEAR * size] = 0
    return plant._replace(system=replace(plant.system, A=A)), Shift(size, frequencies)


def without_strays(lasting: Realization, plant: Plant, low_frequency: float) -> Realization:
    """An integrator removes an error only if it reads nothing else, and the shift lets other signals leak in.

    Each entry is weighed by its path from the disturbances to the errors, which the controller's units do not change.
    """
    (p, q), s = plant.ports, np.array([1j * low_frequency])
    gains = np.abs(plant.system.at(s)[0])
    from_controls, to_measurements = gains[:p, q:].max(axis=0), gains[p:, :q].max(axis=1)
    paths = from_controls[:, None] * np.abs(lasting.at(s)[0]) * to_measurements
    matters = paths > STRAY * paths.max()
    reads, drives = matters.any(axis=0), matters.any(axis=1)
    return replace(lasting, B=lasting.B * reads, C=lasting.C * drives[:, None])
