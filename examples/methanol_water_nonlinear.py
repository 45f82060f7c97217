"""Zhang's scenarios at both operating points, on our nonlinear methanol-water column.

The column is fitted to the paper's table 1, but is not its simulator and has other gains. So the controllers
are designed on this column's own linearization at (95%, 5%), with the paper's weights.
"""

from dataclasses import replace
from pathlib import Path

import robust

column, analysers = robust.plants.methanol_water(), {"yD": 5, "xB": 5}
model = column.linearize(["yD", "xB", *column.temperatures], delays=analysers)
study = robust.load_study(Path(__file__).with_name("methanol_water_scenarios.toml"), model=model)
loops = [robust.tune(study, names) for names in ([], *study.candidates)]
for loop in loops:
    print(f"{loop.label}: {loop.verdict}")

for point in ({"yD": 95, "xB": 5}, {"yD": 93, "xB": 6}):
    there = column.at(point)
    limits = {name: (-there.state[name], most - there.state[name]) for name, most in (("L", 18), ("V", 20))}
    # The set-point steps lead from the first operating point to the second.
    for scenario in study.scenarios[: 3 if point["yD"] == 95 else 2]:
        print(f"\n{scenario.name} at {point}: ISE of top and bottom")
        for loop in loops:
            if loop.status == "ok":
                run = robust.simulate(
                    loop, replace(scenario, limits=limits, step=1), plant=there.plant(analysers)
                )
                print(f"  {loop.label:32}", *(f"{value:9.2f}" for value in run.ise.values()), *run.notes)
