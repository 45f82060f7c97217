"""method="lmi": the D,G scaling problem stated plainly, and solved through cvxpy."""

import warnings
from typing import Any

import numpy as np

from robust.ssv.blocks import FULL, REAL, Structure
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.terms import G_LIMIT

MAX_LMI_ROUNDS = 4
MAX_BISECTIONS = 80
JUST_UNDER = 0.9  # of `rtol`: if no solution exists this far under the upper end, the search is over
MIN_WEIGHT = 1e-12  # keeps X, whose blocks have a mean trace of 1, invertible
# Relative to the bound that a round starts from.
ZERO = 1e-7  # a bound that the solver cannot tell from zero
DOUBTFUL = 1e-2  # the solver's tolerance is absolute, so below this its verdicts mean little
MOVED_FAR = 0.8  # a bound that is worth another round


class _Lmi:
    """The LMI of Fan, Tits and Doyle.

    μ(A) < β if AᴴXA + j(GA − AᴴGᴴ) ≺ β²X for some structured X ≻ 0 and G.
    """

    def __init__(self, A: np.ndarray, structure: Structure) -> None:
        import cvxpy as cp

        q = structure.shape[1]
        self.squared, margin = cp.Parameter(nonneg=True), cp.Variable()
        self.variables, constraints = [], []
        slack: Any = 0
        trace: Any = 0
        for kind, rows, cols, _ in structure:
            outputs, inputs = A[rows], np.eye(q)[cols]
            n = 1 if kind == FULL else len(inputs)
            X, G = (cp.Variable((n, n), hermitian=n > 1) for _ in range(2))
            if n == 1:
                slack += X[0, 0] * (self.squared * (inputs.T @ inputs) - adjoint(outputs) @ outputs)
            else:
                slack += self.squared * (inputs.T @ X @ inputs) - adjoint(outputs) @ X @ outputs
            if kind == REAL:
                slack -= 1j * (inputs.T @ G @ outputs - adjoint(outputs) @ G @ inputs)
                constraints += [X + G / G_LIMIT >> 0, X - G / G_LIMIT >> 0]
            constraints.append(X >> margin * np.eye(n))
            trace += cp.real(cp.trace(X)) if n > 1 else X[0, 0]
            self.variables.append((X, G))
        constraints += [(slack + slack.H) / 2 >> margin * np.eye(q), trace == len(structure)]
        self.problem = cp.Problem(cp.Maximize(margin), constraints)

    def solve(self, beta: float) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Return X and G of each block, with the widest margin, which may be negative, or None if the solver fails."""
        import cvxpy as cp

        self.squared.value = beta**2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate solution is judged by the bound that it gives
            try:
                self.problem.solve(solver=cp.CLARABEL)
            except BaseException as error:  # Clarabel's Rust panics are not Exceptions
                if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
                    return None
                raise
        if self.variables[0][0].value is None:
            return None
        return [(X.value, 0 * X.value if G.value is None else G.value) for X, G in self.variables]


def _compose_scalings(
    start: UpperBounds, solution: list[tuple[np.ndarray, np.ndarray]], size: float
) -> UpperBounds:
    """Return the scalings of `start` followed by those of a solution. The value is not updated."""
    trial = start[[0]]
    for place, (X, G) in zip(start.structure, solution, strict=True):
        weights, vectors = np.linalg.eigh(X)
        D = np.sqrt(np.maximum(weights, MIN_WEIGHT))[:, None] * adjoint(vectors)
        inverse = np.linalg.inv(D)
        G = adjoint(inverse) @ G @ inverse
        trial.d[0, place.packed] = (D @ start.d[0, place.packed].reshape(D.shape)).ravel()
        trial.g[0, place.packed] = size * (G + adjoint(G)).ravel() / 2
    return trial


def _bisect(M: np.ndarray, start: UpperBounds, rtol: float) -> UpperBounds:
    """Return the best bound from a bisection on β, in the coordinates of `start`.

    Each solution's true bound becomes the upper end.
    """
    start.converged[0] = True
    size = start.value[0]
    best = start[[0]]
    low = 0.0
    lmi = _Lmi(start.scale(M)[0] / size, start.structure)
    for step in range(MAX_BISECTIONS):
        high = best.value[0]
        if high - low <= rtol * high or high < ZERO * size:
            break
        # Solving just under the upper end is Dinkelbach's iteration, which often beats halving.
        beta = (low + high) / 2 if step % 2 else high * (1 - JUST_UNDER * rtol)
        solution = lmi.solve(beta / size)
        if solution is None:
            best.converged[0] = False
            low = beta
            continue
        trial = _compose_scalings(start, solution, size)
        trial.value[:] = trial.evaluate(M)
        if trial.value[0] < high:
            best = trial
        if trial.value[0] > beta:
            low = beta
    if ZERO * size < best.value[0] < DOUBTFUL * size:
        best.converged[0] = False
    return best


def improve_by_lmi(M: np.ndarray, bounds: UpperBounds, rtol: float) -> None:
    for k in range(len(M)):
        best = bounds[[k]]
        if not best.value[0] > 0:
            continue
        for _ in range(MAX_LMI_ROUNDS):
            start = best
            best = _bisect(M[[k]], start, rtol)
            # The solver's accuracy is absolute, so a D that moved far is refined from where it got to.
            moved_far = 0 < best.value[0] < MOVED_FAR * start.value[0]
            if bounds.structure.has_real or not moved_far:
                break
        bounds[np.array([k])] = best
