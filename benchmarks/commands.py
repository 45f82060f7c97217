"""whole commands with --out, as a user runs them, against the AB13MD baseline of `tuning`"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import robust
from benchmarks.release import ROOT
from benchmarks.tuning import baseline
from oracles.example import EXAMPLE

SLOW = ROOT.parent / "shared" / "studies" / "slow"
STARTER = ROOT / "tests" / "saved" / "format-1-ranges" / "study.toml"
LONGEST = 300  # seconds, after which a command is killed
CTRL_C_AT = (
    0.2,
    0.45,
    0.7,
    0.85,
)  # shares of a command's time, which fall in its tuning, proofs, figures and report
ALL_SETS = ("screen", EXAMPLE, "--all-subsets")


class Run(NamedTuple):
    seconds: float  # after Ctrl-C, if that was pressed
    megabytes: float
    record: dict | None  # of the best candidate

    def __str__(self):
        found = self.record or {}
        outcome = f"{found['score']:.5g}, {found['guarantee']}" if found.get("score") else found.get("status")
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB: {outcome or 'no result'}"


def command(*arguments, ctrl_c_after=None, longest=LONGEST):
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, "-m", "robust", *map(str, arguments), "--out", out],
            cwd=ROOT,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        ending = (longest, signal.SIGKILL) if ctrl_c_after is None else (ctrl_c_after, signal.SIGINT)
        timer = threading.Timer(ending[0], os.killpg, (process.pid, ending[1]))
        timer.start()
        _, process.returncode, usage = os.wait4(process.pid, 0)
        timer.cancel()
        seconds = time.perf_counter() - start - (ctrl_c_after or 0)
        records = [json.loads(path.read_text()) for path in Path(out).glob("*.json")]
    record = records[0].get("candidates", records)[0] if records else None
    return Run(seconds, usage.ru_maxrss / 1000, record)


def _commands(folder):
    yield "All 255 sets", ALL_SETS
    yield "All 255 sets, with --json too", (*ALL_SETS, "--json")
    yield "The screen of a study with two ranges", ("screen", STARTER)
    for path in sorted(SLOW.glob("*.toml")):
        yield path.stem, ("tune", path)
        if path.stem == "twelve_ranges":
            by_mu = Path(folder, path.name)
            by_mu.write_text(path.read_text().replace('"worst_case_gain"', '"mu"'))
            yield "twelve_ranges, by μ", ("tune", by_mu)


def run():
    theirs, _ = baseline(robust.load_study(EXAMPLE))
    print(f"Baseline: {theirs:.1f} s")
    command("tune", STARTER)  # compiles
    with tempfile.TemporaryDirectory() as folder:
        for name, arguments in _commands(folder):
            found = command(*arguments)
            stopped = max(
                command(*arguments, ctrl_c_after=share * found.seconds).seconds for share in CTRL_C_AT
            )
            print(
                f"{name}: {found}. {found.seconds / theirs:.2f} baselines. Ctrl-C: {stopped:.1f} s",
                flush=True,
            )
