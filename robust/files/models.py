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
    """Return the model, matrix or frequency data in a table, a .mat file or a .npz file.

    Parameters
    ----------
    path : str or path
        A CSV or xlsx table of transfer functions or of step responses, or a file of arrays or MATLAB's model objects.
    variable : str, optional
        Which to take from a file that has several, as in "G", "G.plant" or "G(2)".
    time_unit : str, optional
        To which a model that states its own unit is converted: "s", "min", "h" or "d".

    Returns
    -------
    System, array or control.FrequencyResponseData
        A table gives a `TransferMatrix`. `mu`, `system` and the other functions take any of them.

    Raises
    ------
    RobustError
        If the file cannot be read, or could mean two things. The message names the row or the variable.

    Examples
    --------
    >>> import robust
    >>> robust.load_model("examples/methanol_water_model.csv").inputs
    ('L', 'V', 'F', 'z')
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
