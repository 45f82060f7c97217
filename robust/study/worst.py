"""The worst plant that a study allows for one closed loop."""

from typing import NamedTuple

import numpy as np

from robust.analysis.case import Case
from robust.analysis.closed_loop import ClosedLoop
from robust.models.verdict import Rigor
from robust.proofs.stability import stability_of
from robust.ssv.blocks import structure_of
from robust.study.study import Study


class WorstPlant(NamedTuple):
    values: dict[str, float]  # of the parameters
    delta: np.ndarray  # of the weights' blocks
    omega: float


def _past_the_boundary(loop: ClosedLoop, case: Case) -> Case:
    """The first values that destabilize are only on the edge of it, so go on to the end of the ranges."""
    if not 0 < case.level < 1:
        return case
    further = case.scaled(1 / case.level).within(1.0)
    return further if stability_of(loop.system.at(**further.values)).status == "unstable" else case


def worst_plant(study: Study, loop: ClosedLoop, rigor: Rigor) -> WorstPlant | None:
    """Return the worst plant, or None if the loop has no uncertainty, or no worst case was found."""
    found = loop.worst(rigor) if len(loop.structure) > 1 else None
    if found is None:
        return None
    (delta, omega), values = found, {name: known.nominal for name, known in study.parameters.items()}
    if loop.channels:
        case = loop.case(delta, omega).within(1.0)
        values |= (case if loop.mu_rs(rigor) < 1 else _past_the_boundary(loop, case)).values
        rows, cols = structure_of([channel.block for channel in loop.channels]).shape
        delta = delta[cols:, rows:]
    return WorstPlant(values, delta, omega)
