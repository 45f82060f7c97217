"""A study's whole controller: feedback C of any structure, and the filter on the feed-forward."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robust._support.kept import kept
from robust.controllers.blocks import Parameters, with_settings
from robust.controllers.cascade import Cascade
from robust.controllers.forms import PidLoop, Shown
from robust.controllers.imc import Imc
from robust.controllers.sampling import CONTINUOUS, Sampling
from robust.controllers.tunable import ByRule, Plainer, Range, Ranges, Simpler, Tunable
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.network import Network
from robust.models.operands import wired
from robust.models.system import System
from robust.study.feedforward import FEEDFORWARD, Sensors
from robust.study.goals import Figures, goals_at
from robust.study.parameters import PATHS, SHAPING
from robust.study.settings import STEP_OBJECTIVES, Names
from robust.study.shaping import LeadLag, Paths
from robust.study.structures import pids_in
from robust.study.study import Study
from robust.tuning.problem import Problem

IDLE_INNER_TI = 10.0  # an inner integral time, over the plant's slowest time


def with_inputs_applied(controller: Diagram, count: int, first: int) -> Diagram:
    """Return it with the inputs applied in place of their excess. Those are so many of its inputs, from the `first`."""
    into = np.eye(len(controller.inputs))
    excess = into[:, first : first + count]
    feed = {"in": into - 2 * excess @ excess.T, "K": excess @ np.eye(count, len(controller.outputs))}
    return drawn({"K": (controller, feed)}, {"in": controller.inputs}, [(controller.outputs, {"K": 1.0})])


@dataclass(frozen=True, eq=False)
class Controller(Tunable):
    """u = C·(−y) + shaping·F ys, where the shaping is 1 unless it is `shaped`. By paths, it takes F's place."""

    sensors: Sensors
    feedback: Tunable
    shaped: bool = False

    @cached_property
    def figures(self) -> list[Figures]:
        """The figures at each operating point."""
        return [Figures(point, self.measured()) for point in self.sensors.at_points]

    @property
    def sampling(self) -> Sampling:
        return self.sensors.sampling

    def in_study(self, study: Study) -> "Controller":
        """Return the same controller in a study that differs in its sampling alone."""
        return (
            self if study is self.sensors.study else replace(self, sensors=replace(self.sensors, study=study))
        )

    def problem(self, method: str = "fast") -> Problem:
        return Problem(
            self.figures[0].main_loop, goals_at(self.figures), self, self.sensors.tuning_grid, method
        )

    @cached_property
    def filter(self) -> LeadLag | Paths | None:
        if not self.shaped:
            return None
        return Paths(self.sensors) if self.sensors.by_paths else LeadLag(self.sensors)

    def steady_feedforward(self, parameters: Parameters) -> np.ndarray:
        """Return the gains from the sensors to the inputs."""
        if self.sensors.by_paths:
            return parameters["path_gain"].reshape(-1, len(self.sensors.names))
        return parameters.get("fraction", 1.0) * self.sensors.F

    def measured(self, frozen: Names = ()) -> np.ndarray:
        return self.sensors.measured(self.feedback.setpoint_inputs, frozen)

    @cached_property
    def _compensates(self) -> bool:
        """Whether the controller takes the inputs' own effect out of the sensors.

        The causal IMC is for the plant that it sees, G_N (Zhang, eq 26), and so has the factor I − shaping·F·Gs.
        """
        return bool(self.sensors.names) and isinstance(self.feedback, Imc) and self.feedback.causal

    @property
    def always_stable(self) -> bool:  # type: ignore[override]
        return self.feedback.always_stable and not (
            self.shaped or self.sensors.study.operating_points or self.sampling.period
        )

    @property
    def good_start(self) -> bool:  # type: ignore[override]
        return self.feedback.good_start

    @kept
    def _shaping(self, sampling: Sampling) -> Diagram:
        """Return the filter on the feed-forward."""
        if self.filter is None:
            return sampling.whole(self.sensors.study.unshaped._diagram, FEEDFORWARD)
        return self.filter.diagram(False, sampling)

    def shaping(self, parameters: Parameters, sampling: Sampling) -> System:
        return with_settings(self._shaping(sampling), parameters)

    def inner_loop(self, parameters: Parameters, point: Sensors) -> Network:
        """Return the loop through the feed-forward at this operating point, without any sampling."""
        return point.inner_loop(self.shaping(parameters, CONTINUOUS)) if self.shaped else point.static_loop

    def check(self, parameters: Parameters) -> None:
        for point in self.sensors.at_points:
            point.check_inner(
                point.inner_loop(self.shaping(parameters, self.sampling)) if self.shaped else None
            )

    def own_loops(self) -> list[Diagram]:
        points = self.sensors.at_points if self.shaped else ()
        return [point.inner_diagram(self._shaping(self.sampling)) for point in points if point.stands_alone]

    def ranges(self) -> Ranges:
        return self.feedback.ranges() | ({} if self.filter is None else self.filter.ranges())

    def plainer(self, ranges: Ranges, parameters: Parameters) -> Iterator[Plainer]:
        yield from () if self.filter is None else self.filter.plainer(ranges, parameters)
        yield from self.feedback.plainer(ranges, parameters)
        if self.sensors.study.objective in STEP_OBJECTIVES and isinstance(self.feedback, Cascade):
            yield from self._proportional_inner_loops(ranges["inner_ti"], parameters["inner_ti"])

    def _proportional_inner_loops(self, span: Range, times: np.ndarray) -> Iterator[Plainer]:
        """Yield the ranges without integral action, for each inner loop in which that is idle.

        An integral that has all but faded only adds a long tail to the error.
        """
        scales = self.sensors.scales
        for loop in np.flatnonzero(
            (times > IDLE_INNER_TI * (scales.longest + scales.longest_delay)) & (times < np.inf)
        ):
            yield Plainer(
                ("inner_ti", loop), {"inner_ti": span.pinned(np.arange(len(times)) == loop, np.inf)}, {}
            )

    def guesses(self) -> list[Parameters]:
        return self.feedback.guesses()

    def as_used(self, parameters: Parameters) -> Parameters:
        return pids[0].as_used(parameters) if (pids := pids_in(self.feedback)) else parameters

    def by_rule(self) -> ByRule | None:
        return self.feedback.by_rule()

    def simpler(self) -> Simpler | None:
        """Return a simpler controller to tune first, or None.

        A shaped one starts from feedback alone instead, which has had its own simpler start.
        """
        simpler = None if self.shaped else self.feedback.simpler()
        return (
            None
            if simpler is None
            else simpler._replace(controller=replace(self, feedback=simpler.controller))
        )

    @kept
    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        """Return the diagram of the feedback and the feed-forward.

        Its inputs are the feedback's own, and then F ys, or by paths ys.
        """
        C, inputs = self.feedback.diagram(unwinding, sampling), self.sensors.study.inputs
        if not self.sensors.names:
            return C
        parts: dict[str, tuple[Diagram, Feed]] = {"C": (C, {"e": 1.0})}
        fed: Feed = {"Fys": 1.0}
        if self._compensates:  # this model too gets the inputs that were applied
            excess = np.eye(len(inputs), len(C.inputs), len(self.sensors.study.outputs))
            parts["Gs"], fed["Gs"] = (self.sensors.Gs._diagram, {"C": 1.0, "e": -excess}), -self.sensors.mix
        # A continuous static F needs no part, and the loop is smaller without one.
        if self.shaped or sampling.times.get(FEEDFORWARD):
            parts["ff"], fed = (self._shaping(sampling), fed), {"ff": 1.0}
        mixed = [f"Fys[{name}]" for name in (self.sensors.names if self.sensors.by_paths else inputs)]
        return drawn(parts, {"e": C.inputs, "Fys": mixed}, [(inputs, {"C": 1.0} | fed)])

    def C(self, parameters: Parameters) -> System:
        """Return the controller from the signals that are fed back, without any set points or sampling."""
        C = (
            with_settings(self.diagram(False, CONTINUOUS), parameters)
            if self._compensates
            else self.feedback.system(parameters)
        )
        sensors, count = self.sensors, len(self.sensors.held)
        C = C[:, :count] if C.shape[1] > count else C
        if not sensors.inner.are_estimates:
            return C
        H = sensors.to_held[:, : len(sensors.fed_back)]
        return wired({"C": (C, {"y": H})}, {"y": sensors.fed_back}, [(C.outputs, {"C": 1.0})])

    def limited(self, parameters: Parameters) -> Network:
        """Return `by_excess` with the inputs applied in place of the excess."""
        rows, inputs = self.sensors.plant.shape
        return Network(
            with_inputs_applied(self.by_excess(parameters, self.sampling)._diagram, inputs, 2 * rows)
        )

    def by_excess(self, parameters: Parameters, sampling: Sampling, feedback: bool = True) -> Network:
        """Return the controller from the readings less their set points, the set points, and the excess, to the inputs.

        The excess of the inputs wanted over those applied unwinds it.
        """
        sensors, study, K = (
            self.sensors,
            self.sensors.study,
            with_settings(self.diagram(True, sampling), parameters),
        )
        ends = np.cumsum([len(sensors.held), self.feedback.setpoint_inputs, len(study.inputs)])
        *to_feedback, to_Fys = np.split(np.eye(len(K.inputs)), ends, axis=1)
        to_errors, to_setpoints, to_excess = (float(feedback) * matrix for matrix in to_feedback)
        feed = {
            "sensed": -to_errors @ sensors.to_held,
            "r": to_setpoints @ sensors.pick_outputs[: self.feedback.setpoint_inputs],
            "excess": to_excess,
        }
        if sensors.names:
            feed["sensed"] += to_Fys @ sensors.mix @ sensors.pick_measurements
        groups = {"sensed": sensors.plant.outputs, "r": sensors.plant.outputs, "excess": study.inputs}
        inputs = {group: [f"{group}[{name}]" for name in names] for group, names in groups.items()}
        return wired({"K": (K, feed)}, inputs, [(study.inputs, {"K": 1.0})])

    def loop_name(self, moved: str) -> str:
        return self.feedback.loop_name(moved)

    def _shapes(self, name: str) -> bool:
        return self.shaped and name in (PATHS if self.sensors.by_paths else SHAPING)

    def label(self, name: str, index: int) -> str:
        return (self.filter if self.filter and self._shapes(name) else self.feedback).label(name, index)

    def pid_loops(self, parameters: Parameters) -> list[PidLoop]:
        return self.feedback.pid_loops(parameters)

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        own, inner = {name: x for name, x in parameters.items() if not self._shapes(name)}, self.sensors.inner
        lines = self.feedback.other_settings(own, shown)
        for held, row in zip(inner.holds, inner.weights, strict=True) if inner.are_estimates else ():
            lines.append(f"Soft sensor: {shown.sum(held, row, inner.sensors)}")
        return lines + ([] if self.filter is None else self.filter.other_settings(parameters, shown))

    def notes(self) -> list[str]:
        return [*self.sensors.notes(), *self.feedback.notes()]
