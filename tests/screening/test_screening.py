import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures.process import BrokenProcessPool

import psutil
import pytest

import robust
from oracles.problems import generated_study
from robust import RobustError, load_study, screen
from robust.screening import workers
from tests.conftest import EXAMPLE, ROOT, strict_json

SOME = {"all_subsets": True, "max_size": 2, "exclude": ["T1", "T2"]}
FLAGS = ["--all-subsets", "--max-size", "2", "--exclude", "T1,T2", "--json"]


def to_rounding(value):
    """Equal to `value` from another process, whose kernels may round differently (see robust/compiled/jit.py)."""
    if isinstance(value, dict):
        return {key: to_rounding(item) for key, item in value.items()}
    if isinstance(value, list):
        return [to_rounding(item) for item in value]
    return pytest.approx(value, rel=1e-6) if isinstance(value, float) else value


@pytest.fixture(scope="module")
def serial(column):
    return screen(column, **SOME)


@pytest.mark.long
def test_all_subsets(serial):
    assert len(serial) == serial.evaluated == 1 + 6 + 15
    assert [c.label for c in serial.best_by_size.values()] == ["feedback only", "T4", "T4, T5"]
    assert [c.mu_rp for c in serial[:-1]] == sorted(c.mu_rp for c in serial[:-1])


@pytest.mark.long
def test_top_and_require(column, serial):
    result = screen(column, **SOME, require=["T5"], top=2)
    assert [c.label for c in result] == ["feedback only", "T4, T5"]
    assert result.evaluated == 1 + sum("T5" in c.measurements for c in serial)


@pytest.mark.long
def test_greedy_says_that_it_is_not_exhaustive(column, serial):
    result = screen(column, greedy=True, max_size=2, exclude=["T1", "T2"])
    assert result.best_by_size[2].to_dict() == serial.best_by_size[2].to_dict()
    assert result.evaluated < serial.evaluated
    assert "not exhaustive" in result.verdict


def test_too_many_sets_are_counted_not_tried(study_file):
    with pytest.raises(RobustError, match=r"1,048,575 sets.*--greedy"):
        screen(load_study(study_file(text=generated_study(20))), all_subsets=True)


@pytest.mark.parametrize(
    "options",
    [
        {"top": 0},
        {"jobs": 0},
        {"max_size": 0},
        {"require": ["T1"], "exclude": ["T1"]},
        {"require": ["T1", "T2"], "max_size": 1},
        {"scheduler": 5},
    ],
)
def test_bad_options(column, options):
    with pytest.raises(RobustError):
        screen(column, **options)


def test_a_fault_in_one_candidate_is_called_ours_and_the_rest_go_on(column, monkeypatch):
    monkeypatch.setattr(
        workers, "tune_set", lambda study, names, *_: 1 / 0 if names == ("T4",) else robust.tune(study, names)
    )
    found = {c.label: c for c in screen(column, max_size=1, exclude=["T6", "T7", "T8"])}
    assert found["T3"].reason is None
    assert found["T4"].status == "undecided"
    assert "ZeroDivisionError" in found["T4"].reason
    assert "fault in robust itself" in found["T4"].reason


@pytest.mark.long
def test_two_workers_give_the_same_result(column, serial):
    assert screen(column, **SOME, jobs=2).to_dict() == to_rounding(serial.to_dict())


@pytest.mark.long
def test_the_sets_of_a_killed_worker_are_tried_again(column, serial):
    def kill_one(done, _):
        if done == 5:
            next(x for x in psutil.Process().children() if "LokyProcess" in " ".join(x.cmdline())).kill()

    assert screen(column, **SOME, jobs=2, progress=kill_one).to_dict() == to_rounding(serial.to_dict())


@pytest.mark.parametrize("fatal", [("T4",), None])
def test_a_set_that_kills_its_workers_is_undecided_and_endless_deaths_are_an_error(
    column, monkeypatch, fatal
):
    def pool(study, jobs, sets, rigor):
        for trial in list(sets):
            if fatal in (None, trial.names):
                raise BrokenProcessPool
            yield trial, workers.tune_one(column, trial, rigor).as_it_stands()

    monkeypatch.setattr(workers, "_in_pool", pool)
    if fatal is None:
        with pytest.raises(RobustError, match="died 10 times"):
            screen(column, **SOME, jobs=2)
        return
    found = screen(column, max_size=1, all_subsets=True, exclude=["T1", "T2", "T7", "T8"], jobs=2)
    assert sorted(c.label for c in found) == ["T3", "T4", "T5", "T6", "feedback only"]
    assert [c.label for c in found if c.reason == workers.DIED] == ["T4"]


def test_ctrl_c_while_a_result_is_recorded_loses_none(column, serial):
    def press(done, _):
        if done == 4:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = screen(column, **SOME, progress=press)
    finally:
        signal.signal(signal.SIGINT, before)
    scores = {c.label: c.score for c in serial}
    assert (found.finished, len(found)) == (False, 4)
    assert [c.score for c in found] == pytest.approx([scores[c.label] for c in found], rel=1e-3)


@pytest.mark.long
def test_a_cluster_that_loses_its_last_worker_says_so_and_ends(column, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(workers, "WAIT_FOR_WORKERS", 3.0)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        pytest.warns(UserWarning, match="has no workers"),
        pytest.raises(RobustError, match="no workers for 3 s"),
    ):
        screen(column, **SOME, scheduler=client, progress=lambda done, _: done == 3 and cluster.scale(0))


@pytest.mark.long
def test_dask_cluster_survives_a_killed_worker(column, serial):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill_half_way(done, _):
            if done == 10:
                os.kill(victim, signal.SIGKILL)

        expected = to_rounding(serial.to_dict())
        assert screen(column, **SOME, scheduler=client, progress=kill_half_way).to_dict() == expected
        assert screen(column, **SOME, scheduler=cluster.scheduler_address).to_dict() == expected


@pytest.mark.long
def test_saved_results_are_reused_only_for_the_same_study(study_file, tmp_path):
    few = {"max_size": 1, "exclude": ["T3", "T6", "T7"], "out": tmp_path / "out"}
    first = screen(load_study(study_file()), **few)
    journal = next(few["out"].glob("*.jsonl"))
    assert json.loads(journal.read_text().splitlines()[0])["format"] == 1
    again = screen(load_study(study_file(("format = 1", "format = 1 # a comment"))), **few)
    assert (first.reused, again.reused, again.to_dict()) == (0, 3, first.to_dict())
    assert again[1].N.shape == (8, 8)
    journal.write_bytes(journal.read_bytes()[:-40])
    assert [screen(load_study(study_file()), **few).reused for _ in range(2)] == [2, 3]
    for change in (("z = 0.25", "z = 0.26"), ('"imc"', '"imc"\nform = "inverse"'), ("8.86s", "8.87s")):
        assert screen(load_study(study_file(change)), **few).reused == 0


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize(("stop", "jobs"), [(signal.SIGKILL, 2), (signal.SIGINT, 1), (signal.SIGINT, 2)])
def test_a_stopped_run_loses_nothing(tmp_path, serial, cli, stop, jobs):
    command = [
        sys.executable,
        "-m",
        "robust",
        "screen",
        EXAMPLE,
        *FLAGS,
        "--out",
        tmp_path,
        "--jobs",
        str(jobs),
    ]
    run = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def saved():
        return sum(path.read_text().count("\n") - 1 for path in tmp_path.glob("*.jsonl"))

    deadline = time.monotonic() + 200
    while saved() < 6 and run.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    children = psutil.Process(run.pid).children(recursive=True)
    # Ctrl-C goes to the whole process group, as from a terminal.
    (os.killpg if stop == signal.SIGINT else os.kill)(run.pid, stop)
    printed, errors = run.communicate(timeout=60)
    if stop == signal.SIGINT:
        assert (run.returncode, errors.count("Traceback")) == (130, 0)
        so_far = strict_json(printed)
        assert (so_far["finished"], so_far["exhaustive"], len(so_far["candidates"])) == (
            False,
            False,
            saved(),
        )
        assert "Ctrl-C ended the screen" in so_far["verdict"]
        assert "The same command goes on" in errors
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=3)[1])

    finished = saved()
    status, out, errors = cli("screen", EXAMPLE, *FLAGS, "--out", tmp_path)
    assert 6 <= finished < len(serial)
    assert f"Reused {finished} saved" in errors
    assert (status, strict_json(out)) == (0, to_rounding(serial.to_dict()))


@pytest.mark.long
def test_results_of_earlier_methods_are_computed_again_and_stay(tmp_path, cli):
    shutil.copytree(ROOT / "tests" / "saved" / "format-1", tmp_path, dirs_exist_ok=True)
    journal = next(tmp_path.glob("*.jsonl"))
    before = journal.read_text()
    old = {tuple(line["measurements"]): line["mu_rp"] for line in map(json.loads, before.splitlines()[1:])}
    status, out, errors = cli("screen", tmp_path / "study.toml", "--out", tmp_path, "--json")
    new = {tuple(line["measurements"]): line["mu_rp"] for line in strict_json(out)["candidates"]}
    assert (status, new) == (0, pytest.approx(old, rel=1e-3))
    assert "5 saved results came from another release" in " ".join(errors.split())
    assert journal.read_text().startswith(before)
    again = screen(load_study(tmp_path / "study.toml"), out=tmp_path)
    assert (again.reused, again.recomputed) == (5, 0)


def test_saved_results_of_these_methods_are_reused(tmp_path):
    shutil.copytree(ROOT / "tests" / "saved" / "format-1-methods-2", tmp_path, dirs_exist_ok=True)
    result = screen(load_study(tmp_path / "study.toml"), out=tmp_path)
    assert result.reused == len(result) == 5
    assert robust.mu(result[0].N, result[0].blocks).peak == pytest.approx(
        robust.tune(result.study, result[0].measurements, certify=False).mu_rp, rel=1e-5
    )
    assert result[0].guarantee == "certified"  # saved as sampled, and proved since


@pytest.mark.long
def test_saved_results_with_ranges_from_methods_2_are_computed_again_and_stay(tmp_path):
    shutil.copytree(ROOT / "tests" / "saved" / "format-1-ranges", tmp_path, dirs_exist_ok=True)
    journal = next(tmp_path.glob("*.jsonl"))
    before = journal.read_text()
    result = screen(load_study(tmp_path / "study.toml"), exclude=["T1", "T2", "T3"], out=tmp_path)
    assert (result.reused, result.recomputed) == (0, 1)
    assert result[0].score == pytest.approx(json.loads(before.splitlines()[1])["score"], rel=1e-3)
    assert journal.read_text().startswith(before)


@pytest.mark.long
@pytest.mark.parametrize("jobs", [1, 2])
def test_figures_found_at_once_are_those_found_later(column, serial, jobs):
    found = screen(column, **SOME, all_figures=True, jobs=jobs)
    assert all("margins" in candidate.known for candidate in found[1:] if candidate.status == "ok")
    assert found.to_dict() == to_rounding(serial.to_dict())
