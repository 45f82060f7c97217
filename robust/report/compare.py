"""`compare`: existing tunings and the user's own controllers side by side, with a report if one is wanted."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from robust._support.errors import RobustError, check_kind
from robust.models.operands import SystemLike
from robust.models.verdict import Rigor
from robust.study.candidate import Candidate
from robust.study.comparison import existing, with_system
from robust.study.evaluate import sensors_of
from robust.study.study import Study, check_study


def _named(study: Study, name: str, given: SystemLike | Candidate, method: str) -> Candidate:
    if not (isinstance(name, str) and name):
        raise RobustError(f"A controller's name must be text, not {name!r}.")
    if name in (tuning.name for tuning in study.tunings):
        raise RobustError(f"The name {name!r} is taken by one of the study's tunings.")
    if not isinstance(given, Candidate):
        return with_system(sensors_of(study, (), method), name, given, {}, method, Rigor.CERTIFIED)
    if given.study.fingerprint != study.fingerprint:
        raise RobustError(f"The candidate {name!r} is of another study, so its figures cannot be compared.")
    return replace(given, name=name)


def compare(
    study: Study,
    controllers: Mapping[str, SystemLike | Candidate] | None = None,
    *,
    method: str = "fast",
    out: str | os.PathLike[str] | None = None,
) -> list[Candidate]:
    """Return the figures of the study's existing tunings and of your own controllers, side by side.

    Parameters
    ----------
    study : Study
        Its ``[[tunings]]`` hold what runs today.
    controllers : dict, optional
        By name: any system C for u = −C y, or a candidate from `analyze`, `tune` or `screen`.
    method : {"fast", "lmi", "slicot"}
        The solver for the upper bound on μ: ours, cvxpy, or SLICOT's AB13MD.
    out : str or path, optional
        A folder for the report, with the files that the command ``robust compare`` writes.

    Returns
    -------
    list of Candidate
        The study's tunings in their order, and then yours. Their `parameters` are in the ideal form and the model's
        units, however a tuning was given.

    Raises
    ------
    RobustError
        If there is nothing to compare, a name is taken twice, or a candidate is of another study.

    Examples
    --------
    >>> import robust
    >>> tunings = robust.compare(robust.load_study("examples/heater.toml"))
    >>> [(tuning.name, round(tuning.ms, 1), tuning.passes) for tuning in tunings]
    [('Commissioning', 2.4, False), ('Night shift', 1.2, True)]
    """
    if not isinstance(controllers, Mapping | None):
        raise RobustError("controllers must be a dict from names to systems or candidates.")
    check_kind("out", out, str | os.PathLike | None, "a folder's path")
    if not (check_study(study).tunings or controllers):
        raise RobustError(
            "The study has no tunings to compare. Add a [[tunings]] table for each, with its name, kc and ti."
        )
    own = [_named(study, name, given, method) for name, given in (controllers or {}).items()]
    candidates = [*existing(study, method, Rigor.CERTIFIED), *own]
    if out is not None:
        from robust.report.output import save_comparison

        save_comparison(candidates, Path(out), [], "nominal")
    return candidates
