"""One view of everything that can stand for M: a matrix, frequency data, or a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError
from robust.analysis.peak import response_of
from robust.models.convert import as_system, frequency_data, sample_time
from robust.models.network import Network
from robust.models.operands import SystemLike, operand
from robust.models.operators import Operators
from robust.models.parts.frequency_data import FrequencyData, up_to_nyquist
from robust.models.parts.transfer_matrix import is_control
from robust.models.system import System, checked_omega
from robust.models.verdict import Rigor
from robust.peaks.response import ScaledResponse
from robust.proofs.stability import stability_of
from robust.ssv.blocks import Block, Structure, structure_of
from robust.uncertain.system import Uncertain

MatrixOrSystem = ArrayLike | SystemLike
Blocks = Sequence[Block | Sequence[int]] | np.ndarray | Structure

OUTSIDE_LOOPS = (
    "M itself is improper or has a pole on the stability boundary. That lies outside its loops, "
    "so it was taken for a weight's and not counted as unstable."
)
SPLINE_POINTS = 4
SAME_FREQUENCY = 1e-9  # relative


@dataclass(frozen=True, eq=False)
class Data:
    """Matrices at fixed frequencies, or a single matrix with `omega` None."""

    M: np.ndarray
    omega: np.ndarray | None
    dt: float | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.M.shape[1:]


def is_uncertain(M: MatrixOrSystem, blocks: Blocks | None) -> bool:
    """Return whether M is an uncertain system, which has blocks of its own. Anything else needs them."""
    uncertain = not isinstance(M, np.ndarray) and isinstance(M, Uncertain)
    if uncertain and blocks is not None:
        raise RobustError(
            "An uncertain system has its own blocks. Leave `blocks` out, or pass what its lft() gives."
        )
    if not uncertain and blocks is None:
        raise RobustError(
            "`blocks` is missing. Only a system with a Parameter or Dynamics in it brings its own."
        )
    return uncertain


def interpolated(data: Data) -> ScaledResponse | None:
    """Return a cubic spline through the data, in log frequency. None if there are too few points for one."""
    if data.omega is None or len(np.unique(data.omega)) < SPLINE_POINTS or np.isinf(data.omega).any():
        return None
    return response_of(FrequencyData(data.omega, data.M, dt=data.dt))


def cautions(system: System) -> tuple[str, ...]:
    """Return the note for a network that the user wired, if a part outside its loops was taken for a weight."""
    excused = (
        isinstance(system, Network)
        and stability_of(system)
        and not stability_of(system, excuse_weights=False)
    )
    return (OUTSIDE_LOOPS,) if excused else ()


def with_text_read(M: MatrixOrSystem) -> MatrixOrSystem:
    """Return the system for text, or for rows that are not all numbers. Anything else stays as it is."""
    if isinstance(M, str):
        try:
            return operand(M)
        except RobustError as error:
            raise RobustError(f"Expected a matrix of numbers, a system or its text. {error}") from None
    if not isinstance(M, list | tuple):
        return M
    entries = (entry for row in M if isinstance(row, list | tuple) for entry in row)
    return operand(M) if any(isinstance(x, str | Operators) or is_control(x, "LTI") for x in entries) else M


def _stored(frd: Any, omega: np.ndarray | None) -> Data:
    stored, values = frequency_data(frd)
    within = up_to_nyquist(stored, values, sample_time(frd))
    stored, values = stored[within], values[within]
    if omega is None:
        return Data(values, stored, sample_time(frd))
    nearest = np.abs(stored - omega[:, None]).argmin(axis=1)
    if len(missing := omega[np.abs(stored[nearest] - omega) > SAME_FREQUENCY * omega]):
        raise RobustError(
            f"The frequency data has no point at ω = {missing[0]:g}. Leave omega out to use its own."
        )
    return Data(values[nearest], omega, sample_time(frd))


def source_of(
    M: Any, omega: np.ndarray | None, name: str = "M", rigor: Rigor = Rigor.SAMPLED
) -> Data | ScaledResponse:
    """Return matrices at fixed frequencies, or for a model its response with a verdict of this rigor."""
    if not isinstance(M, np.ndarray):
        if is_control(M, "FrequencyResponseData"):
            return _stored(M, omega)
        if isinstance(M, System) or is_control(M, "LTI"):
            model = response_of(as_system(M), rigor)
            return replace(model, notes=(*model.notes, *cautions(model.given)))
    array: np.ndarray | None
    try:
        array = np.asarray(M)
        array = array.astype(complex, copy=False) if array.dtype.kind in "biufcO" and M is not None else None
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise RobustError(
            f"{name} must be a matrix of numbers, text, a python-control system or a TransferMatrix."
        )
    if array.ndim == 0:
        array = array.reshape(1, 1)
    if array.ndim not in (2, 3) or array.size == 0:
        raise RobustError(
            f"{name} must be a matrix, or an array (outputs, inputs, frequencies), not of shape {array.shape}."
        )
    if array.ndim == 2:
        array = array.copy()  # which also makes a slice of a stack quicker to check
    if np.count_nonzero(np.isfinite(array)) < array.size:
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise RobustError(f"{name} contains NaN or infinity, first at index {where}.")
    if array.ndim == 2:
        return Data(array[None] if omega is None else np.repeat(array[None], len(omega), axis=0), omega)
    if omega is None or len(omega) != array.shape[2]:
        given = "is missing" if omega is None else f"has {len(omega)}"
        raise RobustError(
            f"{name} has shape {array.shape}, so {array.shape[2]} frequencies on its last axis, but omega {given}."
        )
    return Data(array.transpose(2, 0, 1).copy(), omega)


def with_frequencies(model: ScaledResponse, omega: ArrayLike | None) -> ScaledResponse:
    """Return the model with the user's `omega` added to the frequencies that are searched."""
    return (
        model
        if omega is None
        else replace(model, grid=np.union1d(model.grid, model.timebase.from_user(checked_omega(omega))))
    )


def searchable(
    M: MatrixOrSystem, blocks: Blocks | None, omega: ArrayLike | None, name: str
) -> tuple[Data | ScaledResponse, Structure]:
    """Return the source to search for a peak, and its blocks."""
    structure = structure_of(blocks)
    source = source_of(M, None if omega is None else checked_omega(omega), name, Rigor.CERTIFIED)
    structure.check_fits(source.shape, name)
    if isinstance(source, Data):
        return interpolated(source) or source, structure
    return with_frequencies(source, omega), structure
