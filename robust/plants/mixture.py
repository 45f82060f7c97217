"""A real binary mixture at its bubble point at 1 atm, and the data of methanol and water.

The vapour is an ideal gas, y P = γ x Psat(T), with Antoine's equation for Psat and NRTL for γ. Heat capacities
are constant, and there is no heat of mixing. At one pressure, everything about a boiling binary liquid depends on
its composition alone. So the bubble point is solved once, at Chebyshev points, and kept as polynomials. These are
quick, accept complex numbers, and give the enthalpy's slope, which an energy balance needs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.optimize import brentq

PRESSURE = 101325.0  # Pa
DEGREE = 24  # of the polynomials, which then match the bubble point to 1e-10 K
BUBBLE_TOLERANCE = 1e-13  # K, which is rounding
ZERO_ENTHALPY = 298.15  # K, of the pure liquids; no result depends on it


class Boiling(NamedTuple):
    """Of liquids at their bubble points. Enthalpies are in J/g, and slopes by the light mass fraction."""

    T: np.ndarray
    y: np.ndarray  # the light mass fraction of the vapour in equilibrium
    h: np.ndarray  # the liquid's enthalpy
    h_slope: np.ndarray
    H_heavy: np.ndarray  # the heavy component's enthalpy as a vapour at T
    H_slope: np.ndarray  # at that T


@dataclass(frozen=True, eq=False)
class BinaryMixture:
    """Each array has the light component first."""

    molar_masses: np.ndarray  # g/mol
    antoine: np.ndarray  # rows A, B and C of log10(Psat/Pa) = A − B/(T/K + C)
    interactions: np.ndarray  # NRTL's τ12 and τ21, times T in K
    nonrandomness: float  # NRTL's α
    latent_heats: np.ndarray  # J/mol, at the boiling points
    liquid_heat_capacities: np.ndarray  # J/(mol K)
    vapour_heat_capacities: np.ndarray

    @cached_property
    def boiling_points(self) -> np.ndarray:
        A, B, C = self.antoine
        return B / (A - np.log10(PRESSURE)) - C

    def boiling(self, x: np.ndarray) -> Boiling:
        """Return the bubble points of liquids with these mass fractions of the light component."""
        powers = np.vander(2 * x.ravel() - 1, DEGREE + 1, increasing=True)
        T, alpha, *enthalpies = (self._polynomials @ powers.T).reshape(-1, *x.shape)
        return Boiling(T, alpha * x / (1 + (alpha - 1) * x), *enthalpies)

    def _k_values(self, moles: np.ndarray, T: float) -> np.ndarray:
        """Return y/x of each component, in mole fractions."""
        A, B, C = self.antoine
        tau = self.interactions / T
        G = np.exp(-self.nonrandomness * tau)
        others = moles[::-1]
        terms = tau * G / (others + G * moles) ** 2
        gamma = np.exp(others**2 * (terms + (G * terms)[::-1]))
        return gamma * 10 ** (A - B / (T + C)) / PRESSURE

    def _solved(self, x: float) -> list[float]:
        """Return T, the relative volatility, h, H_heavy and H_slope at one mass fraction, strictly between 0 and 1."""
        masses = np.array([x, 1 - x])
        moles = masses / self.molar_masses / (masses / self.molar_masses).sum()
        Tb = self.boiling_points  # they bracket T, since the mixture has no azeotrope
        T = brentq(lambda trial: moles @ self._k_values(moles, trial) - 1, *Tb, xtol=BUBBLE_TOLERANCE)
        K = self._k_values(moles, T)
        liquids = self.liquid_heat_capacities * (T - ZERO_ENTHALPY) / self.molar_masses
        boiled = self.liquid_heat_capacities * (Tb - ZERO_ENTHALPY) + self.latent_heats
        light, heavy = (boiled + self.vapour_heat_capacities * (T - Tb)) / self.molar_masses
        return [T, K[0] / K[1], masses @ liquids, heavy, light - heavy]

    @cached_property
    def _polynomials(self) -> np.ndarray:
        """A row of coefficients for each field of `Boiling`, with the volatility for y, in powers of 2x − 1."""
        points = chebyshev.chebpts1(DEGREE + 1)
        series = chebyshev.chebfit(points, [self._solved((point + 1) / 2) for point in points], DEGREE)
        T, alpha, h, H_heavy, H_slope = (chebyshev.cheb2poly(terms) for terms in series.T)
        h_slope = np.append(2 * polynomial.polyder(h), 0)
        return np.array([T, alpha, h, h_slope, H_heavy, H_slope])


# As tabulated in the packages chemicals 1.5.2 and thermo 0.6.1, which name the sources below.
METHANOL_WATER = BinaryMixture(
    molar_masses=np.array([32.04186, 18.01528]),
    # Poling, Prausnitz and O'Connell, The Properties of Gases and Liquids, 5th edition.
    # Methanol's are stated up to 356 K, and used up to water's boiling point.
    antoine=np.array([[10.20277, 10.11564], [1580.080, 1687.537], [-33.65, -42.98]]),
    # ChemSep's table of NRTL parameters.
    interactions=np.array([-95.13209, 398.95345]),
    nonrandomness=0.2999,
    # CRC Handbook of Chemistry and Physics.
    latent_heats=np.array([35210.0, 40650.0]),
    # thermo's fits to the reference equations of state, at 355 K, midway between the boiling points.
    liquid_heat_capacities=np.array([95.60, 75.63]),
    vapour_heat_capacities=np.array([48.04, 33.91]),
)
