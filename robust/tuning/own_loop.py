"""A loop that the user has wired, as an interconnection."""

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.interconnection import Interconnection
from robust.analysis.source import Blocks
from robust.models.operands import Operand, SystemLike, operand
from robust.models.system import System
from robust.ssv.blocks import Full, structure_of
from robust.tuning.weights import with_weights_apart
from robust.uncertain.system import Uncertain

WEIGHT_HINT = " If a weight's integrator is among the plant's states, give the weight as a system of its own."


def own_system(loop: SystemLike) -> tuple[Operand, System]:
    """Return a user's loop, and the same at its nominal values."""
    P = operand(loop)
    P = P.as_system if isinstance(P, Uncertain) else P
    nominal = P if isinstance(P, System) else P.nominal  # type: ignore[attr-defined]
    if not all(part._poles_placed for part in nominal._parts):
        raise RobustError("Tuning needs a model whose stability can be judged, not frequency data.")
    return P, nominal


def own_interconnection(
    P: Operand, nominal: System, controls: int, measurements: int, blocks: Blocks | None
) -> Interconnection:
    outputs, inputs = P.shape[0] - measurements, P.shape[1] - controls
    if min(outputs, inputs) < 1:
        raise RobustError(
            f"The controller takes the loop's last {measurements} outputs and drives its last {controls} inputs, "
            "which leaves no signals for the performance."
        )
    P = with_weights_apart(P, measurements, float(np.median(nominal._grid)))
    if blocks is None:
        return Interconnection(P, (Full(inputs, outputs),), True, 0)
    structure = structure_of(blocks)
    structure.check_fits((outputs, inputs), "the closed loop")
    return Interconnection(P, structure.blocks, True, len(structure) - 1)
