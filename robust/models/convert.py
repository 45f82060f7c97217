"""Turn what users pass into systems."""

from typing import Any

import numpy as np

from robust.errors import RobustError
from robust.models.modes import without_hidden
from robust.models.network import connect
from robust.models.realization import Realization, mobius
from robust.models.system import StateSpace, System
from robust.models.transfer import TransferMatrix, diagonal_of, is_control


def sample_time(*models: Any) -> float | None:
    """The common `dt` of the discrete models among these, or None if all are continuous."""
    timed = [m.dt for m in models if is_control(m, "LTI") and m.dt is not None]
    stated = {float(dt) for dt in timed if dt is not True}
    dynamic = [m for m in models if isinstance(m, System) and (len(m.roots) or m.delay)]
    stated |= {0.0} if dynamic else set()
    if len(stated) > 1 or (stated == {0.0} and any(dt is True for dt in timed)):
        raise RobustError(
            "The models mix sample times, or continuous and discrete time. Convert them to one."
        )
    return (stated.pop() or None) if stated else (1.0 if timed else None)


def _matrices(model: Any) -> Realization:
    matrices = [np.asarray(getattr(model, name)) for name in "ABCD"]
    if not all(np.isrealobj(x) and np.isfinite(x).all() for x in matrices):
        raise RobustError("The model's matrices must be real, without NaN or infinity.")
    return Realization(*(x.astype(float) for x in matrices))


def as_system(model: Any, dt: float | None = None) -> System:
    """With `dt`, the continuous system whose response at (2/dt)·tan(ω·dt/2) is the discrete model's at ω."""
    if isinstance(model, System):
        return model
    if is_control(model, "FrequencyResponseData"):
        raise RobustError("Frequency data has no poles to check here. Give a model instead.")
    if dt and is_control(model, "LTI"):
        if is_control(model, "StateSpace"):
            matrices = _matrices(model)
        else:
            matrices = TransferMatrix.from_polynomials(model.num, model.den).realization
            # Entries that share a pole outside the unit circle must share its state too.
            matrices = without_hidden(matrices, lambda poles: np.abs(poles) > 1 - 1e-6)
        if np.abs(np.linalg.eigvals(matrices.A) + 1).min(initial=1) < 1e-12:
            raise RobustError("The discrete model has a pole at z = −1, on the stability boundary.")
        return StateSpace(mobius(matrices, dt / 2, 1, -dt / 2, 1), model.input_labels, model.output_labels)
    if is_control(model, "StateSpace"):
        return StateSpace(_matrices(model), model.input_labels, model.output_labels)
    system = TransferMatrix(model)
    if dt and (len(system.roots) or system.delay):
        raise RobustError("The models mix continuous and discrete time. Convert them to one.")
    return system


def as_weight(weight: Any, size: int, what: str, dt: float | None = None) -> System:
    """A weight on `size` channels: one entry for all, a list with one for each, or a square system."""
    weight = weight.tolist() if isinstance(weight, np.ndarray) else weight
    flat = isinstance(weight, list | tuple) and not any(
        isinstance(x, list | tuple | np.ndarray) for x in weight
    )
    channels = [as_system(entry, dt) for entry in (weight if flat else [weight])]
    if len(channels) == 1 and channels[0].shape == (size, size):
        return channels[0]
    if len(channels) not in (1, size) or any(channel.shape != (1, 1) for channel in channels):
        raise RobustError(
            f"{what} must be one transfer function, a list of {size}, or a {size}×{size} system."
        )
    channels = channels * (size // len(channels))
    if all(isinstance(channel, TransferMatrix) for channel in channels):
        return diagonal_of(channels)
    eye = np.eye(size)
    return connect(
        {str(i): (channel, {"in": eye[[i]]}) for i, channel in enumerate(channels)},
        {"in": [f"u[{i}]" for i in range(size)]},
        [([f"y[{i}]"], {str(i): 1.0}) for i in range(size)],
    )


def to_control(matrices: Realization, dt: float | None) -> Any:
    """A python-control StateSpace; with `dt`, the discrete one that `as_system` would turn into these."""
    import control

    m = mobius(matrices, 2 / dt, -2 / dt, 1, 1) if dt else matrices
    return control.ss(m.A, m.B, m.C, m.D, dt or 0)
