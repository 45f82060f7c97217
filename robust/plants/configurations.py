"""Skogestad's comparisons for a two-product column: control configurations, and where to sense temperature."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_choice, check_kind, check_numbers
from robust.models.parts.state_space import StateSpace
from robust.models.response.gains import rank_deficient, rga
from robust.plants.dynamics import Dynamics
from robust.plants.signals import Signals
from robust.plants.steady import sensitivities
from robust.selection.local_model import LocalModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INPUTS, PRODUCTS = ("L", "V"), ("yD", "xB")
TIGHT = 1e7  # times the level loops' own gains
PLOT_HEIGHT = 8  # inches


def relative_impurities(state: Signals, names: Sequence[str]) -> np.ndarray:
    """Return the steady gains to the two impurities, each divided by its own value (eq 5)."""
    impurities = np.array([[state.stages.composition_unit - state["yD"]], [state["xB"]]])
    return sensitivities(state, PRODUCTS, names) / impurities


@dataclass(frozen=True, eq=False)
class Configuration:
    """The two flows, ratios or temperatures that are left to set yD and xB once the levels are held tightly.

    Attributes
    ----------
    held : tuple of str
        Their names.
    state : Signals
        The column's steady state.

    Methods
    -------
    gain
    rga
    deviation
    """

    state: Signals
    held: tuple[str, str]

    def gain(self, omega: ArrayLike | None = None) -> np.ndarray:
        """Return the gains from the two handles to yD and xB.

        Parameters
        ----------
        omega : array_like, optional
            Positive frequencies. By default the steady state.

        Returns
        -------
        array
            2 by 2, or (2, 2, frequencies). Infinite where the two are dependent, as D and B are.
        """
        wanted, stages = [*PRODUCTS, *self.held], self.state.stages
        if omega is None:
            to_products, to_held = np.vsplit(sensitivities(self.state, wanted, INPUTS), 2)
            if rank_deficient(to_held):
                return np.full((2, 2), np.inf)
            return to_products @ np.linalg.inv(to_held)
        frequencies = np.array(check_numbers("omega", np.atleast_1d(omega)))
        if not (frequencies > 0).all():
            raise RobustError("omega must be positive frequencies. Leave it out for the steady state.")
        levels = np.isin(np.arange(len(stages.names)), list(stages.products.values()))
        tight = Dynamics(self.state, stages.outflow_gains * np.where(levels, TIGHT, 1))
        gains = StateSpace(tight.linearized(wanted, INPUTS))._response(frequencies)
        to_products, to_held = np.split(gains, 2, axis=1)
        return np.moveaxis(to_products @ np.linalg.inv(to_held), 0, -1)

    @overload
    def rga(self, omega: None = None) -> float: ...
    @overload
    def rga(self, omega: ArrayLike) -> np.ndarray: ...
    def rga(self, omega: ArrayLike | None = None) -> float | np.ndarray:
        """Return the relative gain λ11.

        Parameters
        ----------
        omega : array_like, optional
            Positive frequencies. By default the steady state.

        Returns
        -------
        float or array
            Complex over frequency.
        """
        gain = self.gain(omega)
        if omega is None:
            return float(rga(gain)[0, 0]) if np.isfinite(gain).all() else np.inf
        return rga(np.moveaxis(gain, -1, 0))[:, 0, 0]

    def deviation(self, disturbances: Mapping[str, float], errors: Sequence[float]) -> float:
        """Return ΔX, the largest relative change of the impurities with both handles held (Skogestad, eq 5).

        Parameters
        ----------
        disturbances : dict of float
            Their sizes, by name.
        errors : list of float
            The error in holding each of the two.

        Returns
        -------
        float
        """
        check_kind("disturbances", disturbances, Mapping, "a dict of sizes by name")
        for name in disturbances:
            check_choice("disturbance", name, self.state.given)
        names = [*INPUTS, *disturbances]
        G1, Gd1 = np.hsplit(relative_impurities(self.state, names), [len(INPUTS)])
        Gy, Gyd = np.hsplit(sensitivities(self.state, self.held, names), [len(INPUTS)])
        if rank_deficient(Gy):
            return np.inf
        model = LocalModel.for_outputs(G1, Gd1, Gy, Gyd, list(disturbances.values()), errors)
        return float(np.sqrt(2 * model.loss(np.eye(2)).loss))


@dataclass(frozen=True, eq=False, repr=False)
class TemperatureCriteria:
    """How well each stage's temperature would serve for control, as `Column.temperature_criteria` returns it.

    Attributes
    ----------
    stages : tuple of str
        The temperatures' names.
    values : dict of array
        Each criterion's value for every stage.
    best : dict of str
        The stage that each criterion picks.

    Methods
    -------
    plot
    """

    stages: tuple[str, ...]
    values: dict[str, np.ndarray]
    best: dict[str, str]

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {stage}" for name, stage in self.best.items())

    def plot(self, figure: Figure | None = None) -> Figure:
        """Draw each criterion along the column, with its pick marked.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust._support.plotting import COLORS, figure_or_new, finish

        figure = figure_or_new(figure, PLOT_HEIGHT)
        axes = figure.subplots((len(self.values) + 1) // 2, 2, sharex=True).ravel()
        for k, (ax, (name, values)) in enumerate(zip(axes, self.values.items(), strict=False)):
            chosen = self.stages.index(self.best[name])
            ax.plot(1 + np.arange(len(values)), values, color=COLORS[0])
            ax.plot(1 + chosen, values[chosen], "o", color=COLORS[1])
            in_last_row = k >= len(axes) - 2
            xlabel = "Stage, from the reboiler" if in_last_row else ""
            finish(ax, xlabel, _CRITERIA[name].label, f"{name}: {self.best[name]}", legend=False)
        return figure


class _Criterion(NamedTuple):
    label: str  # of the axis
    smallest_wins: bool = False


_CRITERIA = {
    "slope": _Criterion("|ΔT| per stage (K)"),
    "sensitivity": _Criterion("|dT/du| (K per unit flow)"),
    "SVD, first direction": _Criterion("|U1| (dimensionless)"),
    "SVD, second direction": _Criterion("|U2| (dimensionless)"),
    "invariant temperature": _Criterion("optimal variation (K)", smallest_wins=True),
    "product variability": _Criterion("ΔX (dimensionless)", smallest_wins=True),
    "scaled maximum gain": _Criterion("|dT/du| / span (per unit flow)"),
    "exact, with errors": _Criterion("ΔX (dimensionless)", smallest_wins=True),
}


def temperature_criteria(
    state: Signals, fixed: str, disturbances: Mapping[str, float], error: float, fixed_error: float
) -> TemperatureCriteria:
    stages = state.stages.names
    names = [*INPUTS, *disturbances]
    sizes = np.array(list(disturbances.values()))
    G1, Gd1 = np.hsplit(relative_impurities(state, names), [len(INPUTS)])
    Gy, Gyd = np.hsplit(sensitivities(state, [*stages, fixed], names), [len(INPUTS)])
    errors = np.array([error] * len(stages) + [fixed_error])
    exact = LocalModel.for_outputs(G1, Gd1, Gy, Gyd, sizes, errors)
    ideal = LocalModel.for_outputs(G1, Gd1, Gy, Gyd, sizes, 0.0)

    to_temperatures, to_fixed = Gy[:-1], Gy[-1]
    # The one direction that the inputs can still take, with the larger of their two moves as its unit.
    direction = np.array([-to_fixed[1], to_fixed[0]]) / np.abs(to_fixed).max()
    sensitivity = np.abs(to_temperatures @ direction)
    variation = np.abs(exact.F[:-1] * sizes).sum(axis=1)
    U = np.abs(np.linalg.svd(to_temperatures, full_matrices=False).U)

    def deviations(model: LocalModel) -> np.ndarray:
        return np.sqrt([2 * model.loss(np.eye(2), [k, len(stages)]).loss for k in range(len(stages))])

    values = {
        "slope": np.abs(np.gradient(state.temperatures)),
        "sensitivity": sensitivity,
        "SVD, first direction": U[:, 0],
        "SVD, second direction": U[:, 1],
        "invariant temperature": variation,
        "product variability": deviations(ideal),
        "scaled maximum gain": sensitivity / (variation + error),
        "exact, with errors": deviations(exact),
    }
    best = {}
    for name, by_stage in values.items():
        winner = by_stage.argmin() if _CRITERIA[name].smallest_wins else by_stage.argmax()
        best[name] = stages[winner]
    return TemperatureCriteria(stages, values, best)
