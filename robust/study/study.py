"""A study: the plant, its uncertainty, what counts as good performance, and what to try."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from robust._support.errors import RobustError, check_names, suggest
from robust.controllers.forms import PidForm, Shown
from robust.controllers.internal_model import InternalModel, internal_model
from robust.controllers.pairing import plausible_pairings
from robust.controllers.scales import TimeScales, time_scales
from robust.models.operands import Operand
from robust.models.parts.part import Part
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.scenario import Scenario
from robust.study.settings import (
    DESIGN_POINT,
    USES,
    Constraints,
    ControllerSettings,
    ExistingTuning,
    Names,
    OperatingPoint,
    SelectionSettings,
    Uncertainty,
    with_aliases,
)
from robust.study.steps import Steps
from robust.tuning.responses import tuning_grid
from robust.uncertain.system import UncertainSystem
from robust.uncertain.unknowns import RealRange

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread over a range without repeating
SAME_MODEL = 1e-9  # relative, in each entry


def _coefficients(matrix: TransferMatrix) -> list:
    return [
        [[(term.num, term.den, term.delay) for term in entry] for entry in row] for row in matrix.elements
    ]


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What a study file holds, as `robust.load_study` returns it. `dataclasses.replace` gives a changed copy.

    A weight is a column, with a row for each signal that it weighs.

    Attributes
    ----------
    name, time_unit : str
        Labels.
    inputs, disturbances, outputs, measurements : tuple of str
        The signals' names.
    units : dict of str
        By signal.
    model : TransferMatrix
        From the inputs and disturbances to the outputs and measurements, at the nominal values of any ranges.
    G : TransferMatrix
        Its part from the inputs to the outputs.
    uncertain_model : UncertainSystem or None
        The model with its ranges.
    parameters : dict of Parameter
        Those ranges, by name.
    operating_points : tuple
        The further models, each with its `name` and `model`.
    uncertainty : dict
        For each key of ``[uncertainty]``: its `weight`, and whether its block is `diagonal`.
    performance_weight, disturbance_weight, input_weight, noise_weight, setpoint_weight : TransferMatrix or None
        The weights of ``[performance]``.
    objective : str
        What a tuning lowers, and a screen ranks by.
    constraints : dataclass
        With the keys of ``[constraints]`` as its fields.
    output_scales : tuple of float or None
        Errors of the outputs that are equally bad.
    controller : dataclass
        With the keys of ``[controller]`` as its fields.
    candidates : tuple of tuple of str
        The sets of measurements that a screen tries.
    uses : tuple of str
        The uses in which it tries them.
    design_for : tuple of str
        The disturbances that F cancels at steady state.
    tuned_feedforward, tuned_paths : bool
        Whether the feed-forward is tuned too, and whether path by path.
    tunings : tuple
        The existing tunings, each with its `name`.
    scenarios : tuple of Scenario
        For `simulate`.
    selection : dataclass or None
        With the keys of ``[selection]`` as its fields.
    cautions : tuple of str
        Doubts about the model, which every verdict repeats.
    """

    name: str
    time_unit: str
    inputs: Names
    disturbances: Names
    outputs: Names
    measurements: Names
    model: TransferMatrix
    uncertainty: Mapping[str, Uncertainty]
    performance_weight: TransferMatrix
    disturbance_weight: TransferMatrix | None
    design_for: Names
    candidates: tuple[Names, ...]
    controller: ControllerSettings = field(default_factory=ControllerSettings)
    tuned_feedforward: bool = False
    design_for_sets: Mapping[Names, Names] = field(default_factory=dict)  # exceptions to `design_for`
    scenarios: tuple[Scenario, ...] = ()
    selection: SelectionSettings | None = None
    uncertain_model: UncertainSystem | None = None
    input_weight: TransferMatrix | None = None
    noise_weight: TransferMatrix | None = None
    setpoint_weight: TransferMatrix | None = None
    objective: str = "mu"
    demands_performance: bool = True  # False if the constraints are all that the study asks for
    constraints: Constraints = field(default_factory=Constraints)
    output_scales: tuple[float, ...] | None = (
        None  # errors that are equally bad, for Ms and the integrated error
    )
    tunings: tuple[ExistingTuning, ...] = ()
    shortlisted: bool = False  # whether `candidates` were chosen at steady state
    cautions: tuple[str, ...] = ()  # doubts about the model
    uses: Names = USES[:1]  # in which a screen tries each set
    tuned_paths: bool = (
        False  # whether a tuned feed-forward has a filter for each path, and not one for all of F
    )
    pairing_doubt: str = ""  # about a pairing that was chosen at steady state
    units: Mapping[str, str] = field(default_factory=dict)  # by signal
    pid_form: PidForm | None = None  # in which settings are shown
    operating_points: tuple[OperatingPoint, ...] = ()  # beside `model`, which is the design point
    point_name: str = DESIGN_POINT  # that of `model`
    resolution: float = 0.0  # the time between the values of a table or a discrete model

    def __repr__(self) -> str:
        return (
            f"<Study {self.name!r}: {len(self.outputs)} outputs, {len(self.inputs)} inputs, "
            f"{len(self.measurements)} measurements, {len(self.candidates)} candidates>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without what is cached, which a worker computes once for itself."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _at_other_points(self) -> list[Study]:
        return [self.alone_at(point) for point in self.operating_points]

    @property
    def at_points(self) -> list[Study]:
        """Itself, and then the same study with each further operating point as its only model."""
        return [self, *self._at_other_points]

    def alone_at(self, point: OperatingPoint) -> Study:
        return replace(
            self,
            model=point.model,
            uncertain_model=point.uncertain_model,
            point_name=point.name,
            operating_points=(),
        )

    @property
    def point_names(self) -> list[str]:
        return [self.point_name, *(point.name for point in self.operating_points)]

    @property
    def is_uncertain(self) -> bool:
        return bool(self.parameters or self.uncertainty)

    def sampled_every(self, time: float | None) -> Study:
        """Return it with no signal read more often than this. It is itself if that changes nothing."""
        own = {name: self.controller.sample_time_of(name) for name in self.model.outputs}
        if not time or min(own.values()) >= time:
            return self
        slower = {name: max(x, time) for name, x in own.items()}
        return replace(self, controller=replace(self.controller, sample_time=slower))

    def check_scenario(self, scenario: Scenario) -> None:
        signals = self.inputs, self.disturbances, self.outputs, self.measurements
        scenario.check(*signals, is_sampled=bool(self.controller.sample_time))

    def cautioned(self, *sentences: str) -> str:
        """Return a verdict, followed by the doubts about the model."""
        return " ".join([*sentences, *(f"Caution: {caution}" for caution in self.cautions)])

    def with_unit(self, signal: str) -> str:
        return f"{signal} ({self.units[signal]})" if signal in self.units else signal

    @property
    def shown(self) -> Shown:
        return Shown(self.time_unit, with_aliases(self.units, self.outputs), self.pid_form)

    @property
    def needs_series_form(self) -> bool:
        """Whether a tuned PID must have real zeros, since the control system takes no others."""
        return self.controller.type == "pid" and self.pid_form is not None and self.pid_form.form == "series"

    @cached_property
    def G(self) -> TransferMatrix:
        return self.model[self.outputs, self.inputs]

    @property
    def parameters(self) -> dict[str, RealRange]:
        unknowns = {} if self.uncertain_model is None else self.uncertain_model.uncertainty
        return {name: unknown for name, unknown in unknowns.items() if isinstance(unknown, RealRange)}

    @cached_property
    def _checked_ranges(self) -> UncertainSystem | None:
        if self.uncertain_model is None:
            return None
        nominal, probe = self.uncertain_model.nominal, (1 + 1j) / self.scales.longest
        same_shape = nominal.shape == self.model.shape
        if not (same_shape and np.allclose(nominal(probe), self.model(probe), rtol=SAME_MODEL, atol=0)):
            raise RobustError(
                "The study's `model` is no longer the nominal one of its ranges. "
                "Replace `uncertain_model` too, or use load_study(path, model=...)."
            )
        return self.uncertain_model

    def within_ranges(self, rows: Names, cols: Names) -> Operand:
        """Return a part of the model, which is uncertain if it holds parameters."""
        if self._checked_ranges is not None:
            part = self._checked_ranges[rows, cols]
            if part.formulas is None or any(entry.names for row in part.formulas for entry in row):
                return part
        return self.model[rows, cols]

    def at(self, values: Mapping[str, float]) -> TransferMatrix:
        """Return the model for these values of its parameters. The others stay nominal."""
        if self._checked_ranges is None:
            return self.model
        return TransferMatrix(self._checked_ranges.at(**values))

    @cached_property
    def extreme_models(self) -> list[TransferMatrix]:
        """The models with one parameter at an end of its range, where the model exists there."""
        models = []
        for name, known in self.parameters.items():
            for end in (known.low, known.high):
                with contextlib.suppress(RobustError):
                    models.append(self.at({name: end}))
        return models

    @property
    def inner_sensors(self) -> Names:
        """The sensors of a cascade's inner loops."""
        return tuple(self.controller.cascade.values())

    @property
    def fed_back(self) -> Names:
        return self.outputs + self.inner_sensors

    @cached_property
    def intended_model(self) -> Part:
        """The model with exact integrators where rounding has moved them.

        It guides the design; no verdict rests on it.
        """
        return self.model._with_exact_integrators(visible_too=True)

    @cached_property
    def _steady_gains(self) -> np.ndarray:
        return self.intended_model(0).real

    def steady_gains(self, rows: Names, cols: Names) -> np.ndarray:
        outputs, inputs = self.model.outputs, self.model.inputs
        return self._steady_gains[
            np.ix_([outputs.index(name) for name in rows], [inputs.index(name) for name in cols])
        ]

    def unstable_modes(self, rows: Names, cols: Names) -> int:
        """Return how many states of that part grow. A pole that entries can share counts once."""
        if not (cols and self._has_unstable_pole):
            return 0
        return self.intended_model[rows, cols]._unstable_count

    @cached_property
    def _has_unstable_pole(self) -> bool:
        return self.intended_model._unstable_count > 0

    @cached_property
    def integrates(self) -> bool:
        return not np.isfinite(self.steady_gains(self.outputs, self.inputs)).all()

    @cached_property
    def scales(self) -> TimeScales:
        return time_scales([self.model[self.fed_back, self.inputs]])

    @cached_property
    def tuning_grid(self) -> np.ndarray:
        return tuning_grid(self.scales, self.model._roots)

    @cached_property
    def internal_model(self) -> InternalModel:
        return internal_model(self.G, self.scales)

    @cached_property
    def pairings(self) -> list[Names]:
        """The pairings that a tuning tries. An empty one is the study's own."""
        return plausible_pairings(self.G) if self.controller.tries_pairings else [()]

    @property
    def scales_of_outputs(self) -> np.ndarray:
        return np.array(self.output_scales or np.ones(len(self.outputs)))

    @cached_property
    def steps(self) -> Steps:
        """What IAE, ISE and the deviation follow."""
        return Steps.of(self.disturbance_weight, self.setpoint_weight, self.inputs)

    @cached_property
    def unshaped(self) -> TransferMatrix:
        """The filter on a static feed-forward."""
        return TransferMatrix(np.eye(len(self.inputs)))

    @property
    def paired_inputs(self) -> Names:
        if len(self.inputs) != len(self.outputs) and not self.controller.pairing:
            raise RobustError(
                "PI control needs one input for each output. Say which with [controller] pairing, or let it be 'auto'."
            )
        return self.controller.pairing or self.inputs

    @cached_property
    def fingerprint(self) -> str:
        """A hash that changes with everything that a candidate's result depends on, and with nothing else.

        Saved results are found by it, so it must stay the same in later releases. That is why settings at
        their defaults are left out.
        """
        weights = {name: (given.weight, given.diagonal) for name, given in self.uncertainty.items()}
        weights |= {"performance": (self.performance_weight, False)}
        if self.disturbance_weight is not None:
            weights["disturbances"] = self.disturbance_weight, False
        defaults = vars(ControllerSettings())
        content = {
            "signals": [self.inputs, self.disturbances, self.outputs, self.measurements, self.time_unit],
            "model": [self.model.outputs, self.model.inputs, _coefficients(self.model)],
            "weights": {
                name: [_coefficients(weight), diagonal] for name, (weight, diagonal) in weights.items()
            },
            "feedforward": [self.design_for, sorted(self.design_for_sets.items()), self.tuned_feedforward],
            "controller": {
                key: value for key, value in vars(self.controller).items() if value != defaults[key]
            },
        }
        if self.model.states is not None:
            content["states"] = [getattr(self.model.states.matrices, name).tolist() for name in "ABCD"]
        content |= self._requirements
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    @property
    def _requirements(self) -> dict[str, Any]:
        """What the fingerprint has of the ranges, the further weights, the objective and the constraints."""
        content: dict[str, Any] = dict(self.constraints.given)
        for name in ("input_weight", "noise_weight", "setpoint_weight"):
            if (weight := getattr(self, name)) is not None:
                content[name] = [weight.outputs, _coefficients(weight)]
        if self.output_scales is not None:
            content["output_scales"] = self.output_scales
        if self.needs_series_form:
            content["series_form"] = True
        if self.tuned_paths:
            content["tuned_paths"] = True
        if self.operating_points:
            content["points"] = [point.fingerprint for point in self._at_other_points]
        if self.point_name != DESIGN_POINT:
            content["point_name"] = self.point_name
        if self.objective != "mu":
            content["objective"] = self.objective
        if self.uncertain_model is not None:
            ranges = list(self.parameters.values())
            # How the parameters enter is told by the model at one point that is special in no way.
            values = {x.name: x.low + (x.high - x.low) * (k * GOLDEN % 1) for k, x in enumerate(ranges, 1)}
            content["ranges"] = [[x.name, x.nominal, x.low, x.high] for x in ranges]
            content["within"] = _coefficients(self.at(values))
        return content

    def designed_for(self, measurements: Names) -> Names:
        return self.design_for_sets.get(tuple(sorted(measurements)), self.design_for)

    def checked(self, measurements: Sequence[str] | str | None) -> Names:
        """Return a user's set of measurement names, once it is checked."""
        names = [] if measurements is None else check_names("measurements", measurements)
        for i, name in enumerate(names):
            if name not in self.measurements:
                raise RobustError(
                    f"The study has no measurement {name!r}. {suggest(name, self.measurements)}"
                )
            if name in names[:i]:
                raise RobustError(f"The measurement {name!r} is listed twice.")
        return tuple(map(str, names))


def check_study(study: object) -> Study:
    if not isinstance(study, Study):
        raise RobustError(
            f"Expected a Study, not {type(study).__name__}. Read one with robust.load_study(path)."
        )
    return study
