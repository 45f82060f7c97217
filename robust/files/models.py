"""`load_model`: a model from a table, a .mat or a .npz file."""

import os
from typing import Any

import numpy as np

from robust.files.matlab import read_variable
from robust.files.model_tables import read_model


def holds_arrays(path: str | os.PathLike[str]) -> bool:
    return str(path).lower().endswith((".mat", ".npz"))


def load_model(path: str | os.PathLike[str], variable: str | None = None) -> Any:
    """Read what `mu` and the other analyses take.

    A CSV or xlsx table gives a `TransferMatrix`. A .mat or .npz file gives its one variable, or the one
    named: a matrix; a model, from an `ss` or `tf` object or from A, B, C and D; or python-control frequency
    data, from an array (outputs, inputs, frequencies) beside `omega`.
    """
    if not holds_arrays(path):
        return read_model(path)
    value, omega = read_variable(path, variable)
    if omega is None:
        return value
    import control

    from robust.analysis.source import checked_omega, source_of

    source_of(value, checked_omega(omega), str(path))
    return control.frd(np.asarray(value, complex), omega)
