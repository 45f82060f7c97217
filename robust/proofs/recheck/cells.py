"""Recheck a cover by cells against the model, apart from the code that found it.

That the cells leave no gap is checked exactly. Each cell's inequality is checked at its corners, its middle and points
at random, on responses that are computed in the ordinary way and not from Taylor models.
"""

import itertools

import numpy as np
import scipy

from robust.peaks.response import ScaledResponse
from robust.proofs.certificate import CellCover
from robust.ssv.blocks import REAL, Structure
from robust.ssv.scalings import Scalings

RANDOM_POINTS = 4
PATH_PROBES = 4  # frequencies at which an entry must be exactly 0 to count as no path
MAX_CORNERS = 8
RTOL = 1e-8
FAR = 1e6  # times a last cell's start, which stands for infinity
CHUNK = 500


def _leave_no_gap(low: np.ndarray, high: np.ndarray, first: np.ndarray, last: np.ndarray) -> bool:
    """Return whether the boxes cover the one from `first` to `last`.

    They must have come from cutting it again and again.
    """
    waiting = [(np.maximum(low, first), np.minimum(high, last), first, last)]
    for _ in range(2 * len(low) + 1):
        if not waiting:
            return True
        low, high, first, last = waiting.pop()
        kept = (low < high).all(axis=1)
        low, high = low[kept], high[kept]
        if ((low <= first) & (high >= last)).all(axis=1).any():
            continue
        for side in range(len(first)):
            order = np.argsort(low[:, side], kind="stable")
            reached = np.maximum.accumulate(high[order, side])
            starts = 1 + np.flatnonzero(low[order[1:], side] >= reached[:-1])
            if len(starts):
                break
        else:
            return False
        edges = [first[side], *low[order[starts], side], last[side]]
        for rows, (start, end) in zip(np.split(order, starts), itertools.pairwise(edges), strict=True):
            is_side = np.arange(len(first)) == side
            waiting.append(
                (low[rows], high[rows], np.where(is_side, start, first), np.where(is_side, end, last))
            )
    return not waiting


def _with_phases(
    model: ScaledResponse, cover: CellCover, omega: np.ndarray, phases: np.ndarray
) -> np.ndarray:
    """Return M, with each group of delays at the phase given."""
    diagram = model.system._diagram
    P = np.zeros((len(omega), *diagram.A.shape[::-1]), complex)
    row = col = 0
    for part in diagram.parts:
        value = part._without_delays_over(0.0)._response(omega)
        for delay in part.delays:
            group = cover.groups.get(delay)  # None for one on no path through M
            angle = omega * delay if group is None else phases[:, group] * round(delay / cover.bases[group])
            value = (
                value
                + part._coefficient_of_delay(delay)._response(omega) * np.exp(-1j * angle)[:, None, None]
            )
        P[:, row : row + part.shape[0], col : col + part.shape[1]] = value
        row, col = row + part.shape[0], col + part.shape[1]
    loop, drive = np.eye(row) - P @ diagram.A, P @ diagram.B
    y = np.linalg.solve(loop, drive)
    y += np.linalg.solve(loop, drive - loop @ y)
    return (diagram.C @ y + diagram.D)[:, model.factors.rows, model.factors.cols] * model.factors.of_entries(
        omega
    )


def _connected(model: ScaledResponse) -> np.ndarray:
    """Return the entries of M that have a path.

    A solve leaves rounding in the others, which scalings are free to magnify.
    """
    diagram = model.system._diagram
    passes = [
        (part._response(part._grid[:: 1 + len(part._grid) // PATH_PROBES]) != 0).any(axis=0)
        for part in diagram.parts
    ]
    P = scipy.linalg.block_diag(*passes).astype(bool)
    reached, step = P @ (diagram.B != 0), P @ (diagram.A != 0)
    for _ in range(len(P)):
        reached |= step @ reached
    return ((diagram.C != 0) @ reached | (diagram.D != 0))[model.factors.rows, model.factors.cols]


def _shares(model: ScaledResponse, omega: np.ndarray, top: np.ndarray, widened: np.ndarray) -> np.ndarray:
    """Return each row's true size, over the one that it has in a cell whose uncertain delays are widened."""
    shares = np.ones((len(omega), model.shape[0]))
    if model.factors.delays is not None:
        true, given = (np.abs(model.factors.of_rows(at[widened])[:, :, 0]) for at in (omega, top))
        shares[widened] = true / given
    return shares


def _responses(
    model: ScaledResponse, cover: CellCover, which: slice, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequency and M at one point of each cell, so far along its sides."""
    groups = len(cover.bases)
    low, high, free = cover.low[which, : 1 + groups], cover.high[which, : 1 + groups], cover.free[which]
    with np.errstate(invalid="ignore"):
        point = np.clip(low + shares * (high - low), low, high)
    last = np.isinf(high[:, 0])
    omega = point[:, 0]
    omega[last] = low[last, 0] / np.maximum(1 - shares[last, 0], 1 / FAR)
    if model.factors.delays is not None:  # a row that vanishes at 0 could not be scaled up
        omega[(omega == 0) & cover.widened[which]] = high[(omega == 0) & cover.widened[which], 0] / FAR
    M, some = np.empty((len(omega), *model.shape), complex), free.any(axis=1)
    if not some.all():
        M[~some] = model.response(omega[~some])
    if some.any():
        phases = np.where(free, 2 * np.pi * point[:, 1:], omega[:, None] * cover.bases)
        M[some] = _with_phases(model, cover, omega[some], phases[some])
    return omega, M / _shares(model, omega, high[:, 0], cover.widened[which])[:, :, None]


def _holds(M: np.ndarray, scalings: Scalings) -> np.ndarray:
    left, right, g = scalings
    A = left @ M @ np.linalg.inv(right)
    mixed = 1j * g @ A
    room = (1 + RTOL) * np.eye(A.shape[2]) - A.conj().swapaxes(1, 2) @ A - mixed - mixed.conj().swapaxes(1, 2)
    finite = np.isfinite(room).all(axis=(1, 2))
    room[~finite] = 1
    unit = np.sqrt(np.abs(np.einsum("kii->ki", room)))
    return finite & (np.linalg.eigvalsh(room / unit[:, :, None] / unit[:, None])[:, 0] > -RTOL)


def _holds_when_cut(
    M: np.ndarray, structure: Structure, scalings: Scalings, rng: np.random.Generator
) -> np.ndarray:
    """Return which cells hold, where parameters are cut.

    The loop through those must be regular throughout, and the scalings must hold at corners and at random.
    """
    rows, cols = np.isin(structure.row_block, structure.cut), np.isin(structure.col_block, structure.cut)
    holds = np.abs(np.linalg.eigvals(np.abs(M[:, rows][:, :, cols]))).max(axis=1) < 1
    count = len(structure.cut)
    for x in (
        [*itertools.product((-1.0, 1.0), repeat=count), rng.uniform(-1, 1, count)] if not rows.all() else ()
    ):
        delta = np.zeros(structure.shape[::-1])
        delta[cols, rows] = np.repeat(np.array(x), [structure.blocks[k].rows for k in structure.cut])
        holds &= _holds(np.linalg.solve(np.eye(M.shape[1]) - M @ delta, M)[:, ~rows][:, :, ~cols], scalings)
    return holds


def check_cells(
    model: ScaledResponse, structure: Structure, scales: np.ndarray, cover: CellCover
) -> list[str]:
    """Return the failures, if any, of a cover by cells.

    The cells must show that μ < 1 at every frequency, for the model with its columns times `scales`.
    """
    groups = len(cover.bases)
    reals = [place for place in structure if place.kind == REAL][: cover.low.shape[1] - 1 - groups]
    if cover.is_cut:
        reals = [structure.places[k] for k in structure.cut]
    sizes = scales[[place.cols.start for place in reals]]
    first, last = np.r_[0, np.zeros(groups), -sizes], np.r_[np.inf, np.ones(groups), sizes]
    if not _leave_no_gap(cover.low, cover.high, first, last):
        return ["the cells do not cover every frequency, phase and parameter"]
    needed, middle = (
        np.tile(scales, (len(cover.low), 1)),
        np.zeros((len(cover.low), *structure.shape[::-1])),
    )
    least_shares = _shares(model, cover.low[:, 0], cover.high[:, 0], cover.widened)
    for k, place in enumerate(reals):
        ends = np.stack([cover.low[:, 1 + groups + k], cover.high[:, 1 + groups + k]])
        ends = np.concatenate([ends, ends * least_shares[:, place.rows.start]])
        needed[:, place.cols] = np.abs(ends - cover.middles[:, k]).max(axis=0)[:, None]
        middle[:, np.r_[place.cols], np.r_[place.rows]] = cover.middles[:, k, None]
    if (cover.widths < needed * (1 - RTOL)).any():
        return ["a cell is proved for a smaller Δ than is claimed"]
    rng, connected = np.random.default_rng(0), _connected(model)
    corners = list(itertools.islice(itertools.product((0.0, 1.0), repeat=1 + groups), MAX_CORNERS))
    corners = [corner[::-1] for corner in corners]  # so that the frequency's two ends are among them
    for start in range(0, len(cover.low), CHUNK):
        which = slice(start, start + CHUNK)
        scalings, shape = cover.scalings[which].scalings(), (len(middle[which]), 1 + groups)
        for shares in [*np.array(corners), np.array(0.5), *rng.random((RANDOM_POINTS, *shape))]:
            omega, M = _responses(model, cover, which, np.broadcast_to(shares, shape))
            M = np.where(connected, M, 0)
            closed = np.linalg.solve(np.eye(M.shape[1]) - M @ middle[which], M) if reals else M
            scaled = closed * cover.widths[which, None]
            failed = ~(
                _holds_when_cut(scaled, structure, scalings, rng)
                if cover.is_cut
                else _holds(scaled, scalings)
            )
            if failed.any():
                return [f"the scalings of a cell fail at ω = {model.timebase.to_user(omega[failed][0]):.6g}"]
    return []
