"""`load_model`: a model from a table, a .mat or a .npz file."""

from __future__ import annotations

import os
import re

import numpy as np

from robust._support.arrays import Complexes
from robust.files.matlab import read_variable
from robust.files.model_tables import read_model
from robust.models.system import ControlSystem, System, checked_omega


def holds_arrays(path: str | os.PathLike[str]) -> bool:
    return re.search(r"(?i)\.(mat|npz)(#.+)?$", str(path)) is not None


def load_model(
    path: str | os.PathLike[str], variable: str | None = None, *, time_unit: str | None = None
) -> System | Complexes | ControlSystem:
    """Read what `mu` and the other analyses take.

    A CSV or xlsx table gives a `TransferMatrix`. A .mat or .npz file gives its one model or variable, or the one
    named, as in "G.plant" or "G(2)": a matrix; a model, from an object or from A, B, C and D; or python-control
    frequency data. An object that states its time unit is converted to `time_unit`.
    """
    if not holds_arrays(path):
        return read_model(path, time_unit=time_unit)
    value, omega = read_variable(path, variable, time_unit)
    if omega is None:
        return value
    import control

    from robust.analysis.source import source_of

    source_of(value, checked_omega(omega), str(path))
    return control.frd(np.asarray(value, complex), omega)
