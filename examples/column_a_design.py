"""
From 41 temperatures to a design
================================

From column A's 41 temperatures, through a steady-state shortlist and μ screening, to a nonlinear run.
"""

from pathlib import Path

import robust

column, analysers = robust.plants.column_a(), {"yD": 10, "xB": 10}
# The design is in continuous time, so half a sample's delay stands for the sampling.
delays = analysers | dict.fromkeys(column.temperatures, 0.5)
model = column.linearize(["yD", "xB", *column.temperatures], delays=delays, tolerance=1e-4)
study = robust.load_study(Path(__file__).with_name("column_a.toml"), model=model)
print("Shortlist:", "; ".join(", ".join(names) for names in study.candidates))

ranking = robust.screen(study)
print(ranking, ranking[0], sep="\n")
alone = next(candidate for candidate in ranking if not candidate.measurements)
for candidate in (ranking[0], alone):
    print(robust.simulate(candidate, plant=column.plant(analysers)))
