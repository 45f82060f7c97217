"""Tune a controller on a loop that the user has wired."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.mu_result import MuResult, peak_result
from robust.analysis.peak import Effort
from robust.analysis.source import Blocks, cautions
from robust.controllers.custom import Builder, Custom
from robust.controllers.family import Rejected
from robust.controllers.scales import time_scales
from robust.models.operands import Operand, SystemLike, operand
from robust.models.system import System
from robust.ssv.blocks import Full, structure_of
from robust.tuning.problem import Problem
from robust.tuning.responses import tuning_grid
from robust.tuning.tuner import certify_tuning, tuned
from robust.tuning.weights import with_weights_apart
from robust.uncertain.system import Uncertain

WEIGHT_HINT = " If a weight's integrator is among the plant's states, give the weight as a system of its own."


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """A controller that was tuned on your own loop. It is nominally and robustly stable.

    Attributes
    ----------
    parameters : dict
        The keyword arguments of your function.
    controller, closed_loop
        Systems. The second is uncertain if the loop is, and can be passed to any analysis.
    mu
        The result of `mu` for the closed loop.
    notes : list of str
    """

    parameters: dict[str, Any]
    controller: System
    closed_loop: Operand
    mu: MuResult
    notes: list[str]

    def __repr__(self) -> str:
        settings = ", ".join(f"{name} = {_shown(value)}" for name, value in self.parameters.items())
        holds = "with robust performance" if self.mu.peak < 1 else "but robust performance is not met"
        verdict = f"Robustly stable, {holds}: μ RP is {self.mu.peak:.4g} ({self.mu.guarantee})."
        return "\n  ".join([verdict, settings, *self.notes])


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else f"[{', '.join(f'{x:.4g}' for x in value)}]"


def own_system(loop: SystemLike) -> tuple[Operand, System]:
    """A user's loop, and the same at its nominal values."""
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


def tune_loop(
    loop: SystemLike,
    build: Builder,
    start: Mapping[str, Any],
    bounds: Mapping[str, Any],
    blocks: Blocks | None,
    method: str,
) -> Tuning:
    P, nominal = own_system(loop)
    family = Custom(build, start, bounds, dt=nominal.dt)
    first = family.system({name: span.start for name, span in family.ranges().items()})
    family.shape = first.shape
    open_loop = own_interconnection(P, nominal, *first.shape, blocks)
    grid = tuning_grid(time_scales(open_loop.closed(first).nominal), nominal._roots)
    try:
        setting, _, notes = certify_tuning(tuned(Problem(open_loop, family, grid, method)))
    except Rejected as why:
        hint = WEIGHT_HINT if (nominal._roots == 0).any() else ""
        raise RobustError(why.reason + hint) from None
    closed = setting.loop.interconnection
    judged = ClosedLoop(closed, Effort(method))
    result = peak_result(judged.robust_performance(), judged)
    notes = [*notes, *cautions(closed.nominal)]
    return Tuning(
        family.arguments(setting.parameters), family.system(setting.parameters), closed.system, result, notes
    )
