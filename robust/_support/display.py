"""Results in plain forms: values for JSON, and tables of text for the terminal, the report and Jupyter."""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

FIXED_FROM, FIXED_BELOW = 1e-3, 1e4  # sizes that read well without an exponent


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: tuple[int, ...] = (0,)  # the others hold numbers

    def _html_row(self, cells: Sequence[str], tag: str) -> str:
        drawn = []
        for k, cell in enumerate(cells):
            side = "left" if k in self.text_columns else "right"
            drawn.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(drawn)}</tr>"

    def to_html(self) -> str:
        body = "".join(self._html_row(row, "td") for row in self.rows)
        header = self._html_row(self.header, "th")
        head = f"<caption>{html.escape(self.title)}</caption><thead>{header}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return "∞"
    if value == 0 or FIXED_FROM <= abs(value) < FIXED_BELOW:
        return f"{value:.{digits}f}"
    return f"{value:.{digits - 1}e}"


def numbers(values: Iterable[float] | None) -> str:
    if values is None:
        return "-"
    return ", ".join(f"{value:.4g}" for value in values) or "-"


def notebook_html(tables: Iterable[Table], *paragraphs: str) -> str:
    """Return tables and paragraphs as HTML for Jupyter. The classes keep MathJax from reading a user's dollar signs."""
    parts = [table.to_html() for table in tables] + [f"<p>{html.escape(text)}</p>" for text in paragraphs]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summary_html(result: object, **values: float | None) -> str:
    """Return a result's main figures as a table, above its verdict."""
    header = [name.replace("_", " ") for name in values]
    row = [number(value) for value in values.values()]
    return notebook_html([Table("", header, [row], text_columns=())], repr(result))


def plain_values(value: Any) -> Any:
    """Return the value for strict JSON, with lists for arrays, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: plain_values(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [plain_values(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
