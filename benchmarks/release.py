"""the example's screen and a 10×10 PI tuning, against the first release"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from benchmarks.common import timed
from oracles.example import EXAMPLE
from oracles.problems import generated_pi_study

ROOT = Path(__file__).parent.parent
FIRST_RELEASE = "cd863eb"
ROUNDS, TUNING_ROUNDS, COMMAND_ROUNDS = 5, 3, 21
# Times each line that it reads, so that two releases can take turns on a machine whose speed drifts.
PROGRAM = """
import sys, time, robust
for line in sys.stdin:
    start = time.process_time()
    result = eval(line)
    print(time.process_time() - start, getattr(result, "mu_rp", 0), flush=True)
"""
STUDY = f"robust.load_study({str(EXAMPLE)!r})"
SCREEN = f"robust.screen({STUDY})"
UNPROVED = f"[robust.tune(s, x, certify=False) for s in [{STUDY}] for x in [(), *s.candidates]]"


@contextmanager
def first_release():
    """A folder in which `import robust` gives the first release, beside today's benchmarks and oracles."""
    archive = subprocess.run(
        ["git", "archive", FIRST_RELEASE, "robust"], cwd=ROOT, capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        for package in ("benchmarks", "oracles"):
            (Path(folder) / package).symlink_to(ROOT / package)
        yield folder


def started_in(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", PROGRAM], cwd=folder, **pipes)


def answer(process, line):
    """Seconds, and μ."""
    print(line, file=process.stdin, flush=True)
    return tuple(map(float, process.stdout.readline().split()))


def compare_screens(ours, theirs):
    calls = (ours, SCREEN), (ours, UNPROVED), (theirs, SCREEN)
    _, *rounds = [[answer(*call)[0] for call in calls] for _ in range(1 + ROUNDS)]  # the first compiles
    proved, unproved, before = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"The screen: {before:.2f} s in {FIRST_RELEASE}; {unproved / before:.2f} of that without proofs, and "
        f"{proved / before:.2f} with them"
    )


def compare_tunings(ours, theirs, folder):
    path = Path(folder, "pi.toml")
    path.write_text(generated_pi_study(10))
    line = f"robust.tune(robust.load_study({str(path)!r}))"
    rounds = [(*answer(ours, line), *answer(theirs, line)) for _ in range(TUNING_ROUNDS)]
    now, mu, before, earlier_mu = map(statistics.median, zip(*rounds, strict=True))
    print(f"10×10 PI: {now:.1f} s for μ {mu:.5f}, {before / now:.1f} times as fast; it was {earlier_mu:.5f}")


def whole_command(folder, environment=None, study=EXAMPLE):
    """As `make demo` runs it, with the imports and the report."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "robust", "screen", study, "--out", out]
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        return timed(lambda: subprocess.run(command, **options), 1)[0]


def first_run():
    cache = tempfile.mkdtemp()
    seconds = whole_command(ROOT, os.environ | {"NUMBA_CACHE_DIR": cache})
    shutil.rmtree(cache)
    return seconds


def run():
    with first_release() as folder:
        with started_in(ROOT) as ours, started_in(folder) as theirs:
            compare_screens(ours, theirs)
            compare_tunings(ours, theirs, folder)
        rounds = [(whole_command(ROOT), whole_command(folder)) for _ in range(COMMAND_ROUNDS)]
    now, before = map(statistics.median, zip(*rounds, strict=True))
    print(f"The whole command: {now:.1f} s against {before:.1f} s, {now / before:.2f} of its time")
    print(f"Its first run compiles for {first_run() - now:.0f} s")
    print(
        f"The whole command on shell.toml: {whole_command(ROOT, study=EXAMPLE.with_name('shell.toml')):.0f} s"
    )
