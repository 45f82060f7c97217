"""The identify command."""

from pathlib import Path
from typing import Annotated

import typer

import robust
from robust._support.errors import RobustError, check_choice
from robust._support.progress import status_line
from robust.cli.options import assigned, check_new, name_list, names, prepared
from robust.cli.terminal import say, show


def identify(
    paths: Annotated[
        list[Path], typer.Argument(metavar="DATA...", help="Test records (CSV or xlsx).", readable=False)
    ],
    inputs: Annotated[list[str], name_list("What the controller moves.")],
    outputs: Annotated[list[str], name_list("What it must hold.")],
    disturbances: Annotated[list[str] | None, name_list("Disturbances that the tests moved.")] = None,
    measurements: Annotated[list[str] | None, name_list("Secondary sensors.")] = None,
    order: Annotated[int | None, typer.Option(help="1 or 2 lags; by default, what the data support.")] = None,
    gain_error: Annotated[float, typer.Option(help="The least relative gain error to allow for.")] = 0.1,
    delay_error: Annotated[
        float | None, typer.Option(help="The least delay error; one sample by default.")
    ] = None,
    time_unit: Annotated[str, typer.Option(help="s, min, h or d.")] = "min",
    dates: Annotated[str | None, typer.Option(help="dmy or mdy, for dates such as 03/04/2024.")] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of times.")] = None,
    sample_time: Annotated[
        float | None, typer.Option(help="The time between rows, in --time-unit, if there is no such column.")
    ] = None,
    columns: Annotated[list[str] | None, name_list("The columns of a file without a header.")] = None,
    before: Annotated[
        list[str] | None, name_list("The inputs' levels until the first row, as in u=0.")
    ] = None,
    points: Annotated[
        list[str] | None,
        name_list("Each record's operating point, as in low,low,high. The first is the design point."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write study.toml and plots here.")] = None,
) -> None:
    """Fit a model and uncertainty weights to plant tests. Without --out, print the study."""
    from robust.files.study_points import check_point_names
    from robust.identification import spread
    from robust.report import identified
    from robust.study.settings import DESIGN_POINT

    u = names(inputs, ())
    d = names(disturbances, ())
    y = names(outputs, ())
    ys = names(measurements, ())
    if not u or not y:
        raise RobustError("Name at least one input and one output.")
    if out is not None:
        check_new(out / "study.toml")
    places = names(points, ()) or [DESIGN_POINT] * len(paths)
    if len(places) != len(paths):
        raise RobustError(
            f"--points has {len(places)} names for {len(paths)} records. Give one for each, in order."
        )
    check_point_names([DESIGN_POINT, *list(dict.fromkeys(places))[1:]])
    levels = assigned(before, "level")
    for name in levels:
        check_choice("input in --before", name, [*u, *d])
    records = [
        robust.load_record(
            path,
            [*u, *d, *y, *ys],
            time_unit=time_unit,
            dates=dates,
            time=time,
            sample_time=sample_time,
            columns=names(columns, ()) or None,
            before=levels,
        )
        for path in paths
    ]
    by_point = {
        point: [x for x, place in zip(records, places, strict=True) if place == point] for point in places
    }
    prepared(out)
    with status_line("Fitting"):
        found = spread.identify(by_point, u, d, y, ys, order, gain_error, delay_error)
    if out is None:
        print(identified.study_text(found, time_unit), end="")
        return
    identified.save_identified(found, time_unit, out)
    show(identified.identified_tables(found))
    say(
        *found.notes,
        f"Wrote {out / 'study.toml'}. Set its performance weight and candidates, then run robust screen.",
    )
