"""The shape of a study file, format 1. What the values mean is checked in `study`."""

import typing
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from robust._support.errors import RobustError, suggest

Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Pair = Annotated[list[Finite], Field(min_length=2, max_length=2)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


Shape = typing.TypeVar("Shape", bound=Table)


class Signals(Table):
    inputs: list[str] = Field(min_length=1)
    outputs: list[str] = Field(min_length=1)
    disturbances: list[str] = []
    measurements: list[str] = []
    units: dict[str, str] = {}

    @property
    def names(self) -> dict[str, list[str]]:
        return {kind: names for kind, names in self if kind != "units"}


class Uncertainties(Table):
    inputs: Any = None
    G: Any = None
    Gs: Any = None
    Gd1: Any = None
    Gd2: Any = None


class Performance(Table):
    weight: Any = 1
    disturbances: Any = 1
    inputs: Any = None
    noise: Any = None
    setpoints: Any = None
    objective: Literal["mu", "worst_case_gain", "integral_error", "iae", "ise"] | None = None


class Constraints(Table):
    # S tends to 1 at high frequency, and a μ RS above 1 is no robust stability.
    ms: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None
    mu_rs: Annotated[float, Field(gt=0, le=1)] | None = None
    noise_gain: Positive | None = None
    worst_ms: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None
    mt: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None  # integral action makes T(0) = 1
    deviation: Any = None
    output_scales: Any = None


class Parameter(Table):
    nominal: Finite | None = None
    low: Finite | None = None
    high: Finite | None = None
    percent: Positive | None = None


class Errors(Table):
    gain_error: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    delay_error: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0


TwoNames = Annotated[list[str], Field(min_length=2, max_length=2)]


class MassBalance(Table):
    flows: TwoNames
    feed: TwoNames
    operating_point: dict[str, Finite]
    lag: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    design_for: list[str] | None = None


class InnerLoops(Table):
    pairing: dict[str, str] = Field(min_length=1)
    design_for: list[str] | None = None


class Scenario(Table):
    name: str | None = None
    duration: Positive
    disturbances: dict[str, list[Pair]] = {}
    setpoints: dict[str, list[Pair]] = {}
    noise: dict[str, Finite] = {}
    sample_time: Positive | None = None
    limits: dict[str, list[float]] = {}
    seed: int = 0
    step: Positive | None = None


class Feedforward(Table):
    design_for: list[str] | None = None
    candidates: list[list[str]] | None = None
    shortlist: bool = False
    tuned: Any = False
    inner_loops: InnerLoops | None = None
    mass_balance: MassBalance | None = None


class Selection(Table):
    noise: Any
    input_noise: Any = 0
    output_scales: Any = 1
    max_size: int = Field(2, ge=1)
    top: int = Field(3, ge=1, le=1000)
    criterion: Literal["worst", "average", "min_singular_value"] = "worst"


class Bounds(Table):
    eps: Any = None
    kc: Any = None
    ti: Any = None
    td: Any = None
    inner_kc: Any = None
    inner_ti: Any = None
    fraction: Pair | None = None
    lead: Pair | None = None
    lag: Pair | None = None


class Screening(Table):
    uses: list[Literal["feedforward", "cascade"]] = Field(default=["feedforward"], min_length=1)


class Show(Table):
    form: Literal["ideal", "series", "parallel"] = "ideal"
    band: bool = False
    repeats: bool = False
    spans: dict[str, Positive] = {}


class Controller(Table):
    type: Literal["imc", "pi", "pid"] = "imc"
    form: Literal["causal", "inverse"] = "causal"
    method: Literal["mu", "blt"] = "mu"
    pairing: Any = None
    cascade: dict[str, str] = {}
    derivative_filter: Positive = 0.1
    derivative_on: Literal["error", "measurement"] = "error"
    decoupler: Literal["static", "tuned"] | None = None
    sample_time: Any = None
    integration: Literal["trapezoid", "backward"] = "trapezoid"
    show: Show | None = None
    bounds: Bounds = Bounds()


class Tuning(Table):
    name: str | None = None
    form: Literal["ideal", "series", "parallel"] = "ideal"
    kc: Any = None
    band: Any = None
    spans: dict[str, Positive] | None = None
    ti: Any = None
    repeats: Any = None
    ki: Any = None
    td: Any = None
    kd: Any = None
    derivative_filter: Positive | None = None
    derivative_on: Literal["error", "measurement"] | None = None
    inner_kc: Any = None
    inner_ti: Any = None
    eps: Any = None
    measurements: list[str] = []
    fraction: Any = None
    lead: Any = None
    lag: Any = None
    pairing: Any = None
    controller: list[list[Any]] | None = None


class OperatingPoint(Table):
    name: str
    model: Any


class StudyFile(Table):
    format: int
    name: str | None = None
    time_unit: str = "time unit"
    cautions: list[str] = []
    signals: Signals
    parameters: dict[str, Any] = {}
    model: Any = None
    operating_points: list[OperatingPoint] = []
    uncertainty: Uncertainties = Uncertainties()
    performance: Performance = Performance()
    constraints: Constraints = Constraints()
    feedforward: Feedforward = Feedforward()
    controller: Controller = Controller()
    screening: Screening = Screening()
    selection: Selection | None = None
    scenarios: list[Scenario] = []
    tunings: list[Tuning] = []


def _keys_at(table: Any, location: tuple[int | str, ...]) -> list[str]:
    for step in location:
        if isinstance(step, str):
            annotation = table.model_fields[step].annotation
            table = next(t for t in (annotation, *typing.get_args(annotation)) if hasattr(t, "model_fields"))
    return list(table.model_fields)


def validated(data: dict[str, Any], shape: type[Shape], within: str = "") -> Shape:
    """Return the data as this `shape`, or raise an error that names the wrong key.

    `within` is the key of the table, if it is not the whole file.
    """
    try:
        return shape.model_validate(data)
    except ValidationError as failure:
        # A misspelt key also shows as a missing one, and the misspelling is the more useful to hear of.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    location = error["loc"]
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in location]
    key = "".join([within, *steps]).removeprefix(".")
    if error["type"] == "extra_forbidden":
        raise RobustError(f"{key}: unknown key. {suggest(str(location[-1]), _keys_at(shape, location[:-1]))}")
    if error["type"] == "missing":
        example = ", as format = 1" if key == "format" else ""
        raise RobustError(f"{key}: this key is missing. Add it{example}.")
    wanted = "should be a table" if error["type"] == "model_type" else error["msg"].removeprefix("Input ")
    raise RobustError(f"{key}: {wanted[0].lower()}{wanted[1:]}, but it is {str(error['input'])[:60]!r}.")
