"""Models and uncertainty weights from plant tests, and PID tuning on line."""

from robust.identification.closed_loop import yuwana_seborg
from robust.identification.judging import fit_model
from robust.identification.pid import PidSettings, itae_pid, search_gain
from robust.identification.record import Record
from robust.identification.recursive import RecursiveLeastSquares
from robust.identification.relative import relative_error
from robust.identification.self_tuning import SelfTuningPid, place_poles, prbs
from robust.identification.weights import fit_weight, gain_delay_weight

__all__ = [
    "PidSettings",
    "Record",
    "RecursiveLeastSquares",
    "SelfTuningPid",
    "fit_model",
    "fit_weight",
    "gain_delay_weight",
    "itae_pid",
    "place_poles",
    "prbs",
    "relative_error",
    "search_gain",
    "yuwana_seborg",
]
