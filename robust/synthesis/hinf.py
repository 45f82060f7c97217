"""H∞ synthesis: the least level at which SLICOT's Riccati solver gives a controller that holds up.

Below the least level the solver may return a controller that destabilizes, with no error. So each trial's loop is
closed, and its poles and its gain are checked. Its own search for the level, which can hang, is not used.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robust.models.modes import balanced, poles_of
from robust.models.realization import Realization
from robust.synthesis.frequencies import Frequencies
from robust.synthesis.plant import Modal, Plant, constant

NORM_RTOL = 2e-4  # by which a trial's gain may pass its level, for the rounding of the Riccati solutions
FIRST_STRIDE, STRIDE_GROWTH = 0.004, 3.0  # of the search for a bracket, in the level's logarithm
LONGEST_STRIDE = 2.0
MAX_STRIDES, MAX_RISES, MAX_HALVINGS = 10, 4, 20
LADDER, LADDER_PATIENCE = (
    10.0 ** np.arange(8, -9, -1),
    200.0,
)  # times a first guess; under a level that was met
FULL_RANK = 1e-6  # the least singular value of a direct gain whose columns have typical responses of size 1
# Times the plant's fastest rate: the solver's unit. With far less it loses digits, and with far more the slowest poles.
SOLVER_RATE = 4.0


class LevelSolution(NamedTuple):
    K: Realization
    level: float


class Sizes(NamedTuple):
    """The plant's typical gains over frequency, to which a regularization is relative."""

    loop: float  # from the disturbances to the errors
    controls: np.ndarray  # from each to the errors
    measurements: np.ndarray  # from the disturbances to each

    @classmethod
    def of(cls, plant: Plant, omega: np.ndarray) -> "Sizes":
        P, (p, q) = np.abs(Modal(plant.system)(omega)), plant.ports

        def typical(sizes: np.ndarray) -> np.ndarray:
            found = np.median(sizes, axis=0)
            return np.where(found > 0, found, 1.0)

        loop = float(typical(P[:, :p, :q].max(axis=(1, 2))))
        return cls(loop, typical(P[:, :p, q:].max(axis=1)), typical(P[:, p:, :q].max(axis=2)))

    @property
    def transposed(self) -> "Sizes":
        return Sizes(self.loop, self.measurements, self.controls)


def _controls_cost(plant: Plant, sizes: Sizes) -> bool:
    """Return whether every move of the controls shows in the errors at once."""
    (p, q), count = plant.ports, plant.controls
    direct = np.linalg.svd(plant.system.D[:p, q:] / sizes.controls, compute_uv=False)
    return len(direct) == count and direct[-1] > FULL_RANK


def has_boundary_pole(plant: Plant) -> bool:
    return bool((poles_of(plant.system.A).real == 0).any())


def singularities(plant: Plant, sizes: Sizes) -> list[str]:
    """Return, in words, what keeps the Riccati equations from having a solution."""
    causes = {
        "some control has no direct cost": not _controls_cost(plant, sizes),
        "some measurement has no direct noise": not _controls_cost(plant.transposed, sizes.transposed),
        "the plant has a pole on the stability boundary": has_boundary_pole(plant),
    }
    return [cause for cause, holds in causes.items() if holds]


def _with_measurements_as_errors(plant: Plant, sizes: Sizes, share: float) -> Plant:
    m, p = plant.system, plant.ports[0]
    weights = (share * sizes.loop / sizes.measurements)[:, None]
    return plant.with_ports(weights * m.C[p:], weights * m.D[p:])


def with_loads(plant: Plant, sizes: Sizes, share: float) -> Plant:
    """Return the plant with a small disturbance that adds to each control, after its own."""
    return _with_measurements_as_errors(plant.transposed, sizes.transposed, share).transposed


def _with_small_errors(plant: Plant, sizes: Sizes, share: float, thorough: bool) -> Plant:
    """Return the plant with small errors added, on the controls if they lack a cost.

    If `thorough` they get one anyway, and so do the measurements.
    """
    m, q = plant.system, plant.ports[1]
    if thorough or not _controls_cost(plant, sizes):
        costs = np.hstack([np.zeros((plant.controls, q)), np.diag(share * sizes.controls)])
        plant = plant.with_ports(np.zeros((plant.controls, len(m.A))), costs)
    return _with_measurements_as_errors(plant, sizes, share) if thorough else plant


def regularize(plant: Plant, sizes: Sizes, share: float, thorough: bool) -> Plant:
    """Return the plant with small errors and disturbances added after its own.

    `thorough` serves for poles and zeros on the axis.
    """
    plant = _with_small_errors(plant, sizes, share, thorough)
    return _with_small_errors(plant.transposed, sizes.transposed, share, thorough).transposed


def _central_controller(plant: Plant, rate: float) -> Realization | None:
    """Return the central H∞ controller for a gain of 1, or None if the solver finds none.

    The solver tests ranks, so the units of time and of the controller's signals are taken out.
    """
    from slycot import sb10fd
    from slycot.exceptions import SlycotError

    (p, q), m = plant.ports, plant.system
    into, out_of = np.ones(m.shape[1]), np.ones((m.shape[0], 1))
    with np.errstate(divide="ignore"):
        into[q:] = 1 / np.linalg.norm(m.D[:p, q:], axis=0)
        out_of[p:, 0] = 1 / np.linalg.norm(m.D[p:, :q], axis=1)
    if not (np.isfinite(into).all() and np.isfinite(out_of).all()):
        return None
    m = balanced(Realization(m.A / rate, m.B * into / rate, out_of * m.C, out_of * m.D * into))
    if len(m.A) == 0:  # the solver needs a state
        m = Realization(-np.eye(1), np.zeros((1, m.shape[1])), np.zeros((m.shape[0], 1)), m.D)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sizes = len(m.A), m.shape[1], m.shape[0], plant.controls, plant.measurements
            A, B, C, D, _ = sb10fd(*sizes, 1.0, m.A, m.B, m.C, m.D)
    except SlycotError:
        return None
    K = Realization(
        rate * A, rate * B * out_of[p:, 0], into[q:, None] * C, into[q:, None] * D * out_of[p:, 0]
    )
    return K if len(plant.system.A) else constant(K.D)


def controller_for(plant: Plant, frequencies: Frequencies) -> Realization | None:
    """Return a stabilizing controller for a closed-loop gain of at most 1, or None if none is found.

    The gain is checked on the grid and across the loop's resonances.
    """
    K = _central_controller(plant, SOLVER_RATE * frequencies.fastest)
    if K is None or (loop := plant.stable_loop(K)) is None:
        return None
    N = loop(loop.with_resonances(frequencies.grid))
    try:  # a factorization is quicker than the singular values
        np.linalg.cholesky((1 + NORM_RTOL) ** 2 * np.eye(N.shape[2]) - N.conj().swapaxes(1, 2) @ N)
    except np.linalg.LinAlgError:
        return None
    return K if np.isfinite(N).all() else None


def first_level(
    plant_at: Callable[[float], Plant], frequencies: Frequencies, guess: float, rtol: float
) -> LevelSolution | None:
    """Return what `least_level` does, from a guess that may be decades off.

    The solver can fail at a level that is far too high.
    """
    found = None
    for level in guess * LADDER:
        if found and level < found.level / LADDER_PATIENCE:
            break
        if (K := controller_for(plant_at(level), frequencies)) is not None:
            found = LevelSolution(K, level)
    if found is None:
        return None
    return least_level(plant_at, frequencies, found.level, rtol, stride=1.0) or found


def least_level(
    plant_at: Callable[[float], Plant],
    frequencies: Frequencies,
    guess: float,
    rtol: float,
    stride: float = FIRST_STRIDE,
) -> LevelSolution | None:
    """Return the least level that is met, with its controller, or None if none near the guess is.

    `plant_at` a level has a loop gain of at most 1 if that level is met.
    """
    best, failed, level = None, 0.0, guess
    for trial in range(MAX_STRIDES + MAX_HALVINGS):
        if (K := controller_for(plant_at(level), frequencies)) is None:
            failed = level
        else:
            best = LevelSolution(K, level)
        if best and failed:
            if best.level < failed * (1 + rtol):
                break
            level = np.sqrt(best.level * failed)
        elif trial < (MAX_STRIDES if best else MAX_RISES):
            level = level * np.exp(-stride if best else stride)
            stride = min(STRIDE_GROWTH * stride, LONGEST_STRIDE)
        else:
            break
    return best
