"""
Where to hold a temperature
===========================

Skogestad's table 1 for column A: composition deviation ΔX, with the best stages found by search.

The paper does not state the sizes of the disturbances and errors. These reproduce it.
"""

import itertools

import matplotlib.pyplot as plt

import robust

column, disturbances = robust.plants.column_a(), {"F": 0.2, "zF": 0.1, "qF": 0.1}


def deviation(pair):
    errors = [0.5 if name[0] == "T" else column.state[name] * (0.15 if "/" in name else 0.1) for name in pair]
    return column.configuration(*pair).deviation(disturbances, errors)


FLOWS = {
    ("L/D", "V/B"): 15.8,
    ("L/F", "V/B"): 18.6,
    ("L", "B"): 21.1,
    ("D", "V"): 21.2,
    ("L/D", "V"): 23.1,
    ("L", "V"): 63.4,
}
WITH_TEMPERATURE = {
    "L/F": "T15 0.92",
    "V/F": "T16 1.15",
    "L": "T19 1.22",
    "L/D": "T15 1.32",
    "V": "T22 1.47",
    "V/B": "T24 1.71",
    "B": "T39 29.9",
}

print("Held            ΔX    RGA  Printed")
for pair, printed in FLOWS.items():
    print(f"{' '.join(pair):10} {deviation(pair):7.2f} {column.configuration(*pair).rga():6.2f}  {printed}")
searches = [(itertools.combinations(column.temperatures, 2), "T12 T30 0.53")]
searches += [
    ([(T, flow) for T in column.temperatures], printed) for flow, printed in WITH_TEMPERATURE.items()
]
for pairs, printed in searches:
    best = min(pairs, key=deviation)
    print(f"{' '.join(best):10} {deviation(best):7.2f} {'':6}  {printed}")
print("\nWhere to sense, with L fixed:", column.temperature_criteria(disturbances), sep="\n")
column.temperature_criteria(disturbances).plot()
plt.show()
