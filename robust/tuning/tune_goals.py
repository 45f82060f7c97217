"""Tune a user's controller for a user's list of goals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.arrays import Floats
from robust._support.errors import RobustError
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.interconnection import Interconnection
from robust.analysis.mu_result import MuResult, peak_result
from robust.analysis.peak import Effort
from robust.analysis.source import Blocks, cautions
from robust.controllers.scales import time_scales
from robust.controllers.tunable import Rejected
from robust.controllers.user_function import Builder, UserFunction
from robust.models.network import joint_timebase
from robust.models.system import System
from robust.models.verdict import Rigor
from robust.tuning.closed_design import GoalResult
from robust.tuning.goal import Goal, listed
from robust.tuning.own_loop import WEIGHT_HINT, own_system
from robust.tuning.problem import STEP_MEASURES, Problem, WiredGoal, has_uncertainty, ranges_of
from robust.tuning.responses import tuning_grid
from robust.tuning.tuner import UNFINISHED, Tuned, certify_tuning, find_tuning
from robust.tuning.watch import Watch
from robust.uncertain.system import Uncertain, UncertainSystem

NO_DYNAMICS = (
    "A step response is taken with the uncertain dynamics at 0, which count through the other goals."
)


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else f"[{', '.join(map(_shown, value))}]"


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """A controller that `robust.tune` found for your own goals. It meets the hard ones, and is robustly stable.

    Attributes
    ----------
    parameters : dict
        The keyword arguments of your function.
    controller : System
        What that gives for them.
    score : float
        The largest soft goal. If all goals are hard, it is the largest ratio of a value to its limit.
    goals : list of GoalResult
        In their order. If any plant is uncertain, robust stability comes last, as "μ RS".
    closed_loop : System or UncertainSystem
        That of the first goal, on its worst plant. It can be passed to any analysis.
    mu : MuResult
        For that loop.
    finished : bool
        False if the time limit or Ctrl-C ended the search.
    notes : list of str
        Cautions.
    """

    parameters: dict[str, Any]
    controller: System
    closed_loop: System | UncertainSystem
    score: float
    goals: list[GoalResult]
    finished: bool
    notes: list[str]
    _closed: Interconnection
    _method: str
    _is_for_mu: bool  # and for nothing else

    @cached_property
    def mu(self) -> MuResult[Floats]:
        judged = ClosedLoop(self._closed, Effort(self._method))
        return peak_result(judged.robust_performance(), judged)

    def _lines(self) -> list[str]:
        if self._is_for_mu:
            holds = "with robust performance" if self.score < 1 else "but robust performance is not met"
            return [f"Robustly stable, {holds}: μ RP is {self.score:.4g} ({self.goals[0].guarantee})."]
        lines = [f"Stable, and within all limits. The score is {self.score:.4g}."]
        for goal in self.goals:
            limit = "" if goal.limit is None else f", limit {goal.limit:g}"
            lines.append(f"{goal.name}: {goal.value:.4g}{limit} ({goal.guarantee})")
        return lines

    def __repr__(self) -> str:
        settings = ", ".join(f"{name} = {_shown(value)}" for name, value in self.parameters.items())
        return "\n  ".join([*self._lines(), settings, *self.notes])


def _goals_in(given: Any, blocks: Blocks | None) -> list[Goal]:
    entries = listed(given)
    if not entries:
        raise RobustError("The list of goals is empty.")
    if blocks is not None and (len(entries) > 1 or isinstance(entries[0], Goal)):
        raise RobustError(
            "`blocks` is for a single open loop. In a list of goals, put Dynamics in the plants instead."
        )
    return [entry if isinstance(entry, Goal) else Goal(entry, measure="mu") for entry in entries]


def _robust_stability(goals: Sequence[Goal], wired: Sequence[WiredGoal]) -> list[WiredGoal]:
    """Return that goal for all the uncertain plants, each once, or nothing if there are none."""
    loops: dict[int, Interconnection] = {}
    # μ's own loops come first, since it bounds their robust stability.
    for goal, own in sorted(zip(goals, wired, strict=True), key=lambda pair: pair[0].measure != "mu"):
        for plant, loop in zip(listed(goal.loop), own.loops, strict=True):
            if has_uncertainty(loop):
                loops.setdefault(id(plant), loop)
    return [WiredGoal.robust_stability(tuple(loops.values()))] if loops else []


def _grid_for(goals: Sequence[WiredGoal], controller: System) -> np.ndarray:
    plants = [loop.nominal for goal in goals for loop in goal.loops]
    parts = [part for system in [*plants, controller] for part in system._parts]
    return tuning_grid(time_scales(parts), np.concatenate([plant._roots for plant in plants]))


def _notes(found: Tuned, goals: Sequence[WiredGoal]) -> list[str]:
    design, notes = found.design, [*found.notes] if found.finished else [UNFINISHED, *found.notes]
    for goal in goals:
        for outcome, loop in zip(design.outcomes(goal), goal.loops, strict=True):
            notes += outcome.peak.proof.notes if outcome.peak else ()
            unknowns = loop.system.uncertainty if isinstance(loop.system, Uncertain) else {}
            if goal.measure in STEP_MEASURES and len(unknowns) > len(ranges_of(loop)):
                notes.append(NO_DYNAMICS)
            if goal.measure == "mu":
                notes += cautions(design.loops.close(loop).interconnection.nominal)
        if design.worst_of(goal).value == np.inf:
            notes.append(
                f"The goal {goal.name!r} is infinite: a steady error is left, or a weight's pole is not cancelled."
            )
    return list(dict.fromkeys(notes))


def tune_goals(
    given: Any,
    build: Builder,
    start: Mapping[str, Any],
    bounds: Mapping[str, Any],
    blocks: Blocks | None,
    method: str,
    rigor: Rigor,
    watch: Watch,
) -> Tuning:
    """Return the tuning for goals or open loops, as `tune` takes them."""
    goals = _goals_in(given, blocks)
    plants = [own_system(plant)[1] for goal in goals for plant in goal._plants]
    dt = joint_timebase([part for plant in plants for part in plant._parts]).dt
    function = UserFunction(build, start, bounds, dt=dt)
    wired = [goal._wired(function.block.shape, blocks) for goal in goals]
    reported = [*wired, *_robust_stability(goals, wired)]
    # With nothing to lower, the tuner leaves as much room under the limits as it can.
    all_hard = all(goal.limit for goal in wired)
    lowered = [replace(goal, limit=None, scale=goal.limit or 1.0) for goal in wired if all_hard]
    grid = _grid_for(wired, function.system(function.start))
    problem = Problem(wired[0].loops[0], (*reported, *lowered), function, grid, method, watch=watch)
    try:
        found = find_tuning(problem)
        found = certify_tuning(found) if rigor == Rigor.CERTIFIED else found
    except Rejected as why:
        bare = [plant for goal in goals if goal.of is None for plant in goal._plants]
        integrates = any((own_system(plant)[1]._roots == 0).any() for plant in bare)
        raise RobustError(why.reason + (WEIGHT_HINT if integrates and not watch.stopped else "")) from None
    design = found.design
    closed = design.loops.close(wired[0].loops[design.worst_of(wired[0]).plant]).interconnection
    assert isinstance(closed.system, System | UncertainSystem)
    return Tuning(
        function.arguments(function.flat(design.parameters)),
        design.loops.controller,
        closed.system,
        design.score,
        [design.result(goal) for goal in reported],
        found.finished,
        _notes(found, reported),
        closed,
        method,
        len(wired) == 1 and wired[0].measure == "mu" and not all_hard,
    )
