"""A plant as decentralized loops see it: which input moves which output, and with what sign."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from robust._support.errors import RobustError
from robust.controllers.scales import TimeScales, time_scales
from robust.controllers.tunable import Rejected
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.response.gains import input_sizes, rank_deficient, rga
from robust.models.response.grid import log_grid
from robust.models.system import System
from robust.models.wiring import feedback
from robust.proofs.stability import stability_of

NEARLY_STEADY = 1e-3  # of the grid's lowest frequency
NEVER = 1e6  # the cost of pairing on a relative gain that is not positive
MAX_PAIRINGS = 5040  # that are tried one by one, where the RGA's choice cannot be stable
MAX_TUNED_PAIRINGS = 6
LAG_AT_CROSSOVER = 0.75 * np.pi
FASTEST_CROSSOVER, CROSSOVERS_PER_DECADE = 10.0, 20  # the first over the plant's shortest time
CLEARLY_CHEAPER = 0.2  # in the RGA number


def slow_gain(plant: System) -> np.ndarray:
    """Return the gain just right of s = 0, which has the steady state's signs and is finite with integrators too."""
    return plant(NEARLY_STEADY * plant._grid[0]).real


def _pairing_costs(gain: np.ndarray) -> np.ndarray:
    """Return the cost of pairing each output with each input.

    Relative gains near 1 are best. With spare inputs they depend on units, which are first made alike.
    """
    relative = rga(gain * input_sizes(gain))
    return np.abs(relative - 1) + NEVER * (relative <= 0)


def _niederlinski(gain: np.ndarray) -> float:
    """Return the Niederlinski index of a gain with the pairs on its diagonal."""
    return float(np.linalg.det(gain / np.diag(gain))) if np.diag(gain).all() else 0.0


def _best_columns(gain: np.ndarray, stable: bool) -> list[int]:
    costs, (outputs, inputs) = _pairing_costs(gain), gain.shape
    best = scipy.optimize.linear_sum_assignment(costs)[1].tolist()
    if not stable or _niederlinski(gain[:, best]) > 0 or math.perm(inputs, outputs) > MAX_PAIRINGS:
        return best
    pairings = map(list, itertools.permutations(range(inputs), outputs))
    workable = [columns for columns in pairings if _niederlinski(gain[:, columns]) > 0]
    return min(workable, key=lambda columns: costs[range(outputs), columns].sum(), default=best)


def best_pairing(G: TransferMatrix) -> tuple[str, ...]:
    """Return the input for each output, by the RGA at steady state, with a positive Niederlinski index."""
    gain = slow_gain(G)
    if G.shape[0] > G.shape[1] or rank_deficient(gain):
        raise RobustError("the inputs cannot move the outputs independently, so no pairing works.")
    return tuple(G.inputs[j] for j in _best_columns(gain, bool(G.stability())))


def _attainable_crossover(G: TransferMatrix) -> float:
    """Return about where the loops could cross over: for each output, where its fastest input lags by 135°."""
    scales = time_scales([G])
    omega = log_grid(
        NEARLY_STEADY / scales.longest, FASTEST_CROSSOVER / scales.shortest, CROSSOVERS_PER_DECADE
    )
    response = G._response(omega)
    phases = np.unwrap(np.angle(response * np.sign(slow_gain(G))), axis=0)
    within = np.logical_and.accumulate(phases > -LAG_AT_CROSSOVER) & (response != 0)
    return float(np.exp(np.log(omega[np.maximum(within.sum(axis=0) - 1, 0).max(axis=1)]).mean()))


def _costs_at_crossover(G: TransferMatrix) -> np.ndarray:
    response = G(1j * _attainable_crossover(G)) * input_sizes(slow_gain(G))
    relative = response * np.linalg.pinv(response).T
    return np.abs(relative - 1) - np.abs(relative)  # an entry's share in the RGA number, if it is paired on


def plausible_pairings(G: TransferMatrix) -> list[tuple[str, ...]]:
    """Return those that integral action can stabilize, in turn the best by the RGA at steady state and at crossover."""
    gain, (outputs, inputs), is_stable = slow_gain(G), G.shape, bool(G.stability())
    first, costs = _best_columns(gain, is_stable), (_costs_at_crossover(G), _pairing_costs(gain))
    every = list(map(list, itertools.islice(itertools.permutations(range(inputs), outputs), MAX_PAIRINGS)))
    every.append(scipy.optimize.linear_sum_assignment(costs[0])[1].tolist())
    indices = [_niederlinski(gain[:, columns]) for columns in every]
    workable = [x for x, index in zip(every, indices, strict=True) if index > 0 or (index and not is_stable)]
    ranked = [sorted(workable, key=lambda x, cost=cost: cost[range(outputs), x].sum()) for cost in costs]  # type: ignore[misc]
    in_turn = dict.fromkeys(map(tuple, [first, *itertools.chain(*zip(*ranked, strict=True))]))
    return [tuple(G.inputs[j] for j in columns) for columns in list(in_turn)[:MAX_TUNED_PAIRINGS]]


def pairing_doubt(G: TransferMatrix, chosen: tuple[str, ...], time_unit: str) -> str:
    """Return a warning if the relative gains near crossover favour another pairing that could work, or else ""."""
    costs = _costs_at_crossover(G)

    def cost(pairing: tuple[str, ...]) -> float:
        return float(sum(costs[i, G.inputs.index(name)] for i, name in enumerate(pairing)))

    other = min(plausible_pairings(G), key=cost)
    if cost(other) > cost(chosen) - CLEARLY_CHEAPER:
        return ""
    pairs = ", ".join(f"{y} with {u}" for y, u in zip(G.outputs, other, strict=True))
    return (
        f'pairing = "auto" goes by steady state. Near crossover, at {_attainable_crossover(G):.2g} rad/{time_unit}, '
        f'the relative gains favour {pairs}. Tune each pairing with controller.pairing = "best".'
    )


class Paired:
    def __init__(
        self, G: TransferMatrix, inputs: Sequence[str], scales: TimeScales, seen: Callable[[], System]
    ) -> None:
        """Pair each of G's outputs with an input.

        `inputs` has one for each output. `seen` gives G with any inner loops closed; it is called if needed.
        """
        self.G, self.scales, self._seen = G, scales, seen
        self.columns = [G.inputs.index(name) for name in inputs]

    def __len__(self) -> int:
        return len(self.columns)

    @cached_property
    def plant(self) -> System:
        """The plant with the paired elements on its diagonal."""
        return self._seen()[:, self.columns]

    def diagonal(self, omega: np.ndarray) -> np.ndarray:
        return np.einsum("kii->ki", self.plant._response(omega))

    @cached_property
    def _slow_gain(self) -> np.ndarray:
        return slow_gain(self.plant)

    @cached_property
    def _stabilized(self) -> bool:
        """Whether inner loops have made an unstable G stable."""
        return bool((self.G._nondecaying_poles.real > 0).any() and self.plant.stability())

    @cached_property
    def signs(self) -> np.ndarray:
        """The sign of each loop's kc.

        Each real unstable pole of an element reverses the sign that its steady-state gain suggests.
        """
        flips = [np.sum(self.G[i, j]._nondecaying_poles.real > 0) for i, j in enumerate(self.columns)]
        return np.sign(np.diag(self._slow_gain)) * (-1.0) ** np.where(self._stabilized, 0, flips)

    def _advice(self) -> str:
        best = _best_columns(self._slow_gain, bool(self.G.stability()))
        if best == sorted(best):
            return ""
        pairs = [
            f"{y} with {self.G.inputs[self.columns[j]]}" for y, j in zip(self.G.outputs, best, strict=True)
        ]
        return f' The RGA suggests pairing {", ".join(pairs)}, as pairing = "auto" does.'

    def check(self) -> None:
        gain = self._slow_gain
        for i in np.flatnonzero(np.diag(gain) == 0):
            moved = f"{self.G.inputs[self.columns[i]]} does not move {self.G.outputs[i]}."
            raise Rejected("singular", moved + self._advice())
        index = _niederlinski(gain)
        if index < 0 and self.plant.stability():
            raise Rejected(
                "unstable",
                f"The pairing's Niederlinski index is {index:.3g}: loops that are stable alone are unstable "
                f"together, however slow.{self._advice()}",
            )

    def notes(self) -> list[str]:
        if (np.diag(rga(self._slow_gain)) > 0).all():
            return []
        return [
            f"A pair's relative gain is not positive: opening one loop can destabilize the others.{self._advice()}"
        ]

    def stable_with(self, C: System, only: int | None = None) -> bool:
        """Return whether the plant is stable under C, or with only one of its loops closed.

        C leads from the outputs to all inputs.
        """
        plant, loops = self.plant, C[self.columns, : len(self)]
        if only is not None:
            alone = plant[only, only] if self._stabilized else self.G[only, self.columns[only]]
            plant, loops = alone, loops[only, only]
        try:
            return stability_of(feedback(plant, loops)).stable
        except RobustError:  # ill-posed
            return False
