"""The columns that come with the package. Each is only its streams; the balances are shared."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq, fsolve

from robust._support.errors import RobustError, check_count, check_number, check_numbers
from robust.plants.balances import Stages, Streams
from robust.plants.column import Column
from robust.plants.energy import EnergyBalance
from robust.plants.mixture import METHANOL_WATER
from robust.plants.signals import Signals
from robust.plants.steady import from_scratch
from robust.plants.volatility import ConstantVolatility

MAX_STAGES = 400  # the Jacobians are dense
FIT_TOLERANCE = 1e-12  # absolute, of a fitted volatility: about the accuracy of a steady state
JOINT_FIT_TOLERANCE = 1e-10  # relative, of two numbers fitted together, with slopes by differences
SMALLEST, LARGEST = 1e-9, 1e9  # limits on a user's numbers, beyond those of any column

# Zhang and Agustriyanto's operating point.
TABLE_1_GIVEN = {"L": 10.0, "V": 13.8, "F": 18.23, "z": 50.0}
TABLE_1_PRODUCTS = {"yD": 95.0, "xB": 5.0}
STEAM_HEAT = METHANOL_WATER.latent_heats[1] / METHANOL_WATER.molar_masses[1]  # J/g, condensing at 1 atm


def _link(streams: Streams, upward: Sequence[int], vapour: complex) -> None:
    """Connect the adjacent stages of one section, listed from the bottom, by their liquid and vapour."""
    for below, above in itertools.pairwise(upward):
        streams.route[below, above] = 1
        streams.vapour[above, below] = vapour


def _two_product(
    count: int,
    feed_stage: int,
    volatility: np.ndarray,
    fractions: Sequence[str],
    unit: float = 1.0,
    boilup: float = 1.0,
) -> Callable[[Mapping[str, Any]], Streams]:
    condenser, top_tray = count - 1, count - 2

    def streams(v: Mapping[str, Any]) -> Streams:
        built = Streams.empty(count, len(volatility), v)
        z = [v[name] / unit for name in fractions]
        _link(built, range(feed_stage), boilup * v["V"])
        _link(built, range(feed_stage - 1, count), boilup * v["V"] + (1 - v["qF"]) * v["F"])
        # The reflux is set, so the condenser's free outflow is the top product.
        built.route[top_tray, condenser] = 0
        built.pumped[top_tray, condenser] = v["L"]
        built.feed[feed_stage - 1] = v["F"] * np.array([*z, 1 - sum(z)])
        return built

    return streams


def two_product_column(
    stages: int,
    feed_stage: int,
    volatility: float | Sequence[float],
    *,
    L: float,
    V: float,
    F: float = 1.0,
    zF: float | Sequence[float] = 0.5,
    qF: float = 1.0,
    boiling_points: Sequence[float] | None = None,
    holdup: float = 0.5,
    liquid_lag: float = 0.063,
    level_gain: float = 10.0,
) -> Column:
    """Return a column with two products and constant relative volatility, whose inputs are L and V.

    yD and xB are the fractions of the lightest component in the products.

    Parameters
    ----------
    stages : int
        Stage 1 is the reboiler, and the last is a total condenser.
    feed_stage : int
        Counted from the reboiler.
    volatility : float or list of float
        The relative volatility. For more than two components, one for each, the lightest first.
    L, V, F : float
        The reflux, the boilup and the feed.
    zF : float or list of float
        The feed's fraction of each component but the last. Several are named zF1, zF2 and so on.
    qF : float
        The feed's liquid fraction.
    boiling_points : list of float, optional
        A temperature mixes these linearly. By default they run from 0 to 10.
    holdup : float
        Of liquid on each stage.
    liquid_lag : float
        The time constant of a tray's liquid flow.
    level_gain : float
        Of the two level loops.

    Returns
    -------
    Column

    Raises
    ------
    RobustError
        If the numbers do not fit each other, or give no steady state.

    Examples
    --------
    >>> from robust.plants import two_product_column
    >>> round(float(two_product_column(12, 6, 2.5, L=2.0, V=2.5).state["D"]), 3)
    0.5
    """
    count = check_count("stages", stages, 3)
    alphas = [volatility, 1.0] if np.ndim(volatility) == 0 else volatility
    alpha = np.array([check_number("volatility", a, SMALLEST) for a in np.ravel(alphas)])
    z = [check_number("zF", value, 0, 1) for value in np.ravel(zF)]
    if boiling_points is None:
        T = np.linspace(0, 10, len(alpha))
    else:
        T = np.array(check_numbers("boiling_points", boiling_points))
    if not check_count("feed_stage", feed_stage) < count <= MAX_STAGES:
        raise RobustError(
            f"The feed must enter below the condenser, and a column has at most {MAX_STAGES} stages."
        )
    if not len(alpha) == len(T) == len(z) + 1 or not (np.diff(alpha) < 0).all():
        raise RobustError("Give falling volatilities, as many boiling points, and one feed fraction fewer.")
    fractions = ["zF"] if len(z) == 1 else [f"zF{k + 1}" for k in range(len(z))]
    gains = np.full(count, 1 / check_number("liquid_lag", liquid_lag, SMALLEST))
    gains[[0, -1]] = check_number("level_gain", level_gain, SMALLEST)
    built = Stages(
        names=tuple(f"T{k + 1}" for k in range(count)),
        thermodynamics=ConstantVolatility(alpha, T, linear_temperature=True),
        holdups=np.full(count, check_number("holdup", holdup, SMALLEST)),
        outflow_gains=gains,
        streams=_two_product(count, feed_stage, alpha, fractions),
        products={"D": count - 1, "B": 0},
        compositions={"yD": (count - 1, 0), "xB": (0, 0)},
    )
    flows = {
        name: check_number(name, value, -LARGEST)
        for name, value in {"L": L, "V": V, "F": F, "qF": qF}.items()
    }
    state = from_scratch(built, flows | dict(zip(fractions, z, strict=True)))
    return Column("Column", ("L", "V"), ("F", *fractions, "qF"), state)


@cache
def column_a() -> Column:
    """Return Skogestad's column A: 41 stages, α = 1.5 and 99% products. Flows are in kmol/min, and time in minutes.

    Returns
    -------
    Column

    References
    ----------
    Skogestad (2007), "The dos and don'ts of distillation column control", Chemical Engineering Research and Design
    85(1), 13-23.

    Examples
    --------
    >>> from robust.plants import column_a
    >>> round(float(column_a().time_constants()[0]))
    194
    """
    return replace(
        two_product_column(stages=41, feed_stage=21, volatility=1.5, L=2.70629, V=3.20629), name="Column A"
    )


@cache
def _constant_flow_column() -> Column:
    """Return the column whose volatility, and vapour raised per gram of steam, give table 1's products.

    The holdups and lags are chosen, for a slowest time constant near the 30 min of the paper's models.
    """
    given = TABLE_1_GIVEN | {"qF": 1.0}
    boilup = (given["L"] + given["F"] / 2) / given["V"]

    def fitted(volatility: float) -> Signals:
        alpha = np.array([volatility, 1.0])
        stages = Stages(
            names=tuple(f"T{k}" for k in range(10)),
            thermodynamics=ConstantVolatility(alpha, np.array([337.85, 373.15])),
            holdups=np.array([100.0, *[18.0] * 8, 45.0]),
            outflow_gains=np.array([0.5, *[5.0] * 8, 0.5]),
            streams=_two_product(
                10, feed_stage=5, volatility=alpha, fractions=["z"], unit=100, boilup=boilup
            ),
            products={"D": 9, "B": 0},
            compositions={"yD": (9, 0), "xB": (0, 0)},
            composition_unit=100,
        )
        return from_scratch(stages, given)

    volatility = brentq(lambda trial: fitted(trial)["yD"] - TABLE_1_PRODUCTS["yD"], 2, 6, xtol=FIT_TOLERANCE)
    state = fitted(volatility)
    return Column("Methanol-water column", ("L", "V"), ("F", "z", "qF"), state)


def _steam_heated_streams(v: Mapping[str, Any]) -> Streams:
    """Return the liquid and heat streams of ten stages. The feed and the reflux are at their bubble points."""
    reboiler, feed_tray, top_tray, condenser = 0, 4, 8, 9
    built = Streams.empty(stages=10, components=2, values=v)
    _link(built, range(10), vapour=0)
    built.route[top_tray, condenser] = 0
    built.pumped[top_tray, condenser] = v["L"]
    z = v["z"] / 100
    built.feed[feed_tray] = v["F"] * np.array([z, 1 - z])
    built.heat[feed_tray] = v["F"] * METHANOL_WATER.boiling(np.asarray(z)).h
    built.heat[reboiler] = v["V"] * STEAM_HEAT
    built.heat[:condenser] -= v["loss"]
    return built


@cache
def _energy_balance_column() -> Column:
    """Return the column whose tray efficiency and heat loss give table 1's products."""
    # Chosen for a column 22.5 cm wide: 3 cm of liquid on a tray, and five minutes' flow in each vessel.
    grams = np.array([6000.0, *[1000.0] * 8, 6000.0])
    lags = np.array([2.0, *[0.1] * 8, 2.0])  # min, of the level loops and the weirs

    def fitted(efficiency: float, loss: float) -> Signals:
        stages = Stages(
            names=tuple(f"T{k}" for k in range(10)),
            thermodynamics=EnergyBalance(METHANOL_WATER, np.array([1.0, *[efficiency] * 8, 1.0])),
            holdups=grams / 60,  # since flows are per second, and time is in minutes
            outflow_gains=1 / lags,
            streams=lambda v: _steam_heated_streams({**v, "loss": loss}),
            products={"D": 9, "B": 0},
            compositions={"yD": (9, 0), "xB": (0, 0)},
            composition_unit=100,
        )
        return from_scratch(stages, dict(TABLE_1_GIVEN))

    def misses(trial: np.ndarray) -> list[float]:
        state = fitted(*trial)
        return [state[name] - wanted for name, wanted in TABLE_1_PRODUCTS.items()]

    rough = [0.7, 1000.0]  # a tray's efficiency, and the watts lost from it and from the reboiler
    state = fitted(*fsolve(misses, rough, xtol=JOINT_FIT_TOLERANCE))
    return Column("Methanol-water column with energy balances", ("L", "V"), ("F", "z"), state)


def methanol_water(*, energy_balance: bool = False) -> Column:
    """Return our own column at the operating point of Zhang and Agustriyanto's table 1. It is not their simulator.

    Flows are in g/s, and V is the steam. Compositions are in weight percent, temperatures in K and time in
    minutes. T1 to T8 are the trays, upward, and the feed enters the fourth.

    Parameters
    ----------
    energy_balance : bool
        False gives constant flows in each section and a constant volatility. True gives the paper's kind of
        column: real vapour-liquid equilibrium at 1 atm, and flows from each stage's energy balance. Its feed is
        at the bubble point, so it has no qF.

    Returns
    -------
    Column

    References
    ----------
    Zhang and Agustriyanto (2003), "Multivariable inferential feed-forward control", Industrial & Engineering
    Chemistry Research, doi:10.1021/ie020714d.

    Examples
    --------
    >>> from robust.plants import methanol_water
    >>> methanol_water(energy_balance=True).state
    L = 10, V = 13.8, F = 18.23, z = 50, D = 9.115, B = 9.115, yD = 95, xB = 5
    """
    return _energy_balance_column() if energy_balance else _constant_flow_column()


def _petlyuk_streams(v: Mapping[str, Any]) -> Streams:
    reboiler, condenser = 0, 49
    # Six sections of eight trays, each listed from its bottom.
    section = {k: list(range(8 * k, 8 * k - 8, -1)) for k in range(1, 7)}
    bottom = {k: trays[0] for k, trays in section.items()}
    top = {k: trays[-1] for k, trays in section.items()}
    built = Streams.empty(stages=50, components=3, values=v)
    flashed = (1 - v["q"]) * v["F"]
    left, right = v["Rv"] * v["V"], (1 - v["Rv"]) * v["V"]
    _link(built, [reboiler, *section[6]], v["V"])
    _link(built, [top[6], *section[2]], left)
    _link(built, [top[2], *section[1], bottom[3]], left + flashed)
    _link(built, [top[6], *section[5], *section[4], bottom[3]], right)
    _link(built, [*section[3], condenser], v["V"] + flashed)
    # The reflux.
    built.route[top[3], condenser] = 0
    built.pumped[top[3], condenser] = v["L"]
    # The split of the liquid above the wall.
    built.route[top[1], bottom[3]] = v["Rl"]
    built.route[top[4], bottom[3]] = 1 - v["Rl"]
    # The side product, taken out of the liquid between sections 4 and 5.
    built.drawn[bottom[4]] = v["S"]
    built.pumped[top[5], bottom[4]] = -v["S"]
    built.feed[top[2]] = v["F"] * np.array([v["zA"], v["zB"], 1 - v["zA"] - v["zB"]])
    return built


@cache
def petlyuk() -> Column:
    """Return Alstad and Skogestad's dividing-wall column, at a rough operating point from which to optimize it.

    "T5,2" is tray 2, from the top, of section 5. Sections 1 and 2 are the prefractionator, 3 the top, 4 and 5
    the side, 6 the bottom. Rl and Rv are the fractions sent to the prefractionator. The paper gives no boiling
    points or dynamics: those here are assumed.

    Returns
    -------
    Column

    References
    ----------
    Alstad and Skogestad, "Combinations of measurements as controlled variables: application to a Petlyuk
    distillation column".

    Examples
    --------
    >>> from robust.plants import petlyuk
    >>> petlyuk().inputs
    ('L', 'V', 'S', 'Rl', 'Rv')
    """
    stages = Stages(
        names=("TB", *(f"T{k},{tray}" for k in range(1, 7) for tray in range(1, 9)), "TD"),
        thermodynamics=ConstantVolatility(np.array([9.0, 3.0, 1.0]), np.array([299.3, 342.15, 399.22])),
        holdups=np.full(50, 0.5),
        outflow_gains=np.array([10.0, *[1 / 0.063] * 48, 10.0]),
        streams=_petlyuk_streams,
        products={"D": 49, "B": 0},
        compositions={"xD": (49, 0), "xS": (32, 1), "xB": (0, 2)},
    )
    inputs = {"L": 1.5, "V": 1.3, "S": 0.3, "Rl": 0.5, "Rv": 0.6}
    disturbances = {"F": 1.0, "zA": 1 / 3, "zB": 1 / 3, "q": 0.477}
    return Column(
        "Petlyuk column", tuple(inputs), tuple(disturbances), from_scratch(stages, inputs | disturbances)
    )
