"""Internal model control with Q = G0⁻¹ f, where G0 is G without its delays and f = diag 1/(εs + 1)^n.

The causal form is C = Q (I − G Q)⁻¹. The inverse form, C = Q (I − G0 Q)⁻¹ = G0⁻¹ f (I − f)⁻¹, is Zhang's eq 46.
For an output that integrates, f = (βs + 1)/(εs + 1)^(n + 1), with β such that a ramp leaves no error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from robust.controllers.family import Family, Fixed, Parameters, Range, around, excess_names
from robust.controllers.internal_model import InternalModel
from robust.controllers.scales import TimeScales
from robust.models.diagram import Feed
from robust.models.exact.terms import Element, product, single
from robust.models.operands import wired
from robust.models.parts.transfer_matrix import diagonal_of
from robust.models.system import System

START_SHARE = 3**-0.5  # of the plant's middle time scale
EXTRA_SPREAD = 1.5  # of the first scan, beyond the plant's time scales, in log ε
LONGEST_FILTER = 0.5  # over the leak's rate: beyond, the lead no longer follows ε


def _lags(time: float, order: int) -> np.ndarray:
    return np.poly([-1 / time] * order) * time**order


class _Filter(NamedTuple):
    """For one output. The inverse has a filter already, of this `lag` and `order`, which the numerator cancels."""

    lag: float
    order: int
    eps: float
    lead: float | None  # for an output that integrates

    def element(self) -> Element:
        lags = single(_lags(self.lag, self.order), _lags(self.eps, self.order))
        return lags if self.lead is None else product(lags, single([self.lead, 1.0], [self.eps, 1.0]))


class Imc(Family):
    good_start = False

    def __init__(self, internal: InternalModel, scales: TimeScales, causal: bool, bounds: np.ndarray) -> None:
        self.G, self.inverse, self.scales, self.bounds = internal.G, internal.inverse, scales, bounds
        self.integrating, self.leak, self.causal = internal.integrating, internal.leak, causal
        self.model: System = self.G if causal else self.inverse.G0
        self._has_leads = bool(self.integrating.any())
        # With the plant itself as the model, the filter leaves the nominal poles where they are.
        self.always_stable = causal and not self._has_leads

    def ranges(self) -> dict[str, Range]:
        start = np.full(len(self.G.outputs), START_SHARE * self.scales.middle)
        spread = np.log(self.scales.longest / self.scales.shortest) / 2 + EXTRA_SPREAD
        return {"eps": around(start, self.scales.limits, spread).within(self.bounds)}

    @cached_property
    def _mean_delays(self) -> np.ndarray:
        """Of what is not inverted, read between the leak and the plant's dynamics."""
        omega = np.sqrt(self.leak / self.scales.longest)
        left = np.diag(self.model(1j * omega) @ self.inverse.system(1j * omega))
        return -np.angle(left * (1j * omega * self.inverse.lag + 1) ** self.inverse.orders) / omega

    def _leads(self, eps: np.ndarray) -> np.ndarray:
        """β, for which 1 − G Q vanishes at the leak's pole. It tends to (n + 1)ε + θ as the leak does to 0."""
        lags = (1 - np.minimum(self.leak * eps, LONGEST_FILTER)) ** (self.inverse.orders + 1)
        return (1 - lags * np.exp(-self.leak * self._mean_delays)) / self.leak

    def _filter(self, eps: np.ndarray, output: int) -> _Filter:
        lead = self._leads(eps)[output] if self.integrating[output] else None
        return _Filter(self.inverse.lag, self.inverse.orders[output], eps[output], lead)

    def _parts_of_Q(self, parameters: Parameters, error: Feed) -> dict[str, tuple[System, Feed]]:
        f = diagonal_of([self._filter(parameters["eps"], k).element() for k in range(len(self.G.outputs))])
        return {"f": (f, error), "Q": (self.inverse.system, {"f": 1.0})}

    def Q(self, parameters: Parameters) -> System:
        return wired(
            self._parts_of_Q(parameters, {"e": 1.0}), {"e": self.G.outputs}, [(self.G.inputs, {"Q": 1.0})]
        )

    def unwinding(self, parameters: Parameters) -> System:
        """The internal model gets the input that was applied, so a limit is no model error to integrate."""
        parts = self._parts_of_Q(parameters, {"e": 1.0, "model": 1.0})
        parts["model"] = self.model, {"Q": 1.0, "excess": -1.0}
        return wired(
            parts, {"e": self.G.outputs, "excess": excess_names(self.G.inputs)}, [(self.G.inputs, {"Q": 1.0})]
        )

    def system(self, parameters: Parameters) -> System:
        return self.unwinding(parameters)[:, : len(self.G.outputs)]

    def fixed(self, omega: np.ndarray) -> Fixed:
        P = self.inverse.system._enclose(1j * omega).value
        return P, self.model._enclose(1j * omega).value @ P

    def response(self, parameters: Parameters, omega: np.ndarray, fixed: Fixed) -> np.ndarray:
        from robust.controllers.kernels.imc import imc_responses

        eps, inverse = np.array(parameters["eps"], float, order="C"), self.inverse
        leads = np.where(self.integrating, self._leads(eps), eps) if self._has_leads else eps
        P, GP = map(np.ascontiguousarray, fixed)
        C = np.empty((len(eps), *P.shape), complex)
        imc_responses(P, GP, np.ascontiguousarray(omega), eps, leads, float(inverse.lag), inverse.orders, C)
        return C

    def label(self, name: str, index: int) -> str:
        return f"{name} for {self.G.outputs[index]}"

    def settings(self, parameters: Parameters, time_unit: str) -> list[str]:
        eps, lines = parameters["eps"], []
        for k, output in enumerate(self.G.outputs):
            line = f"{output}: IMC filter ε = {eps[k]:.4g} {time_unit}"
            if self.integrating[k]:
                line += f", with lead {self._leads(eps)[k]:.6g} {time_unit} and one more lag ε"
                line += f"; the model has 1/(s + {self.leak:.6g}) for its integrator"
            lines.append(line)
        return lines

    def notes(self) -> list[str]:
        orders, zeros, notes = self.inverse.orders, self.inverse.zeros, []
        if orders.max() > 1:
            notes.append(f"The IMC filter has orders {', '.join(map(str, orders))}, to make Q proper.")
        if len(zeros):
            listed = ", ".join(f"{z.real:.4g} ± {z.imag:.4g}j" if z.imag else f"{z.real:.4g}" for z in zeros)
            notes.append(f"The right-half-plane zeros at {listed} are not inverted.")
        if len(self.G.inputs) > len(self.G.outputs):
            notes.append("There are more inputs than outputs, so IMC moves them in fixed proportions.")
        return notes
