"""The commands analyze, tune and screen. Each imports the library only when it runs."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

import robust
from robust._support.errors import RobustError
from robust._support.progress import progress_bar, status_line
from robust.cli.options import (
    Json,
    Measurements,
    Method,
    Out,
    StudyPath,
    TimeLimit,
    Use,
    names,
    prepared,
    values,
)
from robust.cli.terminal import INTERRUPTED, WRITING, plain_interrupts, say, show

if TYPE_CHECKING:
    from robust.screening.result import Screening
    from robust.study.best import Best
    from robust.study.candidate import Candidate

FIGURING = "Finding the figures"
ROWS = 30  # of the printed ranking, unless --top says otherwise


def _numbers_option(meaning: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="NUMBERS", help=f"{meaning}, one for each output.")


def _show_scheduling(candidate: "Candidate") -> None:
    from robust.study.scheduling import scheduling_of

    with status_line("Tuning for each operating point", bool(candidate.study.operating_points)):
        scheduling = scheduling_of(candidate)
    if scheduling is not None:
        show([scheduling.table])
        say(scheduling.advice, "")


def _show_then_write(
    show_it: Callable[[], None], write: Callable[[], None], end_early: Callable[[], NoReturn]
) -> None:
    """Print a result and then write it, even if printing fails, as it does when `head` closes the pipe.

    Ctrl-C while its figures are found ends the command with what is known already.
    """
    try:
        with plain_interrupts():
            show_it()
    except KeyboardInterrupt:
        end_early()
    except BaseException:
        write()
        raise
    write()


def _show_candidate(candidate: "Candidate", as_json: bool, best: "Best | None") -> None:
    from robust.report import output
    from robust.study import tables

    if as_json:
        with status_line(FIGURING):
            record = output.candidate_record(candidate, best)
        print(output.to_json(record))
        return
    with status_line(FIGURING):
        shown = tables.candidate_tables(candidate)
    show(shown)
    _show_scheduling(candidate)
    say(*candidate.settings, *tables.plant_remarks(candidate), *candidate.notes, candidate.verdict)
    say(*best.lines if best else ())


def _save_unfinished(candidate: "Candidate", out: Path | None) -> str:
    """Return what is known of it as JSON, and save that beside any earlier result, which is whole."""
    from robust.report import output, stopped

    record = output.to_json(stopped.brief_record(candidate))
    if out is not None:
        output.write_whole(out / "unfinished.json", record)
    return record


def _write_candidate(candidate: "Candidate", out: Path | None, best: "Best | None") -> None:
    from robust.report import output

    if out is None:
        return
    try:
        with plain_interrupts(), status_line(WRITING):
            output.save_candidate(candidate, out, best)
    except KeyboardInterrupt:
        _save_unfinished(candidate, out)
        raise


def _show_and_save(
    candidate: "Candidate", as_json: bool, out: Path | None, best: "Best | None" = None
) -> None:
    _show_then_write(
        partial(_show_candidate, candidate, as_json, best),
        partial(_write_candidate, candidate, out, best),
        partial(_end_tuning, candidate, as_json, out),
    )


def analyze(
    path: StudyPath,
    measurements: Measurements = None,
    use: Use = None,
    eps: Annotated[str | None, _numbers_option("IMC filter time constants")] = None,
    kc: Annotated[str | None, _numbers_option("PI gains")] = None,
    ti: Annotated[str | None, _numbers_option("Integral times")] = None,
    td: Annotated[str | None, _numbers_option("Derivative times")] = None,
    inner_kc: Annotated[str | None, typer.Option(metavar="NUMBERS", help="A cascade's inner gains.")] = None,
    inner_ti: Annotated[str | None, typer.Option(metavar="NUMBERS", help="Their integral times.")] = None,
    fraction: Annotated[
        float | None, typer.Option(help="The fraction of the static feed-forward to use.")
    ] = None,
    lead: Annotated[float | None, typer.Option(help="The feed-forward filter's lead time.")] = None,
    lag: Annotated[float | None, typer.Option(help="The feed-forward filter's lag time.")] = None,
    method: Method = "fast",
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Say how robust one loop is, with the tuning that you give."""
    study = robust.load_study(path)
    texts = {"eps": eps, "kc": kc, "ti": ti, "td": td, "inner_kc": inner_kc, "inner_ti": inner_ti}
    vectors = {name: values(name.replace("_", "-"), text) for name, text in texts.items()}
    prepared(out)
    chosen = names(measurements, study.measurements)
    with status_line("Analysing"):
        candidate = robust.analyze(
            study,
            chosen,
            use=use or "feedforward",
            method=method,
            certify=True,
            fraction=fraction,
            lead=lead,
            lag=lag,
            **vectors,
        )
    _show_and_save(candidate, as_json, out)


def _end_tuning(candidate: "Candidate", as_json: bool, out: Path | None) -> NoReturn:
    from robust.report import stopped
    from robust.study.tables import feedforward_gains

    record = _save_unfinished(candidate, out)
    if as_json:
        print(record)
    else:
        show(feedforward_gains(candidate))
        say(*stopped.brief_lines(candidate))
    raise typer.Exit(INTERRUPTED)


def tune(
    path: StudyPath,
    measurements: Measurements = None,
    use: Use = None,
    best: Annotated[
        bool, typer.Option("--best", help="Also synthesize a controller, to see what a richer one could win.")
    ] = False,
    time_limit: TimeLimit = None,
    method: Method = "fast",
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Tune the study's controller for its objective, within its constraints."""
    from robust.models.verdict import Rigor
    from robust.study.best import best_for, check_has_mu
    from robust.tuning.watch import deadline_after

    study = robust.load_study(path)
    if best:
        check_has_mu(study)
    prepared(out)
    deadline = deadline_after(time_limit)
    candidate = robust.tune(
        study, names(measurements, study.measurements), use=use, method=method, time_limit=time_limit
    )
    if not candidate.finished and (time.time() < deadline or candidate.rigor == Rigor.RANKED):
        _end_tuning(candidate, as_json, out)
    try:
        with plain_interrupts():
            richer = best_for(candidate) if best and candidate.finished else None
    except KeyboardInterrupt:
        _end_tuning(candidate, as_json, out)
    except RobustError:
        _show_and_save(candidate, as_json, out)  # which must not be lost
        raise
    _show_and_save(candidate, as_json, out, richer)


def _show_ranking(screening: "Screening", count: int) -> None:
    from robust.study import tables

    with status_line(FIGURING):
        shown = screening.tables(count)
    show(shown)
    listed = [candidate for _, candidate in screening.shown(count)]
    best = screening[0]
    show(tables.point_tables(best) + tables.margin_tables([best]) + tables.feedforward_gains(best))
    _show_scheduling(best)
    say(tables.legend(screening.study), *tables.remarks(listed), "")
    say(*best.settings, *tables.plant_remarks(best))
    if (instead := screening._instead) is not None:
        say("", f"With {instead.label} instead:", *instead.settings, *tables.plant_remarks(instead), "")
    say(screening.verdict)


def _show_json(screening: "Screening") -> None:
    from robust.report import output

    with status_line(FIGURING):
        record = screening.to_dict()
    print(output.to_json(record))


def _write_screening(screening: "Screening", out: Path | None) -> None:
    from robust.report import output

    if out is not None:
        with status_line(WRITING):
            output.save_screening(screening, out)


def _end_screen(screening: "Screening", as_json: bool, count: int) -> NoReturn:
    from robust.report import output, stopped

    record = stopped.brief_ranking(screening)
    if as_json:
        print(output.to_json(record))
    else:
        show([stopped.brief_table(screening.shown(count))])
        say(record["verdict"])
    raise typer.Exit(INTERRUPTED)


def screen(
    path: StudyPath,
    all_subsets: Annotated[
        bool, typer.Option("--all-subsets", help="Try every set of measurements.")
    ] = False,
    greedy: Annotated[
        bool, typer.Option("--greedy", help="Search greedily, with swaps. Not exhaustive.")
    ] = False,
    uses: Annotated[
        list[str] | None, typer.Option(metavar="NAMES", help="feedforward, cascade, or both with a comma.")
    ] = None,
    max_size: Annotated[int | None, typer.Option(help="The most measurements in a set.")] = None,
    require: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="Every set has these.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="NAMES", help="No set has these.")] = None,
    top: Annotated[int | None, typer.Option(help="Keep only this many of the best.")] = None,
    certify_all: Annotated[
        bool, typer.Option("--certify-all", help="Prove every set's figures, not only the best ten.")
    ] = False,
    time_limit: TimeLimit = None,
    jobs: Annotated[int, typer.Option(help="Worker processes; -1 for one a core.")] = 1,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: Json = False,
    out: Out = None,
) -> None:
    """Tune every candidate set of measurements, and rank them. With --out, a rerun continues."""
    from robust.tuning.watch import deadline_after

    study = robust.load_study(path)
    prepared(out)
    deadline = deadline_after(time_limit)
    with progress_bar("Screening") as progress:
        screening = robust.screen(
            study,
            all_subsets=all_subsets,
            greedy=greedy,
            uses=None if uses is None else names(uses, ()),
            max_size=max_size,
            require=names(require, study.measurements),
            exclude=names(exclude, study.measurements),
            top=top,
            certify_all=certify_all,
            all_figures=top is None and (as_json or out is not None),
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            progress=progress,
            time_limit=time_limit,
        )
    if screening.reused:
        say(f"Reused {screening.reused} saved results from {out}.", stderr=True)
    if not screening.finished:
        again = "The same command goes on from here." if out else "Only a screen with --out can be continued."
        say(f"Stopped after {screening.evaluated} sets. {again}", stderr=True)
    for notice in screening.notices:
        say(notice, stderr=True)
    if not screening.finished and time.time() < deadline:
        _end_screen(screening, as_json, top or ROWS)
    _show_then_write(
        partial(_show_json, screening) if as_json else partial(_show_ranking, screening, top or ROWS),
        partial(_write_screening, screening, out),
        partial(_end_screen, screening, as_json, top or ROWS),
    )
