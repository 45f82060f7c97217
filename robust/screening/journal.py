"""Finished candidates, appended to a file as they arrive, so that a stopped screen can go on.

The file is JSON Lines: a header with the format and the study's fingerprint, then one candidate a line.
Each line says which methods computed it. Lines are never removed.
"""

import json
from collections.abc import Iterator
from pathlib import Path

from robust._support.errors import RobustError
from robust.screening.ranking import trial_of
from robust.screening.subsets import Trial
from robust.study.candidate import Candidate
from robust.study.study import Study

FORMAT = 1
# Raise this with any fix that may change a result, so that older lines are computed again. Lines without it are 1.
METHODS = 3
# The oldest that are still right for a study without ranges. Those with ranges could have too high a μ RS then.
OLDEST_WITHOUT_RANGES = 2


def _migrated(record: dict) -> dict:
    """Return a line of any release with the keys of this one. A proof that failed then is tried once more."""
    rigor = "CERTIFIED" if record["guarantee"] == "certified" else "SAMPLED"
    return {"score": record["mu_rp"], "worst": None, "name": None, "finished": True, "rigor": rigor} | record


class Journal:
    def __init__(self, folder: Path, study: Study) -> None:
        key = study.fingerprint
        self.study, self.header = study, {"format": FORMAT, "fingerprint": key}
        self.path = folder / f"candidates-{key[:16]}.jsonl"
        self.outdated: set[Trial] = set()  # met in lines of other methods

    def _append(self, record: dict) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a+b", buffering=0) as file:
                end = file.seek(0, 2)
                file.seek(max(end - 1, 0))
                # A run killed in mid-line must not spoil the next line as well.
                line = json.dumps(record).encode() + b"\n"
                if file.read(1) not in (b"", b"\n"):
                    line = b"\n" + line
                if file.write(line) < len(line):
                    raise OSError(0, "The disk is full")
        except OSError as error:
            raise RobustError(f"Cannot save results to {self.path}: {error.strerror}.") from None

    def add(self, candidate: Candidate) -> None:
        """Append the candidate to the journal.

        An unfinished tuning is not kept. Nor is a failure of the analysis, which may be a passing one.
        """
        if candidate.finished and not candidate.crashed:
            self._append(candidate.record() | {"rigor": candidate.rigor.name, "methods": METHODS})

    def saved(self) -> Iterator[Candidate]:
        """Yield the candidates of earlier runs.

        Lines that are damaged or outdated are skipped, and so computed again.
        """
        trusted, oldest = False, METHODS if self.study.parameters else OLDEST_WITHOUT_RANGES
        try:
            lines = self.path.open("rb")
        except OSError:
            self._append(self.header)
            return
        with lines:
            for line in lines:
                try:
                    record = json.loads(line)
                    if "format" in record:
                        trusted = record == self.header
                    elif trusted:
                        candidate = Candidate.from_dict(self.study, _migrated(record) | {"known": {}})
                        self.study.checked(candidate.measurements)
                        if record.get("methods", 1) not in range(oldest, METHODS + 1):
                            self.outdated.add(trial_of(candidate))
                        elif (candidate.status == "ok") == isinstance(candidate.mu_rp, float):
                            yield candidate
                except (ValueError, KeyError, TypeError, RecursionError):
                    continue
        if not trusted:
            self._append(self.header)
