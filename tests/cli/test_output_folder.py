import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import robust
from tests.conftest import EXAMPLE

ONLY_T4 = ("--max-size", "1", "--require", "T4")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.long
def test_commands_share_a_folder_and_leave_nothing_stale(tmp_path, cli):
    left = ["mu-03.png", "mu-256.png", "points.png", ".report.html.4321.partial"]
    kept = ["mu-mine.png", "notes.partial", "compared-01.png"]
    for name in [*left, *kept]:
        (tmp_path / name).write_text("earlier")
        os.utime(tmp_path / name, (1e9, 1e9))
    assert cli("screen", EXAMPLE, *ONLY_T4, "--out", tmp_path)[0] == 0
    screened = contents(tmp_path)
    assert {"mu-01.png", "mu-02.png", *kept} <= screened.keys()
    assert not screened.keys() & left

    assert cli("analyze", EXAMPLE, "--eps", "20,10", "--out", tmp_path)[0] == 0
    both = contents(tmp_path)
    assert both.items() >= screened.items()
    assert both.keys() - screened.keys() == {"result.json", "result.html", "mu.png"}


def test_an_unwritable_folder_is_found_before_the_work(tmp_path, cli, monkeypatch):
    def refuse(**_):  # permissions would not stop a superuser
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(robust, "tune", lambda *_, **__: pytest.fail("It began to tune."))
    status, _, errors = cli("tune", EXAMPLE, "--out", tmp_path)
    assert (status, errors) == (
        2,
        f"Error: Cannot use {tmp_path} as a folder for --out: Permission denied.\n",
    )


@pytest.mark.long
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [["--version"], ["analyze", EXAMPLE, "--eps", "20,10"]])
def test_output_to_a_full_disk_is_one_line(arguments):
    with open("/dev/full", "w") as full:
        run = subprocess.run(
            [sys.executable, "-m", "robust", *arguments], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (run.returncode, run.stderr) == (2, "Error: Cannot write the output: No space left on device.\n")
