"""
Inferential feed-forward, beside the paper
==========================================

Zhang and Agustriyanto's tables 4 to 7 on the linear model, ours beside the printed.

Their figures come from a nonlinear simulator whose parameters are not published: compare the orderings.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import robust

study = robust.load_study(Path(__file__).with_name("methanol_water_scenarios.toml"))

# Measurements; ε and μ of table 4; sums of squared errors (top, bottom) of tables 5, 6 and 7.
PRINTED = {
    "none": ([], (7.25, 6.99), 0.79, [(3.72, 145.85), (3.87, 146.26), (23.50, 12.16)]),
    "F4": (["T4"], (16.31, 8.20), 0.71, [(0.76, 73.54), (0.98, 69.44), (19.33, 7.93)]),
    "F6": (["T6"], (29.75, 5.94), 1.18, [(1.17, 49.50), (2.28, 66.16), (110.81, 102.12)]),
    "F1-8": (
        [f"T{k}" for k in range(1, 9)],
        (15.48, 4.75),
        0.74,
        [(1.95, 30.78), (2.04, 30.48), (15.58, 4.32)],
    ),
    "FDB": (["D", "B"], (13.0, 20.0), 0.68, [(0.45, 33.07), (0.56, 33.10), (13.54, 37.43)]),
}
loops = {name: robust.analyze(study, names, eps=eps) for name, (names, eps, _, _) in PRINTED.items()}

print("Peak μ at the printed ε (printed value in brackets)")
for name, loop in loops.items():
    print(f"  {name:5} {loop.mu_rp:.3f} ({PRINTED[name][2]})")
for k, scenario in enumerate(study.scenarios):
    print(f"{scenario.name}: ISE of top and bottom")
    for name, loop in loops.items():
        pairs = zip(robust.simulate(loop, scenario).ise.values(), PRINTED[name][3][k], strict=True)
        print(f"  {name:5}" + "".join(f"{ours:9.2f} ({printed:6.2f})" for ours, printed in pairs))

first, *others = (robust.simulate(loop, study.scenarios[0]) for loop in loops.values())
first.plot(others=others)
plt.show()
