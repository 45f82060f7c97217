"""Systems wired together. The parts are kept, so delays stay exact and no cancellation hides a pole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from robust.errors import RobustError
from robust.models.grid import distinct, grid_for
from robust.models.modes import poles_of, triangular_order
from robust.models.nyquist import Trace, side_by_side, trace_loop
from robust.models.realization import Realization, appended, block_diag, solve_algebraic_loop
from robust.models.system import Part, Stability, System, stability_of_poles

Feed = dict[str, Any]  # a sum of signals, each times a number or a matrix


@dataclass(frozen=True, eq=False)
class _Stage:
    """Parts that must be solved together, with the positions of their inputs and outputs."""

    parts: list[Part]
    ins: np.ndarray
    outs: np.ndarray
    loop: np.ndarray | None


@dataclass(frozen=True, eq=False, repr=False)
class Network(System):
    """The parts' inputs are A y + B w and the outputs C y + D w, for part outputs y and outside inputs w."""

    parts: tuple[Part, ...]
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Interconnection from {list(self.inputs)} to {list(self.outputs)}>"

    @cached_property
    def _stages(self) -> list[_Stage]:
        out_of, in_of = (
            np.repeat(np.arange(len(self.parts)), [x.shape[k] for x in self.parts]) for k in (0, 1)
        )
        links = np.zeros((len(self.parts),) * 2, bool)
        rows, cols = np.nonzero(self.A)
        links[in_of[rows], out_of[cols]] = True
        stages = []
        for group in triangular_order(links):
            ins, outs = (np.flatnonzero((owner[:, None] == group).any(axis=1)) for owner in (in_of, out_of))
            loop = self.A[np.ix_(ins, outs)]
            stages.append(_Stage([self.parts[k] for k in group], ins, outs, loop if loop.any() else None))
        return stages

    def _at(self, s: np.ndarray) -> np.ndarray:
        # Signals lead, so that the constant wiring acts as one product for all frequencies.
        y = np.zeros((self.A.shape[1], len(s), len(self.inputs)), complex)
        values = {part: part._at(s) for part in set(self.parts)}

        def wired(matrix: np.ndarray, outside: np.ndarray) -> np.ndarray:
            used = matrix.any(axis=0)
            product = matrix[:, used] @ y[used].reshape(used.sum(), y[0].size).view(float)
            return product.view(complex).reshape(len(matrix), *y.shape[1:]).swapaxes(0, 1) + outside

        for stage in self._stages:
            v, gains = wired(self.A[stage.ins], self.B[stage.ins]), [values[part] for part in stage.parts]
            if stage.loop is not None:
                v = _solve_each(np.eye(len(stage.ins)) - side_by_side(gains, stage.loop), v)
            pieces = np.split(v, np.cumsum([gain.shape[2] for gain in gains])[:-1], axis=1)
            y[stage.outs] = np.concatenate([g @ x for g, x in zip(gains, pieces, strict=True)], 1).swapaxes(
                0, 1
            )
        return wired(self.C, self.D)

    def _select(self, rows: list[int], cols: list[int]) -> "Network":
        names = tuple(self.inputs[j] for j in cols), tuple(self.outputs[i] for i in rows)
        selected = Network(
            self.parts, self.A, self.B[:, cols], self.C[rows], self.D[np.ix_(rows, cols)], *names
        )
        # The loops are the same, so what is known of them carries over.
        vars(selected).update({key: vars(self)[key] for key in ("_stages", "_traces") if key in vars(self)})
        return selected

    @cached_property
    def realization(self) -> Realization:
        return appended([part.realization for part in self.parts]).wired(self.A, self.B, self.C, self.D)

    @cached_property
    def _at_infinity(self) -> np.ndarray:
        gains = block_diag(*(part._at_infinity for part in self.parts))
        if not np.isfinite(gains).all():
            raise RobustError(
                "A part is improper (more zeros than poles). Add a fast lag to its denominator."
            )
        return self.C @ gains @ solve_algebraic_loop(self.A @ gains, self.B) + self.D

    @cached_property
    def delay(self) -> float:
        return sum(part.delay for part in self.parts)

    @cached_property
    def _traces(self) -> list[tuple[Trace, np.ndarray]]:
        """For each loop, its verdict and its poles where it has finitely many."""
        traces = []
        for stage in self._stages:
            if stage.loop is None:
                continue
            if any(part.delay for part in stage.parts):
                traces.append((trace_loop(stage.parts, stage.loop), np.zeros(0, complex)))
            else:
                q, p = stage.loop.shape
                side = appended([part.realization for part in stage.parts])
                poles = poles_of(
                    side.wired(stage.loop, np.zeros((q, 1)), np.zeros((1, p)), np.zeros((1, 1))).A
                )
                traces.append((Trace(stability_of_poles(poles), np.zeros(0)), poles))
        return traces

    @cached_property
    def roots(self) -> np.ndarray:
        return np.concatenate([part.roots for part in self.parts] + [poles for _, poles in self._traces])

    @cached_property
    def grid(self) -> np.ndarray:
        return distinct(grid_for(self.roots, self.delay), *(trace.landmarks for trace, _ in self._traces))

    def stability(self) -> Stability:
        """Every loop must be stable. A part outside them may have poles on the axis, as weights do."""
        for trace, _ in self._traces:
            if not trace.stability:
                return trace.stability
        outside = [part.lasting_poles for stage in self._stages if stage.loop is None for part in stage.parts]
        poles = np.concatenate([np.zeros(0, complex), *outside])
        return stability_of_poles(poles[poles.real > 0])


def _solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:  # a point fell exactly on a closed-loop pole
        return np.linalg.solve(matrices + 1e-16j * np.eye(matrices.shape[1]), right)


def _as_network(system: System) -> Network:
    if isinstance(system, Network):
        return system
    assert isinstance(system, Part)
    p, q = system.shape
    return Network(
        (system,), np.zeros((q, p)), np.eye(q), np.eye(p), np.zeros((p, q)), system.inputs, system.outputs
    )


def connect(
    parts: Mapping[str, tuple[System, Feed]],
    inputs: Mapping[str, Sequence[str]],
    outputs: Sequence[tuple[Sequence[str], Feed]],
) -> Network:
    """Wire systems together. A part's name also names its output; `inputs` names groups of outside inputs."""
    sizes = {name: system.shape[0] for name, (system, _) in parts.items()}
    inner = sum(sizes.values())
    sizes |= {name: len(signals) for name, signals in inputs.items()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))

    def matrix(feeds: Sequence[tuple[Sequence[str], Feed]]) -> list[np.ndarray]:
        blocks = [np.zeros((len(signals), sum(sizes.values()))) for signals, _ in feeds]
        for block, (_, feed) in zip(blocks, feeds, strict=True):
            for name, gain in feed.items():
                block[:, starts[name] : starts[name] + sizes[name]] = (
                    gain if np.ndim(gain) else gain * np.eye(sizes[name])
                )
        return np.split(np.vstack(blocks), [inner], axis=1)

    (A, B), (C, D) = matrix([(system.inputs, feed) for system, feed in parts.values()]), matrix(outputs)
    # Parts that are networks themselves are opened up, so that loops are always judged on plain parts.
    nested = [_as_network(system) for system, _ in parts.values()]
    a, b, c, d = (block_diag(*(getattr(network, name) for network in nested)) for name in "ABCD")
    from_parts, from_outside = np.split(
        solve_algebraic_loop(A @ d, np.hstack([A @ c, B])), [c.shape[1]], axis=1
    )
    return Network(
        tuple(part for network in nested for part in network.parts),
        a + b @ from_parts,
        b @ from_outside,
        C @ (c + d @ from_parts),
        D + C @ d @ from_outside,
        tuple(name for signals in inputs.values() for name in signals),
        tuple(name for signals, _ in outputs for name in signals),
    )
