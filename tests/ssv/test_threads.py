"""Large stacks are shared among threads, which must change nothing."""

import threading

import numba
import numpy as np
import pytest

import robust
from oracles.problems import random_complex
from robust.ssv.threads import in_threads


@pytest.fixture
def three_threads(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)


def shares_of(count, size):
    shares = []
    in_threads(lambda share: shares.append((threading.current_thread(), share)), np.arange(count), size)
    return shares


@pytest.mark.parametrize(
    ("count", "size", "wanted"), [(100, 20, 3), (100, 32, 6), (2, 100, 2), (1, 100, 1), (100, 4, 1)]
)
def test_each_matrix_is_solved_once(three_threads, count, size, wanted):
    shares = [share for _, share in shares_of(count, size)]
    assert len(shares) == wanted
    assert sorted(np.concatenate(shares)) == list(range(count))


def test_a_worker_starts_no_threads(three_threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert {thread for thread, _ in shares_of(100, 32)} == {threading.current_thread()}


def test_a_failure_in_a_thread_is_raised(three_threads):
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda _: 1 / 0, np.arange(100), 32)


@pytest.mark.parametrize("blocks", [[[1, 1]] * 20, [[-2, 0], [3, 0], [15, 15]]])
def test_the_bounds_are_those_of_one_thread(three_threads, monkeypatch, blocks):
    stack, omega = random_complex(np.random.default_rng(0), 20, 20, 60), np.arange(60.0)
    shared = robust.mu(stack, blocks, omega, lower=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert shared.upper == pytest.approx(robust.mu(stack, blocks, omega, lower=False).upper, rel=1e-12)
    assert shared.verify()
