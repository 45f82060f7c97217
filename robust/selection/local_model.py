"""Self-optimizing control near an optimum: which combinations c = H y lose least when held constant."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_choice, check_count, check_kind
from robust.models.response.gains import rank_deficient
from robust.selection.arrays import TINY, magnitudes, matrix, positions
from robust.selection.branch import Problem, Progress, Ranked, best_subsets
from robust.selection.derivatives import SteadyState, derivatives_at_optimum

CRITERIA = ("worst", "average", "min_singular_value")

# For Juu scaled to a unit diagonal.
ASYMMETRY = 1e-4  # what differences or typed digits may leave
DEFINITE = 1e-12  # the least eigenvalue that is not rounding

CANCELLED = 1e-12  # a sum this small, relative to the size of its terms, is zero
INDEPENDENT = 1e-10  # the least singular value of F, with columns of length 1, that is a direction
MIN_SPAN = 1e-9  # of a measurement, relative to the largest
MIN_NOISE = 1e-7  # relative to a measurement's own size; it moves no loss by more than a tie
TINY_NORM = 1e-150  # like TINY, for a divisor that is squared


@dataclass(frozen=True, eq=False)
class Combination:
    """A controlled variable c = H y, and the loss in cost from holding it constant.

    Attributes
    ----------
    indices : tuple of int
        The measurements y, counted from 0.
    H : array
        A row for each input, and a column for each of them.
    loss : float
        By the criterion that was asked for, and otherwise the worst-case loss.
    worst_loss, average_loss : float
        Over the disturbances and errors.
    proven : bool
        False if a time limit ended the search that found it.
    """

    indices: tuple[int, ...]
    loss: float
    H: np.ndarray
    worst_loss: float
    average_loss: float
    proven: bool = True

    def __repr__(self) -> str:
        text = f"Measurements {list(self.indices)}: loss {self.loss:.6g}"
        if not self.proven:
            text += " (best so far)"
        return text


class LocalModel:
    """A plant near its economic optimum, for choosing which measurements to hold constant (self-optimizing control).

    The measurements are y = Gy u + Gyd d + noise, and the cost is quadratic.

    Parameters
    ----------
    Gy, Gyd : array_like
        The steady gains to the candidate measurements, from the inputs and from the disturbances.
    Juu, Jud : array_like
        The cost's second derivatives, by the inputs and by inputs and disturbances.
    Wd, Wn : array_like
        The sizes of the disturbances and of the measurements' errors: one number, a vector or a diagonal matrix.

    Attributes
    ----------
    F : array
        The optimal sensitivity: how the measurements' optimal values move with the disturbances.

    Methods
    -------
    for_outputs
    from_function
    best_subsets
    optimal
    null_space
    loss
    greedy
    scaled_gain

    Raises
    ------
    RobustError
        If the shapes do not fit, or Juu is not symmetric and positive definite.

    References
    ----------
    Alstad and Skogestad, "Combinations of measurements as controlled variables: application to a Petlyuk
    distillation column".

    Examples
    --------
    >>> from robust.selection import LocalModel
    >>> model = LocalModel([0.1, 20, 10, 1], [-0.1, 0, -5, 0], Juu=2, Jud=-2, Wd=1, Wn=1)
    >>> model.best_subsets(2)
    Measurements [1, 2]: loss 0.0405714
    """

    def __init__(
        self, Gy: ArrayLike, Gyd: ArrayLike, Juu: ArrayLike, Jud: ArrayLike, Wd: ArrayLike, Wn: ArrayLike
    ) -> None:
        self.Gy = matrix("Gy", Gy)
        ny, nu = self.Gy.shape
        self.Gyd = matrix("Gyd", Gyd, ny)
        nd = self.Gyd.shape[1]
        self.Juu = matrix("Juu", Juu, nu, nu)
        self.Jud = matrix("Jud", Jud, nu, nd)
        self.Wd = magnitudes("Wd", Wd, nd)
        self.Wn = magnitudes("Wn", Wn, ny)
        unit = np.sqrt(np.abs(np.diag(self.Juu))) + TINY
        scaled = self.Juu / unit / unit[:, None]
        if np.abs(scaled - scaled.T).max() > ASYMMETRY:
            raise RobustError("Juu must be symmetric.")
        if np.linalg.eigvalsh(scaled + scaled.T)[0] <= DEFINITE:
            raise RobustError(
                "Juu is not positive definite, so this is no strict minimum and losses mean nothing. Hold the "
                "active constraints first, and leave out inputs that do not change the cost."
            )
        values, vectors = np.linalg.eigh((self.Juu + self.Juu.T) / 2)
        self._root = vectors * np.sqrt(values) @ vectors.T
        self._gain = self.Gy @ np.linalg.inv(self._root)

    @classmethod
    def for_outputs(
        cls, G1: ArrayLike, Gd1: ArrayLike, Gy: ArrayLike, Gyd: ArrayLike, Wd: ArrayLike, Wn: ArrayLike
    ) -> LocalModel:
        """Return the model whose cost is ½‖y1‖², for holding outputs that are not measured (Hori, eq 21).

        Parameters
        ----------
        G1, Gd1 : array_like
            The steady gains to the primary outputs y1, from the inputs and from the disturbances.
        Gy, Gyd : array_like
            The steady gains to the candidate measurements, from the inputs and from the disturbances.
        Wd, Wn : array_like
            The sizes of the disturbances and of the measurements' errors: one number, a vector or a diagonal matrix.

        Returns
        -------
        LocalModel
        """
        G1 = matrix("G1", G1, cols=matrix("Gy", Gy).shape[1])
        return cls(Gy, Gyd, G1.T @ G1, G1.T @ matrix("Gd1", Gd1, len(G1)), Wd, Wn)

    @classmethod
    def from_function(
        cls,
        steady_state: SteadyState,
        u: ArrayLike,
        d: ArrayLike,
        Wd: ArrayLike,
        Wn: ArrayLike,
        *,
        reoptimize: bool = False,
        step: float = 1e-3,
    ) -> LocalModel:
        """Return the model of a nonlinear plant at its optimum, by differences.

        Parameters
        ----------
        steady_state : function
            From arrays (u, d) to the cost and the list of measurements.
        u : array_like
            The inputs from which the optimum is sought.
        d : array_like
            The nominal disturbances.
        Wd, Wn : array_like
            The sizes of the disturbances and of the measurements' errors: one number, a vector or a diagonal matrix.
        reoptimize : bool
            Whether F comes from optimizing again at changed disturbances, and not from Jud.
        step : float
            The relative size of the differences.

        Returns
        -------
        LocalModel

        Raises
        ------
        RobustError
            If no strict minimum is found.
        """
        check_kind("steady_state", steady_state, Callable, "a function")
        u = matrix("u", u).ravel()
        d = matrix("d", d).ravel()
        Gy, Gyd, Juu, Jud = derivatives_at_optimum(steady_state, u, d, reoptimize, step)
        return cls(Gy, Gyd, Juu, Jud, Wd, Wn)

    def __repr__(self) -> str:
        ny, nu = self.Gy.shape
        return f"<LocalModel: {ny} measurements, {nu} inputs, {len(self.Wd)} disturbances>"

    @property
    def F(self) -> np.ndarray:
        """The optimal sensitivity dy_opt/dd (Alstad, eq 25)."""
        return self.Gyd - self.Gy @ np.linalg.solve(self.Juu, self.Jud)

    def _errors(self, rows: Sequence[int]) -> np.ndarray:
        return np.hstack([self.F[list(rows)] * self.Wd, np.diag(self.Wn[list(rows)])])

    def _checked_rows(self, indices: Iterable[int] | None, needed: int) -> list[int]:
        rows = positions("indices", indices, len(self.Gy))
        if len(rows) < needed:
            raise RobustError(f"This needs at least {needed} measurements, but has {len(rows)}.")
        return rows

    def _combination_with(self, rows: Sequence[int], H: np.ndarray) -> Combination:
        M = np.linalg.solve(H @ self._gain[list(rows)], H @ self._errors(rows))
        worst = float(np.linalg.norm(M, 2) ** 2 / 2)
        return Combination(tuple(rows), worst, H, worst, float(np.sum(M**2) / (6 * M.shape[1])))

    def loss(self, H: ArrayLike, indices: Iterable[int] | None = None) -> Combination:
        """Return the exact local losses of any H (Alstad, eqs 12-14).

        Parameters
        ----------
        H : array_like
            A row for each input, and a column for each measurement that is used.
        indices : list of int, optional
            The measurements to use, counted from 0. By default all.

        Returns
        -------
        Combination

        Raises
        ------
        RobustError
            If the inputs cannot hold these combinations.
        """
        rows = self._checked_rows(indices, len(self.Juu))
        H = matrix("H", H, len(self.Juu), len(rows))
        gain = H @ self.Gy[rows]
        rounding = CANCELLED * np.abs(H) @ np.abs(self.Gy[rows])
        if rank_deficient(np.where(np.abs(gain) > rounding, gain, 0)):
            raise RobustError(
                "H·Gy is singular: the inputs cannot hold these combinations, and the loss is infinite."
            )
        return self._combination_with(rows, H)

    def _least_error_matrix(
        self, rows: Sequence[int], exact: np.ndarray, errors: np.ndarray
    ) -> np.ndarray | None:
        """Return the H with H·exact = [I 0] that minimizes ‖H·errors‖. Zero noise is no special case."""
        unit = np.linalg.norm(np.hstack([exact, errors]), axis=1, keepdims=True) + TINY
        exact, errors = exact / unit, errors / unit
        if rank_deficient(exact):
            return None
        basis, R = np.linalg.qr(exact, mode="complete")
        reach, rest = np.split(basis.T, [exact.shape[1]])
        # What rounding leaves of a dependent row must not be mistaken for a way to cancel an error.
        U, gains, V = np.linalg.svd(rest @ errors, full_matrices=False)
        useful = gains > CANCELLED * np.linalg.norm(errors)
        H = reach - reach @ errors @ V[useful].T / gains[useful] @ U[:, useful].T @ rest
        return np.linalg.solve(R[: len(reach)], H)[: len(self.Juu)] / unit.T

    def optimal(self, indices: Iterable[int] | None = None) -> Combination:
        """Return the H with the least loss, worst-case and average alike, scaled so that H·Gy = Juu^½.

        Parameters
        ----------
        indices : list of int, optional
            The measurements to use, counted from 0. By default all.

        Returns
        -------
        Combination

        Raises
        ------
        RobustError
            If Gy is singular on these measurements.
        """
        rows = self._checked_rows(indices, len(self.Juu))
        H = self._least_error_matrix(rows, self._gain[rows], self._errors(rows))
        if H is None:
            raise RobustError("Gy is singular on these measurements, so H·Gy is singular for every H.")
        return self._combination_with(rows, H)

    def null_space(self, indices: Iterable[int] | None = None) -> Combination:
        """Return an H with H F = 0 and orthonormal rows (Alstad, eq 20). Extra measurements lower the noise.

        Parameters
        ----------
        indices : list of int, optional
            The measurements to use, counted from 0. By default all.

        Returns
        -------
        Combination

        Raises
        ------
        RobustError
            Without an independent measurement for each input and disturbance.
        """
        rows = self._checked_rows(indices, len(self.Juu))
        unit = np.abs(self.Gyd[rows]) + np.abs(self.Gyd - self.F)[rows]
        F = np.where(np.abs(self.F[rows]) > CANCELLED * unit, self.F[rows], 0)
        F = F / (np.linalg.norm(F, axis=0) + TINY)
        _, gains, V = np.linalg.svd(F, full_matrices=False)
        directions = F @ V[gains > INDEPENDENT].T
        self._checked_rows(rows, len(self.Juu) + directions.shape[1])  # raises if there are too few
        H = self._least_error_matrix(rows, np.hstack([self._gain[rows], directions]), np.diag(self.Wn[rows]))
        if H is None:
            raise RobustError(
                "These measurements cannot tell the inputs from the disturbances: H·Gy would be singular."
            )
        return self._combination_with(rows, np.linalg.qr(H.T).Q.T)

    def _scaled_gain(self) -> np.ndarray:
        span = np.abs(self.F * self.Wd).sum(axis=1) + self.Wn
        return self._gain / np.maximum(span, MIN_SPAN * span.max() + TINY_NORM)[:, None]

    def scaled_gain(self, indices: Iterable[int]) -> float:
        """Return σ_min(S1 Gy Juu^−½) of the maximum gain rule, with 1/S1 the optimal variation plus the noise.

        Parameters
        ----------
        indices : list of int
            The measurements to hold, counted from 0.

        Returns
        -------
        float
            The higher, the better.
        """
        rows = self._checked_rows(indices, len(self.Juu))
        return float(np.linalg.svd(self._scaled_gain()[rows], compute_uv=False)[-1])

    def greedy(self, Wu: ArrayLike, size: int | None = None) -> Combination:
        """Return the measurements that, added in turn, most raise σ_min of the scaled [Gy Gyd] (Alstad, section 4.1).

        Parameters
        ----------
        Wu : array_like
            The inputs' ranges.
        size : int, optional
            How many to choose. By default one for each input and disturbance.

        Returns
        -------
        Combination
            Its `indices` come in the order chosen, and H from the null space.

        Raises
        ------
        RobustError
            If a measurement has no noise.
        """
        if not self.Wn.all():
            raise RobustError("The greedy rule divides by the noise, so no Wn may be 0.")
        ranges = magnitudes("Wu", Wu, len(self.Juu))
        scaled = np.hstack([self.Gy * ranges, self.Gyd * self.Wd]) / self.Wn[:, None]
        size = scaled.shape[1] if size is None else check_count("size", size)
        chosen: list[int] = []
        for _ in range(min(len(scaled), size)):
            others = [k for k in range(len(scaled)) if k not in chosen]
            trials = np.array([[*chosen, k] for k in others])
            gains = np.linalg.svd(scaled[trials], compute_uv=False)[:, -1]
            chosen.append(others[gains.argmax()])
        return self.null_space(chosen)

    def _information_rows(self) -> np.ndarray:
        """Return what each measurement tells about the disturbances and the inputs, relative to its noise."""
        effects = self.F * self.Wd
        sizes = np.linalg.norm(np.hstack([effects, self.Wn[:, None]]), axis=1)
        sizes = np.where(sizes > 0, sizes, np.linalg.norm(self._gain, axis=1))
        noise = np.maximum(self.Wn, MIN_NOISE * sizes) + TINY_NORM  # the bounds need some
        return np.hstack([effects, self._gain]) / noise[:, None]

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
        """Return the best subsets of the measurements, exactly, each with its optimal H.

        Parameters
        ----------
        size : int
            How many measurements a subset has.
        criterion : {"worst", "average", "min_singular_value"}
            Which loss. The last is the maximum gain rule, whose loss is the estimate 1/(2σ²).
        top : int
            How many subsets to return.
        require : list of int
            Measurements that every subset has.
        time_limit : float, optional
            Seconds, after which the best so far are returned, with `proven` False.
        progress : function, optional
            Called now and then with the fraction of the subsets that has been ruled on.

        Returns
        -------
        Ranked
            A list of `Combination`, best first.

        Raises
        ------
        RobustError
            If every subset of that size is singular.

        References
        ----------
        Kariwala and Cao (2009), "Bidirectional branch and bound for controlled variable selection, part II",
        Computers and Chemical Engineering 33(8), 1402-1412.
        """
        check_kind("progress", progress, Callable | None, "a function")
        check_choice("criterion", criterion, CRITERIA)
        ny, nu = self.Gy.shape
        nd = len(self.Wd)
        size = check_count("size", size, low=nu)
        by_rule = criterion == "min_singular_value"
        average = criterion == "average"
        factor = 6 * (size + nd) if average else 2  # from a loss to the squared norm that the search bounds
        self.optimal()  # raises if even all the measurements together are singular

        def judged(rows: Sequence[int]) -> Combination | None:
            H = self._least_error_matrix(rows, self._gain[list(rows)], self._errors(rows))
            if H is None:
                return None
            found = self._combination_with(rows, H)
            if by_rule:
                return replace(found, loss=0.5 / self.scaled_gain(rows) ** 2)
            return replace(found, loss=found.average_loss if average else found.worst_loss)

        def value(rows: Sequence[int]) -> float:
            found = judged(rows)
            return np.inf if found is None else factor * found.loss

        if by_rule:
            rows, prior = self._scaled_gain(), np.zeros((0, nu))
        else:
            rows, prior = self._information_rows(), np.eye(nd, nd + nu)
        problem = Problem(rows, prior, interest=nu, average=average, value=value)
        ranked = best_subsets(problem, size, top, positions("require", require, ny), time_limit, progress)
        found = [replace(c, proven=ranked.complete) for c in map(judged, ranked) if c is not None]
        return Ranked(found, ranked.complete, ranked.nodes)
