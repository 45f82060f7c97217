"""How far a set of models lies from the nominal one, over frequency."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.arrays import Floats
from robust._support.errors import RobustError, check_choice, check_list
from robust.identification.linear import TINY
from robust.models.convert import as_system, sample_time
from robust.models.parts.transfer_matrix import is_control
from robust.models.response.grid import distinct, ripple_grid
from robust.models.system import PlainLike, System, checked_omega

MAX_RESOLVED = 4000  # frequencies that follow the delays' ripple
RESOLVED_SHARE = 0.3  # of the grid's highest frequency, up to which they reach
UNEXPLAINED = 1e-6  # what E may leave of a difference, relative to the nominal model's largest entry

# The error at high frequencies, from random samples in the grid's last decade.
FAR_SAMPLES = 2000
FLAT = 1e-3  # a variation, relative to the largest error, that is no ripple
FAR_MARGIN = 1.02  # for what the samples miss


def _response(model: Any, omega: np.ndarray) -> np.ndarray:
    if is_control(model, "FrequencyResponseData"):
        if not np.array_equal(model.omega, omega):
            raise RobustError("All frequency data must be on the same frequencies.")
        model = model.frdata if hasattr(model, "frdata") else model.fresp
    if not isinstance(model, np.ndarray) or model.ndim not in (1, 3):
        if sample_time(model):
            raise RobustError(
                "Weights are fitted in continuous time. Give a discrete model as frequency data."
            )
        return as_system(model)._response(omega)
    if model.shape[-1] != len(omega) or not np.isfinite(model).all():
        raise RobustError("A frequency response must be finite, and shaped (outputs, inputs, len(omega)).")
    return model.transpose(2, 0, 1) if model.ndim == 3 else model[:, None, None]


def _differences(
    nominal: Any, models: Sequence[Any], omega: np.ndarray, at: str
) -> tuple[np.ndarray, np.ndarray]:
    G, *others = (_response(model, omega) for model in (nominal, *models))
    if not others or any(other.shape != G.shape for other in others):
        raise RobustError("Give at least one model beside the nominal one, all of the same shape.")
    differences = np.array(others) - G
    if not np.isfinite(differences).all():
        raise RobustError("A model has a pole at one of these frequencies.")
    if at == "inputs":
        G, differences = G.swapaxes(-1, -2), differences.swapaxes(-1, -2)
    return G, differences


def relative_error(
    nominal: PlainLike, models: Sequence[PlainLike], omega: ArrayLike, at: str = "outputs"
) -> Floats:
    """Return the size of the least multiplicative error E that turns the nominal model into each of the others.

    Parameters
    ----------
    nominal : system, str or array
        The nominal model. An array is a frequency response, shaped (outputs, inputs, frequencies).
    models : list
        The others, each of any of those kinds.
    omega : array_like
        The frequencies.
    at : {"outputs", "inputs"}
        Where the error acts: as (I + E)·nominal, or as nominal·(I + E).

    Returns
    -------
    array
        σ̄(E), shaped (models, frequencies).

    Raises
    ------
    RobustError
        If the shapes differ, or the nominal model's rank is too low for any such error.

    Examples
    --------
    >>> from robust.identification import relative_error
    >>> relative_error("2 / (s + 1)", ["2.4 / (s + 1)"], [0.1, 1]).round(3)
    array([[0.2, 0.2]])
    """
    check_choice("place for the error", at, ("outputs", "inputs"))
    omega = checked_omega(omega)
    G, differences = _differences(nominal, check_list("models", models), omega, at)
    E = differences @ np.linalg.pinv(G)
    unexplained = np.abs(E @ G - differences).max(axis=(0, 2, 3))
    if (unexplained > UNEXPLAINED * np.abs(G).max(axis=(1, 2))).any():
        raise RobustError(
            f"No multiplicative error at the {at} turns the nominal model into these: its rank is too low."
        )
    return np.linalg.norm(E, 2, axis=(2, 3))


def search_range(systems: Sequence[System]) -> tuple[np.ndarray, float]:
    """Return frequencies that span the models, the first of them nominal, and the delay that sets their ripple."""
    delay = max(system.delay for system in systems) + systems[0].delay
    return distinct(*(system._grid for system in systems)), delay


def ripple_limit(nominal: System, models: Sequence[System], at: str = "outputs") -> tuple[np.ndarray, float]:
    """Return frequencies that resolve the ripple of several delays, and a bound on the error beyond them.

    With unrelated delays the phases meet in every combination sooner or later, and no search would find the
    worst. So far up, each entry of the difference and of the inverse is taken at its own largest.
    """
    grid, delay = search_range([nominal, *models])
    if not delay or nominal.shape == (1, 1):
        return grid[:0], 0.0
    far = grid[-1] * np.random.default_rng(0).uniform(0.1, 1, FAR_SAMPLES)
    G, differences = _differences(nominal, models, far, at)
    inverse = np.linalg.pinv(G)
    size = np.linalg.norm(G, axis=(1, 2), keepdims=True) + TINY
    errors = np.linalg.norm(differences @ inverse, axis=(2, 3))
    if (np.ptp(errors, axis=1) <= FLAT * errors.max(axis=1)).all():
        return grid[:0], 0.0
    largest_differences = np.abs(differences / size).max(axis=1)
    largest_inverse = np.abs(inverse * size).max(axis=0)
    bound = np.linalg.norm(largest_differences @ largest_inverse, 2, axis=(1, 2))
    count = int(np.clip(RESOLVED_SHARE * grid[-1] * delay, 1, MAX_RESOLVED))
    return ripple_grid(delay, count, radians=1.0), FAR_MARGIN * float(bound.max())


def gain_delay_error(gain_error: float, delay_error: float, omega: np.ndarray) -> np.ndarray:
    """Return the largest |k·exp(−jωθ) − 1| over |k − 1| ≤ gain_error and |θ| ≤ delay_error."""
    return np.abs((1 + gain_error) * np.exp(1j * np.minimum(omega * delay_error, np.pi)) - 1)
