"""The response of a system that holds frequency data: within the data, at its ends, and beyond them.

A real block acts only where M is real, which data never is by itself. So an end of the axis joins the search where
the response has settled. Above any other data the phase is unknown: that can raise a bound, but gives no worst case.
Below any other data even the size is, and no bound holds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from robust._support.errors import RobustError
from robust.models.network import Network
from robust.models.parts.frequency_data import FrequencyData
from robust.models.response.enclosure import Enclosure
from robust.models.response.grid import PER_DECADE, distinct, log_grid
from robust.models.system import System

Evaluate = Callable[[np.ndarray], Enclosure]
Guess = tuple[Evaluate, np.ndarray]  # at the response beyond the data, with its frequencies

INTERPOLATED = "Between its frequencies the data was interpolated; beyond them nothing is known."
EXTRAPOLATED = "A real block also acts at steady state, so the data was extrapolated to ω = 0."
FLAT = 0.05  # of an entry of M: its change over the data's last octave, and its imaginary part, once settled
BELOW_DATA = 1e-6  # of the data's first frequency: how slow a closed-loop pole may be and still be seen
HALF_POWER = np.sqrt(2)  # the change in an octave that tells a power of s from a constant
PHASES = 36  # that are tried at the data's last point
PHASE_SPACING = 1e-6  # relative, of the frequencies that carry those


class RealEnds(NamedTuple):
    evaluate: Evaluate
    grid: np.ndarray  # the frequencies to add
    notes: list[str]
    unseen: list[Guess]
    lacks_steady_state: bool


def _data_in(system: System) -> list[FrequencyData]:
    return [part for part in system._parts if isinstance(part, FrequencyData)]


def _band(system: System) -> np.ndarray:
    """Return the positive frequencies at which all of its frequency data is known."""
    data = [part._grid for part in _data_in(system)]
    low, high = max(grid[0] for grid in data), min(grid[-1] for grid in data)
    if low > high:
        raise RobustError("The sets of frequency data have no frequencies in common.")
    grid = distinct(*data, system._grid)
    return grid[(grid >= low) & (grid <= high)]


def _steady_state(system: System, s: float) -> np.ndarray:
    """Return the response at this tiny real s. An entry that vanishes at 0 stays only opposite one that has a pole."""
    near, far = system._at(np.array([s, 2 * s], complex)).real
    has_pole = (np.abs(near) > HALF_POWER * np.abs(far)).any()
    return np.where(has_pole | (HALF_POWER * np.abs(near) > np.abs(far)), near, 0)


def _on_axis(system: System, omega: np.ndarray) -> Enclosure:
    return system._enclose(1j * omega)


def _interpolated(system: System, band: np.ndarray, omega: np.ndarray) -> Enclosure:
    slowest = BELOW_DATA * band[0]
    enclosed = _on_axis(system, np.clip(omega, slowest, band[-1]))
    if (omega < slowest).any():
        enclosed.value[omega < slowest] = _steady_state(system, slowest)
    return enclosed


def within_data(system: System) -> tuple[Evaluate, np.ndarray]:
    """Return its response, and the frequencies over which all of its data is known."""
    band = _band(system)
    from_zero = all(part.omega[0] == 0 for part in _data_in(system)) and not (system._roots == 0).any()
    return partial(_interpolated, system, band), np.append(0.0, band) if from_zero else band


def _with_limit(evaluate: Evaluate, top: float, limit: np.ndarray, omega: np.ndarray) -> Enclosure:
    enclosed = evaluate(np.minimum(omega, top))
    enclosed.value[omega > top] = limit
    return enclosed


def _at_every_phase(system: System, top: float) -> Guess:
    """Return the response with data that keep their size at `top`, but turn once."""
    steps = np.arange(PHASES)
    omega, turns = top * (1 - PHASE_SPACING * steps), np.exp(2j * np.pi * steps / PHASES)

    def turning(part: FrequencyData) -> FrequencyData:
        values = part._at(np.array([1j * top])) * turns[:, None, None]
        return FrequencyData(part._timebase.to_user(omega), values, dt=part.dt)

    parts = tuple(turning(part) if part._has_data else part for part in system._parts)
    return partial(_on_axis, Network(system._diagram._replace(parts=parts))), omega


def real_ends(system: System, evaluate: Evaluate) -> RealEnds:
    """Return what a search for real blocks needs beyond the response within the data, which is `evaluate`."""
    data, band, guess = _data_in(system), _band(system), partial(_on_axis, system)
    slowest, top = BELOW_DATA * band[0], band[-1]
    known = distinct(log_grid(slowest, band[0], PER_DECADE // 2), system._grid)
    below, above = known[(known >= slowest) & (known <= band[0])], np.append(top, known[known > top])
    unseen: list[Guess] = (
        [] if all(x._reaches_nyquist for x in data) else [(guess, above), _at_every_phase(system, top)]
    )
    lacks_steady_state = not all(part._reaches_steady_state for part in data)
    grid = np.zeros(0) if lacks_steady_state else np.append(0.0, below)
    notes = [EXTRAPOLATED] if not lacks_steady_state and any(part.omega[0] > 0 for part in data) else []
    before, last = evaluate(np.array([max(top / 2, band[0]), top])).value
    settled = np.maximum(np.abs(last - before), np.abs(last.imag)) < FLAT * np.abs(last)
    if settled.any():
        evaluate = partial(_with_limit, evaluate, top, np.where(settled, last.real, 0))
        grid = np.append(grid, np.inf)
    return RealEnds(evaluate, grid, notes, unseen, lacks_steady_state)
