"""
From step tests to a screen
===========================

Step tests on the nonlinear methanol-water column, then `robust identify` and `robust screen` on them.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import robust

column, rng = robust.plants.methanol_water(), np.random.default_rng(0)
names, time = ["L", "V", "F", "z", "yD", "xB", "T2", "T4", "T7"], np.arange(0, 200.0)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp())
folder.mkdir(parents=True, exist_ok=True)

for name, step in {"L": 0.05, "V": 0.04, "F": 0.1, "z": 0.3}.items():
    for direction, sign in (("up", 1), ("down", -1)):
        response = column.response(time, **{name: column.state[name] + sign * step}).pick(names)
        # The step comes at 10 min, and the analysers report 5 min late.
        lateness = [15 if signal in ("yD", "xB") else 10 for signal in names]
        logged = [
            np.interp(time - late, time, values, left=column.state[signal])
            for signal, late, values in zip(names, lateness, response.T, strict=True)
        ]
        table = np.column_stack([time, *logged])
        table[:, 5:] += 0.002 * rng.normal(size=table[:, 5:].shape)
        np.savetxt(
            folder / f"{name}-{direction}.csv",
            table,
            "%.5f",
            ",",
            header=",".join(["time", *names]),
            comments="",
        )

command = [sys.executable, "-m", "robust"]
signals = ["--inputs", "L,V", "--disturbances", "F,z", "--outputs", "yD,xB", "--measurements", "T2,T4,T7"]
subprocess.run([*command, "identify", *sorted(folder.glob("*.csv")), *signals, "--out", folder], check=True)
subprocess.run([*command, "screen", folder / "study.toml"], check=True)
