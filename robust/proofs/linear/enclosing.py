"""Taylor models of M on cells of the axis.

Beside a pole of one part that M does not have, such as an integrator's, the parts cannot be enclosed. There M is
analytic on a disc, and at most F on its edge, so Cauchy's estimate bounds its second derivative, and with that its
distance from a chord.
"""

import numpy as np
from flint import fmpq_poly

from robust.models.diagram import Diagram, drawn
from robust.models.exact.rationals import rational
from robust.models.exact.terms import from_exact
from robust.models.response.enclosure import ROUNDING
from robust.models.response.grid import Scales
from robust.peaks.balance import Balance
from robust.peaks.response import ScaledResponse
from robust.proofs.cells import Cells, cuts
from robust.proofs.linear.pole_count import prove_stable
from robust.proofs.linear.taylor import Taylor
from robust.proofs.linear.taylor_flow import TaylorFlow
from robust.proofs.linear.winding import Hole
from robust.proofs.plain_form import NoProof, diagonal, opened, plain_form
from robust.uncertain.delays import LARGEST_BETA, beta

INNER_SHARE = 0.5  # of a hole's radius, within which chords are used
SHARE_ROUNDING = LARGEST_BETA * 4 * ROUNDING  # the tangent magnifies the rounding in its angle
FIRST_ARCS, ARC_PIECES, MAX_ARC_ROUNDS = 24, 4, 4


def _balanced(diagram: Diagram, balance: Balance) -> Diagram:
    s, slow, fast = fmpq_poly([0, 1]), rational(balance.slow), rational(balance.fast)

    def factors(blocks: np.ndarray, sign: int) -> Diagram:
        entries = []
        for block in blocks:
            num, den = fmpq_poly([1]), fmpq_poly([1])
            for above, below, power in ((s, s + slow, balance.low), (s * 0 + fast, s + fast, balance.high)):
                count = sign * int(power[block])
                above, below = (above, below) if count >= 0 else (below, above)
                num, den = num * above ** abs(count), den * below ** abs(count)
            entries.append(from_exact(num, den))
        return diagonal(entries)._diagram

    parts = {
        "columns": (factors(balance.copies.col_block, -1), {"outside": 1.0}),
        "M": (diagram, {"columns": 1.0}),
        "rows": (factors(balance.copies.row_block, 1), {"M": 1.0}),
    }
    return drawn(parts, {"outside": diagram.inputs}, [(diagram.outputs, {"rows": 1.0})])


class Enclosing:
    """The source of M's Taylor models on cells.

    Raises `NoProof` unless the nominal system is proved stable, and M can be enclosed at every frequency.
    """

    def __init__(self, model: ScaledResponse) -> None:
        self.model, system = model, model.system
        nominal = prove_stable(system)
        if nominal.obstacle:
            raise NoProof(nominal.obstacle)
        if not nominal.stability:
            raise NoProof("the nominal system is not shown to be stable")
        rows, cols = (
            list(range(system.shape[0])[model.factors.rows]),
            list(range(system.shape[1])[model.factors.cols]),
        )
        diagram = system._diagram.selected(rows, cols)
        if system.dt:
            diagram = diagram._replace(parts=tuple(map(opened, diagram.parts))).flattened()
        if model.factors.balance is not None:
            diagram = _balanced(diagram, model.factors.balance)
        self.flow = TaylorFlow(
            plain_form(diagram, Scales.of_roots(system._roots, system.delay).fastest, takes_modes=True)
        )
        self.half_widths = (
            np.zeros(len(rows)) if model.factors.delays is None else model.factors.delays.half_widths[rows]
        )
        self.column_gains = (
            np.ones(len(cols)) if model.factors.column_gains is None else model.factors.column_gains
        )
        self.holes = [self._narrowed(hole) for hole in nominal.holes]
        self._largest = [self._largest_on_edge(hole) for hole in self.holes]

    def _narrowed(self, hole: Hole) -> Hole:
        """Return the hole, made so small that the factors on M's rows and columns have no pole in it either."""
        limits = [hole.radius]
        if self.model.factors.balance is not None and hole.omega == 0:
            limits.append(self.model.factors.balance.slow / 2)
        if widest := self.half_widths.max():
            if hole.omega:
                raise NoProof("it has both an uncertain delay and an undamped pole")
            limits.append(1 / widest)
        if not np.isfinite(self.model.response(np.array([hole.omega]))).all():
            raise NoProof("it has a pole on the stability boundary")
        return Hole(hole.omega, min(limits))

    def _largest_on_edge(self, hole: Hole) -> np.ndarray:
        # About the origin, the lower half mirrors the upper.
        if hole.omega == 0:
            edges = np.linspace(np.pi / 2, 3 * np.pi / 2, FIRST_ARCS + 1)
        else:
            edges = np.linspace(0, 2 * np.pi, 2 * FIRST_ARCS + 1)
        low, high, largest = edges[:-1], edges[1:], np.zeros(self.model.shape)
        for _ in range(MAX_ARC_ROUNDS):
            M, _ = self.flow(hole.arcs(low, high, len(self.flow.phases)))
            found = M.finite
            largest = np.maximum(largest, (np.abs(M.centre) + M.reach)[found].max(axis=0, initial=0))
            if found.all():
                # |tanh z| ≤ tan |z|
                rows = np.where(self.half_widths > 0, beta(np.array(hole.radius), self.half_widths), 1.0)
                return largest * rows[:, None] * np.abs(self.column_gains)
            edges = cuts(low[~found], high[~found], ARC_PIECES)
            low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        raise NoProof("its response cannot be bounded near a pole on the stability boundary")

    @property
    def hole_edges(self) -> np.ndarray:
        """The frequencies across which no cell may reach."""
        edges = [hole.omega + side * INNER_SHARE * hole.radius for hole in self.holes for side in (-1, 1)]
        return np.maximum(np.array(edges), 0)

    def _chord(self, hole: Hole, largest: np.ndarray, low: np.ndarray, high: np.ndarray) -> Taylor:
        value, error = (np.split(x, 2) for x in self.model.enclose(np.append(low, high)))
        clearance = 1 - np.maximum(hole.omega - low, high - hole.omega) / hole.radius
        bend = ((high - low) / hole.radius / 2) ** 2 / clearance**3
        remainder = np.maximum(*error) + ROUNDING * np.abs(value).sum(axis=0) + bend[:, None, None] * largest
        return Taylor(np.stack([value[1] + value[0], value[1] - value[0]]) / 2, remainder)

    def _inside(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return which cells lie inside each hole, shaped (holes, cells)."""
        first, last = self.hole_edges.reshape(-1, 2, 1).swapaxes(0, 1)
        return (low >= first) & (high <= last)

    def widened(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the cells in which each uncertain delay has the range of phases that it has at their top."""
        return np.count_nonzero(self._inside(low, high), axis=0) == 0

    def least_shares(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return, for each row that is widened, the least ratio of its delay's true β to the one that it is given."""
        shares = np.ones((len(low), len(self.half_widths)))
        cells, rows = np.flatnonzero(self.widened(low, high))[:, None], np.flatnonzero(self.half_widths)
        widths = self.half_widths[rows]
        shares[cells, rows] = beta(low[cells], widths) / beta(high[cells], widths) * (1 - SHARE_ROUNDING)
        return shares

    def every_phase(self, high: np.ndarray) -> np.ndarray:
        """Return the rows whose uncertain delay may have any phase, in cells that end at these frequencies."""
        with np.errstate(invalid="ignore"):
            return high[:, None] * self.half_widths / 2 >= np.arctan(LARGEST_BETA)

    def on_cells(self, cells: Cells, high: np.ndarray) -> tuple[Taylor, np.ndarray]:
        """Return M's Taylor models outside the holes, and the groups whose phases vary.

        An uncertain delay has the range of the cell's top.
        """
        M, varied = self.flow(cells)
        factors = self.model.factors
        if factors.delays is not None:
            M = M.scaled(factors.of_rows(high * (1 + ROUNDING)))
        return (M if factors.column_gains is None else M.scaled(self.column_gains)), varied

    def __call__(self, cells: Cells, low: np.ndarray, high: np.ndarray) -> Taylor:
        M, _ = self.on_cells(cells, high)
        for hole, largest, within in zip(self.holes, self._largest, self._inside(low, high), strict=True):
            inside = np.flatnonzero(within)
            if len(inside):
                M.coefficients[2:, inside] = 0
                M.coefficients[:2, inside], M.remainder[inside] = self._chord(
                    hole, largest, low[inside], high[inside]
                )
        return M
