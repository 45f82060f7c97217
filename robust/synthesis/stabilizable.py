"""The states of a plant that no controller can move: the controls do not reach them, or the measurements miss them."""

from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.models.modes import HIDDEN, LEAST_RATE, TINY, reachable, split
from robust.models.realization import Realization
from robust.synthesis.plant import Plant

MIRROR_IT = (
    "If that pole is a weight's, mirror it to the stable side, which leaves the weight's size as it is."
)


class HiddenStates(NamedTuple):
    """Orthonormal bases of the uncontrollable and of the unobservable states."""

    unreached: np.ndarray
    unseen: np.ndarray


def _unreached(part: Plant, whole: Plant) -> np.ndarray:
    """Return an orthonormal basis of the part's states that the controls do not reach.

    Sizes are judged against the whole plant.
    """
    A, controls = part.system.A, part.controls
    if len(A) == 0:
        return A
    rate = max(np.abs(A).max(), LEAST_RATE * np.abs(whole.system.A).max()) or 1.0
    control_sizes = np.abs(whole.system.B[:, -controls:]).max(axis=0) + TINY
    reached = reachable(A, part.system.B[:, -controls:] / control_sizes, rate, HIDDEN)
    return scipy.linalg.null_space(reached.T) if reached.size else np.eye(len(A))


def hidden_states(modes: Realization, plant: Plant) -> HiddenStates:
    """Return the uncontrollable and the unobservable states among these modes of the plant."""
    part = plant._replace(system=modes)
    return HiddenStates(_unreached(part, plant), _unreached(part.transposed, plant.transposed))


def poles_within(basis: np.ndarray, A: np.ndarray) -> np.ndarray:
    return np.linalg.eigvals(basis.T @ A @ basis)


def _worst_pole(poles: np.ndarray, dt: float | None) -> str:
    """Return the most unstable pole as text, in the user's own variable, s or z."""
    pole = max(poles, key=lambda pole: (pole.real, pole.imag))
    if dt:
        return f"z = {np.real_if_close((1 + pole) / (1 - pole)):.4g}"
    return f"s = {np.real_if_close(pole):.4g}"


def check_stabilizable(plant: Plant, dt: float | None) -> None:
    growing, _ = split(plant.system, lambda poles: poles.real > 0)
    hidden = hidden_states(growing, plant)
    for basis, what, why in (
        (hidden.unreached, "stabilized", "the controls do not reach"),
        (hidden.unseen, "detected", "the measurements do not show"),
    ):
        if basis.size:
            pole = _worst_pole(poles_within(basis, growing.A), dt)
            raise RobustError(f"The plant cannot be {what}: {why} its unstable pole at {pole}. {MIRROR_IT}")
