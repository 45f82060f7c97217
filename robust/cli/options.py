"""Options that several commands share, and their parsing."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from robust._support.errors import LARGEST, RobustError, check_number

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).", readable=False)]
Json = Annotated[bool, typer.Option("--json", help="Print strict JSON instead of tables.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write results, plots and a report to this folder.")
]
Method = Annotated[str, typer.Option(help="For the upper bound on μ: fast, lmi or slicot.")]
TimeLimit = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="End the search then, with the best found so far.")
]
Use = Annotated[str | None, typer.Option(help="What the measurements are for: feedforward or cascade.")]
Measurements = Annotated[
    list[str] | None, typer.Option(metavar="NAMES", help="Comma-separated. Leave out for feedback only.")
]


def names(given: list[str] | None, known: Sequence[str]) -> list[str]:
    """Return the names, split at commas, except in a name that has one itself."""
    found = []
    for text in given or []:
        if text in known:
            found.append(text)
        else:
            found += [part.strip() for part in text.split(",")]
    return [name for name in found if name]


def values(option: str, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        raise RobustError(
            f"--{option} must be numbers separated by commas, as in 16.3,8.2, not {text!r}."
        ) from None


def assigned(given: list[str] | None, what: str, low: float = -LARGEST) -> dict[str, float]:
    """Return the numbers by name, from pairs such as F=0.2,z=0.1."""
    found = {}
    for pair in names(given, ()):
        name, _, value = pair.rpartition("=")
        if not name.strip():
            raise RobustError(f"Expected NAME=NUMBER for a {what}, not {pair!r}.")
        found[name.strip()] = check_number(f"The {what} in {pair!r}", value.replace("−", "-"), low)
    return found


def prepared(folder: Path | None) -> None:
    """Make the folder and check that it can be written, so as to fail before the work and not after it."""
    if folder is None:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise RobustError(f"Cannot use {folder} as a folder for --out: {error.strerror}.") from None


def check_new(path: Path) -> None:
    """Raise if the path exists. A study is edited by hand, so one is never overwritten."""
    if path.exists():
        raise RobustError(f"{path} exists already. Move it, or choose another place.")


def name_list(meaning: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="NAMES", help=f"{meaning} Comma-separated.")
