"""One view of everything that can stand for M: a matrix, frequency data, or a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robust.errors import RobustError
from robust.models.convert import as_system, sample_time
from robust.models.grid import distinct
from robust.models.modes import on_axis
from robust.models.system import Stability, StateSpace, System, stability_of_poles
from robust.models.transfer import TransferMatrix, is_control

Response = Callable[[np.ndarray], np.ndarray]

CANCELLED = "Poles on the stability boundary that cancel, such as a weight's integrator, were ignored."


@dataclass(frozen=True, eq=False)
class Data:
    """Matrices at fixed frequencies, or a single matrix with `omega` None."""

    M: np.ndarray
    omega: np.ndarray | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.M.shape[1:]


@dataclass(frozen=True, eq=False)
class Model:
    """A response that can be evaluated anywhere. Frequencies here are those of continuous time."""

    response: Response
    grid: np.ndarray  # where a search starts
    shape: tuple[int, ...]
    delay: float = 0.0
    stability: Stability | None = None  # None where it cannot be known
    state_space: StateSpace | None = None  # set where a peak can be certified
    dt: float | None = None
    notes: tuple[str, ...] = ()

    def to_user(self, omega: Any) -> Any:
        return omega if self.dt is None else 2 / self.dt * np.arctan(omega * self.dt / 2)

    def from_user(self, omega: np.ndarray) -> np.ndarray:
        if self.dt is None:
            return omega
        nyquist = np.pi / self.dt
        if omega.max() > nyquist * (1 + 1e-9):
            raise RobustError(
                f"omega reaches {omega.max():g}, but a discrete model's response ends at π/dt = {nyquist:g}."
            )
        return np.where(omega >= nyquist * (1 - 1e-15), np.inf, 2 / self.dt * np.tan(omega * self.dt / 2))

    def part(self, rows: slice, cols: slice) -> "Model":
        space = None if self.state_space is None else self.state_space[rows, cols]
        shape = len(range(self.shape[0])[rows]), len(range(self.shape[1])[cols])
        return replace(
            self, response=lambda w: self.response(w)[:, rows, cols], shape=shape, state_space=space
        )


def model_of(system: System, dt: float | None = None) -> Model:
    stability, notes, space = system.stability(), tuple[str, ...](), None
    if isinstance(system, TransferMatrix) and not system.proper:
        stability = Stability(False, "is improper, with more zeros than poles")
    elif not system.delay:
        whole = system if isinstance(system, StateSpace) else StateSpace(system.realization)
        space = whole.visible
        if isinstance(system, StateSpace):
            system, stability = space, space.stability()
            notes = (CANCELLED,) * (space is not whole)
        space = None if on_axis(space.roots).any() else space
    axis = np.abs(system.roots[on_axis(system.roots)].imag)
    grid = distinct(np.array([0, np.inf]), axis, system.grid)
    return Model(system.response, grid, system.shape, system.delay, stability, space, dt, notes)


def loop_stability(model: Model) -> Stability | None:
    """Nominal stability of M itself: its loops are stable, and no pole on the axis is left in it."""
    if model.stability and not np.isfinite(model.response(model.grid)).all():
        return stability_of_poles(np.zeros(1, complex))
    return model.stability


def interpolated(data: Data) -> Model | None:
    """A cubic spline through the data, in log frequency. None if there are too few points for one."""
    from scipy.interpolate import CubicSpline

    if data.omega is None:
        return None
    omega, first = np.unique(data.omega, return_index=True)
    if len(omega) < 4 or np.isinf(omega[-1]):
        return None
    unit = omega[omega > 0][0]
    spline = CubicSpline(np.arcsinh(omega / unit), data.M[first])
    notes = ("Between its frequencies the data was interpolated; beyond them nothing is known.",)
    return Model(lambda w: spline(np.arcsinh(w / unit)), omega, data.shape, notes=notes)


def checked_omega(omega: Any) -> np.ndarray:
    try:
        values = np.array(omega, float, ndmin=1) if np.isrealobj(omega) else np.zeros(0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or len(values) == 0 or not (values >= 0).all():
        raise RobustError("omega must be a list of real frequencies, none negative or NaN.")
    return values


def _stored(frd: Any, omega: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    stored = checked_omega(frd.omega)
    values = frd.frdata if hasattr(frd, "frdata") else frd.fresp
    if omega is None:
        kept = np.argsort(stored)
        if frd.isdtime(strict=True):
            kept = kept[stored[kept] <= np.pi / frd.dt * (1 + 1e-9)]
        return values[:, :, kept], stored[kept]
    nearest = np.abs(stored - omega[:, None]).argmin(axis=1)
    if len(missing := omega[np.abs(stored[nearest] - omega) > 1e-9 * omega]):
        raise RobustError(
            f"The frequency data has no point at ω = {missing[0]:g}. Leave omega out to use its own."
        )
    return values[:, :, nearest], omega


def source_of(M: Any, omega: np.ndarray | None, name: str = "M") -> Data | Model:
    if is_control(M, "FrequencyResponseData"):
        M, omega = _stored(M, omega)
    elif isinstance(M, System) or is_control(M, "LTI"):
        dt = sample_time(M)
        return model_of(as_system(M, dt), dt)
    array: np.ndarray | None
    try:
        array = np.asarray(M)
        array = array.astype(complex, copy=False) if array.dtype.kind in "biufcO" and M is not None else None
    except (TypeError, ValueError):
        array = None
    if array is None:
        raise RobustError(f"{name} must be a matrix of numbers, a python-control system or a TransferMatrix.")
    if array.ndim == 0:
        array = array.reshape(1, 1)
    if array.ndim not in (2, 3) or array.size == 0:
        raise RobustError(
            f"{name} must be a matrix, or an array (outputs, inputs, frequencies), not of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise RobustError(f"{name} contains NaN or infinity, first at index {where}.")
    if array.ndim == 2:
        return Data(
            array[None].copy() if omega is None else np.repeat(array[None], len(omega), axis=0), omega
        )
    if omega is None or len(omega) != array.shape[2]:
        given = "is missing" if omega is None else f"has {len(omega)}"
        raise RobustError(
            f"{name} has shape {array.shape}, so {array.shape[2]} frequencies on its last axis, but omega {given}."
        )
    return Data(array.transpose(2, 0, 1).copy(), omega)
