"""Step a linear system with delays through time.

Within a step every signal is a straight line, held as its mean and half its rise, and may jump between steps.
The states are integrated exactly for such inputs. A delay of any length shifts those lines, and the result is
projected back onto one line a step. So no delay is rounded to the step, and the error falls with its cube.
"""

import numpy as np
import scipy

from robust.models.realization import Realization, block_diag

GAUSS = np.array([-1.0, 1.0]) / np.sqrt(3)  # two-point quadrature, exact for the product of two lines


def _shifted(start: float, stop: float, offset: float) -> np.ndarray:
    """Return what a line contributes to the mean and half-rise of a step that it overlaps from `start` to `stop`."""
    at = (start + stop) / 2 + (stop - start) / 2 * GAUSS
    tests = np.array([np.ones(2), 3 * (2 * at - 1)])
    lines = np.array([np.ones(2), 2 * (at + offset) - 1])
    return (stop - start) / 2 * tests @ lines.T


def _one_step(system: Realization, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the next state, the outputs' lines and the outputs' end values, from the state and the inputs' lines."""
    n, q = system.B.shape
    # In time scaled to the step: the state, its integral, that one's integral, the input, and its slope.
    x, integral, second_integral = (slice(k * n, (k + 1) * n) for k in range(3))
    u = slice(3 * n, 3 * n + q)
    slope = slice(u.stop, u.stop + q)
    flow = np.zeros((slope.stop, slope.stop))
    flow[x, x] = step * system.A
    flow[x, u] = step * system.B
    flow[integral, x] = np.eye(n)
    flow[second_integral, integral] = np.eye(n)
    flow[u, slope] = 2 * np.eye(q)
    # The integrals start at zero, and an input at its mean less its half-rise.
    first_value = np.kron(np.eye(q), [1, -1])
    half_rise = np.kron(np.eye(q), [0, 1])
    begin = block_diag(np.eye(3 * n, n), np.vstack([first_value, half_rise]))
    end = scipy.linalg.expm(flow) @ begin
    state, mean, double = end[x], end[integral], end[second_integral]
    lines = np.stack([system.C @ mean, system.C @ (3 * mean - 6 * double)], axis=1).reshape(-1, n + 2 * q)
    lines[:, n:] += np.kron(system.D, np.eye(2))
    ends = system.C @ state
    ends[:, n:] += np.kron(system.D, [1, 1])
    return state, lines, ends


def _delay_maps(whole: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the delayed lines, from the lines of this step and of two past ones. Delays are `whole` + `part` steps."""
    now, past = [], []
    for lag, fraction in zip(whole, part, strict=True):
        older = _shifted(0, fraction, 1 - fraction)
        newer = _shifted(fraction, 1, -fraction)
        nothing = np.zeros((2, 2))
        if lag == 0:  # a delay shorter than the step reaches into the step itself
            now.append(newer)
            past.append(np.hstack([older, nothing]))
        else:
            now.append(nothing)
            past.append(np.hstack([older, newer]))
    return block_diag(*now), block_diag(*past)


class Stepper:
    """Starts at rest. Signals are flat arrays of (mean, half-rise) pairs.

    For the coming step, the outputs are `free` + `gain` · inputs, so that a caller can solve a loop around it.
    """

    def __init__(self, system: Realization, step: float, steps: int) -> None:
        p, q = system.shape
        n, k = len(system.A), len(system.delays)
        state, lines, ends = _one_step(system, step)
        whole, part = np.divmod(np.minimum(system.delays / step, steps + 1), 1)
        now, past = _delay_maps(whole, part)

        # Close the loop through the delays. `taps` are the lines that enter them.
        known = n + 2 * q  # columns for the state and the inputs' lines
        taps = lines[2 * p :]
        loop = np.eye(2 * k) - now @ taps[:, known:]
        delayed = np.linalg.solve(loop, np.hstack([now @ taps[:, :known], past]))
        closed = np.vstack([np.eye(known, known + 4 * k), delayed])
        matrix = np.vstack([lines[: 2 * p], ends[:p], state, taps]) @ closed
        # Its rows.
        self._lines = slice(0, 2 * p)
        self._ends = slice(2 * p, 3 * p)
        self._state = slice(3 * p, 3 * p + n)
        self._taps = slice(3 * p + n, None)

        self._from_inputs = matrix[:, n:known].copy()
        self._from_past = np.delete(matrix, np.s_[n:known], axis=1)
        self.gain = self._from_inputs[self._lines]
        self._lags = whole.astype(int)[:, None] + np.array([1, 0])  # of each delay's two past steps
        self._history = np.zeros((int(self._lags.max(initial=0)) + 1, k, 2))  # a ring of the taps' lines
        self._channels = np.arange(k)[:, None]
        self._count = 0
        self._pending = np.zeros(len(matrix))

    @property
    def free(self) -> np.ndarray:
        return self._pending[self._lines]

    @property
    def next_gain(self) -> np.ndarray:
        """Return the gain from this step's inputs, through the states, to the next step's outputs."""
        from_states = self._from_inputs[self._state]
        return self._from_past[self._lines, : len(from_states)] @ from_states

    def advance(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take the step, and return the outputs' lines over it and their values at its end."""
        values = self._pending + self._from_inputs @ inputs
        length = len(self._history)
        self._history[self._count % length] = values[self._taps].reshape(-1, 2)
        self._count += 1
        past = self._history[(self._count - self._lags) % length, self._channels]
        self._pending = self._from_past @ np.concatenate([values[self._state], past.ravel()])
        return values[self._lines], values[self._ends]
