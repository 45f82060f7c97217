"""Static inferential feed-forward, and the measures of Zhang and Agustriyanto's table 3."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError
from robust.analysis.peak import peak_gain
from robust.controllers.sampling import Sampling
from robust.controllers.scales import TimeScales, time_scales
from robust.controllers.tunable import Rejected, require_stable
from robust.models.diagram import Diagram, Feed, drawn
from robust.models.network import Network
from robust.models.parts.part import Part
from robust.models.parts.transfer_matrix import TransferMatrix, diagonal_of
from robust.models.realization import block_diag
from robust.models.response.gains import rank_deficient, rga
from robust.models.response.grid import distinct
from robust.models.system import System
from robust.models.verdict import STABLE, Stability, unstable
from robust.proofs.stability import stability_of
from robust.study.cascades import InnerLoops, steady_rows
from robust.study.settings import Names
from robust.study.study import Study
from robust.tuning.responses import tuning_grid

FEEDFORWARD = "\tfeed-forward"  # among the names of loops, none of which can hold a tab
UNIT_GAIN = 1e-9  # the distance from 1 within which the gain through F and Gs is 1
NEARLY_SINGULAR = 10.0  # the factor by which the loop through F and Gs changes a steady move, either way
NEARLY_STEADY, LINEAR_PHASE = 1e-3, 1e-2  # of a grid's lowest frequency: for an RGA, and for a mean delay
NEAR_NYQUIST = np.array([0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.999, 1.001])  # of that frequency, for the tuner
UNSENSED = 1e-9  # the share of a disturbance in its own estimate, under which the sensors do not see it


def static_feedforward(G: np.ndarray, Gs: np.ndarray, Gd1: np.ndarray, Gd2: np.ndarray) -> np.ndarray:
    """Return F from steady-state gains, for u = F ys (Zhang, eq 13)."""
    if not Gd2.any():
        raise Rejected("singular", "At steady state these measurements do not respond to the disturbance.")
    inverse = np.linalg.inv(G) if G.shape[0] == G.shape[1] else np.linalg.pinv(G)
    A = -inverse @ Gd1 @ np.linalg.pinv(Gd2)
    if np.abs(1 + np.linalg.eigvals(A @ Gs)).min() < UNIT_GAIN:
        raise Rejected(
            "singular",
            "The correction cancels the disturbance in these measurements too, so F would be infinite.",
        )
    return np.linalg.solve(np.eye(len(A)) + A @ Gs, A)


def check_plant(study: Study) -> None:
    """Raise what no choice of measurements or tuning could mend."""
    for point in study.at_points:
        try:
            _check_point(point)
        except RobustError as error:
            if not study.operating_points:
                raise
            raise RobustError(f"At “{point.point_name}”: {error}") from None


def _check_point(study: Study) -> None:
    G = study.steady_gains(study.outputs, study.inputs)
    if np.isfinite(G).all() and rank_deficient(G):
        raise RobustError(
            "G(0) is singular: at steady state the inputs cannot move the outputs independently. "
            "Check the gains from " + ", ".join(study.inputs) + " to " + ", ".join(study.outputs) + "."
        )
    rows = study.model.outputs
    unshared = study.unstable_modes(rows, study.model.inputs) - study.unstable_modes(rows, study.inputs)
    if unshared and study.unstable_modes(rows, study.disturbances):
        raise RobustError(
            "A disturbance model has an unstable pole that the inputs do not reach, so no feedback can stabilize it. "
            "If it is the plant's own, write the very same factor in both entries. With several rows, give the "
            "model as state space, since rounded entries cannot share a state."
        )


def _direct(part: Part) -> np.ndarray:
    """Return the gain with neither lag nor delay."""
    return part._without_delays_over(0.0)._at_infinity.limit.real


def scalar_filter(size: int, numerator: ArrayLike, denominator: ArrayLike) -> TransferMatrix:
    """Return the same transfer function on each of `size` signals."""
    return diagonal_of([TransferMatrix.from_polynomials([[numerator]], [[denominator]])] * size)


@dataclass(frozen=True, eq=False)
class Sensors:
    """How a candidate is wired: the sensors that it feeds forward, its pairing, and any inner loops."""

    study: Study
    names: Names  # of those that are fed forward
    pairing: Names = ()  # if not the study's
    own_loops: InnerLoops | None = None  # if not the study's
    by_paths: bool = False  # whether each sensor has a path to each input, in place of the static F
    design: "Sensors | None" = None  # the same wiring at the design point, if this is another
    exact_time: float = 0.0  # the sample time that is exact, if not the longest

    @cached_property
    def _at_other_points(self) -> list["Sensors"]:
        return [replace(self, study=point, design=self) for point in self.study.at_points[1:]]

    @property
    def at_points(self) -> list["Sensors"]:
        """The same wiring at each operating point."""
        return [self, *self._at_other_points]

    @property
    def place(self) -> str:
        """Its operating point, to follow a name in a sentence. Empty if the study has but one."""
        return f" at “{self.study.point_name}”" if self.design or self.study.operating_points else ""

    @cached_property
    def sampling(self) -> Sampling:
        """The sample times of the loops and the feed-forward.

        A loop or a feed-forward on several sensors waits for the slowest.
        """
        settings, inner = self.study.controller, self.inner
        read = {name: (name,) for name in self.study.outputs} | (
            {FEEDFORWARD: self.names} if self.names else {}
        )
        read |= {
            held: tuple(compress(inner.sensors, row))
            for held, row in zip(inner.holds, inner.weights, strict=True)
        }
        times = {loop: max(map(settings.sample_time_of, names), default=0.0) for loop, names in read.items()}
        return Sampling(times, settings.integration == "backward", exact=self.exact_time)

    @property
    def sample_times(self) -> dict[str, float]:
        """The sample time of each loop, or 0, by a name for the reader."""
        return {
            "the feed-forward" if name == FEEDFORWARD else name: x for name, x in self.sampling.times.items()
        }

    @cached_property
    def inner(self) -> InnerLoops:
        return self.own_loops or InnerLoops.on_sensors(
            tuple(self.study.controller.cascade), self.study.inner_sensors
        )

    @property
    def measurements(self) -> Names:
        """The set that is being judged. The sensors of the study's own cascade are in use anyway."""
        return self.own_loops.sensors if self.own_loops else self.names

    @property
    def fed_back(self) -> Names:
        return self.study.outputs + self.inner.sensors

    @property
    def held(self) -> Names:
        """What the loops hold."""
        return self.study.outputs + self.inner.holds

    @cached_property
    def to_held(self) -> np.ndarray:
        """The matrix from the plant's outputs to what the loops hold."""
        outer = np.eye(len(self.study.outputs))
        return block_diag(outer, self.inner.H) @ np.eye(len(self.fed_back), self.plant.shape[0])

    @property
    def paired_inputs(self) -> Names:
        return self.pairing or self.study.paired_inputs

    @property
    def _has_own_scales(self) -> bool:
        return bool(self.own_loops is not None or self.study.operating_points or self.sampling.period)

    @cached_property
    def scales(self) -> TimeScales:
        """The time scales of all the operating points. Half a sample counts as a dead time."""
        if not self._has_own_scales:
            return self.study.scales
        models = [point.model[self.fed_back, point.inputs] for point in self.study.at_points]
        (shortest, longest, delay), hold = time_scales(models), self.sampling.period / 2
        return TimeScales(shortest, max(longest, hold), delay + hold)

    @property
    def tuning_grid(self) -> np.ndarray:
        if not self._has_own_scales:
            return self.study.tuning_grid
        grid = tuning_grid(self.scales, np.concatenate([point.plant._roots for point in self.at_points]))
        period = self.sampling.period
        return distinct(grid, NEAR_NYQUIST * np.pi / period) if period else grid

    @cached_property
    def plant(self) -> TransferMatrix:
        """[G; Gs] as one system, so that a pole that they share is counted once."""
        return self.study.model[self.fed_back + self.names, self.study.inputs]

    @cached_property
    def shares_unstable_pole(self) -> bool:
        """Whether a disturbance drives an unstable state of the plant, here or at an end of a parameter's range."""
        study, rows = self.study, self.plant.outputs
        if not study.disturbances:
            return False
        at_ends = (
            model[rows, study.disturbances]._nondecaying_poles.real > 0 for model in study.extreme_models
        )
        return study.unstable_modes(rows, study.disturbances) > 0 or any(grows.any() for grows in at_ends)

    @cached_property
    def inner_loops_stand_alone(self) -> bool:
        """Whether a cascade's inner sensors see no unstable state, which the outer loops would have to hold."""
        points = (self.design or self).study.at_points
        return not any(point.unstable_modes(self.inner.sensors, point.inputs) for point in points)

    @cached_property
    def Gs(self) -> TransferMatrix:
        return self.study.model[self.names, self.study.inputs]

    @property
    def moved_by_inputs(self) -> Names:
        """The sensors that are fed forward and that the inputs move."""
        return (
            tuple(name for name, row in zip(self.names, self.Gs.elements, strict=True) if any(row))
            if self.names
            else ()
        )

    def _gains(self, disturbances: Names) -> list[np.ndarray]:
        study = self.study
        return [
            study.steady_gains(r, c)
            for c in (study.inputs, disturbances)
            for r in (study.outputs, self.names)
        ]

    @cached_property
    def F(self) -> np.ndarray:
        if self.design is not None:
            return self.design.F
        if not self.names:
            return np.zeros((len(self.study.inputs), 0))
        designed = self.study.designed_for(self.names)
        if not designed:
            raise Rejected("singular", "The study has no disturbance for feed-forward to reject.")
        G, Gs, Gd1, Gd2 = self._gains(designed)
        if not (np.isfinite(Gs).all() and np.isfinite(Gd2).all()):
            raise Rejected(
                "singular", "Static feed-forward needs sensors with steady-state gains, but one integrates."
            )
        if not (np.isfinite(G).all() and np.isfinite(Gd1).all()):
            G, Gd1 = self._slopes(designed)
        return static_feedforward(G, Gs, Gd1, Gd2)

    def _slopes(self, designed: Names) -> list[np.ndarray]:
        """Return G and Gd1 with each integrating output replaced by its rate of change, which F then holds at 0."""
        study = self.study
        gains = np.hsplit(steady_rows(study, study.outputs, study.inputs + designed), [len(study.inputs)])
        if rank_deficient(gains[0]):
            raise Rejected("singular", "The inputs cannot set the integrating outputs' slopes independently.")
        return gains

    @property
    def mix(self) -> np.ndarray:
        """The matrix from the sensors to the feed-forward's filter."""
        return np.eye(len(self.names)) if self.by_paths else self.F

    @cached_property
    def pick_outputs(self) -> np.ndarray:
        return np.eye(len(self.study.outputs), self.plant.shape[0])

    @cached_property
    def pick_measurements(self) -> np.ndarray:
        return np.eye(self.plant.shape[0])[len(self.fed_back) :]

    def measured(self, setpoints: int = 0, frozen: Names = ()) -> np.ndarray:
        """Return the matrix of what the controller sees, as for `open_loop`.

        That is −y, what inner loops hold alike, set points, and `mix` ys.
        """
        rows = self.plant.outputs
        readings = np.diag([float(name not in frozen) for name in rows])
        sensed = [-self.to_held @ readings, np.zeros((setpoints, len(rows)))]
        if self.names:
            sensed.append(self.mix @ self.pick_measurements @ readings)
        matrix = np.vstack(sensed)
        if not setpoints:
            return matrix
        direct = np.zeros_like(matrix)
        direct[len(self.held) :][:setpoints] = self.pick_outputs
        return np.hstack([matrix, direct])

    def inner_diagram(self, shaping: Diagram) -> Diagram:
        """Return u = v + shaping·F·(ys + n), from v and n to y and u. From v to y it is G_N (eq 26)."""
        study = self.study
        u = {"v": 1.0, "ff": 1.0}
        # Only Gs closes this loop. G joins it only if they may share a pole that does not decay.
        apart = bool(self.names and self.plant.stability())
        Gs = self.Gs if apart else self.plant
        sensed = self.mix if apart else self.mix @ self.pick_measurements
        parts: dict[str, tuple[Diagram, Feed]] = {
            "Gs": (Gs._diagram, u),
            "ff": (shaping, {"Gs": sensed, "n": self.mix}),
        }
        if apart:
            parts["G"] = study.G._diagram, u
        return drawn(
            parts,
            {"v": study.inputs, "n": self.names},
            [(study.outputs, {"G": 1.0} if apart else {"Gs": self.pick_outputs}), (study.inputs, u)],
        )

    def inner_loop(self, shaping: System) -> Network:
        return Network(self.inner_diagram(shaping._diagram))

    @cached_property
    def static_loop(self) -> Network:
        return self.inner_loop(self.study.unshaped)

    @cached_property
    def _direct_gain(self) -> np.ndarray:
        return self.mix @ self.pick_measurements @ _direct(self.plant)

    def _inner_stability(self, loop: Network) -> Stability:
        if not self.sampling.times.get(FEEDFORWARD):
            instant = _direct(loop._parts[1]) @ self._direct_gain
            if np.linalg.eigvals(instant).real.max() > 1 - UNIT_GAIN:
                return unstable("has an instantaneous gain of 1 or more, and with any lag it runs away")
        return stability_of(loop) if self.stands_alone else STABLE

    @cached_property
    def _static_stability(self) -> Stability:
        if not self.sampling.times.get(FEEDFORWARD):
            return self._inner_stability(self.static_loop)
        return self._inner_stability(
            Network(self.inner_diagram(self.sampling.whole(self.study.unshaped._diagram, FEEDFORWARD)))
        )

    def check_inner(self, shaped_loop: Network | None = None) -> None:
        """Raise `Rejected` unless the loop through F and Gs is stable alone.

        It is what runs when the feedback is switched off.
        """
        if self.names:
            stability = self._static_stability if shaped_loop is None else self._inner_stability(shaped_loop)
            require_stable(f"The loop through F and Gs{self.place}", stability)

    @cached_property
    def stands_alone(self) -> bool:
        """Whether there is a feed-forward that must be stable without the feedback, which an unstable G needs."""
        return bool(self.names and self.study.G.stability())

    @property
    def is_delicate(self) -> bool:
        """Whether the static F is unstable or nearly singular, as it is if the inputs move the sensors much."""
        if not self.names or self.by_paths:
            return False
        Gs = self.study.steady_gains(self.names, self.study.inputs)
        if not Gs.any():
            return False
        try:
            differences = np.abs(1 - np.linalg.eigvals(self.F @ Gs))
        except Rejected:
            return True
        return (
            self._static_stability.failed or max(differences.max(), 1 / differences.min()) > NEARLY_SINGULAR
        )

    def notes(self) -> list[str]:
        if self.names and not self.stands_alone:
            return ["G is not stable, so the feed-forward is judged only together with the feedback."]
        return []

    def peak_gain(self, loop: Network) -> float:
        """Return sup σ̄[(I − F Gs)⁻¹ F], which says how much F magnifies errors in the sensors' models."""
        if not self.names:
            return 0.0
        return peak_gain(loop[len(self.study.outputs) :, len(self.study.inputs) :]).upper

    def steady_measures(self, F: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return G_dN(0) for the disturbances not designed for (eq 29), and the RGA of G_N(0) (eq 27)."""
        study = self.study
        designed = study.designed_for(self.names)
        G, Gs, Gd1, Gd2 = self._gains(tuple(d for d in study.disturbances if d not in designed))
        if not np.isfinite(G).all():
            return None, rga(study.G(1j * NEARLY_STEADY * study.G._grid[0])).real
        if not np.isfinite(Gs).all():
            return None, None
        difference = np.eye(len(F)) - F @ Gs
        if rank_deficient(difference):
            return None, None
        GN = G @ np.linalg.inv(difference)
        finite = np.isfinite(Gd1).all() and np.isfinite(Gd2).all()
        other = GN @ F @ Gd2 + Gd1 if finite else None
        return other, rga(GN)

    def sensing_time(self) -> float | None:
        """Return the mean delay of the slowest designed-for disturbance's estimate Gd2(0)⁺ ys: θ + τ for one lag."""
        if not self.names:
            return None
        Gd2 = self.study.model[self.names, self.study.designed_for(self.names)]
        if not (Gd2.shape[1] and np.isfinite(Gd2(0)).all() and Gd2(0).any()):
            return None
        omega = LINEAR_PHASE * self.study.model._grid[0]
        estimates = np.diag(np.linalg.pinv(Gd2(0).real) @ Gd2(1j * omega))
        return float((-np.angle(estimates[np.abs(estimates) > UNSENSED]) / omega).max()) + 0.0
