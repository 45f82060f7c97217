"""Internal model control with Q = G0⁻¹ f, where G0 is G without its delays and f = diag 1/(εs + 1)^n.

The causal form is C = Q (I − G Q)⁻¹. The inverse form, C = Q (I − G0 Q)⁻¹ = G0⁻¹ f (I − f)⁻¹, is Zhang's eq 46.
For an output that integrates, f = (βs + 1)/(εs + 1)^(n + 1), with β such that a ramp leaves no error.
"""

from functools import cached_property

import numpy as np
import scipy

from robust.controllers.blocks import Fractions, Parameters
from robust.controllers.forms import Shown
from robust.controllers.internal_model import InternalModel
from robust.controllers.sampling import CONTINUOUS, Sampling
from robust.controllers.scales import TimeScales
from robust.controllers.tunable import Range, Tunable, around, excess_names
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.system import System

START_SHARE = 3**-0.5  # of the plant's middle time scale
EXTRA_SPREAD = 1.5  # of the first scan, beyond the plant's time scales, in log ε
LONGEST_FILTER = 0.5  # over the leak's rate: beyond, the lead no longer follows ε


class Imc(Tunable):
    good_start = False

    def __init__(
        self,
        internal: InternalModel,
        scales: TimeScales,
        causal: bool,
        bounds: np.ndarray,
        sampling: Sampling = CONTINUOUS,
    ) -> None:
        self._runs_with = sampling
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
        """The mean delay of what is not inverted, read between the leak and the plant's dynamics, and of any hold."""
        omega = np.sqrt(self.leak / self.scales.longest)
        left = np.diag(self.model(1j * omega) @ self.inverse.system(1j * omega))
        angles = np.angle(left * (1j * omega * self.inverse.lag + 1) ** self.inverse.orders)
        return self._runs_with.of(self.G.outputs) / 2 - angles / omega

    def _leads(self, eps: np.ndarray) -> np.ndarray:
        """Return β, for which 1 − G Q vanishes at the leak's pole. It tends to (n + 1)ε + θ as the leak does to 0."""
        lags = (1 - np.minimum(self.leak * eps, LONGEST_FILTER)) ** (self.inverse.orders + 1)
        return (1 - lags * np.exp(-self.leak * self._mean_delays)) / self.leak

    @cached_property
    def _binomials(self) -> np.ndarray:
        """The coefficients of (x + 1)ⁿ for each output's order n, with room for one more power."""
        return scipy.special.comb(self.inverse.orders[:, None], np.arange(self.inverse.orders.max() + 2))

    def _filters(self, rows: Parameters) -> np.ndarray:
        """Return the coefficients of f. The inverse has a filter already, which the numerators cancel."""
        eps = rows["eps"]
        times = np.empty((*eps.shape, 2, 1), eps.dtype)
        times[..., 0, 0], times[..., 1, 0] = self.inverse.lag, eps
        coefficients = self._binomials[:, None] * times ** np.arange(self._binomials.shape[1])
        if self._has_leads:  # times (βs + 1)/(εs + 1)
            times[..., 0, 0] = self._leads(eps)
            coefficients[..., 1:] += self.integrating[:, None, None] * times * coefficients[..., :-1]
        return coefficients

    def diagram(self, unwinding: bool, sampling: Sampling) -> Diagram:
        """Return the IMC's diagram.

        The internal model gets the input that was applied, so a limit is no model error to integrate.
        """
        loops = self.G.outputs
        parts: dict[str, tuple[Diagram, Feed]] = {
            "f": (
                sampling.by_loop(Fractions.diagonal(len(loops), self._filters), loops),
                {"e": 1.0, "model": 1.0},
            ),
            "Q": (
                sampling.after(self.inverse.system._diagram, loops, keeps_zeros=self._has_leads),
                {"f": 1.0},
            ),
            "model": (self.model._diagram, {"Q": 1.0, "excess": -1.0} if unwinding else {"Q": 1.0}),
        }
        inputs = {"e": self.G.outputs, "excess": excess_names(self.G.inputs) if unwinding else []}
        return drawn(parts, inputs, [(self.G.inputs, {"Q": 1.0})])

    def label(self, name: str, index: int) -> str:
        return f"{name} for {self.G.outputs[index]}"

    def other_settings(self, parameters: Parameters, shown: Shown) -> list[str]:
        eps, lines = parameters["eps"], []
        for k, output in enumerate(self.G.outputs):
            line = f"{output}: IMC filter ε = {eps[k]:.4g} {shown.time_unit}"
            if self.integrating[k]:
                line += f", with lead {self._leads(eps)[k]:.6g} {shown.time_unit} and one more lag ε"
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
