"""The tables of a study, as plain values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from robust.models.parts.transfer_matrix import TransferMatrix
from robust.uncertain.system import UncertainSystem

Names = tuple[str, ...]
Span = tuple[float, float]
Value = TypeVar("Value")

# What a tuning may minimize, with its name in tables and sentences.
OBJECTIVES = {
    "mu": "μ RP",
    "worst_case_gain": "worst-case gain",
    "integral_error": "integrated error",
    "iae": "IAE",
    "ise": "ISE",
}
WEIGHTED_OBJECTIVES = ("mu", "worst_case_gain")  # which need performance.weight
STEP_OBJECTIVES = ("iae", "ise")
DESIGN_POINT = "design point"  # its name, unless the user gives one
USES = ("feedforward", "cascade")  # of a set of measurements


def estimate_of(output: str) -> str:
    return f"estimate of {output}"


def decoupled_move(output: str) -> str:
    """Return the name of what this output's loop hands to a decoupler."""
    return f"v[{output}]"


def with_aliases(by_signal: Mapping[str, Value], outputs: Names) -> dict[str, Value]:
    """Return these units, spans or scales, with each output's for its estimate and its decoupled move too."""
    known = [name for name in outputs if name in by_signal]
    return {alias(name): by_signal[name] for name in known for alias in (estimate_of, decoupled_move)} | {
        **by_signal
    }


@dataclass(frozen=True)
class Uncertainty:
    """Multiplicative uncertainty (I + WΔ). `weight` is W's diagonal: a column with a row per channel."""

    weight: TransferMatrix
    diagonal: bool = False


@dataclass(frozen=True)
class OperatingPoint:
    """A further model with the study's signals, for which the same controller must work."""

    name: str
    model: TransferMatrix
    uncertain_model: UncertainSystem | None = None


@dataclass(frozen=True)
class Constraints:
    """Upper limits that a tuning must meet."""

    ms: float | None = None
    mu_rs: float | None = None
    noise_gain: float | None = None
    worst_ms: float | None = None
    mt: float | None = None
    deviation: Mapping[str, float] | None = None  # by output

    @property
    def given(self) -> dict[str, Any]:
        return {name: most for name, most in vars(self).items() if most is not None}


@dataclass(frozen=True)
class ControllerSettings:
    type: str = "imc"
    form: str = "causal"
    method: str = "mu"
    pairing: Names = ()  # the input that controls each output; empty pairs them in order
    derivative_filter: float = 0.1
    bounds: Mapping[str, Span] = field(default_factory=dict)  # for all loops alike
    loop_bounds: Mapping[str, Mapping[str, Span]] = field(default_factory=dict)  # by parameter, then by loop
    cascade: Mapping[str, str] = field(default_factory=dict)  # the sensor of each input's inner loop
    derivative_on: str = "error"
    tries_pairings: bool = False  # each plausible one, beside `pairing`
    decoupler: str | None = None  # "static" or "tuned"
    sample_time: float | Mapping[str, float] | None = None  # for every block, or by output and measurement
    integration: str = "trapezoid"

    def sample_time_of(self, signal: str) -> float:
        """Return how often this signal is read, or 0 if that is all the time."""
        times = self.sample_time or 0.0
        return times.get(signal, 0.0) if isinstance(times, Mapping) else times

    @property
    def bounded(self) -> list[str]:
        return [*self.bounds, *self.loop_bounds]

    def bounds_on(self, name: str, loops: Sequence[str]) -> np.ndarray:
        """Return a row of magnitudes (low, high) for each loop, which is NaN where there are none."""
        shared = self.bounds.get(name, (np.nan, np.nan))
        return np.array([self.loop_bounds.get(name, {}).get(loop, shared) for loop in loops])


@dataclass(frozen=True)
class ExistingTuning:
    """Settings from a control system, in the model's units, and in the ideal form unless they are `series`."""

    name: str
    parameters: Mapping[str, tuple[float, ...]]
    measurements: Names = ()
    series: bool = False
    signed: bool = True  # if not, each loop acts in the direction that the plant needs
    derivative_filter: float = 0.1
    derivative_on: str = "error"
    pairing: Names = ()  # if not the study's
    controller: TransferMatrix | None = None  # in place of a PI(D) or an IMC


@dataclass(frozen=True)
class SelectionSettings:
    """For the steady-state shortlist. Each tuple has an entry for each signal of its kind."""

    noise: tuple[float, ...]
    input_noise: tuple[float, ...]
    output_scales: tuple[float, ...]
    max_size: int = 2
    top: int = 3
    criterion: str = "worst"
