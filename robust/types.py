"""The classes of what the functions return, for annotations and for `help`. Do not construct them yourself."""

from robust.analysis.analyze_loop import LoopAnalysis
from robust.analysis.disk_margins import DiskMargins
from robust.analysis.margin import StabilityMargin
from robust.analysis.mu_result import MuResult
from robust.analysis.performance_margin import PerformanceMargin
from robust.analysis.worst_case_gain import WorstCaseGain
from robust.identification.closed_loop import ClosedLoopFit
from robust.identification.result import Fit
from robust.identification.weights import WeightFit
from robust.models.system import System
from robust.models.verdict import Stability
from robust.plants.column import Optimum
from robust.plants.configurations import Configuration, TemperatureCriteria
from robust.plants.signals import Signals
from robust.screening.result import Screening
from robust.selection.branch import Ranked
from robust.selection.indirect import IndirectControl
from robust.selection.local_model import Combination
from robust.simulation.plants import Plant
from robust.simulation.result import Simulation
from robust.ssv.scalings import Scalings
from robust.ssv.verify import Verification
from robust.study.candidate import Candidate
from robust.study.study import Study
from robust.synthesis.synthesize import Synthesis
from robust.tuning.closed_design import GoalResult
from robust.tuning.tune_goals import Tuning
from robust.uncertain.system import UncertainSystem

__all__ = [
    "Candidate",
    "ClosedLoopFit",
    "Combination",
    "Configuration",
    "DiskMargins",
    "Fit",
    "GoalResult",
    "IndirectControl",
    "LoopAnalysis",
    "MuResult",
    "Optimum",
    "PerformanceMargin",
    "Plant",
    "Ranked",
    "Scalings",
    "Screening",
    "Signals",
    "Simulation",
    "Stability",
    "StabilityMargin",
    "Study",
    "Synthesis",
    "System",
    "TemperatureCriteria",
    "Tuning",
    "UncertainSystem",
    "Verification",
    "WeightFit",
    "WorstCaseGain",
]
