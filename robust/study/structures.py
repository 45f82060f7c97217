"""The built-in kinds of controller, set up for a study's plant."""

from collections.abc import Callable, Collection

import numpy as np

from robust.controllers.blocks import Parameters
from robust.controllers.cascade import Cascade, placement
from robust.controllers.decoupler import Decoupled, inverse_gain
from robust.controllers.imc import Imc
from robust.controllers.pairing import Paired
from robust.controllers.pid import Pid
from robust.controllers.scales import time_scales
from robust.controllers.tunable import Tunable
from robust.models.diagram import Feed
from robust.models.exact.terms import Element, product, single, total
from robust.models.operands import wired
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.system import System
from robust.study.feedforward import Sensors
from robust.study.settings import Names, decoupled_move


def imc_for(sensors: Sensors) -> Imc:
    study, settings = sensors.study, sensors.study.controller
    bounds = settings.bounds_on("eps", study.outputs)
    return Imc(study.internal_model, sensors.scales, settings.form == "causal", bounds, sensors.sampling)


def _combined(
    left: np.ndarray, G: TransferMatrix, right: np.ndarray, inputs: Names, outputs: Names
) -> TransferMatrix:
    """Return left · G · right, entry by entry. It only guides the search."""

    def entry(weights: np.ndarray) -> Element:
        scaled = (product(single(weights[i, j]), G.elements[i][j]) for i, j in np.argwhere(weights))
        return total(term for terms in scaled for term in terms)

    return TransferMatrix([[entry(np.outer(row, col)) for col in right.T] for row in left], inputs, outputs)


def _inner_pi(sensors: Sensors) -> Pid:
    study, inner = sensors.study, sensors.inner
    G = study.model[inner.sensors, inner.inputs]
    scales = time_scales([G])
    if inner.are_estimates:
        G = _combined(inner.H, G, np.eye(len(inner)), inner.inputs, inner.holds)
    bounds = {name: study.controller.bounds_on(f"inner_{name}", G.outputs) for name in ("kc", "ti")}
    return Pid(Paired(G, G.inputs, scales, lambda: G), False, 0.0, bounds, prefix="inner_")


def _behind_inner_loops(sensors: Sensors, inner: Pid, settings: Parameters) -> System:
    """Return the plant from the inputs, or from the set points that stand for them, to the outputs."""
    study, placed = sensors.study, placement(inner, sensors.study.inputs)
    to_outputs, to_inner = np.vsplit(sensors.to_held[:, : len(sensors.fed_back)], [len(study.outputs)])
    parts: dict[str, tuple[System, Feed]] = {
        "G": (
            study.model[sensors.fed_back, study.inputs],
            {"v": np.eye(len(placed)) - placed @ placed.T, "C": placed},
        ),
        "C": (inner.system(settings), {"v": placed.T, "G": -to_inner}),
    }
    return wired(parts, {"v": study.inputs}, [(study.outputs, {"G": to_outputs})])


def pid_for(
    sensors: Sensors, derivative: bool, decoupler: str | None, real_zeros: bool = False
) -> Pid | Cascade | Decoupled:
    """Return the study's PI or PID structure.

    Its search starts from the plant that it sees with a static F, behind a decoupler, or behind its inner loops.
    """
    study, settings = sensors.study, sensors.study.controller

    def with_feedforward() -> System:
        if study.tuned_feedforward or sensors.by_paths:
            return study.G
        return sensors.static_loop[: len(study.outputs), : len(study.inputs)]

    def loops_on(G: TransferMatrix, inputs: Names, seen: Callable[[], System]) -> Pid:
        return Pid(
            Paired(G, inputs, sensors.scales, seen),
            derivative,
            settings.derivative_filter,
            {name: settings.bounds_on(name, study.outputs) for name in ("kc", "ti", "td")},
            use_blt=settings.method == "blt",
            on_measurement=derivative and settings.derivative_on == "measurement",
            shown_in_series=study.needs_series_form,
            real_zeros=real_zeros,
        )

    if sensors.inner:
        inner = _inner_pi(sensors)
        start = inner.smooth_start()
        outer = loops_on(study.G, sensors.paired_inputs, lambda: _behind_inner_loops(sensors, inner, start))
        return Cascade(outer, inner, start)
    if decoupler is None:
        return loops_on(study.G, sensors.paired_inputs, with_feedforward)
    gain, moved = study.steady_gains(study.outputs, study.inputs), tuple(map(decoupled_move, study.outputs))
    D = inverse_gain(gain)
    G = _combined(np.eye(len(gain)), study.G, D, moved, study.outputs)
    outer = loops_on(G, moved, lambda: with_feedforward() * TransferMatrix(D))
    return Decoupled(outer, gain, study.inputs, decoupler == "tuned")


def pids_in(feedback: Tunable) -> list[Pid]:
    """Return its PI(D) loops: those that hold the outputs, and then any inner ones."""
    if isinstance(feedback, Cascade):
        return [feedback.outer, feedback.inner]
    if isinstance(feedback, Decoupled):
        return [feedback.outer]
    return [feedback] if isinstance(feedback, Pid) else []


def family_named(sensors: Sensors, names: Collection[str]) -> Tunable:
    """Return the built-in kind of controller that has parameters of these names."""
    if "eps" in names:
        return imc_for(sensors)
    decoupler = (sensors.study.controller.decoupler or "static") if "decoupler" in names else None
    return pid_for(sensors, "td" in names, decoupler)


def own_family(sensors: Sensors) -> Tunable:
    """Return the kind of controller that the study asks for. In place of an IMC, a cascade has PI loops."""
    settings = sensors.study.controller
    if settings.type == "imc" and not sensors.inner:
        return imc_for(sensors)
    return pid_for(sensors, settings.type == "pid", settings.decoupler, sensors.study.needs_series_form)
