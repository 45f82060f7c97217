"""Drop repeats of an unknown that nothing reaches or nothing sees: Kalman's decomposition, a block at a time.

Values of M at a few points off the axis suggest what to drop. From there, neighbouring resonances look alike, so each
step must also hold entry by entry on a grid along the axis. And det(I − M₁₁Δ) must stay as it is, since a repeat
that is hidden from the outputs may still move a pole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from robust.models.realization import block_diag
from robust.models.response.enclosure import Enclosure

RANK_RTOL = 1e-11  # of the largest singular value, once rows and columns have size 1
DETERMINANT_RTOL = 1e-9
NOISE_MARGIN = 16  # times its error bound, under which an entry is mere rounding
DROPPED_RTOL = 1e-9  # of the terms that stand in for a dropped signal, beyond their error bounds
AXIS_DETERMINANT_RTOL = 1e-6  # near a resonance, M itself is only good to 1e-8


class Copies(NamedTuple):
    """One unknown's channels: so many copies, each with this many rows and columns of M."""

    repeats: int
    rows: int
    cols: int


@dataclass(frozen=True, eq=False)
class Reduction:
    """A choice of fewer copies of the unknowns.

    The reduced M is left · M · right. Both act on the channels, and leave the last rows and columns alone.
    """

    copies: tuple[Copies, ...]
    left: np.ndarray
    right: np.ndarray

    @property
    def transposed(self) -> "Reduction":
        return Reduction(
            tuple(Copies(x.repeats, x.cols, x.rows) for x in self.copies), self.right.T, self.left.T
        )


def _span(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return V and W with V·W·x = x for all these real vectors. W picks rows, so that V keeps their zeros."""
    vectors = vectors[:, vectors.any(axis=0)]
    scales = np.ones((len(vectors), 1))
    for _ in range(2):
        vectors = vectors / np.abs(vectors).max(axis=0, initial=0)
        sizes = np.abs(vectors).max(axis=1, keepdims=True, initial=0)
        scales *= np.where(sizes > 0, sizes, 1)
        vectors = vectors / np.where(sizes > 0, sizes, 1)
    basis = scipy.linalg.orth(vectors, RANK_RTOL) if vectors.size else np.zeros((len(vectors), 0))
    if basis.shape[1] == 0:
        return basis, basis.T
    picked = np.sort(scipy.linalg.qr(basis.T, pivoting=True)[2][: basis.shape[1]])
    V = basis @ np.linalg.inv(basis[picked])
    V[np.abs(V) < RANK_RTOL] = 0
    V[picked] = np.eye(len(picked))
    return scales * V / scales[picked].T, np.eye(len(vectors))[picked]


def _spread(matrices: Sequence[np.ndarray], sizes: Sequence[int], rest: int) -> np.ndarray:
    return block_diag(
        *(np.kron(x, np.eye(size)) for x, size in zip(matrices, sizes, strict=True)), np.eye(rest)
    )


class _Step(NamedTuple):
    """For each unknown, a basis V of the combinations of copies to keep, and the W that picks them."""

    before: Reduction
    V: list[np.ndarray]
    W: list[np.ndarray]

    def _on_rows(self, matrices: Sequence[np.ndarray]) -> np.ndarray:
        copies = self.before.copies
        others = len(self.before.left) - sum(x.repeats * x.rows for x in copies)
        return _spread(matrices, [x.rows for x in copies], others)

    @property
    def right(self) -> np.ndarray:
        copies = self.before.copies
        others = self.before.right.shape[1] - sum(x.repeats * x.cols for x in copies)
        return self.before.right @ _spread(self.V, [x.cols for x in copies], others)

    @property
    def after(self) -> Reduction:
        copies = (x._replace(repeats=V.shape[1]) for x, V in zip(self.before.copies, self.V, strict=True))
        return Reduction(tuple(copies), self._on_rows(self.W) @ self.before.left, self.right)

    def drops_nothing(self, M: Enclosure) -> bool:
        """Return whether the copies that are kept give every other copy's signal."""
        rebuilt = self._on_rows([V @ W for V, W in zip(self.V, self.W, strict=True)])
        lost = np.eye(len(rebuilt)) - rebuilt
        left, right = self.before.left, self.right
        doubt = NOISE_MARGIN * M.error + DROPPED_RTOL * np.abs(M.value)
        allowed = np.abs(lost) @ np.abs(left) @ doubt @ np.abs(right)
        return bool((np.abs(lost @ left @ M.value @ right) <= allowed).all())


def _reachable(M: Enclosure, current: Reduction, active: Sequence[int]) -> _Step:
    """Return the step that keeps, of the active unknowns' copies, the combinations that the other inputs can excite."""
    copies, values = current.copies, current.left @ _without_noise(M)
    starts = np.cumsum([0, *(x.repeats * x.rows for x in copies)])
    V = [np.eye(x.repeats)[:, : 0 if k in active else x.repeats] for k, x in enumerate(copies)]
    step = _Step(current, V, [basis.T for basis in V])
    for _ in range(1 + sum(x.repeats for x in copies)):
        driven, before = values @ step.right, [basis.shape[1] for basis in step.V]
        for k in active:
            seen = driven[:, starts[k] : starts[k + 1]].swapaxes(0, 1).reshape(copies[k].repeats, -1)
            step.V[k], step.W[k] = _span(np.hstack([seen.real, seen.imag]))
        if before == [basis.shape[1] for basis in step.V]:
            break
    return step


def _without_noise(M: Enclosure) -> np.ndarray:
    return np.where(np.abs(M.value) > NOISE_MARGIN * M.error, M.value, 0)


def _determinants(M: np.ndarray, reduction: Reduction) -> np.ndarray:
    rng = np.random.default_rng(0)
    delta = block_diag(
        *(np.kron(np.eye(x.repeats), rng.uniform(0.3, 1, (x.cols, x.rows))) for x in reduction.copies)
    )
    inner = (reduction.left @ M @ reduction.right)[:, : delta.shape[1], : delta.shape[0]]
    return np.linalg.det(np.eye(delta.shape[1]) - inner @ delta)


class Values(NamedTuple):
    """Values of M, at a few points off the axis and on a grid along it.

    The second set is computed only if a repeat may go.
    """

    few: Enclosure
    along_axis: Callable[[], Enclosure]

    @property
    def transposed(self) -> "Values":
        def turned(M: Enclosure) -> Enclosure:
            return Enclosure(*(stack.swapaxes(1, 2) for stack in M))

        return Values(turned(self.few), lambda: turned(self.along_axis()))


def _keeps_poles(M: Enclosure, step: _Step, rtol: float) -> bool:
    before, after = (_determinants(_without_noise(M), reduction) for reduction in (step.before, step.after))
    return np.allclose(after, before, rtol=rtol, atol=0)


def _without_unreached(M: Values, current: Reduction, active: Sequence[int]) -> Reduction:
    def is_fewer(step: _Step) -> bool:
        copies = step.after.copies
        fewer = copies != current.copies and all(x.repeats for x in copies)
        return fewer and _keeps_poles(M.few, step, DETERMINANT_RTOL)

    def is_confirmed(step: _Step) -> bool:
        return step.drops_nothing(M.along_axis()) and _keeps_poles(
            M.along_axis(), step, AXIS_DETERMINANT_RTOL
        )

    if not is_fewer(step := _reachable(M.few, current, active)):
        return current
    if is_confirmed(step):
        return step.after
    step = _reachable(M.along_axis(), current, active)
    return step.after if is_fewer(step) and is_confirmed(step) else current


def reduce_copies(M: Values, copies: Sequence[Copies]) -> Reduction:
    rows, cols = M.few.value.shape[1:]
    current = Reduction(tuple(copies), np.eye(rows), np.eye(cols))
    repeated = [k for k, x in enumerate(copies) if x.repeats > 1]
    for group in [repeated, *([k] for k in repeated)]:
        for values in (M, M.transposed):
            active = [k for k in group if current.copies[k].repeats > 1]
            current = _without_unreached(values, current, active).transposed
    return current
