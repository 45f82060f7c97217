"""Lower a controller's peak μ at its own order, by a descent on its poles, residues and direct gain."""

import numpy as np
import scipy

from robust.models.realization import Realization, summed
from robust.ssv.scalings import UpperBounds
from robust.synthesis.design import Design
from robust.synthesis.plant import Modal
from robust.synthesis.reduction import Controller, open_responses
from robust.synthesis.scalings import soft_maximum
from robust.tuning.measures import linearized

SHARPNESSES = (100.0, 1000.0)  # powers of the norms over frequency that stand in for the peak, in turn
MAX_STEPS = 120  # of each
FIRST_INVERSE_CURVATURE = 100.0  # bold, since BFGS soon learns to shorten a step but is slow to lengthen it
FLAT = 1e-6  # the slope of log μ at which a descent ends
MOST_DENSE = 400  # numbers to tune; for more, SciPy's BFGS update costs more than an evaluation
RTOL = 1e-5
FIRST_STEP = 0.02  # of each number's own size
WORST_BASIS = 1e8  # the condition number of eigenvectors from which a modal form has lost too many digits
UNSTABLE = 1e3  # in place of log μ


def _modal(m: Realization) -> Realization | None:
    """Return the modal form, with blocks of one or two states, or None if it would lose too many digits."""
    if len(m.A) == 0:
        return m
    A, V = scipy.linalg.cdf2rdf(*np.linalg.eig(m.A))
    return Realization(A, np.linalg.solve(V, m.B), m.C @ V, m.D) if np.linalg.cond(V) < WORST_BASIS else None


def _pack(m: Realization) -> np.ndarray:
    return np.block([[m.A, m.B], [m.C, m.D]])


def _unpack(matrix: np.ndarray, states: slice, order: int) -> Realization:
    return Realization(
        matrix[states, states], matrix[states, order:], matrix[order:, states], matrix[order:, order:]
    )


def _sizes(K: Realization, nondecaying: int, response: np.ndarray) -> np.ndarray:
    """Return by how much each packed number may be expected to change; 0 for those that are fixed."""
    gains = np.median(np.abs(response), axis=0)
    by_output, by_input = (np.sqrt(x / (x.max() or 1.0)) for x in (gains.max(axis=1), gains.max(axis=0)))
    A = np.abs(K.A)
    A[:nondecaying] = 0
    B = np.abs(K.B / np.where(by_input > 0, by_input, 1)).max(axis=1, initial=0)[:, None] * by_input
    C = by_output[:, None] * np.abs(K.C.T / np.where(by_output > 0, by_output, 1)).max(axis=1, initial=0)
    B[:nondecaying] *= K.B[:nondecaying].any(axis=0)
    C[:, :nondecaying] *= K.C[:, :nondecaying].any(axis=1, keepdims=True)
    return FIRST_STEP * np.block([[A, B], [C, np.abs(response[-1])]])


class _Objective:
    def __init__(self, design: Design, K: Realization, nondecaying: int, sharpness: float) -> None:
        self.design, self.sharpness, self.order = design, sharpness, len(K.A)
        self.omega, self.P = open_responses(design, K)
        self.start, self.sizes = _pack(K), _sizes(K, nondecaying, Modal(K)(self.omega))
        self.free = self.sizes > 0
        self.scalings: UpperBounds | None = None

    def matrix(self, x: np.ndarray) -> np.ndarray:
        matrix = self.start.copy()
        matrix[self.free] += self.sizes[self.free] * x
        return matrix

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        K = _unpack(self.matrix(x), slice(self.order), self.order)
        if not self.design.plant.is_stabilized_by(K):
            return UNSTABLE, np.zeros(len(x))
        resolvent = np.linalg.inv(1j * self.omega[:, None, None] * np.eye(self.order) - K.A)
        # dK = outward · d[A B; C D] · inward
        outward = np.concatenate(
            [K.C @ resolvent, np.tile(np.eye(len(K.C)), (len(self.omega), 1, 1))], axis=2
        )
        inward = np.concatenate(
            [resolvent @ K.B, np.tile(np.eye(K.B.shape[1]), (len(self.omega), 1, 1))], axis=1
        )
        N, left, right = self.P.closed(K.C @ inward[:, : self.order] + K.D)
        log_mu, by_N, self.scalings = linearized(N, self.design.structure, RTOL, self.scalings)
        soft_peak, weights = soft_maximum(log_mu, self.sharpness)
        by_K = left.swapaxes(1, 2) @ by_N @ right.swapaxes(1, 2) * weights[:, None, None]
        slopes = np.nan_to_num(outward.swapaxes(1, 2) @ by_K @ inward.swapaxes(1, 2)).real.sum(axis=0)
        return soft_peak, (slopes * self.sizes)[self.free]


def _descend(objective: _Objective, count: int) -> np.ndarray:
    """Return the change in the controller's numbers at which a quasi-Newton descent on the objective ends.

    μ is flat over decades, so its valley is narrow in many directions. A limited memory forgets them, and stalls.
    """
    if count <= MOST_DENSE:
        method, options = "BFGS", {"maxiter": MAX_STEPS, "hess_inv0": FIRST_INVERSE_CURVATURE * np.eye(count)}
    else:
        method, options = "L-BFGS-B", {"maxfun": MAX_STEPS, "maxcor": 30}
    start = np.zeros(count)
    return scipy.optimize.minimize(objective, start, jac=True, method=method, tol=FLAT, options=options).x


def polish_controller(design: Design, controller: Controller) -> Controller:
    """Return a stabilizing controller after a descent on μ itself, and never worse than it was."""
    best, nondecaying = controller, len(controller.nondecaying.A)
    for sharpness in SHARPNESSES:
        if (rest := _modal(best.rest)) is None:
            break
        K = summed(best.nondecaying, rest)
        if design.plant.stable_loop(K) is None:
            break
        objective = _Objective(design, K, nondecaying, sharpness)
        if (count := int(objective.free.sum())) == 0:
            break
        matrix, order = objective.matrix(_descend(objective, count)), len(K.A)
        slow = _unpack(matrix, slice(nondecaying), order)
        slow = Realization(slow.A, slow.B, slow.C, 0 * slow.D)
        trial = Controller.evaluate(design, slow, _unpack(matrix, slice(nondecaying, order), order))
        best = min(best, trial, key=lambda one: one.mu)
    return best
