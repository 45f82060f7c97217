"""
Feed-forward on a nonlinear column
==================================

Zhang and Agustriyanto's five schemes on our column with energy balances: the tables of docs/papers.md.

The column meets the paper's table 1, but is not its simulator. So the controllers are designed on this column's
own linearization at (95%, 5%), with the paper's weights. The paper's figures are in brackets.

With --halve, every run is repeated at half the step, and the largest change of any figure is printed.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import robust

STEP = 1.0  # min
ANALYSERS = {"yD": 5, "xB": 5}  # delays, min
MOST = {"L": 18, "V": 20}  # g/s
FIRST, SECOND = {"yD": 95, "xB": 5}, {"yD": 93, "xB": 6}

# The sensors, and the disturbances that F is designed for.
SCHEMES = {
    "feedback only": ([], ("z",)),
    "F4": (["T4"], ("z",)),
    "F6": (["T6"], ("z",)),
    "F1-8": ([f"T{k}" for k in range(1, 9)], ("z",)),
    "F_DB": (["D", "B"], ("F", "z")),
}
# From L, V, F and z: eqs 41 and 42, and for D eqs 57 and 58.
PRINTED_GAINS = {
    "yD": [1.09, -1.30, 0.34, 0.11],
    "xB": [2.27, -7.18, 2.64, 0.70],
    "D": [-0.34, 0.86, 0.20, 0.12],
}
PRINTED_MU = [0.79, 0.71, 1.18, 0.74, 0.68]
# A row for each scheme: top and bottom at the first operating point, then at the second.
TABLE_5 = [
    [3.72, 145.85, 7.69, 145.60],
    [0.76, 73.54, 2.31, 79.75],
    [1.17, 49.50, 3.71, 70.62],
    [1.95, 30.78, 6.86, 36.44],
    [0.45, 33.07, 0.94, 33.13],
]
TABLE_6 = [
    [3.87, 146.26, 7.78, 145.92],
    [0.98, 69.44, 2.52, 81.75],
    [2.28, 66.16, 5.47, 88.61],
    [2.04, 30.48, 6.92, 36.36],
    [0.56, 33.10, 1.04, 33.32],
]
TABLE_7 = [[23.50, 12.16], [19.33, 7.93], [110.81, 102.12], [15.58, 4.32], [13.54, 37.43]]


def print_header(*cells):
    print("\n| " + " | ".join(cells) + " |\n" + "|---" * len(cells) + "|")


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def beside(ours, printed):
    return [
        f"{value:.{3 if abs(value) < 1000 else 6}g} ({theirs:.2f})"
        for value, theirs in zip(ours, printed, strict=True)
    ]


def squared_errors(loop, scenario, points, step):
    """The paper's measure, the sums over the samples, for the top and the bottom at each point in turn."""
    sums = []
    for point in points:
        there = column.at(point)
        limits = {name: (-there.state[name], most - there.state[name]) for name, most in MOST.items()}
        run = robust.simulate(loop, replace(scenario, limits=limits, step=step), plant=there.plant(ANALYSERS))
        samples = slice(None, None, round(scenario.sample_time / step))
        for name in point:
            errors = (run.outputs[name] - run.setpoints[name])[samples]
            sums.append(np.inf if run.diverged else errors @ errors)
    return np.array(sums)


column = robust.plants.methanol_water(energy_balance=True)
print(column)
print_header("Gain to", "from L", "from V", "from F", "from z")
for name, printed in PRINTED_GAINS.items():
    print_row(name, *beside(column.gains([name], ["L", "V", "F", "z"])[0], printed))

model = column.linearize(["yD", "xB", *column.temperatures, "D", "B"], delays=ANALYSERS)
study = robust.load_study(Path(__file__).with_suffix(".toml"), model=model)
loops, rejections = {}, []
print_header("Scheme", "ε", "μ RS", "μ RP")
for (name, (sensors, disturbances)), printed in zip(SCHEMES.items(), PRINTED_MU, strict=True):
    designed = replace(study, design_for=disturbances)
    loop = robust.tune(designed, sensors)
    if loop.status != "ok":
        rejections.append(f"\n{name}: {loop.verdict} It runs with the ε of feedback only.")
        loop = robust.analyze(designed, sensors, eps=loops["feedback only"].values["eps"])
    loops[name] = loop
    eps = ", ".join(f"{value:.3g}" for value in loop.values["eps"])
    print_row(name, eps, f"{loop.mu_rs:.2f}", f"{loop.mu_rp:.2f} ({printed})")
print(*rejections, sep="\n")

quiet, noisy, setpoints = robust.load_study(
    Path(__file__).with_name("methanol_water_scenarios.toml")
).scenarios
changes = []
for title, scenario, points, table in [
    ("Table 5: disturbances", quiet, [FIRST, SECOND], TABLE_5),
    ("Table 6: with noise", noisy, [FIRST, SECOND], TABLE_6),
    ("Table 7: set points", setpoints, [FIRST], TABLE_7),  # the steps lead to the second point
]:
    print_header(
        title, *(f"{end} at ({at['yD']}%, {at['xB']}%)" for at in points for end in ("Top", "Bottom"))
    )
    for (name, loop), printed in zip(loops.items(), table, strict=True):
        ours = squared_errors(loop, scenario, points, STEP)
        print_row(name, *beside(ours, printed))
        if "--halve" in sys.argv:
            changes.extend(np.abs(squared_errors(loop, scenario, points, STEP / 2) / ours - 1))
if changes:
    print(f"\nHalving the step changes no figure by more than {np.max(changes):.3%}.")
