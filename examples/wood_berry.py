"""
Three tunings for a column
==========================

From Luyben's BLT tuning to the μ-optimal PI and PID, on the Wood-Berry column.
"""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt

import robust

study = robust.load_study(Path(__file__).with_name("wood_berry.toml"))
runs = []
for title, change in (("BLT", {"method": "blt"}), ("μ-optimal PI", {}), ("μ-optimal PID", {"type": "pid"})):
    tuned = robust.tune(replace(study, controller=replace(study.controller, **change)))
    runs.append(robust.simulate(replace(tuned, name=title)))
    print(f"{title}\n{tuned}\n  {runs[-1]}\n")
runs[0].plot(others=runs[1:])
plt.show()
