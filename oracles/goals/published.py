"""Published tuning problems, each with its best known value and a separate calculation."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import control
import numpy as np
from scipy import linalg

import robust
from oracles.goals.values import OMEGA, Loop, Pid, Plant, highest, largest_gain, step_errors

ROOT = Path(__file__).parents[2]
COMPLEIB = ROOT.parent / "shared" / "cases" / "compleib.json"  # others' data, so not in the repository

NEAR_BEST = 3e-3  # the best values come from grids, and a proved peak lies a little higher
NEAR_BOYD = 1.5e-2  # the best designs pass their limits by up to 0.5% between the points of their grids
ROUNDING = 1e-9  # a limit that is met exactly may be passed by this much in another arithmetic
FREE = (-np.inf, np.inf)


class Separate(NamedTuple):
    """A setting as the oracle sees it. Curves are functions of frequency, and hard ones are over their limits."""

    is_stable: Callable  # called only when asked, so that the peer does not pay for it
    soft: list[Callable]
    hard: tuple[Callable, ...] = ()
    resonances: np.ndarray | tuple = ()  # join the grid, since peaks may be narrow there

    @property
    def value(self):
        return max(highest(curve, np.union1d(OMEGA, self.resonances)) for curve in self.soft)

    @property
    def share_of_limits(self):
        return max((highest(curve) for curve in self.hard), default=0)

    @property
    def limits_met(self):
        return bool(self.is_stable()) and self.share_of_limits <= 1 + ROUNDING


def ratio(numerator, denominator):
    return lambda omega: (np.polyval(numerator, 1j * omega) / np.polyval(denominator, 1j * omega))[
        :, None, None
    ]


def weighted(G, K, of, weight=1):
    """The curve σ̄(weight·of), for a number or a `ratio`."""
    weight = weight if callable(weight) else ratio([weight], [1])
    return lambda omega: largest_gain(weight(omega)) * Loop(G(omega), K(omega)).gain(of)


def stacked(*curves):
    return lambda omega: np.linalg.norm([curve(omega) for curve in curves], axis=0)


def constant(value):
    return lambda omega: np.full(len(omega), value)


def is_stable(G, K, integrators, unstable_poles=0):
    return Loop(G(OMEGA), K(OMEGA)).is_stable(integrators, unstable_poles)


def pid(kp, ki, kd, lag):
    return robust.system(kp) + ki * robust.system("1/s") + kd * robust.system(f"s/({lag}s + 1)")


# Monnet, Ninin and Clément, slides of 16 March 2016, 15-16 (github.com/domensta/Hinf_optim).
MONNET = {"S": "(10s + 100)/(1000s + 1)", "KS": "(10s + 1)/(s + 10)", "T": "(100s + 1)/(s + 10)"}


def monnet_stacked(start):
    G = robust.system("1/(s^2 + 1.4s + 1)")
    W1, W2, W3 = map(robust.system, MONNET.values())
    P = robust.system([[W1, -W1 * G], [0, W2], [0, W3 * G], [1, -G]])
    bounds = dict.fromkeys(start, (-10, 10))
    return robust.tune([robust.Goal(P)], controller=partial(pid, lag=1), start=start, bounds=bounds)


def monnet_largest(start):
    G = robust.system("1/(s^2 + 1.4s + 1)")
    goals = [robust.Goal(G, of, weight=weight) for of, weight in MONNET.items()]
    bounds = dict.fromkeys(start, (-10, 10))
    return robust.tune(goals, controller=partial(pid, lag=1), start=start, bounds=bounds)


def monnet_separately(kp, ki, kd, stack=False):
    G, K = ratio([1], [1, 1.4, 1]), Pid.of(kp, ki, kd, 1)
    weights = {"S": ([10, 100], [1000, 1]), "KS": ([10, 1], [1, 10]), "T": ([100, 1], [1, 10])}
    curves = [weighted(G, K, of, ratio(*weight)) for of, weight in weights.items()]
    return Separate(lambda: is_stable(G, K, 1), [stacked(*curves)] if stack else curves)


# The unstable example in the manual of Karimi's FDRC toolbox (github.com/kjo11/rctoolbox).
def karimi(start):
    G = robust.system("(s + 1)(s + 10)/((s + 2)(s + 4)(s - 1))")
    W2 = robust.system("0.8 (1.1337s^2 + 6.8857s + 9)/((s + 1)(s + 10))")
    goals = [
        robust.Goal(G * (1 + W2 * robust.Dynamics("delta")), "S", weight="2/(20s + 1)^2", measure="mu"),
        robust.Goal(G, "KS", limit=20),
    ]
    return robust.tune(goals, controller=partial(pid, lag=0.01), start=start)


def karimi_separately(kp, ki, kd):
    G, K = ratio(np.poly([-1, -10]), np.poly([-2, -4, 1])), Pid.of(kp, ki, kd, 0.01)
    S = weighted(G, K, "S", ratio([2], [400, 40, 1]))
    T = weighted(G, K, "T", ratio(0.8 * np.array([1.1337, 6.8857, 9]), np.poly([-1, -10])))
    return Separate(lambda: is_stable(G, K, 1, 1), [lambda w: S(w) + T(w)], (weighted(G, K, "KS", 1 / 20),))


# Boyd, Hast and Åström, Int. J. Robust Nonlinear Control 26 (2016), as in github.com/salemon/MIMO_PID_LMI.
BOYD = Plant.of([[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.2]], [[1, 3], [7, 3]])
BOYD_LIMITS = {"S": 1.4, "T": 1.4, "KS": 0.738}


def boyd_goals():
    """At steady state, S/s is (G(0) Ki)⁻¹."""
    G = robust.TransferMatrix.from_arrays(gain=BOYD.gain, time_constant=BOYD.lag, delay=BOYD.delay)
    limits = [robust.Goal(G, of, limit=limit) for of, limit in BOYD_LIMITS.items()]
    return [robust.Goal(G, "S", weight="1/s", measure="steady_gain"), *limits]


def boyd_full(start):
    bounds = {"kp": (-1, 1), "ki": FREE, "kd": (-1, 1)}  # no gain can pass the limit on KS
    return robust.tune(boyd_goals(), controller=partial(pid, lag=0.3), start=start, bounds=bounds)


def boyd_diagonal(start):
    def diagonal(kp, ki, kd):
        return pid(np.diag(kp), np.diag(ki), np.diag(kd), 0.3)

    return robust.tune(boyd_goals(), controller=diagonal, start=start)


def boyd_separately(kp, ki, kd):
    K = Pid.of(kp, ki, kd, 0.3)
    hard = tuple(weighted(BOYD, K, of, 1 / limit) for of, limit in BOYD_LIMITS.items())
    return Separate(lambda: is_stable(BOYD, K, 2), [constant(1 / linalg.svdvals(BOYD.gain @ K.Ki)[-1])], hard)


# MathWorks, "Simultaneous Stabilization Using Robust Control", with the controller of the FDRC manual.
SEVEN_PLANTS = [
    ([2], [1, -2]),
    ([2], np.polymul([1, -2], [0.06, 1])),
    ([-0.04, 2], np.polymul([1, -2], [0.02, 1])),
    ([5000], np.polymul([1, -2], [1, 10, 2500])),
    ([9800], np.polymul([1, -2], [1, 28, 4900])),
    ([2.4], [1, -2.2]),
    ([1.6], [1, -1.8]),
]


def seven_weights(b=4.5):
    """The coefficients of Wp and Wn for the bandwidth b."""
    a = b * np.sqrt((1 - 0.33**2) / (500**2 - 1))
    zeros, poles = (np.array([1 / w**2, 2 * 0.707 / w, 1]) for w in (b / 2, 500 * b))
    c = abs(np.polyval(poles, 10j * b) / np.polyval(zeros, 10j * b))
    return ([0.33, 500 * a], [1, a]), (c * zeros, poles)


def seven_plants(start):
    Wp, Wn = (control.tf(*weight) for weight in seven_weights())
    rest = [
        robust.system(np.array([[1, -1]]), inputs=["r", "y"], outputs="e"),
        robust.system(Wp, inputs="e", outputs="error"),
        robust.system(Wn, inputs="y", outputs="noise"),
    ]
    plants = [robust.system(control.tf(*G), inputs="u", outputs="y") for G in SEVEN_PLANTS]
    goal = robust.Goal([robust.connect([G, *rest], ["r", "u"], ["error", "noise", "e"]) for G in plants])
    return robust.tune([goal], controller=lambda k, z: f"{k} (s + {z})/(s (s + 100))", start=start)


def seven_separately(k, z):
    K, plants = ratio([k, k * z], [1, 100, 0]), [ratio(*G) for G in SEVEN_PLANTS]
    Wp, Wn = (ratio(*weight) for weight in seven_weights())
    curves = [stacked(weighted(G, K, "S", Wp), weighted(G, K, "T", Wn)) for G in plants]
    return Separate(lambda: all(is_stable(G, K, 1, 1) for G in plants), curves)


# COMPleib 1.1 (Leibfritz), with the baselines of github.com/xi1ngang/Hinf-structured-output-Feedback.
def static_feedback(matrices, bounds, start):
    A, B1, B, C1, C, D11, D12, D21 = matrices
    D = np.block([[D11, D12], [D21, np.zeros((len(C), B.shape[1]))]])
    P = robust.state_space(A, np.hstack([B1, B]), np.vstack([C1, C]), D)
    return robust.tune([robust.Goal(P)], controller=lambda K: K, start=start, bounds={"K": bounds})


def static_separately(matrices, K):
    """Under u = +K y."""
    A, B1, B, C1, C, D11, D12, D21 = matrices
    A, B, C, D = A + B @ K @ C, B1 + B @ K @ D21, C1 + D12 @ K @ C, D11 + D12 @ K @ D21
    poles = np.linalg.eigvals(A)

    def curve(omega):
        return largest_gain(C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(len(A)) - A, B[None]) + D)

    return Separate(lambda: poles.real.max() < 0, [curve], resonances=abs(poles))


# The project's own values, from SciPy alone: a PI against a step in the load, with Ms at most 1.6.
def load_step(measure, start):
    G = robust.system("2 exp(-5.5s)/(20s + 1)")
    goals = [robust.Goal(G, "SG", measure=measure), robust.Goal(G, "S", limit=1.6)]
    return robust.tune(goals, controller=lambda kc, ti: f"{kc} (1 + 1/({ti} s))", start=start)


def load_separately(measure, kc, ti):
    G, K = Plant.of(2, 20, 5.5), Pid.of(kc, kc / ti)
    error = step_errors(G, K, "SG")[measure]
    return Separate(lambda: is_stable(G, K, 1), [constant(error)], (weighted(G, K, "S", 1 / 1.6),))


class Case(NamedTuple):
    best: float
    tune: Callable  # from the start to the result
    separately: Callable  # from the parameters to a `Separate`
    start: dict
    tolerance: float = NEAR_BEST


def compleib_cases():
    if not COMPLEIB.exists():
        return
    plants = json.loads(COMPLEIB.read_text())
    for name, best in {"AC15": 15.169, "HF2D11": 7.691e4, "HE4": 22.83817, "DLR2": 4006.56}.items():
        matrices = [
            np.array(plants[name][key], float) for key in ("A", "B1", "B", "C1", "C", "D11", "D12", "D21")
        ]
        A, _, B, _, C = matrices[:5]
        widest = 100 if name == "AC15" else 1e4  # both norms fall ever more slowly as the gains grow
        K, bounds = np.zeros((B.shape[1], len(C))), (-widest, widest)
        if name == "HE4":
            K, bounds = -control.lqr(A, B, np.eye(len(A)), np.eye(len(K)))[0] @ np.linalg.pinv(C), FREE
        if name == "DLR2":
            K, bounds = np.array([[242.3, -1542.9], [-159.4, 1031.6]]), FREE
        tune, separately = partial(static_feedback, matrices, bounds), partial(static_separately, matrices)
        yield name, Case(best, tune, separately, {"K": K})


ONES, PI = {"kp": 1.0, "ki": 1.0, "kd": 1.0}, {"kc": 0.3, "ti": 10.0}
FULL = {"kp": np.zeros((2, 2)), "ki": 0.01 * np.linalg.inv(BOYD.gain), "kd": np.zeros((2, 2))}
DIAGONAL = {"kp": [0.05, -0.02], "ki": [0.003, -0.001], "kd": [0.02, -0.02]}
CASES = {
    "monnet_stacked": Case(1.0411, monnet_stacked, partial(monnet_separately, stack=True), ONES),
    "monnet_largest": Case(0.99371, monnet_largest, monnet_separately, ONES),
    "karimi": Case(0.72324, karimi, karimi_separately, {"kp": 2.0, "ki": 2.0, "kd": 0.02}),
    "boyd_full": Case(2.25, boyd_full, boyd_separately, FULL, NEAR_BOYD),
    "boyd_diagonal": Case(12.808, boyd_diagonal, boyd_separately, DIAGONAL, NEAR_BOYD),
    # That value is from a grid that misses a resonance. Over all frequencies the optimum is 1.63498.
    "seven_plants": Case(1.63411, seven_plants, seven_separately, {"k": 200.0, "z": 1.0}),
    **dict(compleib_cases()),
    "iae": Case(17.73, partial(load_step, "iae"), partial(load_separately, "iae"), PI),
    "ise": Case(9.442, partial(load_step, "ise"), partial(load_separately, "ise"), PI),
}
