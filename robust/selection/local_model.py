"""Self-optimizing control near an optimum: which combinations c = H y lose least when held constant."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robust.errors import RobustError, check_choice, check_count
from robust.models.gains import rank_deficient
from robust.selection.arrays import magnitudes, matrix, positions
from robust.selection.branch import Problem, Progress, Ranked, best_subsets
from robust.selection.derivatives import derivatives_at_optimum

CRITERIA = ("worst", "average", "min_singular_value")


@dataclass(frozen=True, eq=False)
class Combination:
    """c = H y over the measurements `indices`, counted from 0.

    `loss` is by the criterion asked for, and otherwise the worst-case loss. `proven` is False if a time limit
    ended the search that found it.
    """

    indices: tuple[int, ...]
    loss: float
    H: np.ndarray
    worst_loss: float
    average_loss: float
    proven: bool = True

    def __repr__(self) -> str:
        return f"Measurements {list(self.indices)}: loss {self.loss:.6g}" + " (best so far)" * (
            not self.proven
        )


class LocalModel:
    """y = Gy u + Gyd d + noise, and a cost with Hessians Juu and Jud, at its optimum.

    Wd and Wn hold the sizes of the disturbances and of the noise, as vectors or diagonal matrices.

    Examples
    --------
    >>> model = LocalModel([0.1, 20, 10, 1], [-0.1, 0, -5, 0], Juu=2, Jud=-2, Wd=1, Wn=1)
    >>> model.best_subsets(2)
    Measurements [1, 2]: loss 0.0405714
    """

    def __init__(self, Gy: Any, Gyd: Any, Juu: Any, Jud: Any, Wd: Any, Wn: Any) -> None:
        self.Gy = matrix("Gy", Gy)
        ny, nu = self.Gy.shape
        self.Gyd, self.Juu = matrix("Gyd", Gyd, ny), matrix("Juu", Juu, nu, nu)
        self.Jud = matrix("Jud", Jud, nu, self.Gyd.shape[1])
        self.Wd, self.Wn = magnitudes("Wd", Wd, self.Gyd.shape[1]), magnitudes("Wn", Wn, ny)
        unit = np.sqrt(np.abs(np.diag(self.Juu))) + 1e-300
        scaled = self.Juu / unit / unit[:, None]
        if np.abs(scaled - scaled.T).max() > 1e-4:
            raise RobustError("Juu must be symmetric.")
        if np.linalg.eigvalsh(scaled + scaled.T)[0] <= 1e-12:
            raise RobustError(
                "Juu is not positive definite, so this is no strict minimum and losses mean nothing. Hold the "
                "active constraints first, and leave out inputs that do not change the cost."
            )
        values, vectors = np.linalg.eigh((self.Juu + self.Juu.T) / 2)
        self._root = vectors * np.sqrt(values) @ vectors.T
        self._gain = self.Gy @ np.linalg.inv(self._root)

    @classmethod
    def for_outputs(cls, G1: Any, Gd1: Any, Gy: Any, Gyd: Any, Wd: Any, Wn: Any) -> "LocalModel":
        """Indirect control: the cost is ½‖y1‖², with y1 = G1 u + Gd1 d (Hori, eq 21)."""
        G1 = matrix("G1", G1, cols=matrix("Gy", Gy).shape[1])
        return cls(Gy, Gyd, G1.T @ G1, G1.T @ matrix("Gd1", Gd1, len(G1)), Wd, Wn)

    @classmethod
    def from_function(
        cls,
        steady_state: Callable[[np.ndarray, np.ndarray], tuple[float, Any]],
        u: Any,
        d: Any,
        Wd: Any,
        Wn: Any,
        *,
        reoptimize: bool = False,
        step: float = 1e-3,
    ) -> "LocalModel":
        """From `steady_state(u, d)`, which returns the cost and the measurements.

        The inputs are first optimized from `u`. With `reoptimize`, the sensitivity F comes from optimizing
        again at changed disturbances, not from Jud. `step` is the differences' relative size.
        """
        return cls(
            *derivatives_at_optimum(
                steady_state, matrix("u", u).ravel(), matrix("d", d).ravel(), reoptimize, step
            ),
            Wd,
            Wn,
        )

    def __repr__(self) -> str:
        return "<LocalModel: {} measurements, {} inputs, {} disturbances>".format(
            *self.Gy.shape, len(self.Wd)
        )

    @property
    def F(self) -> np.ndarray:
        """The optimal sensitivity dy_opt/dd (Alstad, eq 25)."""
        return self.Gyd - self.Gy @ np.linalg.solve(self.Juu, self.Jud)

    def _errors(self, rows: Sequence[int]) -> np.ndarray:
        return np.hstack([self.F[list(rows)] * self.Wd, np.diag(self.Wn[list(rows)])])

    def _rows(self, indices: Iterable[int] | None, needed: int) -> list[int]:
        rows = positions("indices", indices, len(self.Gy))
        if len(rows) < needed:
            raise RobustError(f"This needs at least {needed} measurements, but has {len(rows)}.")
        return rows

    def _judged(self, rows: Sequence[int], H: np.ndarray) -> Combination:
        M = np.linalg.solve(H @ self._gain[list(rows)], H @ self._errors(rows))
        worst = float(np.linalg.norm(M, 2) ** 2 / 2)
        return Combination(tuple(rows), worst, H, worst, float(np.sum(M**2) / (6 * M.shape[1])))

    def loss(self, H: Any, indices: Iterable[int] | None = None) -> Combination:
        """The exact local losses of any H (Alstad, eqs 12-14)."""
        rows = self._rows(indices, len(self.Juu))
        H = matrix("H", H, len(self.Juu), len(rows))
        gain = H @ self.Gy[rows]
        if rank_deficient(np.where(np.abs(gain) > 1e-12 * np.abs(H) @ np.abs(self.Gy[rows]), gain, 0)):
            raise RobustError(
                "H·Gy is singular: the inputs cannot hold these combinations, and the loss is infinite."
            )
        return self._judged(rows, H)

    def _least(self, rows: Sequence[int], exact: np.ndarray, errors: np.ndarray) -> np.ndarray | None:
        """The H with H·exact = [I 0] that minimizes ‖H·errors‖. Zero noise is no special case."""
        unit = np.linalg.norm(np.hstack([exact, errors]), axis=1, keepdims=True) + 1e-300
        exact, errors = exact / unit, errors / unit
        if rank_deficient(exact):
            return None
        basis, R = np.linalg.qr(exact, mode="complete")
        reach, rest = np.split(basis.T, [exact.shape[1]])
        # What rounding leaves of a dependent row must not be mistaken for a way to cancel an error.
        U, gains, V = np.linalg.svd(rest @ errors, full_matrices=False)
        useful = gains > 1e-12 * np.linalg.norm(errors)
        H = reach - reach @ errors @ V[useful].T / gains[useful] @ U[:, useful].T @ rest
        return np.linalg.solve(R[: len(reach)], H)[: len(self.Juu)] / unit.T

    def optimal(self, indices: Iterable[int] | None = None) -> Combination:
        """The H with the least loss, worst-case and average alike, scaled so that H·Gy = Juu^½."""
        rows = self._rows(indices, len(self.Juu))
        if (H := self._least(rows, self._gain[rows], self._errors(rows))) is None:
            raise RobustError("Gy is singular on these measurements, so H·Gy is singular for every H.")
        return self._judged(rows, H)

    def null_space(self, indices: Iterable[int] | None = None) -> Combination:
        """H F = 0 (Alstad, eq 20), with orthonormal rows. Extra measurements go to lowering the noise."""
        rows = self._rows(indices, len(self.Juu))
        unit = np.abs(self.Gyd[rows]) + np.abs(self.Gyd - self.F)[rows]
        F = np.where(np.abs(self.F[rows]) > 1e-12 * unit, self.F[rows], 0)
        _, gains, V = np.linalg.svd(F / (np.linalg.norm(F, axis=0) + 1e-300), full_matrices=False)
        directions = F / (np.linalg.norm(F, axis=0) + 1e-300) @ V[gains > 1e-10].T
        self._rows(rows, len(self.Juu) + directions.shape[1])
        if (
            H := self._least(rows, np.hstack([self._gain[rows], directions]), np.diag(self.Wn[rows]))
        ) is None:
            raise RobustError(
                "These measurements cannot tell the inputs from the disturbances: H·Gy would be singular."
            )
        return self._judged(rows, np.linalg.qr(H.T)[0].T)

    def _scaled_gain(self) -> np.ndarray:
        span = np.abs(self.F * self.Wd).sum(axis=1) + self.Wn
        return self._gain / np.maximum(span, 1e-9 * span.max() + 1e-150)[:, None]

    def scaled_gain(self, indices: Iterable[int]) -> float:
        """Skogestad's maximum gain rule: σ_min(S1 Gy Juu^−½), with 1/S1 the optimal variation plus the noise."""
        return float(
            np.linalg.svd(self._scaled_gain()[self._rows(indices, len(self.Juu))], compute_uv=False)[-1]
        )

    def greedy(self, Wu: Any, size: int | None = None) -> Combination:
        """Alstad's section 4.1: add the measurement that most raises σ_min of the scaled [Gy Gyd].

        `Wu` holds the inputs' ranges. `indices` come in the order chosen, and H from the null space.
        """
        if not self.Wn.all():
            raise RobustError("The greedy rule divides by the noise, so no Wn may be 0.")
        scaled = (
            np.hstack([self.Gy * magnitudes("Wu", Wu, len(self.Juu)), self.Gyd * self.Wd]) / self.Wn[:, None]
        )
        chosen: list[int] = []
        for _ in range(min(len(scaled), scaled.shape[1] if size is None else check_count("size", size))):
            others = [k for k in range(len(scaled)) if k not in chosen]
            gains = np.linalg.svd(scaled[np.array([[*chosen, k] for k in others])], compute_uv=False)[:, -1]
            chosen.append(others[gains.argmax()])
        return self.null_space(chosen)

    def best_subsets(
        self,
        size: int,
        criterion: str = "worst",
        top: int = 1,
        *,
        require: Iterable[int] = (),
        time_limit: float | None = None,
        progress: Progress | None = None,
    ) -> Ranked[Combination]:
        """The `top` best subsets of `size` measurements, exactly, each with its optimal H.

        Parameters
        ----------
        criterion
            "worst" or "average" loss, or "min_singular_value": the maximum gain rule, whose loss is the
            estimate 1/(2σ²).
        require
            Measurements that every subset has.
        time_limit
            Seconds, after which the best so far are returned, with `proven` False.
        progress
            Called now and then with the fraction of the subsets that has been ruled on.
        """
        check_choice("criterion", criterion, CRITERIA)
        size, (ny, nu), nd = check_count("size", size, low=len(self.Juu)), self.Gy.shape, len(self.Wd)
        by_rule, factor = criterion == CRITERIA[2], 6 * (size + nd) if criterion == "average" else 2
        self.optimal()

        def judged(rows: Sequence[int]) -> Combination | None:
            H = self._least(rows, self._gain[list(rows)], self._errors(rows))
            if H is None:
                return None
            found = self._judged(rows, H)
            loss = 0.5 / self.scaled_gain(rows) ** 2 if by_rule else getattr(found, f"{criterion}_loss")
            return replace(found, loss=loss)

        def value(rows: Sequence[int]) -> float:
            return np.inf if (found := judged(rows)) is None else factor * found.loss

        if by_rule:
            problem = Problem(self._scaled_gain(), np.zeros((0, nu)), nu, False, value)
        else:
            effects = self.F * self.Wd
            # The bounds need some noise. This little moves no loss by more than a tie.
            sizes = np.linalg.norm(np.hstack([effects, self.Wn[:, None]]), axis=1)
            noise = (
                np.maximum(self.Wn, 1e-7 * np.where(sizes > 0, sizes, np.linalg.norm(self._gain, axis=1)))
                + 1e-150
            )
            rows = np.hstack([effects, self._gain]) / noise[:, None]
            problem = Problem(rows, np.eye(nd, nd + nu), nu, criterion == "average", value)
        ranked = best_subsets(problem, size, top, positions("require", require, ny), time_limit, progress)
        found = [replace(c, proven=ranked.complete) for c in map(judged, ranked) if c is not None]
        return Ranked(found, ranked.complete, ranked.nodes)
