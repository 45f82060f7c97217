"""Printing. Users' text goes out as it is, never as markup."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from robust._support.spelling import as_printed

if TYPE_CHECKING:
    from robust._support.display import Table

INTERRUPTED = 130  # the exit status after Ctrl-C
WRITING = "Writing the report"
UNFOLDED_WIDTH = 200  # a file or a pipe has no width, so nothing needs to be folded there


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Raise Ctrl-C as a KeyboardInterrupt even where compiled code has turned it into a SystemError."""
    try:
        yield
    except SystemError as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


def _console(stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else UNFOLDED_WIDTH
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def _printable(text: str) -> str:
    """Return the text with control characters written as escapes, so that they cannot steer the terminal."""
    return as_printed("".join(c if c.isprintable() or c == "\n" else repr(c).strip("'") for c in text))


def say(*lines: str, stderr: bool = False) -> None:
    for line in lines:
        print(_printable(line), file=sys.stderr if stderr else sys.stdout)


def show(tables: Iterable["Table"]) -> None:
    for table in tables:
        drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for k, name in enumerate(table.header):
            drawn.add_column(
                Text(_printable(name)),
                justify="left" if k in table.text_columns else "right",
                overflow="fold",
            )
        for row in table.rows:
            drawn.add_row(*(Text(_printable(cell)) for cell in row))
        console = _console()
        console.print(Text(_printable(table.title), style="bold"), drawn, "", sep="\n")
