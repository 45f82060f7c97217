"""What keeps a long screen small and its workers busy."""

import gc
import subprocess
import sys

import pytest

from robust import screen
from robust.models.verdict import Rigor
from robust.screening import workers
from tests.screening.test_screening import to_rounding


@pytest.mark.long
@pytest.mark.parametrize("rigor", [Rigor.RANKED, Rigor.SAMPLED])
def test_a_candidate_is_freed_without_a_collection(column, rigor):
    workers.tune_one(column, ("T3",), rigor)  # loads the kernels, and what the sets share
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert workers.tune_one(column, ("T4", "T5"), rigor).status == "ok"
        gc.collect()
        left = {type(each).__qualname__ for each in gc.garbage if type(each).__module__.startswith("robust")}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not left


@pytest.mark.long
def test_a_study_loads_nothing_that_only_identification_needs():
    loaded = "bool({'scipy.signal', 'scipy.optimize'} & set(sys.modules))"
    program = f"import sys, robust.files.study, robust.screening.screen; print({loaded})"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"


@pytest.mark.parametrize("count", [0, 1, 100, 101, 257, 2000])
@pytest.mark.parametrize("most", [1, 8])
def test_tasks_hold_every_set_once_and_start_small(count, most):
    sets = [(str(k),) for k in range(count)]
    tasks = list(workers._in_tasks(iter(sets), 2, most))
    assert [names for task in tasks for names in task] == sets
    assert all(len(task) == 1 for task in tasks[:100])
    assert all(1 <= len(task) <= most for task in tasks)


@pytest.mark.long
def test_sets_that_share_a_task_rank_as_in_one_process(column, monkeypatch):
    monkeypatch.setattr(workers, "TASK_SHARE", 1.0)
    options = {"all_subsets": True, "max_size": 2, "exclude": ["T1"]}
    together, alone = (screen(column, **options, jobs=jobs) for jobs in (2, 1))
    assert together.evaluated == 1 + 7 + 21
    assert together.to_dict() == to_rounding(alone.to_dict())
