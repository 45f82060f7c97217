"""The example study, and its N."""

from pathlib import Path

import numpy as np

import robust

EXAMPLE = Path(__file__).parent.parent / "examples" / "methanol_water.toml"
OMEGA = np.logspace(-3, 2, 200)


def example_loops():
    """N for tray 4 and for all eight trays, at the tunings of Zhang's table 4."""
    study = robust.load_study(EXAMPLE)
    for names, eps in ((["T4"], [16.31, 8.2]), (study.measurements, [15.48, 4.75])):
        candidate = robust.analyze(study, names, eps=eps)
        yield candidate.N(1j * OMEGA), candidate.blocks
