"""
μ of a distillation loop
========================

An inverse-based controller on an ill-conditioned column is robustly stable and performs well on the model. Yet a 20%
error in each valve ruins its performance (Skogestad and Postlethwaite, chapter 8).
"""

import control
import matplotlib.pyplot as plt
import numpy as np

import robust

s, G0 = control.tf("s"), np.array([[87.8, -86.4], [108.2, -109.6]])
G, K = 1 / (75 * s + 1) * G0, 0.7 * (75 * s + 1) / s * np.linalg.inv(G0)
loop = robust.analyze_loop(
    G, K, input_weight="(s + 0.2) / (0.5s + 1)", diagonal="input", performance_weight="(0.5s + 0.05) / s"
)
print(loop, robust.worst_case_gain(loop.N, loop.blocks), sep="\n")
loop.plot(time_unit="min")
plt.show()
