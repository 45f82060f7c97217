"""Block diagrams: parts of any kind, and the constant matrices that wire them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.models.realization import block_diag, read_only, solve_algebraic_loop

Feed = dict[str, Any]  # a sum of signals, each times a number or a matrix
Names = tuple[str, ...]


@lru_cache(maxsize=64)
def _wiring_of_part(outputs: int, inputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    A, D = np.zeros((inputs, outputs)), np.zeros((outputs, inputs))
    return read_only(A), read_only(np.eye(inputs)), read_only(np.eye(outputs)), read_only(D)


class Diagram(NamedTuple):
    """The parts' inputs are A y + B w and the outputs C y + D w, for part outputs y and outside inputs w."""

    parts: tuple[Any, ...]
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    inputs: Names
    outputs: Names

    @classmethod
    def of_part(cls, part: Any, inputs: Names, outputs: Names) -> "Diagram":
        return cls((part,), *_wiring_of_part(len(outputs), len(inputs)), inputs, outputs)

    @property
    def is_one_part(self) -> bool:
        """Whether it is no more than its only part."""
        plain = all(x.shape[0] == x.shape[1] and (x == np.eye(len(x))).all() for x in (self.B, self.C))
        return len(self.parts) == 1 and plain and not (self.A.any() or self.D.any())

    def selected(self, rows: list[int], cols: list[int]) -> "Diagram":
        names = tuple(self.inputs[j] for j in cols), tuple(self.outputs[i] for i in rows)
        return Diagram(self.parts, self.A, self.B[:, cols], self.C[rows], self.D[np.ix_(rows, cols)], *names)

    def opened(self, chosen: Sequence[bool]) -> "Diagram":
        """Return it without the chosen parts. Their outputs become its last inputs, and the other way round."""
        outs, ins = (
            np.repeat(np.array(chosen, bool), [part.shape[axis] for part in self.parts]) for axis in (0, 1)
        )
        return Diagram(
            tuple(part for part, gone in zip(self.parts, chosen, strict=True) if not gone),
            self.A[~ins][:, ~outs],
            np.hstack([self.B, self.A[:, outs]])[~ins],
            np.vstack([self.C, self.A[ins]])[:, ~outs],
            np.block([[self.D, self.C[:, outs]], [self.B[ins], self.A[ins][:, outs]]]),
            (*self.inputs, *(f"from_block[{k}]" for k in range(outs.sum()))),
            (*self.outputs, *(f"to_block[{k}]" for k in range(ins.sum()))),
        )

    def flattened(self) -> "Diagram":
        """Return this diagram of diagrams as one of plain parts, on which loops are always judged."""
        a, b, c, d = (block_diag(*(getattr(inner, name) for inner in self.parts)) for name in "ABCD")
        inner_inputs = solve_algebraic_loop(self.A @ d, np.hstack([self.A @ c, self.B]))
        from_parts, from_outside = inner_inputs[:, : c.shape[1]], inner_inputs[:, c.shape[1] :]
        return Diagram(
            tuple(part for inner in self.parts for part in inner.parts),
            a + b @ from_parts,
            b @ from_outside,
            self.C @ (c + d @ from_parts),
            self.D + self.C @ d @ from_outside,
            self.inputs,
            self.outputs,
        )


def drawn(
    parts: Mapping[str, tuple[Diagram, Feed]],
    inputs: Mapping[str, Sequence[str]],
    outputs: Sequence[tuple[Sequence[str], Feed]],
) -> Diagram:
    """Return the diagram that these parts and their feeds make.

    A part's name also names its output; `inputs` names groups of outside inputs.
    """
    sizes = {name: len(diagram.outputs) for name, (diagram, _) in parts.items()}
    inner = sum(sizes.values())
    sizes |= {name: len(signals) for name, signals in inputs.items()}
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))

    def wiring_of(fed: Sequence[tuple[Sequence[str], Feed]]) -> tuple[np.ndarray, np.ndarray]:
        matrix, first = np.zeros((sum(len(signals) for signals, _ in fed), sum(sizes.values()))), 0
        for signals, feed in fed:
            for name, gain in feed.items():
                matrix[first : first + len(signals), starts[name] : starts[name] + sizes[name]] = (
                    gain if np.ndim(gain) else gain * np.eye(sizes[name])
                )
            first += len(signals)
        return matrix[:, :inner], matrix[:, inner:]

    A, B = wiring_of([(diagram.inputs, feed) for diagram, feed in parts.values()])
    input_names = tuple(name for signals in inputs.values() for name in signals)
    output_names = tuple(name for signals, _ in outputs for name in signals)
    diagrams = tuple(diagram for diagram, _ in parts.values())
    return Diagram(diagrams, A, B, *wiring_of(outputs), input_names, output_names).flattened()


def _expanded(wanted: str | Sequence[str], known: Sequence[str], kind: str) -> Names:
    """Return the signals that these names mean. As in python-control, "u" stands for u[0], u[1] and so on."""
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if (
        not isinstance(wanted, list | tuple)
        or not wanted
        or not all(isinstance(name, str) for name in wanted)
    ):
        raise RobustError(f"{kind}s must be a signal's name or a list of them, not {wanted!r}.")
    names: list[str] = []
    for name in wanted:
        found = (
            [name]
            if name in known
            else [other for other in dict.fromkeys(known) if other.startswith(f"{name}[")]
        )
        if not found:
            raise RobustError(f"No system has the {kind} {name!r}. {suggest(name, dict.fromkeys(known))}")
        names += found
    if len(set(names)) < len(names):
        raise RobustError(f"An {kind} is listed twice in {list(wanted)}.")
    return tuple(names)


def by_names(
    diagrams: Sequence[Diagram], inputs: str | Sequence[str], outputs: str | Sequence[str]
) -> Diagram:
    """Return the diagrams connected by their signals' names.

    Each input is the sum of all outputs, and any outside input, of the same name.
    """
    taken = [name for diagram in diagrams for name in diagram.inputs]
    given = [name for diagram in diagrams for name in diagram.outputs]
    inputs = _expanded(inputs, taken, "input")
    outputs = _expanded(outputs, [*given, *inputs], "output")
    for name in taken:
        if name not in given and name not in inputs:
            raise RobustError(
                f"Nothing drives the signal {name!r}. List it among the inputs, or name an output after it. "
                + suggest(name, dict.fromkeys([*given, *inputs]))
            )

    def same(rows: Sequence[str], cols: Sequence[str]) -> np.ndarray:
        return np.array([[float(row == col) for col in cols] for row in rows])

    wiring = same(taken, given), same(taken, inputs), same(outputs, given), same(outputs, inputs)
    return Diagram(tuple(diagrams), *wiring, inputs, outputs).flattened()


def closed_by(plant: Diagram, controller: Diagram) -> Diagram:
    """Return the loop in which the controller takes the plant's last outputs y, and drives its last inputs, u = K y."""
    controls, measurements = len(controller.outputs), len(controller.inputs)
    into, out_of = np.eye(len(plant.inputs)), np.eye(len(plant.outputs))
    parts: dict[str, tuple[Diagram, Feed]] = {
        "P": (plant, {"w": into[:, :-controls], "K": into[:, -controls:]}),
        "K": (controller, {"P": out_of[-measurements:]}),
    }
    outputs = plant.outputs[:-measurements], {"P": out_of[:-measurements]}
    return drawn(parts, {"w": plant.inputs[:-controls]}, [outputs])
