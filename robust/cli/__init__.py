"""The `robust` command. Exit status 0 is a finished analysis, whatever its verdict; 2 is bad input."""

import atexit
import errno
import gc
import os
import sys
import warnings
from contextlib import suppress
from functools import cache
from typing import Annotated

import typer

from robust._support.errors import RobustError
from robust._support.spelling import spell_out_on_narrow_streams
from robust.cli import design, identify, init, mu, select, simulate
from robust.cli.terminal import say
from robust.version import __version__

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Between collections of garbage. At Python's own 700 the imports alone cause several full ones, which find nothing.
YOUNG_OBJECTS = 20_000

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    init.init,
    design.analyze,
    design.tune,
    design.screen,
    simulate.simulate,
    simulate.compare,
    select.select,
    identify.identify,
    mu.mu,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """μ analysis, robust tuning and sensor screening for plants with dead times."""
    if version:
        say(__version__)
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    spell_out_on_narrow_streams()
    if arguments is None:  # the process is ours
        atexit.register(gc.freeze)
        gc.set_threshold(YOUNG_OBJECTS)
    with warnings.catch_warnings():
        note_once = cache(lambda text: say(f"Note: {text}", stderr=True))
        warnings.showwarning = lambda message, *_: note_once(str(message))
        try:
            try:
                app(arguments, prog_name="robust")
            finally:
                with suppress(BrokenPipeError):
                    sys.stdout.flush()
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            if arguments is None:  # or Python would try what is left again, as it ends
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            say(f"Error: Cannot write the output: {error.strerror}.", stderr=True)
            sys.exit(2)
        except RobustError as error:
            say(f"Error: {error}", stderr=True)
            sys.exit(2)
