"""The one interconnection: a loop with its uncertainty, its performance and its controller as open ports.

    y = (I + W_O Δ_O) [G (I + W_I Δ_I) u + W_A Δ_A u] + (I + W_D Δ_D) Gd Wd d
    errors = Wp (y − Wr r) and Wu u,    and the controller sees y + Wn n − Wr r

Studies, `analyze_loop` and `disk_margins` are each a choice of these pieces. A user's own loop comes ready wired.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from robust._support.errors import RobustError
from robust.models.diagram import Feed, Names, closed_by
from robust.models.network import Network
from robust.models.operands import Operand, result_of, wired
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.stability.loop import Loop
from robust.models.system import System
from robust.ssv.blocks import Block, Full
from robust.uncertain.system import UncertainSystem

Port = tuple[Names, Feed]


class Site(NamedTuple):
    """A place where a Δ acts: "input", "output", "additive" or "disturbance"."""

    place: str
    label: str
    weight: Operand | None = None
    rows: Sequence[int] | None = None  # the plant's outputs or inputs that it acts on, if not all
    diagonal: bool = False
    own_share: float = 0.0  # of its own output, that Δ sees

    @property
    def in_loop(self) -> bool:
        return self.place != "disturbance"


class Performance(NamedTuple):
    """Wp weighs the plant's first outputs. Without Gd, Wn and Wr, one disturbance is added to each output."""

    weight: Operand | None
    disturbances: Operand | None = None
    sizes: Operand | None = None  # Wd
    moves: Operand | None = None  # Wu, from all the inputs
    noise: Operand | None = None  # Wn, to all the outputs
    setpoints: Operand | None = None  # Wr, to all the outputs
    # In place of Gd, the disturbances may add to the inputs, or be so many further inputs of the plant.
    at_inputs: bool = False
    own_inputs: int = 0


@dataclass(frozen=True, eq=False)
class Interconnection:
    """The system's first signals belong to `blocks`. Any others are the controller's, for u = K y.

    An uncertain system's own unknowns come before all of those, once it is opened.
    """

    system: Operand
    blocks: tuple[Block, ...]
    performance: bool  # whether the last block is the performance
    in_loop: int  # how many of the first blocks can destabilize the loop
    # Another open loop that has all the uncertainty that lies inside this one's, and so settles its robust stability.
    as_stable_as: "Interconnection | None" = None

    @classmethod
    def of_system(cls, system: Operand) -> "Interconnection":
        """Return the interconnection in which all of this system's signals are the performance."""
        return cls(system, (Full(*system.shape[::-1]),), True, 0)

    @property
    def controller_shape(self) -> tuple[int, int]:
        outputs, inputs = self.system.shape
        return inputs - sum(block.rows for block in self.blocks), outputs - sum(
            block.cols for block in self.blocks
        )

    @property
    def nominal(self) -> System:
        return self.system.nominal if isinstance(self.system, UncertainSystem) else cast(System, self.system)

    def closed(self, controller: Operand, known: Sequence[Loop] = ()) -> "Interconnection":
        """Return it under this controller. A loop in it that is among the `known` ones is not judged again."""
        if controller.shape != self.controller_shape:
            shapes = [size for shape in (self.controller_shape, controller.shape) for size in shape]
            raise RobustError(
                "The controller must be {}×{} (inputs by outputs), but is {}×{}.".format(*shapes)
            )
        diagram = closed_by(self.system._diagram, controller._diagram)
        system = result_of(diagram, (diagram.inputs, diagram.outputs), [self.system, controller])
        if isinstance(system, Network) and known:
            system = Network(system._diagram, tuple(known))
        return replace(self, system=system)


def _times(matrix: np.ndarray, feed: Feed) -> Feed:
    return {name: matrix @ gain for name, gain in feed.items()}


def _labelled(label: str, signals: Sequence[str]) -> Names:
    return tuple(f"{label}[{name}]" for name in signals)


class _Wiring:
    def __init__(self) -> None:
        self.parts: dict[str, tuple[Operand, Feed]] = {}
        self.inputs: dict[str, Names] = {}

    def through(self, name: str, system: Operand | None, feed: Feed) -> Feed:
        if system is None:
            return feed
        self.parts[name] = system, feed
        return {name: np.eye(system.shape[0])}

    def outside(self, name: str, signals: Sequence[str]) -> Feed:
        self.inputs[name] = _labelled(name, signals)
        return {name: np.eye(len(signals))}

    def source(self, name: str, weight: Operand | None) -> Feed:
        """Return outside signals of the size that the weight gives, if there is one."""
        return {} if weight is None else self.through(f"W{name}", weight, self.outside(name, weight.inputs))


def _minus(feed: Feed) -> Feed:
    return {name: -gain for name, gain in feed.items()}


def _perturbations(wiring: _Wiring, sites: Sequence[Site], inputs: Names, outputs: Names) -> dict[str, Feed]:
    """Return what the sites add at each kind of place."""
    added = {place: Feed() for place in ("input", "output", "additive", "disturbance")}
    for site in sites:
        names = inputs if site.place == "input" else outputs
        rows = list(range(len(names)) if site.rows is None else site.rows)
        w = wiring.outside(f"w_{site.label}", [names[k] for k in rows])
        added[site.place] |= _times(
            np.eye(len(names))[:, rows], wiring.through(f"W_{site.label}", site.weight, w)
        )
    return added


def _errors(wiring: _Wiring, performance: Performance, error: Feed, u: Feed, outputs: Names) -> list[Port]:
    ports = []
    if performance.weight is not None:
        count = performance.weight.shape[1]
        weighted = wiring.through("Wp", performance.weight, _times(np.eye(count, len(outputs)), error))
        ports.append((_labelled("e", outputs[: performance.weight.shape[0]]), weighted))
    if performance.moves is not None:
        ports.append(
            (_labelled("move", performance.moves.outputs), wiring.through("Wu", performance.moves, u))
        )
    return ports


def open_loop(
    plant: Operand,
    sites: Sequence[Site],
    performance: Performance | None = None,
    measured: np.ndarray | None = None,
) -> Interconnection:
    """Return the open loop of the plant, its uncertainty and its performance channels.

    The controller sees `measured` · y, which is −y by default. Sites inside the loop come first.

    `measured` may have as many columns again, for what it sees of the set points beside that.
    """
    wiring, asked, outputs = _Wiring(), performance or Performance(None), plant.shape[0]
    inputs = plant.inputs[: plant.shape[1] - asked.own_inputs]
    to_inputs, to_own = np.split(np.eye(plant.shape[1]), [len(inputs)], axis=1)
    added = _perturbations(wiring, sites, inputs, plant.outputs)

    disturbed, loads = Feed(), Feed()
    if asked.at_inputs or asked.own_inputs:
        d = wiring.outside("d", inputs if asked.at_inputs else plant.inputs[len(inputs) :])
        loads = _times(to_inputs if asked.at_inputs else to_own, wiring.through("Wd", asked.sizes, d))
    elif performance is not None and (
        asked.disturbances is not None or (asked.noise or asked.setpoints) is None
    ):
        d = wiring.outside("d", plant.outputs if asked.disturbances is None else asked.disturbances.inputs)
        disturbed = wiring.through("Gd", asked.disturbances, wiring.through("Wd", asked.sizes, d))
    noise, setpoints = wiring.source("n", asked.noise), wiring.source("r", asked.setpoints)
    causes = sum(len(wiring.inputs.get(name, ())) for name in ("d", "n", "r"))
    u = wiring.outside("u", inputs)
    modelled = wiring.through("G", plant, _times(to_inputs, u | added["input"]) | loads) | added["additive"]
    error = modelled | added["output"] | disturbed | added["disturbance"] | _minus(setpoints)

    ports: list[Port] = []
    blocks: list[Block] = []
    in_loop = 0
    for site in sites:
        seen, names = u, inputs
        if site.place == "input" and site.rows is not None:
            seen, names = _times(np.eye(len(inputs))[list(site.rows)], u), tuple(inputs[k] for k in site.rows)
        if site.place in ("output", "disturbance"):
            rows = list(range(outputs) if site.rows is None else site.rows)
            seen = _times(np.eye(outputs)[rows], modelled if site.in_loop else disturbed)
            names = tuple(plant.outputs[k] for k in rows)
        own = {f"w_{site.label}": site.own_share} if site.own_share else {}
        ports.append((_labelled(f"z_{site.label}", names), seen | own))
        acted_on = len(wiring.inputs[f"w_{site.label}"])
        blocks += [Full(1)] * len(names) if site.diagonal else [Full(acted_on, len(names))]
        in_loop = len(blocks) if site.in_loop else in_loop
    if performance is not None:
        errors = _errors(wiring, performance, error, u, plant.outputs)
        ports += errors
        blocks.append(Full(causes, sum(len(names) for names, _ in errors)))

    measured = -np.eye(outputs) if measured is None else measured
    seen = _times(measured[:, :outputs], error | noise)
    if measured.shape[1] > outputs:
        seen |= _times(measured[:, outputs:] - measured[:, :outputs], setpoints)
    ports.append((_labelled("y", [str(k) for k in range(len(measured))]), seen))
    return Interconnection(
        wired(wiring.parts, wiring.inputs, ports), tuple(blocks), performance is not None, in_loop
    )


def perturbed_plant(plant: System, sites: Sequence[Site], disturbed: Performance, delta: System) -> System:
    """Return the plant with this Δ in its sites, from the inputs and then any disturbances to the outputs."""
    outputs, inputs = plant.shape[0], plant.shape[1] - disturbed.own_inputs
    disturbances = plant.inputs[inputs:] if disturbed.disturbances is None else disturbed.disturbances.inputs
    P = open_loop(plant, sites, disturbed._replace(weight=TransferMatrix(np.eye(outputs)))).system
    cols, rows = delta.shape
    into, out_of = np.eye(P.shape[1]), np.eye(P.shape[0])
    feed = {"delta": into[:, :cols], "d": into[:, cols : cols + len(disturbances)], "u": into[:, -inputs:]}
    parts: dict[str, tuple[Operand, Feed]] = {"P": (P, feed), "delta": (delta, {"P": out_of[:rows]})}
    signals = {"u": plant.inputs[:inputs], "d": disturbances}
    return wired(parts, signals, [(plant.outputs, {"P": -out_of[-outputs:]})])
