"""
A heater within ranges
======================

How far its gain, lag and dead time can stray before a PI loop goes unstable, and the worst response within them.
"""

import matplotlib.pyplot as plt

import robust
from robust import Parameter

ranges = [Parameter("k", 2.5, 2, 3), Parameter("tau", 10, percent=20), Parameter("theta", 5, 4, 7)]
L = robust.system("k exp(-theta s) / (tau s + 1)", ranges) * "0.35 (1 + 1/(10s))"
S, T = robust.feedback(1, L), robust.feedback(L)
margin, peak = robust.stability_margin(S), robust.worst_case_gain(S)
print(margin, peak, sep="\n")
T.plot_step(peak, duration=120, time_unit="min")
L.plot_nyquist(margin)  # that worst case passes through -1
plt.show()
