"""The manipulated variables of fast inner loops as secondary measurements (Zhang, sections 2.3 and 3.3).

Both forms add rows to the model, after which they are screened like any sensor. Eq 13 on those rows gives
the F of eq 39, and the negative of eq 63's F_DB, wherever those are unique.
"""

from collections.abc import Mapping

import numpy as np

from robust._support.errors import RobustError
from robust.models.exact.terms import Element, product, reciprocal, single, total
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.study.settings import Names


def under_tight_control(model: TransferMatrix, loops: Mapping[str, str]) -> TransferMatrix:
    """Return the model with each output in `loops` held at zero by its input (eq 32).

    That input's row replaces the output's.
    """
    rows: dict[str, dict[str, Element]] = {
        name: dict(zip(model.inputs, row, strict=True))
        for name, row in zip(model.outputs, model.elements, strict=True)
    }
    for held, mover in loops.items():
        row = rows.pop(held)
        try:
            inverse = product(single(-1.0), reciprocal(row.pop(mover)))
            move = {name: product(inverse, entry) for name, entry in row.items()}
            for other in rows.values():
                effect = other.pop(mover)
                other.update({name: total([*other[name], *product(effect, move[name])]) for name in other})
        except RobustError as error:
            raise RobustError(f"Cannot solve for {mover!r} holding {held!r}: {error}.") from None
        rows[mover] = move
    inputs = [name for name in model.inputs if name not in loops.values()]
    closed = TransferMatrix([[row[name] for name in inputs] for row in rows.values()], inputs, list(rows))
    for name in loops.values():
        move_row = closed[name, :]
        if (
            not move_row.proper
            or any(term.delay < 0 for _, _, term in move_row.terms)
            or not move_row.stability()
        ):
            raise RobustError(
                f"Tight control would need {name!r} to move in a way that is improper, ahead of time or unstable. "
                "Its effect on what it holds must be at least as fast as the other inputs', and minimum-phase."
            )
    return closed


def with_product_flows(
    model: TransferMatrix, outputs: Names, feed: Names, flows: Names, point: Mapping[str, float], lag: float
) -> TransferMatrix:
    """Add a binary column's product flows, from its steady mass balances (eqs 52-56, with 55's sign corrected).

    `outputs` and `flows` name the top, then the bottom. `feed` names the feed's rate and its composition.
    The flows follow their steady values with the level loops' time constant, `lag`.
    """
    gains = model[outputs, :](0).real
    D, B, F, z, yD, xB = (point[name] for name in flows + feed + outputs)
    if not np.isfinite(gains).all() or yD == xB:
        raise RobustError(
            "The mass balance needs finite steady-state gains, and two different product compositions."
        )
    rate, composition = (np.equal(model.inputs, name) * 1.0 for name in feed)
    top = ((z - xB) * rate + F * composition - D * gains[0] - B * gains[1]) / (yD - xB)
    rows = TransferMatrix.from_arrays([top, rate - top], lag).elements
    return TransferMatrix([*map(list, model.elements + rows)], model.inputs, model.outputs + flows)
