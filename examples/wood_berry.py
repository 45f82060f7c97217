"""From Luyben's BLT tuning to the μ-optimal PI and PID, on the Wood-Berry column."""

from dataclasses import replace
from pathlib import Path

import robust

study = robust.load_study(Path(__file__).with_name("wood_berry.toml"))
for title, change in (("BLT", {"method": "blt"}), ("μ-optimal PI", {}), ("μ-optimal PID", {"type": "pid"})):
    tuned = robust.tune(replace(study, controller=replace(study.controller, **change)))
    print(f"{title}\n{tuned}\n  {robust.simulate(tuned)}\n")
