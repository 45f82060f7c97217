"""The plant in a simulation: the small interface for any plant, and the study's own linear ones."""

from typing import Protocol, runtime_checkable

import numpy as np

from robust._support.errors import RobustError
from robust.analysis.interconnection import perturbed_plant
from robust.analysis.perturbation import delta_matrices
from robust.models.parts.state_space import StateSpace
from robust.models.realization import Realization
from robust.models.system import System
from robust.ssv.blocks import Structure, structure_of
from robust.study.candidate import Candidate
from robust.study.interconnection import disturbed_plant, sites_of
from robust.study.study import Study

BEYOND_DYNAMICS = 10.0  # how far from G's own frequencies a sampled Δ may have its phase


@runtime_checkable
class Plant(Protocol):
    """Anything that `simulate` can control. All values are deviations from the operating point, by name."""

    def reset(self) -> None:
        """Go back to the operating point."""

    def advance(self, inputs: dict[str, float], step: float) -> dict[str, float]:
        """Hold the inputs and disturbances for `step`, and return the outputs and measurements after it."""


def _sampled_delta(study: Study, structure: Structure, rng: np.random.Generator) -> Realization:
    delta = np.zeros(structure.shape[::-1], complex)
    for _, rows, cols, _ in structure:
        left, right = rng.normal(size=(2, rows.stop - rows.start, 2)) @ [1, 1j]
        delta[cols, rows] = np.outer(left, right) / np.linalg.norm(left) / np.linalg.norm(right)
    slowest, fastest = study.G._scales.slowest / BEYOND_DYNAMICS, study.G._scales.fastest * BEYOND_DYNAMICS
    return delta_matrices(delta, structure, float(np.exp(rng.uniform(np.log(slowest), np.log(fastest)))))


def _perturbation(candidate: Candidate, kind: str, seed: int) -> tuple[dict[str, float], Realization | None]:
    """The parameters' values, and a stable Δ of size at most 1 if the study has weights."""
    study, sites = candidate.study, sites_of(candidate.family.sensors)
    if not (sites or study.parameters):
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
    """From inputs and disturbances to outputs and measurements: "nominal", the "worst", or one "sampled"."""
    sensors = candidate.family.sensors
    values, delta = ({}, None) if kind == "nominal" else _perturbation(candidate, kind, seed)
    if delta is None:
        return sensors.study.at(values)[sensors.plant.outputs, :]
    plant, disturbed = disturbed_plant(sensors, values)
    assert isinstance(plant, System)
    return perturbed_plant(plant, sites_of(sensors), disturbed, StateSpace(delta))
