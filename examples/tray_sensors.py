"""
Which tray, and in which use?
=============================

A column with a slow analyser has two tray temperatures. Each is tried in feed-forward and in a cascade.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import robust

ranking = robust.screen(robust.load_study(Path(__file__).with_name("trays.toml")), max_size=1)
print(ranking, *ranking[0].settings, sep="\n")
ranking.plot()
plt.show()
