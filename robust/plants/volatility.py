"""The simplest thermodynamics: equilibrium stages, constant relative volatility, and vapour flows that are set."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from robust.plants.balances import Streams, Vapour


@dataclass(frozen=True, eq=False)
class ConstantVolatility:
    """The `Thermodynamics` of any number of components, the lightest first."""

    volatility: np.ndarray
    boiling_points: np.ndarray
    linear_temperature: bool = False
    constant_flows: ClassVar[bool] = True

    def temperatures(self, x: np.ndarray) -> np.ndarray:
        """Return the temperature of each stage.

        It is either mixed linearly, or the bubble point by Clausius and Clapeyron with one heat of vaporization.
        """
        if self.linear_temperature:
            return x @ self.boiling_points
        alpha, T = self.volatility, self.boiling_points
        position = np.log(x @ alpha / alpha[-1]) / np.log(alpha[0] / alpha[-1])
        return 1 / (position / T[0] + (1 - position) / T[-1])

    def vapour(self, x: np.ndarray, outflows: np.ndarray, streams: Streams) -> Vapour:
        return Vapour(x * self.volatility / (x @ self.volatility)[..., None], streams.vapour)

    def steady_outflows(self, x: np.ndarray, streams: Streams) -> np.ndarray:
        return np.linalg.solve(np.eye(len(streams.route)) - streams.route, streams.surplus)
