"""Narrow code pages, locked files, damaged caches and helper processes."""

import multiprocessing
import os
import pathlib
import subprocess
import sys

import control
import numpy as np
import psutil
import pytest

import robust
from robust import RobustError
from robust.screening import workers
from robust.ssv.slicot import within_time
from tests.conftest import EXAMPLE, ROOT, strict_json

WOOD_BERRY = ROOT / "examples" / "wood_berry.toml"


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.long
def test_output_is_readable_under_a_western_code_page():
    code = f"""
import robust, robust.cli
print(robust.mu([[2]], [[1, 1]]))
robust.cli.main(["analyze", {str(EXAMPLE)!r}, "--eps", "9"])
"""
    first, *lines = run_python(code, PYTHONIOENCODING="cp1252").decode("cp1252").splitlines()
    assert first.startswith("mu is between 2")
    assert "\\u" not in "".join(lines)
    assert len({len(line) for line in lines[1 : lines.index("")]}) == 1  # the table's columns are in line


@pytest.mark.long
def test_an_emptied_cache_is_compiled_again(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from robust.compiled.jit import entry\n@entry\ndef twice(x):\n    return 2 * x\n"
    )
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); import kernel; print(kernel.twice(4))"
    for suffix in ("none", "nbi", "nbc"):
        for file in tmp_path.rglob(f"*.{suffix}"):
            file.write_bytes(b"")
        assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")).strip() == b"8"
    assert all(file.stat().st_size for file in (tmp_path / "cache").rglob("*.nb?"))


def test_a_passing_failure_is_not_reused(column, tmp_path, monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    with monkeypatch.context() as patched:
        patched.setattr(workers, "tune_set", out_of_memory)
        assert robust.screen(column, require=["T6"], max_size=1, out=tmp_path)[1].status == "undecided"
    assert robust.screen(column, require=["T6"], max_size=1, out=tmp_path)[1].status == "ok"


def by_slicot():
    return robust.mu([[2, 2], [-1, -1]], [[1, 1], [1, 1]], method="slicot", lower=False).upper


@pytest.mark.long
def test_slicot_outlives_its_helper_and_works_in_a_pool():
    helper = psutil.Process(within_time(os.getpid, seconds=60))
    helper.kill()
    assert by_slicot() == pytest.approx(3)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(by_slicot) == pytest.approx(3)


def test_time_bases_do_not_follow_python_controls_defaults(monkeypatch):
    monkeypatch.setitem(control.config.defaults, "control.default_dt", True)
    assert robust.TransferMatrix("1 / (s + 1)").to_control().dt == 0
    omega = np.linspace(0.1, 3, 30)
    data = control.frd(0.5 / (np.exp(1j * omega) - 0.3), omega, dt=1)
    assert robust.stability_margin(data, [[1, 1]]).delta_system().dt == 1
    G, K = control.tf(0.1, [1, -0.9], 0.1 * 3), control.tf([1, -0.5], [1, -1], 0.3)
    assert robust.disk_margins(G, K).nominally_stable


@pytest.mark.parametrize("path", [r"C:\Users\m.csv", r"C:\temp\new.csv"])
def test_a_windows_path_needs_single_quotes(study_file, path):
    with pytest.raises(RobustError, match="single quotes"):
        robust.load_study(
            study_file(text=f'format = 1\nmodel = "{path}"\n[signals]\ninputs = ["u"]\noutputs = ["y"]')
        )


def test_a_locked_workbook_is_said_to_be_open_elsewhere(tmp_path, monkeypatch):
    def locked(_):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "model.xlsx").write_bytes(b"")
    monkeypatch.setattr(pathlib.Path, "read_bytes", locked)
    with pytest.raises(RobustError, match="open elsewhere"):
        robust.load_model(tmp_path / "model.xlsx")


@pytest.mark.long
def test_a_locked_ranking_leaves_nothing_else_stale(cli, tmp_path, monkeypatch):
    replace = pathlib.Path.replace

    def locked(self, target):
        if target.name == "ranking.csv":
            raise PermissionError(13, "Permission denied")
        return replace(self, target)

    monkeypatch.setattr(pathlib.Path, "replace", locked)
    status, _, error = cli("screen", EXAMPLE, "--require", "T8", "--max-size", "1", "--out", tmp_path)
    assert status == 2
    assert "ranking.csv" in error
    assert "open elsewhere" in error
    assert (tmp_path / "report.html").exists()


@pytest.mark.long
def test_other_commands_leave_a_screens_results(cli, tmp_path):
    cli("screen", WOOD_BERRY, "--out", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for command in ("simulate", "compare"):
        assert cli(command, WOOD_BERRY, "--out", tmp_path)[0] == 0
    assert all(path.read_bytes() == content for path, content in before.items())
    assert strict_json((tmp_path / "simulation.json").read_text())["runs"]
    assert all((tmp_path / name).exists() for name in ("simulation.html", "comparison.html"))


@pytest.mark.long
def test_without_the_compiler_it_says_that_it_cannot_run():
    command = [sys.executable, "-m", "robust", "tune", str(EXAMPLE)]
    done = subprocess.run(
        command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "NUMBA_DISABLE_JIT" in done.stderr
    assert "Traceback" not in done.stderr
