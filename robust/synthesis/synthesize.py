"""`robust.synthesize`. A controller is found for a design model, and then judged on the user's own model."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from robust._support.arrays import Floats
from robust._support.errors import RobustError, check_count
from robust._support.progress import progress_bar
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.mu_result import MuResult, peak_result
from robust.analysis.source import Blocks, cautions
from robust.models.operands import SystemLike
from robust.models.parts.state_space import StateSpace
from robust.models.system import System
from robust.synthesis.choice import choose
from robust.synthesis.design import Choices
from robust.synthesis.iteration import Iterate
from robust.synthesis.retries import best_attempt
from robust.synthesis.search import STARTS
from robust.tuning.own_loop import own_interconnection, own_system
from robust.uncertain.system import UncertainSystem

if TYPE_CHECKING:
    import control


class Step(NamedTuple):
    """One H∞ controller of the search. Its figures are those of the design model."""

    start: int
    gamma: float  # the gain of the scaled loop
    mu: float
    order: int
    seconds: float  # since the search began


@dataclass(frozen=True, eq=False, repr=False)
class Synthesis:
    """The best controller that `robust.synthesize` found, which need not be the best that there is.

    Its nominal loop is stable.

    Attributes
    ----------
    controller : control.StateSpace
        For u = K y, with the names that those signals have in the plant.
    mu : MuResult
        For the closed loop, on the model as you gave it.
    closed_loop : System or UncertainSystem
        It can be passed to any analysis.
    history : list
        For each step of the search: its `start`, `gamma`, `mu`, `order` and `seconds`. These are figures of the design
        model, a rational approximation of the plant. If another of those is tried, `start` begins at 0 again.
    notes : list of str
        What was approximated or regularized for the design.
    """

    controller: control.StateSpace
    mu: MuResult[Floats]
    closed_loop: System | UncertainSystem
    history: list[Step]
    notes: list[str]

    def __repr__(self) -> str:
        figure = f"{self.mu.peak:.4g} ({self.mu.guarantee})"
        if len(self.mu.blocks) == 1:
            verdict = f"The loop is stable, with a peak gain of {figure}."
        elif self.mu.peak < 1:
            verdict = f"Robustly stable, with robust performance: μ RP is {figure}."
        else:
            verdict = f"Nominally stable, but robust performance is not met: μ RP is {figure}."
        return "\n  ".join([verdict, f"The controller has order {self.controller.nstates}.", *self.notes])


def synthesized(
    open_loop: Interconnection, order: int | None, progress: bool, for_design: Interconnection | None = None
) -> Synthesis:
    """Return the controller that is designed for this open loop, with its μ on the true model.

    `for_design` has the same μ with any controller, and is a better source of the design model.
    """
    history, began = list[Step](), time.perf_counter()
    with progress_bar("Synthesizing", shown=progress) as advance:

        def report(start: int, iterate: Iterate) -> None:
            history.append(
                Step(start, iterate.level, iterate.mu, len(iterate.K.A), time.perf_counter() - began)
            )
            advance(start, len(STARTS) + 1)

        attempt = best_attempt(open_loop, Choices(for_design or open_loop), report)
        attempt.refine()
        chosen, least_order = choose(attempt, order)
        if np.isinf(chosen.mu):
            raise RobustError(attempt.why_none(order))
        closed = open_loop.closed(chosen.K)
        loop = ClosedLoop(closed)
        result = peak_result(loop.robust_performance(), loop)
    if not result.nominally_stable:  # the proof overrules the sampled count
        raise RobustError("The controller that was found is not shown to stabilize the true plant.")
    notes = attempt.notes(result.peak)
    if for_design is None:  # otherwise the poles outside the loops were put there by us, and not by the user
        notes += cautions(closed.nominal)
    if least_order is not None:
        notes.append(f"With order={least_order} it should still come within 1% of the best found.")
    (controls, measurements), P = open_loop.controller_shape, open_loop.system
    named = StateSpace(chosen.K.matrices, P.outputs[-measurements:], P.inputs[-controls:], chosen.K.dt)
    assert isinstance(closed.system, System | UncertainSystem)
    return Synthesis(named.to_control(), result, closed.system, history, notes)


def synthesize(
    P: SystemLike,
    nmeas: int,
    ncon: int,
    blocks: Blocks | None = None,
    *,
    order: int | None = None,
    progress: bool = True,
) -> Synthesis:
    """Return a controller for the least peak μ, by D-K iteration, or without uncertainty for the least peak gain (H∞).

    It needs slycot. The result is a local optimum, and takes seconds to minutes.

    Parameters
    ----------
    P : system or str
        The generalized plant, with its weights. It may have dead times and uncertainty, and may be discrete.
    nmeas, ncon : int
        The controller reads the last `nmeas` outputs y and drives the last `ncon` inputs u, as u = K y.
    blocks : list, optional
        If P has open ports for Δ: its structure as `mu` takes it, with the performance last.
    order : int, optional
        The most states that the controller may have. By default, the fewest found that cost 0.3% of μ.
    progress : bool
        Whether to show a bar, on a terminal.

    Returns
    -------
    Synthesis
        With the `controller`, and its `mu` on the model as you gave it.

    Raises
    ------
    RobustError
        If the plant cannot be stabilized through these signals, or no stabilizing controller of that order is found.

    See Also
    --------
    tune : For a controller of a given structure.

    References
    ----------
    Skogestad and Postlethwaite (2005), Multivariable Feedback Control, 2nd edition, Wiley, chapter 8.

    Examples
    --------
    >>> import robust
    >>> P = [["1/(s + 1)", "1/(s + 1)"], [0, 1], ["1/(s + 1)", "1/(s + 1)"]]
    >>> round(robust.synthesize(P, 1, 1).mu.peak, 2)
    0.71
    """
    nmeas, ncon = check_count("nmeas", nmeas), check_count("ncon", ncon)
    order = None if order is None else check_count("order", order, low=0)
    return synthesized(own_interconnection(*own_system(P), ncon, nmeas, blocks), order, bool(progress))
