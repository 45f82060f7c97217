"""The figures of one set of measurements: what a screen saves of a candidate, without its loop."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Generic, Self, TypeVar

import numpy as np

from robust._support.display import plain_values
from robust.proofs.prove import NOT_CERTIFIED
from robust.study.study import Study

_MATRICES = ("feedforward", "other_disturbance_gain", "rga")
# JSON has no infinity; for an "ok" candidate null stands for it.
_UNBOUNDED = ("omega_rp", "worst_case_gain", "score")

# Stands for a figure that a screen did not need for its ranking.
POSTPONED: Any = ...

Value = TypeVar("Value")


class _OnDemand(Generic[Value]):
    """A field that may be given as POSTPONED, and is then computed when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, figures: "Figures", value: Value | None) -> None:
        vars(figures)[self.name] = value

    def __get__(self, figures: "Figures | None", owner: type | None = None) -> Value | None:
        if figures is None:  # the dataclass asks for the default
            return None
        value = vars(figures)[self.name]
        return figures.postponed[self.name] if value is POSTPONED else value


@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    study: Study
    measurements: list[str]
    status: str = "ok"
    reason: str | None = None
    feedforward: np.ndarray | None = None
    parameters: dict[str, list[float]] | None = None
    mu_rp: float | None = None
    mu_rs: _OnDemand[float] = _OnDemand()
    nominal_performance: _OnDemand[float] = _OnDemand()
    omega_rp: float | None = None
    worst_case_gain: _OnDemand[float] = _OnDemand()
    guarantee: str | None = None
    converged: _OnDemand[bool] = _OnDemand()
    feedforward_gain_peak: _OnDemand[float] = _OnDemand()
    other_disturbance_gain: np.ndarray | None = None
    rga: np.ndarray | None = None
    sensing_time: float | None = None
    at_bounds: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)  # the notes that the analysis itself made
    score: float | None = None  # the value of the study's objective
    # The parameters' values that give the worst-case gain, or destabilize.
    worst: _OnDemand[dict[str, float]] = _OnDemand()
    name: str | None = None  # of an existing tuning

    @property
    def postponed(self) -> dict[str, Any]:
        """The values of the fields that may be POSTPONED."""
        raise NotImplementedError

    def as_it_stands(self) -> dict[str, Any]:
        """As `record`, but what is postponed stays so."""
        values = {key: vars(self)[name] for name, key in _KEYS.items()}
        return {key: value if value is POSTPONED else plain_values(value) for key, value in values.items()}

    def record(self) -> dict[str, Any]:
        """Plain values for strict JSON."""
        return {key: plain_values(getattr(self, name)) for name, key in _KEYS.items()}

    @classmethod
    def from_dict(cls, study: Study, record: dict[str, Any]) -> Self:
        record = {"score": record["mu_rp"], "worst": None, "name": None} | record
        values = {name: record[key] for name, key in _KEYS.items()}
        values |= {key: np.array(values[key], float) for key in _MATRICES if values[key] is not None}
        values |= {key: math.inf for key in _UNBOUNDED if values[key] is None and values["status"] == "ok"}
        return cls(study, **values)

    @property
    def awaits_proof(self) -> bool:
        """Whether its figures are sampled only because no proof was tried."""
        return self.guarantee == "sampled" and not any(
            note.startswith(NOT_CERTIFIED) for note in self.findings
        )

    @property
    def label(self) -> str:
        return self.name or ", ".join(self.measurements) or "feedback only"


_KEYS = {each.name: each.name for each in fields(Figures) if each.name != "study"} | {"findings": "notes"}
