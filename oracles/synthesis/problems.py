"""Published problems of synthesis, each as (P, measurements, controls, blocks) with a python-control P.

The distillation column is from Skogestad and Postlethwaite, the aircraft from Mackenroth by way of dkpy, and the
unstable plant, the suspension and the spring from MathWorks' examples.
The singular ones are from python-control's issues.
"""

import control as ct
import numpy as np

s = ct.tf("s")


def makeweight(low, frequency, high, size=1.0):
    """First order, with these gains at the two ends and `size` at the frequency."""
    pole = frequency * np.sqrt((high**2 - size**2) / (size**2 - low**2))
    return (high * s + low * pole) / (s + pole)


def _wired(parts, inputs, outputs):
    """Each part is (system, the sums that feed it, its outputs); a sum maps signals to factors."""
    names = [name for _, _, own in parts for name in own] + inputs

    def rows(sums):
        return np.array([[each.get(name, 0.0) for name in names] for each in sums])

    blocks = ct.append(*(ct.ss(system) for system, _, _ in parts))
    feed, out = rows([each for _, sums, _ in parts for each in sums]), rows(outputs)
    inner = blocks.noutputs
    closed = ct.feedback(blocks, ct.ss([], [], [], feed[:, :inner]), sign=1)
    left, right = out[:, :inner], feed[:, inner:]
    return ct.ss(closed.A, closed.B @ right, left @ closed.C, left @ closed.D @ right + out[:, inner:])


def distillation():
    G = ct.ss(-np.eye(2) / 75, np.eye(2) / 75, [[87.8, -86.4], [108.2, -109.6]], 0)
    errors = [{f"g{k}": 1, f"d{k}": 1} for k in (1, 2)]
    parts = [(G, [{"u1": 1, "w1": 1}, {"u2": 1, "w2": 1}], ["g1", "g2"])]
    for k, error in enumerate(errors, 1):
        parts.append(((s + 0.2) / (0.5 * s + 1), [{f"u{k}": 1}], [f"z{k}"]))
        parts.append((0.5 * (10 * s + 1) / (10 * s + 1e-5), [error], [f"e{k}"]))
    measured = [dict.fromkeys(error, -1) for error in errors]
    outputs = [{name: 1} for name in ("z1", "z2", "e1", "e2")] + measured
    return _wired(parts, ["w1", "w2", "d1", "d2", "u1", "u2"], outputs), 2, 2, [[1, 1], [1, 1], [2, 2]]


def unstable():
    parts = [
        (1 / (s - 1), [{"u": 1, "w": 1}], ["g"]),
        (0.25 * (s / 2 + 1) / (s / 32 + 1), [{"u": 1}], ["z"]),
        (makeweight(100, 1, 0.25, 0.5), [{"g": 1, "d": 1}], ["e"]),
    ]
    return _wired(parts, ["w", "d", "u"], [{"z": 1}, {"e": 1}, {"g": -1, "d": -1}]), 1, 1, [[1, 1], [1, 1]]


def suspension():
    force = np.array([-16000, -1000, 16000, 1000])  # by the body's place and speed, and the wheel's
    A = np.array([[0, 1, 0, 0], force / 300, [0, 0, 0, 1], (-force - [0, 0, 190000, 0]) / 60])
    B = np.array([[0, 0], [0, 1000 / 300], [0, 0], [190000 / 60, -1000 / 60]])
    car = ct.ss(A, B, [[1, 0, -1, 0], A[1]], [[0, 0], B[1]])
    parts = [
        (car, [{"d1": 0.07}, {"f": 1}], ["travel", "ab"]),
        (1 / (s / 60 + 1), [{"u": 1, "w": 1}], ["f"]),
        (makeweight(0.4, 15, 3), [{"u": 1}], ["z"]),
        (0.8 * (s + 50) / (s + 500), [{"u": 1}], ["e1"]),
        (0.5 * (s / 150 + 1) / (0.4 * (s / 0.45 + 1)), [{"ab": 1}], ["e2"]),
        (0.5 * (s / 80 + 1) / (0.04 * (s / 8 + 1)), [{"travel": 1}], ["e3"]),
    ]
    outputs = [{name: 1} for name in ("z", "e1", "e2", "e3")] + [
        {"travel": 1, "d2": 0.01},
        {"ab": 1, "d3": 0.5},
    ]
    return _wired(parts, ["w", "d1", "d2", "d3", "u"], outputs), 2, 1, [[1, 1], [3, 3]]


def spring(real=True):
    force = np.array([2, 0.05, -2, -0.05])  # by each mass's place and speed
    A = np.array([[0, 1, 0, 0], -force, [0, 0, 0, 1], (force - [0, 0, 1, 0.05]) / 2])
    masses = ct.ss(A, [[0, 0, 0], [1, -1, 0], [0, 0, 0], [0, 0.5, 0.5]], [[1, 0, -1, 0], [0, 0, 1, 0]], 0)
    parts = [
        (masses, [{"u": 1, "w": 1}, {"wk": 1}, {"load": 1}], ["stretch", "x2"]),
        (2.6 * s / (s + 40), [{"u": 1}], ["z"]),
        (0.25 / (s + 0.25), [{"d": 1}], ["load"]),
        (8 / (s + 0.1), [{"x2": 1}], ["e1"]),
        (10 * (s + 10) / (s + 1000), [{"u": 1}], ["e2"]),
    ]
    outputs = [{"stretch": 0.8}, {"z": 1}, {"e1": 1}, {"e2": 1}, {"x2": 1, "n": 0.001}]
    return (
        _wired(parts, ["wk", "w", "d", "n", "u"], outputs),
        1,
        1,
        [[-1, 0] if real else [1, 1], [1, 1], [2, 2]],
    )


def aircraft():
    import dkpy

    example = dkpy.example_mackenroth2004_p430()
    return example["P"], example["n_y"], example["n_u"], [[2, 2], [7, 8]]


def regular():
    """Scherer's, whose least γ is 9.50809."""
    A, B = [[0, 10, 2], [-1, 1, 0], [0, 2, -5]], [[1, 0], [0, 1], [1, 0]]
    return ct.ss(A, B, [[1, 0, 0], [0, 0, 0], [0, 1, 0]], [[0, 0], [0, 1], [2, 0]]), 1, 1, None


def _weighted_sensitivity(G, W):
    parts = [(G, [{"u": 1}], ["g"]), (W, [{"d": 1, "g": -1}], ["e"])]
    return _wired(parts, ["d", "u"], [{"e": 1}, {"d": 1, "g": -1}]), 1, 1, None


def singular():
    """Each with its least γ. That of the last is with a noise of 1e-3."""
    W = (2 * s**2 - 2.2 * s + 1) / (3 * s**2 + 0.2 * s + 0.01)
    parts = [(1 / (s + 1), [{"w": 1}], ["a"]), (1 / (s**2 + 12 * s + 20), [{"u": 1}], ["b"])]
    y = {"a": -1, "b": -1}
    return [
        (_weighted_sensitivity((s + 1) / (s**2 + 0.5 * s + 4), W), 2 / 3),
        (_weighted_sensitivity(1 / (s + 0.75), (s + 1.25) / (1.25 * s + 0.0125)), 0.8),
        ((_wired(parts, ["w", "u"], [y, {"u": 1}, y]), 1, 1, None), 0.9988),
    ]


def hopeless():
    """Plants with one measurement and one control, for which there is no controller."""
    direct = [[0, 1], [1, 0]]
    return {
        "Not stabilizable": ct.ss([[1]], [[1, 0]], [[1], [1]], direct),
        "Not detectable": ct.ss([[2]], [[1, 1]], [[1], [0]], direct),
        "An unstable weight": _weighted_sensitivity(1 / (s + 1), 1 / (s - 0.1))[0],
    }
