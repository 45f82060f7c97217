"""The select command."""

from pathlib import Path
from typing import Annotated

import typer

import robust
from robust._support.errors import RobustError
from robust._support.progress import progress_bar
from robust.cli.options import Json, Out, assigned, name_list, names, prepared
from robust.cli.terminal import say, show

TOP = 3  # subsets of each size, unless --top or the study says otherwise


def select(
    path: Annotated[
        Path, typer.Argument(metavar="FILE", help="A study, or a gain table (CSV or xlsx).", readable=False)
    ],
    inputs: Annotated[list[str] | None, name_list("The table's columns that are inputs.")] = None,
    outputs: Annotated[list[str] | None, name_list("The table's rows to keep near zero.")] = None,
    cost: Annotated[Path | None, typer.Option(help="In place of those: a table of Juu and Jud.")] = None,
    disturbances: Annotated[list[str] | None, name_list("Their sizes, as in F=0.2,z=0.1.")] = None,
    noise: Annotated[
        float | None, typer.Option(help="Of every sensor, if the table has no column for it.")
    ] = None,
    max_size: Annotated[int | None, typer.Option(help="The most sensors in a subset.")] = None,
    top: Annotated[int | None, typer.Option(help="Subsets to list for each size; 3 by default.")] = None,
    criterion: Annotated[
        str | None, typer.Option(help="worst (default), average or min_singular_value.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(help="Seconds, after which the best so far are given.")
    ] = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Rank subsets of sensors by their steady-state loss."""
    from robust.files.gains import read_choice
    from robust.report import output, tables
    from robust.screening.shortlist import choice_of, shortlist

    if path.suffix.lower() == ".toml":
        if inputs or outputs or cost or disturbances or noise is not None:
            raise RobustError("A study states its own signals and noise. Those options are for a gain table.")
        study = robust.load_study(path)
        choice, settings = choice_of(study), study.selection
        assert settings is not None
        if max_size is None:
            max_size = settings.max_size
        if top is None:
            top = settings.top
        criterion = criterion or settings.criterion
    else:
        choice = read_choice(
            path, names(inputs, ()), names(outputs, ()), cost, assigned(disturbances, "size", low=0), noise
        )
    prepared(out)
    with progress_bar("Selecting") as progress:
        found = shortlist(
            choice,
            max_size,
            TOP if top is None else top,
            criterion or "worst",
            time_limit,
            lambda done: progress(int(100 * done), 100),
        )
    if as_json:
        print(output.to_json(found.to_dict()))
    else:
        show(tables.shortlist_tables(found))
        say(*found.notes)
    if out is not None:
        output.write_whole(out / "selection.json", output.to_json(found.to_dict()))
        output.write_whole(out / "loss.png", output.picture(found))
