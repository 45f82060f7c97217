"""The result for one set of measurements, as a user sees it."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from robust._support.display import notebook_html
from robust._support.errors import RobustError
from robust.analysis.analyze_loop import plot_robustness
from robust.analysis.mu_result import MuResult
from robust.analysis.sweep import Effort
from robust.study.assessment import Assessment
from robust.study.settings import OBJECTIVES
from robust.study.tables import candidate_tables, plant_remarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FOR_THE_EYE = Effort(rtol=1e-3, lower=False, prove=False)  # under a pixel


def _as_drawn(curve: MuResult | None, peak: float | None, lowest: float) -> MuResult | None:
    """With the candidate's own figure for the legend, and without a real μ's search far below the dynamics."""
    if curve is None or curve.omega is None or peak is None:
        return curve
    kept = (curve.omega == 0) | (curve.omega >= lowest)
    return replace(curve, omega=curve.omega[kept], upper=curve.upper[kept], peak=peak)


@dataclass(frozen=True, eq=False, repr=False)
class Candidate(Assessment):
    """One set of measurements with its controller, and how robust the loop is.

    Its attributes are the JSON keys that docs/commands.md describes. Unless `status` is "ok", `reason` says why
    and the figures are None.
    """

    def _standing(self, mu_rp: float, mu_rs: float) -> str:
        study = self.study
        if mu_rs >= 1 and self._worst_is_unstable:
            return f"Nominally stable, but unstable in the worst case of its parameters: μ RS is {mu_rs:.4g}."
        if mu_rs >= 1:
            return f"Nominally stable, but not shown robustly stable: μ RS is {mu_rs:.4g}."
        figure = f"{OBJECTIVES[study.objective]} is {self.score:.4g} ({self.guarantee})."
        if study.objective != "mu":
            figure = f"the {figure}"
        if study.demands_performance:
            holds = "with robust performance" if mu_rp < 1 else "but robust performance is not met"
            return f"Robustly stable, {holds}: {figure}"
        if study.parameters or study.uncertainty:
            return f"Robustly stable, with Ms {self.ms:.3g}: {figure}"
        return f"Stable, with Ms {self.ms:.3g} and no uncertainty given: {figure}"

    @property
    def verdict(self) -> str:
        if self.status == "undecided":
            return f"Undecided, so not recommended. {self.reason}"
        if self.mu_rp is None or self.mu_rs is None:
            return f"Rejected as {self.status}. {self.reason}"
        return self.study.cautioned(self._standing(self.mu_rp, self.mu_rs), *self.objections)

    @property
    def settings(self) -> list[str]:
        """The tuning as it would be typed into a control system, a line for each loop."""
        if self.parameters is None:
            return []
        given = {name: np.array(values) for name, values in self.parameters.items()}
        return self.family.settings(given, self.study.time_unit)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """μ for robust performance, robust stability and nominal performance against frequency.

        A study that has only constraints gets the sensitivity in place of the performance.
        """
        if self.status != "ok":
            raise RobustError(f"There is no μ to plot for {self.label}. {self.reason}")
        loop = self._setting.loop.searched_with(FOR_THE_EYE)
        lowest, title = loop.N.grid[0], f"{self.study.name}: {self.label}"
        robustness = _as_drawn(loop.robust_stability, self.mu_rs, lowest)
        if not self.study.demands_performance:
            return self._plot_sensitivity(ax, robustness, title)
        performance = _as_drawn(loop.robust_performance, self.mu_rp, lowest)
        nominal = _as_drawn(loop.nominal_performance, self.nominal_performance, lowest)
        return plot_robustness(ax, (performance, robustness, nominal), self.study.time_unit, title)

    def _plot_sensitivity(self, ax: "Axes | None", robustness: MuResult | None, title: str) -> "Axes":
        from robust._support.plotting import sensitivity_axes

        assert self._terms is not None
        peak = self._terms.sensitivity_peak
        curves = [(peak.omega, peak.upper, {"label": f"sensitivity, peak Ms {peak.peak:.3g}"})]
        if robustness is not None:
            assert robustness.omega is not None
            style = {"label": f"μ for robust stability, peak {robustness.peak:.3g}", "linestyle": ":"}
            curves.append((robustness.omega, robustness.upper, style))
        return sensitivity_axes(ax, curves, self.study.constraints.ms, self.study.time_unit, title)

    def _repr_html_(self) -> str:
        return notebook_html(
            candidate_tables(self), *self.settings, *plant_remarks(self), *self.notes, self.verdict
        )

    def __repr__(self) -> str:
        return "\n  ".join([f"{self.label}: {self.verdict}", *self.settings, *self.notes])
