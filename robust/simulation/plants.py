"""The plant in a simulation: the small interface for any plant, the study's own linear ones, and a user's."""

from collections.abc import Collection, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.analysis.interconnection import perturbed_plant
from robust.analysis.perturbation import delta_matrices
from robust.identification.undiscretize import undiscretized
from robust.models.diagram import Feed
from robust.models.operands import Operand, SystemLike, operand, wired
from robust.models.parts.state_space import StateSpace
from robust.models.realization import Realization
from robust.models.system import System
from robust.ssv.blocks import Structure, structure_of
from robust.study.candidate import Candidate
from robust.study.conform import study_names
from robust.study.feedforward import Sensors
from robust.study.interconnection import disturbed_plant, sites_of
from robust.study.study import Study

KINDS = ("nominal", "worst", "sampled")
BEYOND_DYNAMICS = 10.0  # how far from G's own frequencies a sampled Δ may have its phase


@runtime_checkable
class Plant(Protocol):
    """Any object that `robust.simulate` can control. All values are deviations from the operating point, by name.

    Write a class with these two methods. It need not derive from this one.

    Methods
    -------
    reset
    advance
    """

    def reset(self) -> None:
        """Go back to the operating point."""

    def advance(self, inputs: dict[str, float], step: float) -> dict[str, float]:
        """Return the outputs and measurements after one step in time.

        Parameters
        ----------
        inputs : dict of float
            The inputs and disturbances, which are held through the step.
        step : float
            Its length.

        Returns
        -------
        dict of float
        """


def _sampled_delta(study: Study, structure: Structure, rng: np.random.Generator) -> Realization:
    delta = np.zeros(structure.shape[::-1], complex)
    for _, rows, cols, _ in structure:
        left, right = rng.normal(size=(2, rows.stop - rows.start, 2)) @ [1, 1j]
        delta[cols, rows] = np.outer(left, right) / np.linalg.norm(left) / np.linalg.norm(right)
    slowest, fastest = study.G._scales.slowest / BEYOND_DYNAMICS, study.G._scales.fastest * BEYOND_DYNAMICS
    return delta_matrices(delta, structure, float(np.exp(rng.uniform(np.log(slowest), np.log(fastest)))))


def _perturbation(
    candidate: Candidate, sensors: Sensors, kind: str, seed: int
) -> tuple[dict[str, float], Realization | None]:
    """Return the parameters' values, and a stable Δ of size at most 1 if the study has weights."""
    study, sites = sensors.study, sites_of(sensors)
    if not (sites or study.parameters):
        if candidate.study.operating_points:
            return {}, None
        raise RobustError(f"A {kind} plant needs uncertainty, but the study has no weight that applies here.")
    count = sum(len(site.rows or ()) if site.diagonal else 1 for site in sites)
    structure = structure_of(candidate.blocks[-1 - count : -1]) if sites else None
    if kind == "sampled":
        rng = np.random.default_rng(seed)
        delta = None if structure is None else _sampled_delta(study, structure, rng)
        return {name: rng.uniform(known.low, known.high) for name, known in study.parameters.items()}, delta
    worst = candidate.worst_plant
    if worst is None:
        raise RobustError(f"There is no worst plant for {candidate.label}. {candidate.verdict}")
    if structure is None:
        return worst.values, None
    if not 0 < worst.omega < np.inf:  # where a real system is real
        return worst.values, delta_matrices(worst.delta.real + 0j, structure, 1.0)
    return worst.values, delta_matrices(worst.delta, structure, worst.omega)


def linear_plant(candidate: Candidate, kind: str = "nominal", seed: int = 0) -> System:
    """Return the plant from inputs and disturbances to outputs and measurements, of a kind or at an operating point."""
    points, names = candidate.family.sensors.at_points, candidate.study.point_names
    if kind in names or kind == "nominal":
        sensors = points[names.index(kind) if kind in names else 0]
        return sensors.study.model[sensors.plant.outputs, :]
    sensors = points[seed % len(points) if kind == "sampled" else candidate.worst_point]
    values, delta = _perturbation(candidate, sensors, kind, seed)
    if delta is None:
        return sensors.study.at(values)[sensors.plant.outputs, :]
    plant, disturbed = disturbed_plant(sensors, values)
    assert isinstance(plant, System)
    return perturbed_plant(plant, sites_of(sensors), disturbed, StateSpace(delta))


def own_system(model: SystemLike, sensors: Sensors, stepped: Collection[str]) -> System:
    """Return a user's system with the study's signals. It may lack the disturbances that are not stepped."""
    study, system = sensors.study, operand(model)
    if not isinstance(system, System) or system._has_data:
        raise RobustError(
            "plant: a simulation needs one model with poles and zeros, not ranges or frequency data."
        )
    if system.dt:
        if system.dt is True:
            raise RobustError("plant: this discrete model does not state its sample time.")
        system = undiscretized(system, system.dt).model
    inputs = study_names(system.inputs, "u", study.model.inputs[: system.shape[1]])
    outputs = study_names(system.outputs, "y", study.model.outputs[: system.shape[0]])
    for own, wanted in ((inputs, (*study.inputs, *stepped)), (outputs, sensors.plant.outputs)):
        for name in (name for name in wanted if name not in own):
            raise RobustError(f"plant: it has no signal {name!r}. {suggest(name, own)}")

    def picks(rows: Sequence[str], cols: Sequence[str]) -> np.ndarray:
        return np.array([[float(row == col) for col in cols] for row in rows])

    parts: dict[str, tuple[Operand, Feed]] = {"G": (system, {"u": picks(inputs, study.model.inputs)})}
    rows = sensors.plant.outputs
    return wired(parts, {"u": study.model.inputs}, [(rows, {"G": picks(rows, outputs)})])


class SteppedPlant:
    """Any `Plant`, as the engine takes it. The controller sees it as the last step has left it."""

    def __init__(self, plant: Plant, sensors: Sensors, step: float) -> None:
        self._plant, self._step = plant, step
        self._inputs, self._outputs = sensors.study.model.inputs, sensors.plant.outputs
        self.free, self.gain = (
            np.zeros(2 * len(self._outputs)),
            np.zeros((2 * len(self._outputs), 2 * len(self._inputs))),
        )
        plant.reset()

    def advance(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self._plant.advance(dict(zip(self._inputs, inputs[::2].tolist(), strict=True)), self._step)
        if missing := [name for name in self._outputs if name not in values]:
            raise RobustError(f"The plant gives no signal {missing[0]!r}. {suggest(missing[0], values)}")
        ends, before = np.array([values[name] for name in self._outputs], float), self.free[::2].copy()
        self.free[::2] = ends
        return np.column_stack([ends + before, ends - before]).ravel() / 2, ends
