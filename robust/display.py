"""Results in plain forms: values for JSON, and tables of text for the terminal, the report and Jupyter."""

import html
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: tuple[int, ...] = (0,)  # the others hold numbers

    def to_html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if k in self.text_columns else "right" for k in range(len(cells)))
            drawn = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(drawn)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        head = f"<caption>{html.escape(self.title)}</caption><thead>{line(self.header, 'th')}</thead>"
        return f"<table>{head}<tbody>{body}</tbody></table>"


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    if math.isinf(value):
        return "∞"
    return f"{value:.{digits}f}" if value == 0 or 1e-3 <= abs(value) < 1e4 else f"{value:.{digits - 1}e}"


def numbers(values: Iterable[float] | None) -> str:
    return "-" if values is None else ", ".join(f"{value:.4g}" for value in values) or "-"


def notebook_html(tables: Iterable[Table], *paragraphs: str) -> str:
    """The classes keep MathJax from reading a user's dollar signs."""
    parts = [table.to_html() for table in tables] + [f"<p>{html.escape(text)}</p>" for text in paragraphs]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summary_html(result: object, **values: float | None) -> str:
    """A result's main figures as a table, above its verdict."""
    table = Table(
        "", [name.replace("_", " ") for name in values], [[number(value) for value in values.values()]], ()
    )
    return notebook_html([table], repr(result))


def plain_values(value: Any) -> Any:
    """For strict JSON: lists for arrays, and null for what is not finite."""
    if isinstance(value, dict):
        return {key: plain_values(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | list | tuple):
        return [plain_values(item) for item in value]
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value
