"""
A self-tuning PID
=================

Fixed and self-tuning PID on Hapoğlu, Balas and Wardle's packed column (eq 36), by ISE and disk margin.

The paper's simulator is not published, so its tables 3 and 4 cannot be reproduced in figures. Here a unit load
step acts at the input, after a stretch of set-point changes.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import robust
from robust.identification import Record, SelfTuningPid, itae_pid, search_gain, yuwana_seborg

A1, A2, B0 = -0.473, -0.157, 0.348


class FixedPid:
    def __init__(self, s):
        self.s, self.errors, self.output = np.array(s), np.zeros(3), 0.0

    def step(self, setpoint, measurement):
        self.errors = np.array([setpoint - measurement, *self.errors[:2]])
        self.output += self.s @ self.errors
        return self.output


def run(controller, setpoints, loads, b0=B0):
    y = [0.0, 0.0]
    for setpoint, load in zip(setpoints, loads, strict=True):
        y.append(
            np.clip(-A1 * y[-1] - A2 * y[-2] + b0 * (controller.step(setpoint, y[-1]) + load), -1e6, 1e6)
        )
    return np.array(y[1:-1])


def ise(controller, b0=B0):
    setpoints = np.concatenate([np.repeat([0, 1, 0, 1, 0], 20), np.zeros(200)])
    y = run(controller, setpoints, np.arange(300) >= 200, b0)
    return np.sum(y[200:] ** 2) if np.abs(y[-10:]).max() < 0.1 else np.inf


def margin(controller, b0=B0):
    return robust.disk_margins(control.tf([b0, 0], [1, A1, A2], 1.0), controller).lower


# One set-point step under proportional control, as a sampled test would log it.
setpoints = 1.0 * (np.arange(30) >= 3)
test = Record(np.arange(30), {"r": setpoints, "y": run(FixedPid([3.2, -3.2, 0]), setpoints, np.zeros(30))})
found = yuwana_seborg(test, "r", "y", kc=3.2)
rule = itae_pid(found.gain, found.time_constant, found.delay)
searched = search_gain(rule, lambda settings: ise(FixedPid(settings.velocity_form(1))))
print(found)

print(f"\n{'':30}{'as modelled':>22}{'gain doubled':>22}\n{'':30}" + f"{'ISE':>10}{'disk margin':>12}" * 2)
for name, settings in (("ITAE", rule), ("ITAE, Kc searched", searched)):
    figures = (
        (ise(FixedPid(settings.velocity_form(1)), b0), margin(settings.to_control(1), b0))
        for b0 in (B0, 2 * B0)
    )
    print(f"{f'{name} ({settings.kc:.2f})':30}" + "".join(f"{a:10.3f}{b:12.3f}" for a, b in figures))
for t1 in np.arange(-1, -10, -1) / 10:
    line = f"{f'self-tuning, t1 = {t1}':30}"
    try:
        for b0 in (B0, 2 * B0):
            tuner = SelfTuningPid((t1, 0, -0.157), (A1, A2, B0))
            line += f"{ise(tuner, b0):10.3f}{margin(tuner.to_control(), b0):12.3f}"
    except robust.RobustError:
        line += "  T has a root outside the unit circle"
    print(line)

loads = np.arange(60) >= 10
controllers = {
    "ITAE, Kc searched": FixedPid(searched.velocity_form(1)),
    "self-tuning, t1 = -0.7": SelfTuningPid((-0.7, 0, -0.157), (A1, A2, B0)),
}
for name, controller in controllers.items():
    plt.plot(run(controller, np.zeros(60), loads), label=name)
plt.gca().set(xlabel="Time (samples)", ylabel="Output per unit load step")
plt.legend()
plt.show()
