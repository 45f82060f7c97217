"""Gain tables for steady-state selection."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.files.model_tables import read_model
from robust.files.table import match_name
from robust.screening.shortlist import Choice
from robust.selection.local_model import LocalModel


def _matched_names(path: object, names: Sequence[str], known: Sequence[str], kind: str) -> list[str]:
    matches = [match_name(name, known) for name in names]
    for name, match in zip(names, matches, strict=True):
        if match is None:
            raise RobustError(f"{path}: there is no {kind} {name!r}. {suggest(name, known)}")
    return list(filter(None, matches))


def read_choice(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    cost: str | os.PathLike[str] | None,
    sizes: Mapping[str, float],
    noise: float | None,
) -> Choice:
    """Return the selection problem that a table of steady-state gains states.

    The table has a row for each signal, and a column for each input and disturbance, and optionally for "noise".

    The cost is either half the squared `outputs`, or comes from the table [Juu Jud], with a row for each input.
    """
    if (cost is None) != bool(outputs and inputs):
        raise RobustError("With a gain table, give either --inputs and --outputs, or --cost.")
    gains = read_model(path)
    hessians = None if cost is None else read_model(cost)
    inputs = _matched_names(path, hessians.outputs if hessians else inputs, gains.inputs, "column")
    outputs = _matched_names(path, outputs, gains.outputs, "row")
    noise_column = match_name("noise", gains.inputs)
    disturbances = [name for name in gains.inputs if name not in (*inputs, noise_column)]
    sensors = [name for name in gains.outputs if name not in outputs]
    if not disturbances or not sensors:
        raise RobustError(f"{path}: it needs a column for a disturbance, and a row for a measurement.")
    if noise is None and noise_column is None:
        raise RobustError(f"{path}: give the sensors' noise, in a column named noise or with --noise.")
    sized = _matched_names(path, list(sizes), disturbances, "disturbance")
    size_of = dict(zip(sized, sizes.values(), strict=True))
    missing = [name for name in disturbances if name not in size_of]
    if missing:
        raise RobustError(f"Give the size of each disturbance, as in --disturbances {missing[0]}=1.")

    Gy = gains[sensors, inputs](0).real
    Gyd = gains[sensors, disturbances](0).real
    Wd = [size_of[name] for name in disturbances]
    Wn = gains[sensors, noise_column](0).real[:, 0] if noise is None else noise
    if hessians is None:
        G1 = gains[outputs, inputs](0).real
        Gd1 = gains[outputs, disturbances](0).real
        return Choice(LocalModel.for_outputs(G1, Gd1, Gy, Gyd, Wd, Wn), tuple(sensors))
    columns = _matched_names(cost, inputs + disturbances, hessians.inputs, "column")
    Juu, Jud = np.hsplit(hessians[:, columns](0).real, [len(inputs)])
    return Choice(LocalModel(Gy, Gyd, Juu, Jud, Wd, Wn), tuple(sensors))
