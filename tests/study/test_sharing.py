"""What a study and its candidates keep must save work, and change no result."""

from dataclasses import replace

import pytest

import robust
from tests.conftest import EXAMPLE


def figures(study):
    found = robust.analyze(study, ["T3", "T4"], eps=[17, 4])
    return [found.mu_rp, found.ms, *found.feedforward.ravel()]


def test_a_changed_result_does_not_change_the_next(column):
    before = figures(column)
    robust.analyze(column, ["T3", "T4"], eps=[17, 4]).feedforward[:] = 0
    assert figures(column) == pytest.approx(before, rel=1e-9)


def test_a_varied_study_has_sensors_of_its_own(column):
    before = figures(column)
    other = tuple(name for name in column.disturbances if name not in column.design_for)
    varied, afresh = (
        replace(study, design_for=other, design_for_sets={}) for study in (column, robust.load_study(EXAMPLE))
    )
    assert figures(varied) == pytest.approx(figures(afresh), rel=1e-9)
    assert figures(varied) != pytest.approx(before, rel=1e-3)


def test_a_design_that_is_changed_in_place_gives_its_own_f():
    study = robust.load_study(EXAMPLE)
    robust.analyze(study, ["T4"], eps=10)
    study.design_for_sets[("T4",)] = ("F",)
    changed, afresh = (robust.analyze(x, ["T4"], eps=10).feedforward for x in (study, replace(study)))
    assert changed == pytest.approx(afresh)


def test_a_tuned_loop_is_not_judged_again_for_its_margins_or_its_plot(column, monkeypatch):
    found = robust.tune(column, ["T4"])
    monkeypatch.setattr("robust.models.stability.count.count_by_phase", lambda _: pytest.fail("judged again"))
    assert found.ms >= max(loop["ms"] for loop in found.margins)
    assert found.plot().lines
