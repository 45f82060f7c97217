"""A system with uncertain parameters or dynamics."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

import numpy as np
from numpy.typing import ArrayLike

from robust._support.errors import RobustError, check_count, check_number, suggest
from robust.models.diagram import Diagram, Names
from robust.models.formulas import Formulas
from robust.models.network import Network, joint_timebase
from robust.models.operands import Operand, Symbolic, operand, renamed, whole_sentences
from robust.models.parts.state_space import StateSpace
from robust.models.realization import Realization, appended, mobius, rational
from robust.models.system import PlainLike, System, selection
from robust.ssv.blocks import Block, Full
from robust.uncertain.delays import DelayUse, delay_uses
from robust.uncertain.leaves import FormulaLeaf, Leaf, Values
from robust.uncertain.lft import BEYOND_DYNAMICS, Lft, box, check_against, lft_of
from robust.uncertain.unknowns import GainBound, RealRange, Unknown, merged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from robust.models.plots import Family

SAMPLES = 20


class _HasWorst(Protocol):
    @property
    def worst(self) -> Mapping[str, Any] | None: ...


WorstCase = Mapping[str, Any] | _HasWorst  # values by name, or a result that has them


class Uncertain(Symbolic):
    """What parameters, dynamics and the systems that hold them have in common."""

    uncertainty: Mapping[str, Unknown]

    def _derived(
        self, result: Formulas | Diagram, names: tuple[Names, Names], operands: Sequence[Any]
    ) -> Any:
        unknowns = merged(
            x for source in operands if isinstance(source, Uncertain) for x in source.uncertainty.values()
        )
        if not isinstance(result, Diagram):
            result = Diagram.of_part(FormulaLeaf(result), *names)
        return UncertainSystem(result, unknowns)

    def __call__(self, s: Any) -> NoReturn:
        raise RobustError("An uncertain system has no one response. Evaluate its `nominal`, or `at(...)`.")

    def response(self, omega: Any) -> NoReturn:
        self(omega)

    def dcgain(self) -> NoReturn:
        self(0)

    @property
    def poles(self) -> NoReturn:
        raise RobustError(
            "An uncertain system has no one set of poles or zeros. Use its `nominal`, or `at(...)`."
        )

    zeros = poles

    def stability(self) -> NoReturn:
        raise RobustError(
            "An uncertain system has no one verdict. Use `robust.stability_margin`, or judge its `nominal`."
        )

    def __getitem__(self, key: tuple[Any, Any]) -> UncertainSystem:
        return self.as_system[key]

    @property
    def as_system(self) -> UncertainSystem:
        return UncertainSystem(self._diagram, self.uncertainty)


def _random_dynamics(
    shape: tuple[int, int], rates: np.ndarray, dt: float | None, rng: np.random.Generator
) -> System:
    """Return rotations on both sides of first-order all-passes, each with a gain below 1."""
    count = min(shape)
    corners = np.exp(rng.uniform(np.log(rates[0]), np.log(rates[1]), count))
    passes = appended([rational([-1.0, corner], [1.0, corner]) for corner in corners])
    left, right = (np.linalg.qr(rng.normal(size=(size, count)))[0] for size in shape)
    matrices: Realization = passes.scaled(left * rng.uniform(-1, 1, count), right.T)
    return StateSpace(mobius(matrices, 1, -1, 1, 1) if dt else matrices, dt=dt)


class UncertainSystem(Uncertain):
    """A linear system that holds `Parameter` and `Dynamics`. Get one from `robust.system`, or from arithmetic.

    It takes the same operators and indexing as a `System`. `mu`, the margins, `worst_case_gain` and `synthesize` take
    it without any blocks. For poles, gains and responses, use `nominal` or `at`.

    Attributes
    ----------
    uncertainty : dict
        Its parameters and dynamics by name, in the order of their blocks in `lft`.
    nominal : System
        With every parameter at its nominal value, and all uncertain dynamics at 0.
    inputs, outputs : tuple of str
        The signals' names.
    shape : tuple of int
        The numbers of outputs and inputs.
    dt : float or None
        The sample time if it is discrete.

    Methods
    -------
    at
    samples
    lft
    plot_bode
    plot_nyquist
    plot_step
    """

    dt: float | None
    delays: Mapping[str, DelayUse]
    _wired: Diagram
    _unknowns: Mapping[str, Unknown]
    _lfts: dict[tuple[float, ...], Lft]  # by the centres of the ranges

    def __init__(self, diagram: Diagram, uncertainty: Mapping[str, Unknown]) -> None:
        expressions = (x for part in diagram.parts if isinstance(part, Leaf) for x in part.expressions)
        vars(self).update(
            _wired=diagram,
            _unknowns=dict(uncertainty),
            _lfts={},
            inputs=diagram.inputs,
            outputs=diagram.outputs,
            dt=joint_timebase(diagram.parts).dt,
            delays=delay_uses(expressions, uncertainty),
        )

    @property
    def uncertainty(self) -> Mapping[str, Unknown]:  # type: ignore[override]
        return dict(self._unknowns)

    def __repr__(self) -> str:
        return f"<Uncertain system from {list(self.inputs)} to {list(self.outputs)}, in {list(self.uncertainty)}>"

    @property
    def _diagram(self) -> Diagram:
        return self._wired

    @cached_property
    def _only_part(self) -> Any:
        """The part that the diagram is no more than, or None."""
        return self._diagram.parts[0] if self._diagram.is_one_part else None

    @property
    def formulas(self) -> Formulas | None:
        return self._only_part.formulas if type(self._only_part) is FormulaLeaf else None

    def __getitem__(self, key: tuple[Any, Any]) -> UncertainSystem:
        """Return the system of these outputs and inputs, selected by name, number, list or slice."""
        rows, cols = selection(key, self.inputs, self.outputs)
        selected = self._diagram.selected(rows, cols)
        if self.formulas is None:
            return UncertainSystem(selected, self.uncertainty)
        formulas = [[self.formulas[i][j] for j in cols] for i in rows]
        return self._derived(formulas, (selected.inputs, selected.outputs), [self])

    def _checked(self, name: str, value: Any) -> float | System:
        unknown = self.uncertainty.get(name)
        if unknown is None:
            raise RobustError(f"The system has no parameter {name!r}. {suggest(name, self.uncertainty)}")
        if isinstance(unknown, RealRange) or isinstance(value, Real):
            return check_number(name, value, -np.inf)
        system = operand(value, self.dt)
        if not isinstance(system, System) or system.shape != (unknown.rows, unknown.cols):
            raise RobustError(f"{name} must be a {unknown.rows}×{unknown.cols} system without uncertainty.")
        return system

    def at(self, /, **values: PlainLike) -> System:
        """Return the plain system for these values, which may lie outside the ranges. The others stay nominal.

        Parameters
        ----------
        **values : float or system
            A number for a `Parameter`, and a number or a system for `Dynamics`.

        Returns
        -------
        System

        Raises
        ------
        RobustError
            If a name is unknown, or the system does not exist at these values.
        """
        nominal = {
            name: x.nominal if isinstance(x, RealRange) else 0.0 for name, x in self.uncertainty.items()
        }
        given: Values = nominal | {name: self._checked(name, value) for name, value in values.items()}
        with whole_sentences("The system does not exist at these values"):
            distinct = {id(part): part for part in self._diagram.parts}
            systems = {
                key: part.at(given) if isinstance(part, Leaf) else part for key, part in distinct.items()
            }
        if self._only_part is not None:
            return renamed(systems[id(self._only_part)], self.inputs, self.outputs)
        parts = tuple(systems[id(part)]._diagram for part in self._diagram.parts)
        return Network(self._diagram._replace(parts=parts).flattened())

    def _with_reals(self, values: Mapping[str, float]) -> Operand:
        """Return the system at these values of all its parameters, with any uncertain dynamics still open."""
        dynamics = {name: x for name, x in self.uncertainty.items() if isinstance(x, GainBound)}
        if not dynamics:
            return self.at(**values)
        with whole_sentences("The system does not exist at these values"):
            parts = [x.with_reals(values) if isinstance(x, FormulaLeaf) else x for x in self._diagram.parts]
        return UncertainSystem(self._diagram._replace(parts=tuple(parts)), dynamics)

    @cached_property
    def nominal(self) -> System:
        """The system with every parameter at its nominal value, and all uncertain dynamics at 0."""
        return self.at()

    def samples(self, count: int = SAMPLES, seed: int = 0) -> list[System]:
        """Return plain systems, with parameters uniform in their ranges and random stable dynamics of gain below 1.

        Parameters
        ----------
        count : int
            How many samples.
        seed : int
            The same seed gives the same samples.

        Returns
        -------
        list of System
        """
        rng, systems = np.random.default_rng(check_count("seed", seed, low=0)), []
        for _ in range(check_count("count", count)):
            values: dict[str, Any] = {}
            for name, unknown in self.uncertainty.items():
                if isinstance(unknown, GainBound):
                    rates = np.array(self.nominal._scales[:2]) * [1 / BEYOND_DYNAMICS, BEYOND_DYNAMICS]
                    values[name] = _random_dynamics(
                        (unknown.rows, unknown.cols), np.sort(rates), self.dt, rng
                    )
                else:
                    values[name] = rng.uniform(unknown.low, unknown.high)
            systems.append(self.at(**values))
        return systems

    @property
    def scales_linearly(self) -> bool:
        """Whether the uncertainty at level t is just t times Δ."""
        return not self.delays and all(
            isinstance(x, GainBound) or x.centred for x in self.uncertainty.values()
        )

    def opened(self, level: float = 1.0) -> Lft:
        """Return the LFT in which Δ of size 1 spans the uncertainty at this level."""
        ranges = box(self.uncertainty, self.delays, level)
        centres = tuple(centre for centre, _ in ranges.values())
        if centres not in self._lfts:
            with whole_sentences("The system has no LFT"):
                lft = lft_of(self._diagram, self.uncertainty, self.delays, level)
            check_against(lft, self.at)
            self._lfts[centres] = lft
        return self._lfts[centres].with_radii({name: radius for name, (_, radius) in ranges.items()})

    def lft(self) -> tuple[System, list[Block]]:
        """Return it as a linear fractional transformation: a plain M, with the uncertainty pulled out into blocks.

        δ from −1 to 1 spans a parameter's range, so M is the system in the middle of its ranges.

        Returns
        -------
        M : System
        blocks : list
            In the order of `uncertainty`, with a full block for the performance last.
        """
        opened = self.opened()
        return opened.M, [*opened.blocks, Full(len(self.inputs), len(self.outputs))]

    def _family(self, worst: WorstCase | None, count: int, seed: int) -> Family:
        from robust.models.plots import Family

        values = worst if isinstance(worst, Mapping | None) else getattr(worst, "worst", None)
        if values is None and worst is not None:
            raise RobustError("worst must be a dict of values, or a result that found a worst case.")
        return Family(self.nominal, self.samples(count, seed), None if values is None else self.at(**values))

    def plot_bode(
        self,
        worst: WorstCase | None = None,
        *,
        omega: ArrayLike | None = None,
        count: int = SAMPLES,
        seed: int = 0,
        time_unit: str = "time unit",
        figure: Figure | None = None,
    ) -> Figure:
        """Draw the gain and the phase of the nominal system and of samples.

        Parameters
        ----------
        worst : result or dict, optional
            A margin or a worst-case gain, or values by name, whose system is marked.
        omega : array_like, optional
            The frequencies. By default they span the dynamics.
        count : int
            How many samples.
        seed : int
            The same seed gives the same samples.
        time_unit : str
            For the axis label, such as "min".
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust.models.plots import bode

        return bode(self._family(worst, count, seed), omega, time_unit, figure)

    def plot_nyquist(
        self,
        worst: WorstCase | None = None,
        *,
        omega: ArrayLike | None = None,
        count: int = SAMPLES,
        seed: int = 0,
        figure: Figure | None = None,
    ) -> Figure:
        """Draw the responses of the nominal system and of samples in the complex plane.

        Parameters
        ----------
        worst : result or dict, optional
            A margin or a worst-case gain, or values by name, whose system is marked.
        omega : array_like, optional
            The frequencies. By default they span the dynamics.
        count : int
            How many samples.
        seed : int
            The same seed gives the same samples.
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust.models.plots import nyquist

        return nyquist(self._family(worst, count, seed), omega, figure)

    def plot_step(
        self,
        worst: WorstCase | None = None,
        *,
        duration: float | None = None,
        count: int = SAMPLES,
        seed: int = 0,
        time_unit: str = "time unit",
        figure: Figure | None = None,
    ) -> Figure:
        """Draw the step responses of the nominal system and of samples, with exact dead times.

        Parameters
        ----------
        worst : result or dict, optional
            A margin or a worst-case gain, or values by name, whose system is marked.
        duration : float, optional
            The time that is shown. By default, as for the nominal system, or for the worst if that takes longer.
        count : int
            How many samples.
        seed : int
            The same seed gives the same samples.
        time_unit : str
            For the axis label, such as "min".
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw in. By default a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from robust.models.plots import steps

        return steps(self._family(worst, count, seed), duration, time_unit, figure)
