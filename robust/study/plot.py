"""A candidate's μ, or its sensitivity, against frequency."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from robust.analysis.analyze_loop import Curve, plot_robustness
from robust.analysis.closed_loop import ClosedLoop
from robust.analysis.peak import MIXED_FLOOR, Effort, Peak
from robust.analysis.sweep import bound_above
from robust.models.verdict import Rigor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from robust.study.candidate import Candidate

FOR_THE_EYE = Effort(rtol=1e-3, lower=False, rigor=Rigor.SAMPLED)  # under a pixel
UNDER_A_PIXEL = 3e-3
MOST_CURVES = 5  # of the sensitivity, for the operating points where it is highest


def _with_low_parts(peak: Peak) -> tuple[np.ndarray, np.ndarray]:
    """Return a search's curve, with bounds on its grid where it stopped at its floor. A second search would be slow."""
    assert peak.sweep is not None
    assert peak.claim is not None
    sweep, values = peak.sweep, peak.sweep.upper.value.copy()
    is_low = values < MIXED_FLOOR * values.max()
    again = is_low & np.isin(sweep.omega, peak.claim.model.grid)
    least = UNDER_A_PIXEL * peak.upper if peak.upper < np.inf else 0.0
    values[again] = bound_above(
        sweep.M[again], sweep.upper.structure, "fast", UNDER_A_PIXEL, False, least
    ).value
    # By copies, a recurring parameter's curve is looser than its figure.
    return sweep.omega[again | ~is_low], np.minimum(values, peak.upper)[again | ~is_low]


def _as_drawn(peak: Peak | None, figure: float | None, band: tuple[float, float]) -> Curve | None:
    """Return a search's curve with this figure, within this band. The peak itself always shows."""
    if peak is None or peak.sweep is None or figure is None:
        return None
    omega, values = peak.sweep.omega, peak.sweep.upper.value
    if peak.sweep.upper.structure.has_real:
        omega, values = _with_low_parts(peak)
    is_higher_beyond = values[omega <= band[1]].max() * (1 + FOR_THE_EYE.rtol) < values.max()
    kept = (omega == 0) | ((omega >= band[0]) & np.isfinite(omega) & ((omega <= band[1]) | is_higher_beyond))
    return omega[kept], values[kept], figure


def plot_candidate(candidate: Candidate, ax: Axes | None) -> Axes:
    from robust._support.plotting import mark_nyquist

    ax, period = _with_curves(candidate, ax), candidate.family.sampling.period
    return mark_nyquist(ax, np.pi / period) if period else ax


def _with_curves(candidate: Candidate, ax: Axes | None) -> Axes:
    from robust._support.plotting import sensitivity_axes

    study, title = candidate.study, f"{candidate.study.name}: {candidate.label}"
    loops = [point.main_loop for point in candidate.at_points]
    loops = [loop if loop.structure.has_real else loop.with_effort(FOR_THE_EYE) for loop in loops]
    fastest = min(candidate.sensors.sample_times.values())
    highest = np.pi / fastest if fastest else np.inf

    def worst_curve(peak_of: Callable[[ClosedLoop], Peak | None], figure: float | None) -> Curve | None:
        peak = max(filter(None, map(peak_of, loops)), key=lambda one: one.upper, default=None)
        return _as_drawn(peak, figure, (loops[0].N._grid[0], highest))

    robustness = worst_curve(ClosedLoop.robust_stability, candidate.mu_rs)
    if study.demands_performance:
        performance = worst_curve(ClosedLoop.robust_performance, candidate.mu_rp)
        nominal = worst_curve(
            lambda x: x.with_effort(FOR_THE_EYE).nominal_performance(), candidate.nominal_performance
        )
        title += ", each at its worst operating point" * bool(study.operating_points)
        return plot_robustness(ax, (performance, robustness, nominal), study.time_unit, title)
    curves = []
    for point in sorted(candidate.at_points, key=lambda x: -x.ms)[:MOST_CURVES]:
        sensitivity = _as_drawn(point.sensitivity_peak, point.ms, (0.0, highest))
        assert sensitivity is not None
        curves.append(
            (*sensitivity[:2], {"label": f"sensitivity{point.sensors.place}, peak Ms {point.ms:.3g}"})
        )
    if robustness is not None:
        style = {"label": f"μ for robust stability, peak {candidate.mu_rs:.3g}", "linestyle": ":"}
        curves.append((*robustness[:2], style))
    return sensitivity_axes(ax, curves, study.constraints.ms, study.time_unit, title)
