"""What turns a system's response into the M whose μ is bounded: a choice of its entries, and factors on them."""

from dataclasses import dataclass, field

import numpy as np

from robust.models.response.enclosure import Asymptote
from robust.peaks.balance import Balance
from robust.uncertain.delays import UncertainDelayLft


@dataclass(frozen=True, eq=False)
class Factors:
    """What turns a response into M.

    M is the response's `rows` and `cols`, times each of the other three that is given.
    """

    rows: slice = field(default_factory=lambda: slice(None))
    cols: slice = field(default_factory=lambda: slice(None))
    balance: Balance | None = None
    delays: UncertainDelayLft | None = None  # which scales the rows that feed uncertain delays
    column_gains: np.ndarray | None = None

    @property
    def only_select(self) -> bool:
        return self.balance is None and self.delays is None and self.column_gains is None

    def selected(self, asymptote: Asymptote) -> Asymptote:
        return Asymptote(*(matrix[self.rows, self.cols] for matrix in asymptote))

    def at_origin(self, origin: Asymptote) -> Asymptote:
        """Return the selected asymptote at s = 0. An uncertain delay's rows vanish there, which may cancel a pole."""
        return self.selected(origin if self.delays is None else self.delays.scaled_at_origin(origin))

    def of_rows(self, omega: np.ndarray) -> np.ndarray:
        """Return the uncertain delays' factors, which broadcast to (frequencies, rows, 1)."""
        return (
            np.ones((len(omega), 1, 1)) if self.delays is None else self.delays.row_gains(omega)[:, self.rows]
        )

    @property
    def of_columns(self) -> np.ndarray | float:
        return 1.0 if self.column_gains is None else self.column_gains

    def of_entries(self, omega: np.ndarray) -> np.ndarray:
        """Return what each selected entry is multiplied by, between the two ends of the axis."""
        outer = self.of_rows(omega) * self.of_columns
        return outer if self.balance is None else outer * self.balance.of_entries(omega)
