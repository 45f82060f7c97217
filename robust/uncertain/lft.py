"""The linear fractional transformation of a diagram with uncertain parts: M, with its unknowns as Δ."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from flint import fmpq

from robust._support.errors import RobustError
from robust.models.diagram import Diagram
from robust.models.exact.polynomials import Symbol
from robust.models.exact.rationals import rational
from robust.models.network import Network
from robust.models.realization import block_diag
from robust.models.response.enclosure import Enclosure, beside
from robust.models.response.grid import off_poles
from robust.models.sampled.aliases import with_unit_gains
from robust.models.sampled.digital import Sampler
from robust.models.system import System
from robust.ssv.blocks import Block, ComplexScalar, Full, RealScalar
from robust.uncertain.delays import DelayUse, UncertainDelayLft
from robust.uncertain.leaves import Leaf, Opened
from robust.uncertain.pulling import Centre
from robust.uncertain.reduction import Copies, Values, reduce_copies
from robust.uncertain.unknowns import GainBound, RealRange, Unknown, Unknowns

MAX_COPIES = 300  # of the unknowns in Δ; the work on μ grows as their fourth power
SAMPLE_POINTS = 9
BEYOND_DYNAMICS = 3.0  # how far samples reach beyond a system's slowest and fastest frequency
SAMPLE_ANGLE = 1.45  # of the ray that they lie on, clear of real and of undamped poles
BEYOND_GRID = np.array([1e2, 1e4])  # times its top: where delays that are nearly equal part
OFF_POLE = 1e-7  # relative distance kept from a part's pole on the axis
CHECKS = 3
CHECK_RTOL = 1e-6  # of an entry, or of those beside it


class Channel(NamedTuple):
    """One block of Δ. Its unknown is centre + radius·δ; for a delay, that holds only at δ = 0 and ±1."""

    unknown: Unknown
    block: Block
    centre: float
    radius: float
    delay_unit: float = 0.0  # the multiple of the unknown whose phase δ stands for; 0 unless it is a delay


@dataclass(frozen=True, eq=False)
class Lft:
    """An uncertain system as a plain M and the channels of Δ.

    M's first rows and columns belong to the channels, in order. The others are the system's own.
    """

    network: Network  # before its rows are scaled by the radii
    channels: tuple[Channel, ...]

    @property
    def blocks(self) -> list[Block]:
        return [channel.block for channel in self.channels]

    @property
    def M(self) -> System:
        N, own = self.network, self.network.shape[0] - sum(block.cols for block in self.blocks)
        counts = [*(block.cols for block in self.blocks), own]
        scales = np.repeat([*(1.0 if x.delay_unit else x.radius for x in self.channels), 1.0], counts)[
            :, None
        ]
        half_widths = np.repeat([*(x.delay_unit * x.radius for x in self.channels), 0.0], counts)
        scaled = Network(N._diagram._replace(C=scales * N._diagram.C, D=scales * N._diagram.D), N._loops)
        return UncertainDelayLft(scaled, half_widths) if half_widths.any() else scaled

    def with_radii(self, radii: Mapping[str, float]) -> "Lft":
        return Lft(self.network, tuple(x._replace(radius=radii[x.unknown.name]) for x in self.channels))


def box(unknowns: Unknowns, delays: Mapping[str, DelayUse], level: float) -> dict[str, tuple[float, float]]:
    """Return each unknown's centre and radius at this level. A dead time stops at 0."""
    found = {}
    for name, unknown in unknowns.items():
        if isinstance(unknown, GainBound):
            found[name] = 0.0, level
            continue
        low, high = unknown.ends(level)
        least = delays[name].least if name in delays else -np.inf
        if unknown.centred and low >= least:
            found[name] = unknown.nominal, (high - low) / 2
        else:
            found[name] = (max(low, least) + high) / 2, (high - max(low, least)) / 2
    return found


def _shape(symbol: Symbol, unknowns: Unknowns) -> tuple[int, int]:
    """Return how many rows and columns of M one copy takes."""
    unknown = unknowns[symbol.name]
    return (unknown.cols, unknown.rows) if isinstance(unknown, GainBound) else (1, 1)


def _with_ports(diagram: Diagram, opened: list[Opened], unknowns: Unknowns) -> tuple[Diagram, list[Symbol]]:
    """Return the diagram with every part's channels led outside, sorted by their unknown."""
    copies = [symbol for part in opened for symbol in part.channels]
    order = sorted(range(len(copies)), key=lambda k: (copies[k].name, copies[k].kind))

    def picks(axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that pick the channels, and the signals that the diagram wires.

        They pick among all the parts' outputs, or inputs.
        """
        ports, own, start = [], list[int](), 0
        for part in opened:
            end = start + part.system.shape[axis]
            for symbol in part.channels:
                ports.append(range(start, start + _shape(symbol, unknowns)[axis]))
                start = ports[-1].stop
            own += range(start, end)
            start = end
        return np.eye(start)[[signal for k in order for signal in ports[k]]], np.eye(start)[own]

    def names(letter: str, axis: int) -> tuple[str, ...]:
        owners = [copies[k].name for k in order for _ in range(_shape(copies[k], unknowns)[axis])]
        return tuple(f"{letter}_{name}[{k - owners.index(name)}]" for k, name in enumerate(owners))

    (z, y), (w, u) = picks(0), picks(1)
    outer = Diagram(
        tuple(part.system._diagram for part in opened),
        u.T @ diagram.A @ y,
        np.hstack([w.T, u.T @ diagram.B]),
        np.vstack([z, diagram.C @ y]),
        block_diag(np.zeros((len(z), len(w))), diagram.D),
        names("w", 1) + diagram.inputs,
        names("z", 0) + diagram.outputs,
    )
    return outer.flattened(), [copies[k] for k in order]


def sample_points(network: Network) -> np.ndarray:
    """Return points across the parts' dynamics, close enough to the axis that no delay drowns a term."""
    dynamic = [part for part in network._parts if len(part._roots) or part.delay] or network._parts[:1]
    low = min(part._scales.slowest for part in dynamic) / BEYOND_DYNAMICS
    high = max(part._scales.fastest for part in dynamic) * BEYOND_DYNAMICS
    points = np.geomspace(low, high, SAMPLE_POINTS) * np.exp(1j * SAMPLE_ANGLE)
    return np.minimum(points.real, 1 / (network.delay or np.finfo(float).tiny)) + 1j * points.imag


def _axis_points(network: Network) -> np.ndarray:
    """Return points on the imaginary axis across every resonance, of the parts and of their loops."""
    undamped = network._roots.imag[(network._roots.real == 0) & (network._roots.imag > 0)]
    omega = np.concatenate([network._grid, undamped, network._grid[-1] * BEYOND_GRID])
    return 1j * off_poles(omega, undamped, OFF_POLE)


def _blocks(unknown: Unknown, count: int) -> list[Block]:
    if isinstance(unknown, RealRange):
        return [RealScalar(count)]
    if unknown.rows == unknown.cols == 1 and count > 1:
        return [ComplexScalar(count)]
    # Copies of a full block are bounded as if they were independent, which is valid but may be loose.
    return [Full(unknown.rows, unknown.cols)] * count


def _with_fewest_copies(
    network: Network, copies: list[Copies], radii: list[float]
) -> tuple[Network, list[Copies]]:
    # No grid shows what differs only at the tops of a sharp ripple.
    if all(x.repeats == 1 for x in copies) or network._sharp_ripple:
        return network, copies
    scales = np.ones(network.shape[0])
    scales[: sum(x.repeats * x.rows for x in copies)] = np.repeat(radii, [x.repeats * x.rows for x in copies])

    def scaled(s: np.ndarray) -> Enclosure:
        return Enclosure(*(stack * scales[:, None] for stack in network._enclose(s)))

    along_axis = cache(lambda: scaled(_axis_points(network)))
    reduction = reduce_copies(Values(scaled(sample_points(network)), along_axis), copies)
    left, right = reduction.left, reduction.right

    def kept(names: tuple[str, ...], before: list[int], after: list[int]) -> tuple[str, ...]:
        starts = np.cumsum([0, *before])
        own = names[starts[-1] :]
        return (
            tuple(name for start, n in zip(starts, after, strict=False) for name in names[start : start + n])
            + own
        )

    inputs = kept(
        network.inputs, *([x.repeats * x.cols for x in each] for each in (copies, reduction.copies))
    )
    outputs = kept(
        network.outputs, *([x.repeats * x.rows for x in each] for each in (copies, reduction.copies))
    )
    parts, A, B, C, D, _, _ = network._diagram
    diagram = Diagram(parts, A, B @ right, left @ C, left @ D @ right, inputs, outputs)
    return Network(diagram, network._loops), list(reduction.copies)


def lft_of(diagram: Diagram, unknowns: Unknowns, delays: Mapping[str, DelayUse], level: float) -> Lft:
    ranges = box(unknowns, delays, level)
    values = {name: rational(centre) if centre else fmpq(0) for name, (centre, _) in ranges.items()}
    widths = {name: x.high - x.low if isinstance(x, RealRange) else 2.0 for name, x in unknowns.items()}
    centre = Centre(values, widths, {name: use.unit for name, use in delays.items()})
    by_part = {id(part): part for part in diagram.parts}
    opened = {
        key: part.opened(centre) if isinstance(part, Leaf) else Opened(part, [])
        for key, part in by_part.items()
    }
    flat, every_copy = _with_ports(diagram, [opened[id(part)] for part in diagram.parts], unknowns)

    symbols = list(dict.fromkeys(every_copy))
    copies = [Copies(every_copy.count(symbol), *_shape(symbol, unknowns)) for symbol in symbols]
    radii = [0.5 if symbol.kind == "phase" else ranges[symbol.name][1] for symbol in symbols]
    network, copies = _with_fewest_copies(Network(flat), copies, radii)
    if (total := sum(count for count, _, _ in copies)) > MAX_COPIES:
        raise RobustError(
            f"The uncertain numbers and dynamics occur {total} times in all, and the limit is {MAX_COPIES}. "
            "Write a factor that several entries share only once, or cover some of them with a weight."
        )
    channels = []
    for symbol, (count, _, _) in zip(symbols, copies, strict=True):
        unknown = unknowns[symbol.name]
        unit = float(delays[symbol.name].unit) if symbol.kind == "phase" else 0.0
        channels += [Channel(unknown, block, *ranges[symbol.name], unit) for block in _blocks(unknown, count)]
    return Lft(network, tuple(channels))


def _without_samplers(system: System) -> Network:
    return Network(with_unit_gains(system._diagram, Sampler))


def check_against(lft: Lft, model_at: Callable[..., System]) -> None:
    """Raise `RobustError` unless M, closed at random values, is the user's model at those values.

    No LFT has the aliases of its Δ, so samplers are left out of both.
    """
    if any(isinstance(part, Sampler) for part in lft.network._parts):
        check_against(
            Lft(_without_samplers(lft.network), lft.channels), lambda **x: _without_samplers(model_at(**x))
        )
        return
    rng, s = np.random.default_rng(0), sample_points(lft.network)
    M = lft.M._enclose(s).value
    delayed = {x.unknown.name for x in lft.channels if x.delay_unit}
    for _ in range(CHECKS if lft.channels else 0):
        deltas, values = {}, {}
        for unknown, _, centre, radius, _ in lft.channels:
            shape = (unknown.rows, unknown.cols) if isinstance(unknown, GainBound) else (1, 1)
            delta = (
                rng.choice([-1.0, 1.0], shape) if unknown.name in delayed else rng.uniform(-0.5, 0.5, shape)
            )
            deltas[unknown.name] = delta
            values[unknown.name] = (
                radius * delta if isinstance(unknown, GainBound) else centre + radius * delta[0, 0]
            )
        each = [
            np.kron(np.eye(x.block.rows // len(deltas[x.unknown.name])), deltas[x.unknown.name])
            for x in lft.channels
        ]
        delta = block_diag(*each)
        q, p = delta.shape
        try:
            right = model_at(**values)._enclose(s).value
            closed = delta @ np.linalg.solve(np.eye(p) - M[:, :p, :q] @ delta, M[:, :p, q:])
        except (RobustError, np.linalg.LinAlgError):  # ill-posed at these very values
            continue
        sizes = (np.abs(M[:, p:, q:]) + np.abs(M[:, p:, :q]) @ np.abs(closed)).max(axis=0)
        error = np.abs(M[:, p:, q:] + M[:, p:, :q] @ closed - right)
        if (error > CHECK_RTOL * np.maximum(sizes, beside(sizes))).any():
            raise RobustError(
                "This model's LFT does not reproduce it, so nothing is claimed of it. Its numbers may span "
                "too many decades; try other units, or build it from smaller systems."
            )
