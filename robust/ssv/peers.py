"""The two reference methods for the upper bound: the LMI through cvxpy, and SLICOT's AB13MD.

Only their scalings are taken. The bound is always recomputed from those, so it is valid whatever they report.
"""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from robust.errors import RobustError
from robust.ssv.blocks import FULL, REAL, Structure
from robust.ssv.scalings import UpperBounds, adjoint
from robust.ssv.terms import G_LIMIT, nodes_of

MAX_LMI_ROUNDS = 4
MAX_BISECTIONS = 80


def check_slicot_can(structure: Structure) -> None:
    for block, place in zip(structure.blocks, structure, strict=True):
        if place.kind != FULL and block.rows > 1:
            raise RobustError(
                f"method='slicot' cannot handle {block}: AB13MD has no repeated scalar blocks. "
                "Use method='fast' or 'lmi'."
            )


def _balanced(M: np.ndarray, structure: Structure) -> UpperBounds:
    """Start from LAPACK's balancing of the blocks' sizes: neither solver copes with wide scaling."""
    row_node, col_node = nodes_of(structure)
    bounds = UpperBounds.blank(structure, len(M))
    for k, matrix in enumerate(M):
        sizes = np.zeros((row_node[-1] + 1,) * 2)
        np.add.at(sizes, (row_node[:, None], col_node), np.abs(matrix))
        with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on its way
            d = 1 / matrix_balance(sizes, permute=False, separate=True)[1][0][col_node]
        for kind, _, cols, packed in structure:
            bounds.d[k, packed] = d[cols.start] if kind == FULL else np.diag(d[cols]).ravel()
    bounds.value[:] = bounds.evaluate(M)
    return bounds


def _slicot(M: np.ndarray, bounds: UpperBounds) -> None:
    from slycot import ab13md
    from slycot.exceptions import SlycotError

    structure = bounds.structure
    # AB13MD needs square blocks; zero rows or columns make them so without changing μ.
    sizes = np.array([max(block.rows, block.cols) for block in structure.blocks])
    kinds = np.array([1 if place.kind == REAL else 2 for place in structure])
    starts = np.cumsum(sizes) - sizes
    rows = np.concatenate([at + np.arange(b.cols) for at, b in zip(starts, structure.blocks, strict=True)])
    cols = np.concatenate([at + np.arange(b.rows) for at, b in zip(starts, structure.blocks, strict=True)])
    for k, A in enumerate(bounds.scale(M)):
        size, trial = bounds.value[k], bounds[[k]]
        if size == 0:
            continue
        square = np.zeros((sizes.sum(),) * 2, complex)
        square[rows[:, None], cols] = A / size
        try:
            reported, d, g, _ = ab13md(square, sizes, kinds)
        except SlycotError:
            bounds.converged[k] = False
            continue
        if square.shape == (1, 1) and kinds[0] == 1:  # AB13MD answers this case without a G
            g = np.array([1 / square[0, 0].imag if abs(square[0, 0].imag) > 1e-300 else 0.0])
        d = np.maximum(d[starts], 1e-100)
        trial.d[0] *= d
        trial.g[0] = size * np.clip(g[starts] / d**2, -G_LIMIT, G_LIMIT)
        trial.value[:] = trial.evaluate(M[[k]])
        if trial.value[0] < size:
            bounds[np.array([k])] = trial
        bounds.converged[k] = bounds.value[k] <= size * (reported + 1e-5)


class _Lmi:
    """Fan, Tits and Doyle: μ(A) < β if AᴴXA + j(GA − AᴴGᴴ) ≺ β²X for some structured X ≻ 0 and G."""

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
        """X and G of each block, with the widest margin, which may be negative. None if the solver fails."""
        import cvxpy as cp

        self.squared.value = beta**2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate solution is judged by the bound that it gives
            try:
                self.problem.solve(solver=cp.CLARABEL)
            except cp.SolverError:
                return None
        if self.variables[0][0].value is None:
            return None
        return [(X.value, 0 * X.value if G.value is None else G.value) for X, G in self.variables]


def _bisect(M: np.ndarray, start: UpperBounds, rtol: float) -> UpperBounds:
    """Bisect on β in the coordinates of `start`. Each solution's true bound becomes the upper end."""
    start.converged[0] = True
    size, best, low = start.value[0], start[[0]], 0.0
    lmi = _Lmi(start.scale(M)[0] / size, start.structure)
    for step in range(MAX_BISECTIONS):
        high = best.value[0]
        if high - low <= rtol * high or high < 1e-7 * size:
            break
        # Solving just under the upper end is Dinkelbach's iteration, which often beats halving.
        beta = (low + high) / 2 if step % 2 else high * (1 - 0.9 * rtol)
        solution, trial = lmi.solve(beta / size), start[[0]]
        if solution is None:
            best.converged[0], low = False, beta
            continue
        for place, (X, G) in zip(start.structure, solution, strict=True):
            weights, vectors = np.linalg.eigh(X)
            D = np.sqrt(np.maximum(weights, 1e-12))[:, None] * adjoint(vectors)
            inverse = np.linalg.inv(D)
            G = adjoint(inverse) @ G @ inverse
            trial.d[0, place.packed] = (D @ start.d[0, place.packed].reshape(D.shape)).ravel()
            trial.g[0, place.packed] = size * (G + adjoint(G)).ravel() / 2
        trial.value[:] = trial.evaluate(M)
        best = trial if trial.value[0] < high else best
        low = beta if trial.value[0] > beta else low
    # The solver's tolerance is absolute, so far below the matrix's size its verdicts mean little.
    best.converged[0] &= not 1e-7 * size < best.value[0] < 1e-2 * size
    return best


def _lmi(M: np.ndarray, bounds: UpperBounds, rtol: float) -> None:
    for k in range(len(M)):
        best = bounds[[k]]
        for _ in range(MAX_LMI_ROUNDS if best.value[0] > 0 else 0):
            start, best = best, _bisect(M[[k]], best, rtol)
            # The solver's accuracy is absolute, so a D that moved far is refined from where it got to.
            if bounds.structure.has_real or not 0.8 * start.value[0] > best.value[0] > 0:
                break
        bounds[np.array([k])] = best


def peer_bounds(M: np.ndarray, structure: Structure, method: str, rtol: float, dual: bool) -> UpperBounds:
    unit = np.abs(M).max(axis=(1, 2), initial=1e-300)
    M = M / unit[:, None, None]
    bounds = _balanced(M, structure)
    if method == "slicot":
        _slicot(M, bounds)
    else:
        _lmi(M, bounds, rtol)
    duals = bounds.dual
    if dual:
        eigenvalues, vectors = np.linalg.eigh(bounds.form(M))
        top = eigenvalues >= eigenvalues[:, -1:] - 1e-3 * np.abs(eigenvalues[:, -1:])
        duals = (vectors * top[:, None, :]) @ adjoint(vectors)
    return UpperBounds(
        structure, bounds.value * unit, bounds.converged, bounds.d, bounds.g * unit[:, None], duals
    )
