"""The axes style that every plot shares. Importing this loads matplotlib."""

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from matplotlib.text import Text
from matplotlib.ticker import NullLocator, StrMethodFormatter
from PIL import Image

from robust._support.errors import check_kind

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"
# Shares of a 7 by 4 inch figure: room for labelled axes, and for a title of two lines.
MARGINS = {"left": 0.1, "right": 0.955, "bottom": 0.125, "top": 0.895}
MOST_DECADES_WITH_MINOR_TICKS = 4
SHORT_TITLE = 40  # letters that fit on one line
ABOVE_LEGEND = 20.0  # points from the axes to a title, with a legend of one line between them
HIDDEN_PEAK = 1.02  # times the highest value that is drawn
VISIBLE_CHANGE = 0.03  # of the same: a curve that moves less has levelled out
LEAST_DECADES = 2
LEGEND: dict[str, Any] = {"fontsize": "small", "framealpha": 0.9, "edgecolor": "none"}
PANEL_LETTERS, PANEL_LINES = 14, 3
MISSING_LETTERS = (
    "The plots' font lacks some letters of your names, and shows boxes for them. "
    "Set font.family in your matplotlibrc to one that has them."
)
DPI = 130
COMPRESSION = 2  # of zlib's 9 levels; the usual 6 takes twice as long
# Fitting letters to the pixels is slow, and at this DPI it barely shows.
QUICK_TEXT: Any = {"text.hinting": "no_hinting"}


def plain(text: str) -> str:
    """Return a user's text, escaped so that it is not read as mathtext or, for a leading _, hidden from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def shortened(label: str) -> str:
    return label if len(label) < 36 else label[:33] + "..."


def stacked(name: str) -> str:
    """Return a signal's name in lines that fit beside a low panel."""
    return textwrap.fill(name, PANEL_LETTERS, max_lines=PANEL_LINES, placeholder="...")


@contextmanager
def _one_note_on_letters() -> Iterator[None]:
    """Replace Matplotlib's warnings of missing letters by one note.

    Matplotlib warns of each letter that its font lacks, each time that it draws it.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for notice in caught:
        is_letter = re.match(
            "Glyph .* missing from|Matplotlib currently does not support", str(notice.message)
        )
        warnings.warn(MISSING_LETTERS if is_letter else notice.message, stacklevel=1)


def figure_or_new(figure: Figure | None, height: float = 4) -> Figure:
    check_kind("figure", figure, FigureBase | None, "a matplotlib figure")
    if figure is not None:
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(7, height), layout="constrained")


def axes_or_new(ax: Axes | None) -> Axes:
    check_kind("ax", ax, Axes | None, "matplotlib axes")
    return figure_or_new(None).add_subplot() if ax is None else ax


def offscreen(width: float = 7, height: float = 4) -> Figure:
    """Return a figure that needs no display and leaves pyplot's state alone."""
    return Figure(figsize=(width, height), dpi=DPI, layout="constrained")


def _png(canvas: FigureCanvasAgg) -> bytes:
    """Return the canvas as a PNG with a palette.

    A plot has few colours, and it is then half the work and a third of the size.
    """
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(method=Image.Quantize.FASTOCTREE).save(
        buffer, "png", dpi=(DPI, DPI), compress_level=COMPRESSION
    )
    return buffer.getvalue()


@rc_context(QUICK_TEXT)
@_one_note_on_letters()
def rendered(figure: Figure) -> bytes:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return _png(canvas)


class Sheet:
    """Axes for a series of plots of one kind over frequency. Their ticks and labels take longer to draw than the rest.

    So plots that span the same decades, to the same height, share one picture of those.
    """

    def __init__(self) -> None:
        self._canvas = FigureCanvasAgg(Figure(figsize=(7, 4), dpi=DPI))
        self._ax = self._canvas.figure.subplots(gridspec_kw=MARGINS)  # fitting margins would be slower still
        self._backgrounds: dict[tuple, Any] = {}

    @rc_context(QUICK_TEXT)
    @_one_note_on_letters()
    def rendered(self, plot: Callable[[Axes], object]) -> bytes:
        ax, canvas = self._ax, self._canvas
        for line in list(ax.lines):
            line.remove()
        ax.relim()
        ax.set_autoscale_on(True)
        plot(ax)
        low, high = np.log10(ax.get_xlim())
        ax.set_xlim(10 ** np.round(low), 10 ** max(np.round(high), np.round(low) + 1))
        titles = [child for child in ax.get_children() if isinstance(child, Text)]
        own = [*ax.lines, *titles, *filter(None, [ax.get_legend()])]
        for artist in own:
            artist.set_animated(True)  # which leaves it out of the canvas's own drawing
        frame = ax.get_xlim(), np.round(ax.get_ylim(), 2).tobytes(), ax.get_xlabel(), ax.get_ylabel()
        if frame not in self._backgrounds:
            canvas.draw()
            self._backgrounds[frame] = canvas.copy_from_bbox(canvas.figure.bbox), ax.get_ylim()
        background, heights = self._backgrounds[frame]
        ax.set_ylim(heights)
        canvas.restore_region(background)
        for artist in own:
            ax.draw_artist(artist)
        return _png(canvas)


def finish(
    ax: Axes, xlabel: str, ylabel: str, title: str = "", legend: bool = True, title_pad: float | None = None
) -> Axes:
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    # Finding a place for the title is slow, and so is measuring it word by word.
    ax.set_title(
        plain(title), loc="left", fontsize="medium", wrap=len(title) > SHORT_TITLE, y=1, pad=title_pad
    )
    ax.grid(True, color="#e4e4e4")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(**LEGEND)
    return ax


def _with_hidden_peak(style: dict[str, Any], omega: np.ndarray, values: np.ndarray) -> dict[str, Any]:
    """Return the style, with a label that says so if the curve is highest at ω = 0 or at ∞.

    A real μ may jump at either end of the axis, which a logarithmic one does not reach.
    """
    inside = (omega > 0) & np.isfinite(omega)
    if "label" not in style or values.max() <= HIDDEN_PEAK * values[inside].max(initial=0):
        return style
    end = "ω = 0" if omega[values.argmax()] == 0 else "ω → ∞"
    return style | {"label": f"{style['label']} (highest at {end})"}


def _eventful_span(curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float] | None:
    """Return whole decades outside which the curves have levelled out, or None if they are flat."""
    curves = [(omega[np.isfinite(values)], values[np.isfinite(values)]) for omega, values in curves]
    curves = [curve for curve in curves if len(curve[0])]
    step = VISIBLE_CHANGE * max((values.max() for _, values in curves), default=0)
    lows, highs = (
        [omega[np.abs(values - values[end]) > step] for omega, values in curves] for end in (0, -1)
    )
    if not (any(map(len, lows)) and any(map(len, highs))):
        return None
    low, high = np.log10([np.concatenate(lows).min(), np.concatenate(highs).max()])
    room = max((LEAST_DECADES - (high - low)) / 2, 0)
    first, last = min(omega[0] for omega, _ in curves), max(omega[-1] for omega, _ in curves)
    return max(10 ** np.floor(low - room), first), min(10 ** np.ceil(high + room), last)


def mark_nyquist(ax: Axes, omega: float) -> Axes:
    """Draw a line at this frequency, unless it lies far beyond the curves."""
    low, high = ax.get_xlim()
    if omega < 10 * high:
        ax.axvline(omega, color=GREY, linestyle="-.", linewidth=0.8, label="Nyquist frequency")
        ax.set_xlim(low, max(high, 10 ** np.ceil(np.log10(omega))))
        ax.legend(**LEGEND)
    return ax


def mu_axes(
    ax: Axes | None,
    curves: Sequence[tuple[np.ndarray, np.ndarray, dict[str, Any]]],
    time_unit: str,
    title: str,
) -> Axes:
    """Draw curves of (omega, values, line style) with the line at 1."""
    ax = axes_or_new(ax)
    first = len(ax.lines)
    for color, (omega, values, style) in zip(COLORS, curves, strict=False):
        shown = (omega > 0) & np.isfinite(omega)
        ax.semilogx(
            omega[shown], values[shown], **({"color": color} | _with_hidden_peak(style, omega, values))
        )
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.margins(x=0)
    if span := _eventful_span([line.get_data() for line in ax.lines[first : first + len(curves)]]):  # type: ignore[misc]
        ax.set_xlim(*span)
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))  # typeset powers are slow to draw
    low, high = ax.get_xlim()
    if high > low * 10**MOST_DECADES_WITH_MINOR_TICKS:
        ax.xaxis.set_minor_locator(NullLocator())
    # Next to a pole on the axis, μ grows without end and would flatten everything else.
    unbounded = any(np.isinf(values).any() for _, values, _ in curves)
    ax.set_ylim(0, min(ax.get_ylim()[1], 10) if unbounded else None)
    return finish(ax, f"Frequency ω (rad/{time_unit})", "μ (dimensionless)", title)


def sensitivity_axes(
    ax: Axes | None,
    curves: Sequence[tuple[Any, Any, dict[str, Any]]],
    limit: float | None,
    time_unit: str,
    title: str,
) -> Axes:
    ax = axes_or_new(ax)
    if limit is not None:
        ax.axhline(limit, color=GREY, linestyle="--", linewidth=0.8, label=f"limit on Ms, {limit:g}")
    mu_axes(ax, curves, time_unit, title).set_ylabel("Gain and μ (dimensionless)")
    return ax


class Bar(NamedTuple):
    label: str
    score: float | None
    mu_rs: float | None
    status: str
    is_baseline: bool


def ranking_axes(ax: Axes | None, bars: Sequence[Bar], title: str, measure: str, against_one: bool) -> Axes:
    """Draw a bar for each score, with the first on top. A score that is `against_one` shares its axis with μ RS."""
    ax = axes_or_new(ax)
    lengths = [bar.score if bar.score is not None and np.isfinite(bar.score) else 0.0 for bar in bars]
    for k, (bar, length) in enumerate(zip(bars, lengths, strict=True)):
        ax.barh(k, length, height=0.65, color=GREY if bar.is_baseline else COLORS[0])
        text = bar.status if bar.score is None else f"{bar.score:.4g}"
        ax.annotate(text, (length, k), (4, 0), textcoords="offset points", va="center")
    if against_one:
        stability = [np.nan if bar.mu_rs is None else bar.mu_rs for bar in bars]
        ax.plot(
            stability,
            range(len(bars)),
            "d",
            color=COLORS[4],
            markeredgecolor="white",
            label="robust stability",
        )
        ax.axvline(1, color=GREY, linewidth=0.8)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), fontsize="small", frameon=False, borderaxespad=0)
    ax.set_yticks(range(len(bars)), [plain(shortened(bar.label)) for bar in bars])
    ax.set(ylim=(len(bars) - 0.4, -0.6), xlim=(0, 1.2 * (max(lengths) or 1)))
    finish(ax, measure, "Measurements", title, legend=False, title_pad=ABOVE_LEGEND if against_one else None)
    ax.grid(False, axis="y")
    return ax
