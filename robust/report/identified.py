"""What `robust identify` hands on: a study file, a table, and plots."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from robust._support.display import Table
from robust.identification.excitation import moves_of
from robust.identification.result import MARGIN_HEIGHT, MAX_PANELS, PANEL_HEIGHT, Fit
from robust.identification.spread import Identified
from robust.report.output import picture, write_whole

MAX_PLOTS = 20
SYMBOLS = {"gain": "k", "delay": "theta", "lag": "tau", "damping": "zeta", "zero": "beta"}
NARROWEST = (
    1e-3  # of a value, or for a time of a sample: a range must have some width, and outlast its rounding
)
DELAYS_TO_RESPOND = 5  # the placeholder asks for a response within a lag and this many delays


def _quoted(value: object) -> str:
    """Return the value as TOML text. JSON's strings and lists are TOML's too."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _comments(lines: Iterable[str]) -> list[str]:
    return ["# " + "".join(c if c.isprintable() else " " for c in line) for line in lines]


def _signal_lines(found: Identified) -> list[str]:
    lines = ["", "[signals]"]
    for kind in ("inputs", "disturbances", "outputs", "measurements"):
        lines.append(f"{kind} = {_quoted(list(getattr(found, kind)))}")
    return lines


def _parameter_names(found: Identified) -> dict[tuple[str, str], dict[str, str]]:
    """Return the names of each element's parameters, if the study has ranges."""
    elements = [(y, u) for y, output in found.fit.by_output.items() for u in output.estimates]
    names = {}
    for number, (y, u) in enumerate(elements if found.as_ranges else [], 1):
        suffix = str(number) if len(elements) > 1 else ""
        names[y, u] = {key: SYMBOLS[key] + suffix for key in found.fit.by_output[y].estimates[u].values}
    return names


def _parameter_lines(found: Identified) -> list[str]:
    lines, sample = [], min(record.interval for record in found.fit.records)
    for (y, u), names in _parameter_names(found).items():
        estimate = found.fit.by_output[y].estimates[u]
        for key, name in names.items():
            value, (low, high) = estimate.values[key], estimate.ranges[key]
            least = NARROWEST * max(abs(value), sample if key in ("delay", "zero") else 0)
            low, high = min(low, value - least), max(high, value + least)
            low = max(low, 0.0) if key == "delay" else low
            lines.append(f"{name} = {{ nominal = {value:.6g}, low = {low:.6g}, high = {high:.6g} }}")
    return ["", "[parameters]  # the fit's confidence ranges", *lines] if lines else []


def _model_lines(fit: Fit, named: dict[tuple[str, str], dict[str, str]], table: str) -> list[str]:
    lines = []
    for y, row in zip(fit.model.outputs, fit.model.to_text(), strict=True):
        lines += ["", f"[{table}.{_key(y)}]  # fit {fit.quality[y]:.1%}"]
        for u, text in zip(fit.model.inputs, row, strict=True):
            if (y, u) in named:
                text = fit.by_output[y].estimates[u].text(named[y, u])
            lines.append(f"{_key(u)} = {_quoted(text)}  # {fit.described(y, u)}")
    return lines


def _point_lines(found: Identified) -> list[str]:
    lines = []
    for point, fit in list(found.fits.items())[1:]:
        lines += ["", "[[operating_points]]", f"name = {_quoted(point)}"]
        lines += _model_lines(fit, {}, "operating_points.model")
    return lines


def _uncertainty_lines(found: Identified) -> list[str]:
    whole = ["", "[uncertainty]"]
    by_name = []  # TOML needs these tables after the plain keys
    for key, each in found.weights.items():
        if "" in each:
            whole.append(f"{key} = {_quoted(each[''].text)}")
        else:
            by_name += ["", f"[uncertainty.{key}.weight]"]
            by_name += [f"{_key(name)} = {_quoted(fit.text)}" for name, fit in each.items()]
    return whole + by_name


def _largest_move(found: Identified, name: str) -> float:
    records = [record for record in found.fit.records if name in record.signals]
    levels = [np.append(record.known(name)[1], record.before.get(name, [])) for record in records]
    return max(map(np.ptp, levels))


def _performance_lines(found: Identified) -> list[str]:
    times = [min(record.interval for record in found.fit.records)]
    for output in found.outputs:
        for name, estimate in found.fit.by_output[output].estimates.items():
            if name in found.inputs:
                inverse_response = max(-estimate.values.get("zero", 0), 0)
                times.append(
                    estimate.values["delay"] + inverse_response + estimate.settling_lag / DELAYS_TO_RESPOND
                )
    response_time = DELAYS_TO_RESPOND * max(times)
    lines = [
        "",
        "[performance]",
        "# A placeholder: 1/weight is the error that you allow each output, in its own unit.",
        f'weight = "0.5 ({response_time:.3g}s + 1) / ({response_time:.3g}s)"',
    ]
    if found.disturbances:
        pairs = ", ".join(f"{_key(name)} = {_largest_move(found, name):.3g}" for name in found.disturbances)
        lines.append("# The sizes of the tests' moves. Set those that you expect.")
        lines.append(f"disturbances = {{ {pairs} }}")
    return lines


def _feedforward_lines(found: Identified) -> list[str]:
    if not (found.measurements and found.disturbances):
        return []
    return [
        "",
        "[feedforward]",
        f"design_for = {_quoted(list(found.disturbances))}",
        f"candidates = {_quoted([[name] for name in found.measurements])}",
    ]


def study_text(found: Identified, time_unit: str) -> str:
    sources = ", ".join(Path(record.name).name for fit in found.fits.values() for record in fit.records)
    design = [f"[model] is the operating point “{next(iter(found.fits))}”."] if len(found.fits) > 1 else []
    lines = _comments([f"Fitted to {sources}.", *design, *found.notes])
    lines += ["format = 1", 'name = "Identified model"', f"time_unit = {_quoted(time_unit)}"]
    if found.cautions:
        lines += ["cautions = [  # every verdict and report repeats these"]
        lines += [*(f"    {_quoted(caution)}," for caution in found.cautions), "]"]
    lines += _signal_lines(found)
    lines += _parameter_lines(found)
    lines += _model_lines(found.fit, _parameter_names(found), "model")
    lines += _point_lines(found)
    lines += _uncertainty_lines(found)
    lines += _performance_lines(found)
    lines += _feedforward_lines(found)
    lines += ["", "[controller]", 'type = "imc"', ""]
    return "\n".join(lines)


def identified_tables(found: Identified) -> list[Table]:
    places = {fit: f" at {point}" if len(found.fits) > 1 else "" for point, fit in found.fits.items()}
    fits = [
        [name + place, f"{share:.1%}"] for fit, place in places.items() for name, share in fit.quality.items()
    ]
    weights = [
        [f"{key} {name}".strip(), fit.text, f"{fit.looseness:.3g}"]
        for key, each in found.weights.items()
        for name, fit in each.items()
    ]
    elements = [
        [y + place, u, text, fit.described(y, u)]
        for fit, place in places.items()
        for y, row in zip(fit.model.outputs, fit.model.to_text(), strict=True)
        for u, text in zip(fit.model.inputs, row, strict=True)
    ]
    return [
        Table("Model", ["To", "From", "Element", "Form and confidence ranges"], elements, (0, 1, 2, 3)),
        Table("Fit", ["Signal", "Quality"], fits),
        Table("Uncertainty", ["Model", "Weight", "Looseness"], weights, text_columns=(0, 1)),
    ]


def save_identified(found: Identified, time_unit: str, folder: Path) -> None:
    from robust._support.plotting import offscreen, rendered

    write_whole(folder / "study.toml", study_text(found, time_unit))
    records = [(fit, k) for fit in found.fits.values() for k in range(len(fit.records))]
    for number, (fit, k) in enumerate(records[:MAX_PLOTS], 1):
        panels = min(len(fit.quality), MAX_PANELS) + len(moves_of(fit.records[k], fit.model.inputs))
        figure = fit.plot(offscreen(height=MARGIN_HEIGHT + PANEL_HEIGHT * panels), k, time_unit)
        write_whole(folder / f"fit-{number:02}.png", rendered(figure))
    for key, each in found.weights.items():
        if "" in each:
            write_whole(folder / f"weight-{key}.png", picture(each[""], time_unit=time_unit))
