"""One sampled loop's status and figures, beside those of its shift-register model."""

import tempfile
from pathlib import Path

import numpy as np

import robust
from oracles.sampled.shift_registers import Loop, discrete_pid, random_loop

ON_THE_EDGE = 1e-7  # of the largest pole from the unit circle, where neither route can tell
IN_TIME, MOST_SAMPLES = 5, 4000  # of so many loops, one is also stepped, if it settles within so many samples


def study_of(text, model):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "study.toml")).write_text(text)
        return robust.load_study(path, model=model)


def sampled_study(G, period, backward=False):
    names = range(len(G))
    return study_of(
        f"""format = 1
        signals = {{ inputs = {[f"u{k}" for k in names]}, outputs = {[f"y{k}" for k in names]} }}
        constraints.ms = 2
        [controller]
        type = "pid"
        sample_time = {float(period)!r}
        integration = "{"backward" if backward else "trapezoid"}"
        """,
        [[element.text() for element in row] for row in G],
    )


def trial(seed):
    return judged(*random_loop(seed), in_time=seed % IN_TIME == 0)


def judged(G, settings, period, backward, in_time=True):
    """Our status, whether the loop is stable, and the relative errors of Ms, the IAE and the deviation."""
    kc, ti, td = settings
    truth = Loop(G, discrete_pid(kc, ti, td, period, backward), period)
    ours = robust.analyze(sampled_study(G, period, backward), kc=kc, ti=ti, td=td)
    errors = np.zeros(3)
    if ours.status == "ok" and truth.radius < 1:
        errors[0] = ours.ms / truth.ms - 1
        if in_time and (samples := 10 + int(-12 / np.log(truth.radius))) < MOST_SAMPLES:
            outputs = np.abs(truth.load_errors(samples, 40))
            errors[1] = ours.iae / (outputs.sum() * period / 40) - 1
            errors[2] = max(ours.deviation.values()) / outputs.max() - 1
    return ours.status, None if abs(truth.radius - 1) < ON_THE_EDGE else truth.radius < 1, errors
