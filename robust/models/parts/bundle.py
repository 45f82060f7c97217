"""Evaluate several parts in one pass. With small matrices, the number of passes is what takes the time."""

from collections.abc import Sequence

import numpy as np

from robust._support.kept import kept
from robust.models.parts.part import PART_RTOL, Part
from robust.models.response.accuracy import is_accurate
from robust.models.response.enclosure import Enclosure
from robust.models.response.table import TermTable
from robust.models.system import RESPONSE_RTOL


@kept
def _places(part: Part) -> list[tuple[int, ...]]:
    """Return the row and the column of each entry that may not be zero."""
    if part._evaluated_by_terms:
        return list(dict.fromkeys((i, j) for i, j, _ in part.terms))
    return list(np.ndindex(part.shape))


class Bundle:
    """The entries of all the parts, in one long row for each frequency."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = list({id(part): part for part in parts}.values())
        self._spans: dict[int, slice] = {}
        terms, start = [], 0
        for part in self.parts:
            rows, cols = part.shape
            if part._evaluated_by_terms:
                terms += [(0, start + i * cols + j, term) for i, j, term in part.terms]
            self._spans[id(part)] = slice(start, start + rows * cols)
            start += rows * cols
        self._table = TermTable(terms, (1, start), any(part.dt for part in parts))
        self._others = [part for part in self.parts if not part._evaluated_by_terms]

    def entries(self, parts: Sequence[Part], outputs: Sequence[int]) -> list[tuple[int, int, int]]:
        """Return the output, input and position of each entry that may not be zero, for these parts side by side."""
        found, first_row, first_col = [], 0, 0
        for part in parts:
            (rows, cols), start = part.shape, self._spans[id(part)].start
            found += [(outputs[first_row + i], first_col + j, start + i * cols + j) for i, j in _places(part)]
            first_row, first_col = first_row + rows, first_col + cols
        return found

    def __call__(self, s: np.ndarray) -> Enclosure:
        value, error = self._table.in_floats(s)
        found = Enclosure(value[:, 0], error[:, 0])
        for part in self._others if is_accurate(found, PART_RTOL) else self.parts:
            span = self._spans[id(part)]
            own = Enclosure(found.value[:, span], found.error[:, span])
            if not (part._evaluated_by_terms and is_accurate(own, PART_RTOL)):
                value, error = part._enclose(s, PART_RTOL if part._is_quick_in_balls else RESPONSE_RTOL)
                own.value[:], own.error[:] = value.reshape(own.value.shape), error.reshape(own.value.shape)
        return found
