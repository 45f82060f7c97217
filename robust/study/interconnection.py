"""A study's loop (Zhang, figure 4), as a choice of the pieces of the one interconnection:

y  = (I + W0 Δ) G v   + (I + W1 Δ1) Gd1 Wd d,    v = (I + Wi Δi) u
ys = (I + Ws Δs) Gs v + (I + W2 Δ2) Gd2 Wd d
u  = F ys − C (y − Wr r), as read with the noise Wn n;    errors = Wp (y − Wr r) and Wu u
"""

from collections.abc import Collection

import numpy as np

from robust._support.errors import RobustError
from robust._support.kept import kept
from robust.analysis.interconnection import Interconnection, Performance, Site, open_loop
from robust.models.operands import Operand
from robust.models.parts.transfer_matrix import TransferMatrix, diagonal_of
from robust.study.feedforward import Sensors, scalar_filter
from robust.study.settings import Names
from robust.study.study import Study

WASHOUT_RATE = 0.1  # of G's slowest dynamics
PLACES = {"inputs": "input", "G": "output", "Gs": "output", "Gd1": "disturbance", "Gd2": "disturbance"}


@kept
def diagonal(column: TransferMatrix, signals: Names | None = None) -> TransferMatrix:
    """Return a column of weights, or its rows for these signals, as a diagonal matrix that all sensor sets share."""
    return diagonal_of([row[0] for row in (column if signals is None else column[signals, :]).elements])


def _spread(column: TransferMatrix | None, signals: Names, transposed: bool = False) -> TransferMatrix | None:
    """Return the weights from a channel for each of these signals that has one, to all of them. None if none has."""
    weights = {} if column is None else dict(zip(column.outputs, column.elements, strict=True))
    weighed = [name for name in signals if name in weights]
    if not weighed:
        return None
    rows, cols = (weighed, signals) if transposed else (signals, weighed)
    return TransferMatrix(
        [[weights[row][0] if row == col else () for col in cols] for row in rows], cols, rows
    )


@kept
def sites_of(sensors: Sensors) -> list[Site]:
    """Return the uncertainty's sites in the order Δi, Δ, Δs, Δ1, Δ2, without those with no weight or no signals."""
    study, sites = sensors.study, []
    secondary = sensors.plant.outputs[len(study.outputs) :]
    for model, place in PLACES.items():
        signals, first = (secondary, len(study.outputs)) if model in ("Gs", "Gd2") else (study.outputs, 0)
        signals = study.inputs if model == "inputs" else signals
        given = study.uncertainty.get(model)
        if not (signals and given):
            continue
        if place == "disturbance" and sensors.shares_unstable_pole:
            raise RobustError(
                f"uncertainty.{model}: the disturbance drives the plant's unstable state, so an error in its path "
                "alone would grow without end. Give its gain a range in [parameters], or raise its size instead."
            )
        rows = range(first, first + len(signals))
        sites.append(
            Site(
                place,
                model,
                diagonal(given.weight, signals) if first == 0 else diagonal(given.weight[signals, :]),
                rows,
                given.diagonal,
            )
        )
    return sites


def disturbance_integrators(sensors: Sensors) -> int:
    """Return how many times the weighted disturbance is integrated, at most."""
    study, sizes = sensors.study, sensors.study.disturbance_weight
    if sizes is None:
        return 0
    Gd = study.model[sensors.plant.outputs, study.disturbances]
    if not (Gd._integrators or sizes._integrators):
        return 0
    orders = Gd._with_exact_integrators(visible_too=True)._at_origin.orders + sizes._at_origin.orders.T
    return max(-int(orders.min()), 0)


def _with_integrators_moved(performance: Performance, count: int, study: Study) -> Performance:
    """Return the performance channels with `count` integrators moved.

    Δ would see an unbounded signal although μ is finite. A scalar commutes with Δp, so the integrators move from the
    causes to the errors, where the loop cancels them. N itself is then finite, and μ stays as it is.
    """
    pure, lagged = np.poly([0.0] * count), np.poly([-WASHOUT_RATE * study.G._scales.slowest] * count)
    changed: dict = {}
    for name in ("sizes", "noise", "setpoints"):
        if (cause := getattr(performance, name)) is not None:
            changed[name] = cause * scalar_filter(cause.shape[1], pure, lagged)
    for name in ("weight", "moves"):
        if (error := getattr(performance, name)) is not None:
            changed[name] = scalar_filter(error.shape[0], lagged, pure) * error
    return performance._replace(**changed)


def disturbed_plant(sensors: Sensors, values: dict[str, float] | None = None) -> tuple[Operand, Performance]:
    """Return the plant, and how the disturbances reach it. Its parameters are open unless `values` are given.

    A disturbance that drives an unstable state must be an input of the plant, where feedback can reach that state.
    """
    study, rows = sensors.study, sensors.plant.outputs

    def part(cols: Names) -> Operand:
        return study.within_ranges(rows, cols) if values is None else study.at(values)[rows, cols]

    if sensors.shares_unstable_pole:
        return part(study.inputs + study.disturbances), Performance(None, own_inputs=len(study.disturbances))
    plant = part(study.inputs) if study.parameters else sensors.plant
    return plant, Performance(None, part(study.disturbances) if study.disturbances else None)


def on_outputs(sensors: Sensors, names: Collection[str]) -> TransferMatrix:
    """Return the matrix of a disturbance that adds to each of these signals."""
    rows = sensors.plant.outputs
    return TransferMatrix(np.eye(len(rows))[:, [rows.index(name) for name in names]], tuple(names), rows)


def study_loop(sensors: Sensors, measured: np.ndarray, moves_integrators: bool = True) -> Interconnection:
    """Return the study's open loop for robust performance.

    The blocks are the parameters, and then diag(Δi, Δ, Δs, Δ1, Δ2, Δp). Either way it has the same μ.
    """
    study, rows, sites = sensors.study, sensors.plant.outputs, sites_of(sensors)
    plant, performance = disturbed_plant(sensors)
    if not study.disturbances:  # one on each output then makes the performance Wp S
        performance = Performance(None, on_outputs(sensors, study.outputs))
    performance = performance._replace(
        weight=diagonal(study.performance_weight),
        sizes=None if study.disturbance_weight is None else diagonal(study.disturbance_weight),
        moves=_spread(study.input_weight, study.inputs, transposed=True),
        noise=_spread(study.noise_weight, rows),
        setpoints=_spread(study.setpoint_weight, rows),
    )
    if moves_integrators and (sites or study.parameters) and (count := disturbance_integrators(sensors)):
        performance = _with_integrators_moved(performance, count, study)
    return open_loop(plant, sites, performance, measured)
