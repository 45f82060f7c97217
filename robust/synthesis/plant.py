"""A generalized plant in state space, and the loops that controllers close on it."""

from typing import NamedTuple

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.models.modes import balanced
from robust.models.realization import Realization, appended, block_diag, series

RESONANT = 0.2  # the damping under which a pole gets frequencies of its own
ACROSS_RESONANCE = np.array([-2.0, -1.0, -0.4, 0.0, 0.4, 1.0, 2.0])  # in units of its real part


class Modal:
    """A system in Schur form, which gives its poles and makes many frequencies cheap."""

    def __init__(self, system: Realization) -> None:
        m = balanced(system)
        T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(m.A)) if len(m.A) else (m.A, m.A)
        self.T: np.ndarray = T
        self.B, self.C, self.D = U.conj().T @ m.B, m.C @ U, m.D
        self.poles = self.T.diagonal()

    @property
    def is_stable(self) -> bool:
        return bool((self.poles.real < 0).all())

    def with_resonances(self, omega: np.ndarray) -> np.ndarray:
        """Return these frequencies, and within their span some across each lightly damped pole."""
        sharp = self.poles[np.abs(self.poles.real) < RESONANT * self.poles.imag]
        across = (sharp.imag[:, None] + sharp.real[:, None] * ACROSS_RESONANCE).ravel()
        return np.union1d(omega, across[(across > omega[0]) & (across < omega[-1])])

    def __call__(self, omega: np.ndarray) -> np.ndarray:
        (n, inputs), s = self.B.shape, np.repeat(1j * omega, self.B.shape[1])
        x = np.tile(self.B + 0j, len(omega))
        for i in range(n - 1, -1, -1):
            x[i] = (x[i] + self.T[i, i + 1 :] @ x[i + 1 :]) / (s - self.T[i, i])
        return (self.C @ x).reshape(len(self.C), len(omega), inputs).swapaxes(0, 1) + self.D


class Plant(NamedTuple):
    """A generalized plant under u = K y.

    The controller reads the last `measurements` outputs and drives the last `controls` inputs.
    """

    system: Realization
    controls: int
    measurements: int

    @property
    def ports(self) -> tuple[int, int]:
        """The shape of the closed loop."""
        return self.system.shape[0] - self.measurements, self.system.shape[1] - self.controls

    def closed(self, K: Realization) -> Realization:
        """Return the loop closed by K. Raises `RobustError` if the loop is ill-posed."""
        (p, q), (rows, cols) = self.ports, self.system.shape
        wiring = np.zeros((cols + self.measurements, rows + self.controls))
        wiring[q:cols, rows:], wiring[cols:, p:rows] = np.eye(self.controls), np.eye(self.measurements)
        both = appended([self.system, K])
        return both.wired(wiring, np.eye(len(wiring), q), np.eye(p, wiring.shape[1]), np.zeros((p, q)))

    def is_stabilized_by(self, K: Realization) -> bool:
        try:
            return bool((np.linalg.eigvals(self.closed(K).A).real < 0).all())
        except (RobustError, np.linalg.LinAlgError):
            return False

    def stable_loop(self, K: Realization) -> Modal | None:
        if not all(np.isfinite(matrix).all() for matrix in (K.A, K.B, K.C, K.D)):
            return None
        try:
            loop = Modal(self.closed(K))
        except (RobustError, np.linalg.LinAlgError):
            return None
        return loop if loop.is_stable else None

    def between(self, left: Realization, right: Realization) -> "Plant":
        """Return the plant whose closed loop is left · N · right, for square factors on N's first rows and columns."""
        rows, cols = self.system.shape
        left, right = (
            appended([x, constant(np.eye(n - x.shape[0]))]) for x, n in ((left, rows), (right, cols))
        )
        return self._replace(system=series(left, series(self.system, right)))

    def with_ports(self, C: np.ndarray, D: np.ndarray) -> "Plant":
        """Return the plant with more outputs C x + D [w; u], just before the controller's."""
        m, at = self.system, self.ports[0]
        C, D = np.vstack([m.C[:at], C, m.C[at:]]), np.vstack([m.D[:at], D, m.D[at:]])
        return self._replace(system=Realization(m.A, m.B, C, D))

    @property
    def transposed(self) -> "Plant":
        m = self.system
        return Plant(Realization(m.A.T, m.C.T, m.B.T, m.D.T), self.measurements, self.controls)


def constant(gain: np.ndarray) -> Realization:
    return Realization(np.zeros((0, 0)), np.zeros((0, gain.shape[1])), np.zeros((len(gain), 0)), gain)


def side_by_side(systems: list[Realization]) -> Realization:
    return appended(systems) if systems else constant(block_diag())


def on_each(signals: slice, factor: Realization) -> Realization:
    """Return a diagonal system, with this scalar factor on these signals and 1 on those before them."""
    return side_by_side([constant(np.eye(signals.start)), *[factor] * (signals.stop - signals.start)])
