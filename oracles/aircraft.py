"""Ferreres' lateral aircraft model, with 14 coefficients that are each ± 10% (MathWorks' real-μ example)."""

import numpy as np

import robust

NOMINAL = {
    **{"Yb": -0.082, "Yp": 0.010827, "Yr": 0.060268, "Y1": 0.002, "Y2": 0.0118},
    **{"Lb": -0.84, "Lp": -0.76, "Lr": 0.74, "L1": 0.095, "L2": 0.06},
    **{"Nb": 0.092, "Np": -0.23, "Nr": -0.114, "N2": -0.151},
}
GRAVITY, ALPHA = 0.146418, np.radians(8)
GAINS = np.array([[-629.8858, 11.5254, 3.3110, 9.4278], [285.9496, 0.3693, -2.6301, -0.5489]])
ACTUATORS = [
    ["(-1.77s + 399) / (s^2 + 48.2s + 399)", 0],
    [0, "(2.6s^2 - 1185s + 27350) / (s^3 + 77.7s^2 + 3331s + 27350)"],
]
WORST_VERTEX = 5.428118  # of all 16,384, at ω = 0.62286


def closed_loop():
    p = {name: robust.Parameter(name, value, percent=10) for name, value in NOMINAL.items()}
    A = [
        [p["Yb"], p["Yp"] + np.sin(ALPHA), p["Yr"] - np.cos(ALPHA), GRAVITY],
        [p["Lb"], p["Lp"], p["Lr"], 0],
        [p["Nb"], p["Np"], p["Nr"], 0],
        [0, 1, 0.14, 0],
    ]
    B = [[p["Y1"], p["Y2"]], [p["L1"], p["L2"]], [0, p["N2"]], [0, 0]]
    unit = -np.pi / 180 / GRAVITY
    C = [[unit * p["Yb"], unit * p["Yp"], unit * p["Yr"], 0], *np.eye(4)[1:].tolist()]
    D = [[unit * p["Y1"], unit * p["Y2"]], [0, 0], [0, 0], [0, 0]]
    return robust.feedback(robust.state_space(A, B, C, D) * robust.system(ACTUATORS), GAINS)
