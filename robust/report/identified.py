"""What `robust identify` hands on: a study file, a table, and plots."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from robust.display import Table
from robust.identification.spread import Identified
from robust.report.output import picture, write_whole

MAX_PLOTS = 20


def _quoted(value: object) -> str:
    """JSON's strings and lists are TOML's too."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _comments(lines: Iterable[str]) -> list[str]:
    return ["# " + "".join(c if c.isprintable() else " " for c in line) for line in lines]


def study_text(found: Identified, time_unit: str) -> str:
    model, records = found.fit.model, found.fit.records
    lines = _comments([f"Fitted to {', '.join(Path(record.name).name for record in records)}.", *found.notes])
    lines += ["format = 1", 'name = "Identified model"', f"time_unit = {_quoted(time_unit)}", "", "[signals]"]
    lines += [
        f"{kind} = {_quoted(list(getattr(found, kind)))}"
        for kind in ("inputs", "disturbances", "outputs", "measurements")
    ]
    for name, row in zip(model.outputs, model.to_text(), strict=True):
        lines += ["", f"[model.{_key(name)}]  # fit {found.fit.quality[name]:.1%}"]
        lines += [f"{_key(source)} = {_quoted(text)}" for source, text in zip(model.inputs, row, strict=True)]
    lines += [
        "",
        "[uncertainty]",
        *(f"{key} = {_quoted(each[''].text)}" for key, each in found.weights.items() if "" in each),
    ]
    for key, each in found.weights.items():
        if "" not in each:
            lines += [
                "",
                f"[uncertainty.{key}.weight]",
                *(f"{_key(name)} = {_quoted(fit.text)}" for name, fit in each.items()),
            ]

    terms = [term for _, _, term in model[found.outputs, found.inputs].terms]
    response_time = 5 * max((term.delay + term.den[-2] / 5 for term in terms), default=1.0)
    lines += [
        "",
        "[performance]",
        "# A placeholder: 1/weight is the error that you allow each output, in its own unit.",
    ]
    lines += [f'weight = "0.5 ({response_time:.3g}s + 1) / ({response_time:.3g}s)"']
    if found.disturbances:
        sizes = (
            max(np.ptp(r.known(name)[1]) for r in records if name in r.signals) for name in found.disturbances
        )
        pairs = ", ".join(
            f"{_key(name)} = {size:.3g}" for name, size in zip(found.disturbances, sizes, strict=True)
        )
        lines += [
            "# The sizes of the tests' moves. Set those that you expect.",
            f"disturbances = {{ {pairs} }}",
        ]
    if found.measurements and found.disturbances:
        lines += ["", "[feedforward]", f"design_for = {_quoted(list(found.disturbances))}"]
        lines += [f"candidates = {_quoted([[name] for name in found.measurements])}"]
    return "\n".join([*lines, "", "[controller]", 'type = "imc"', ""])


def identified_tables(found: Identified) -> list[Table]:
    fits = [[name, f"{quality:.1%}"] for name, quality in found.fit.quality.items()]
    weights = [
        [f"{key} {name}".strip(), fit.text, f"{fit.looseness:.3g}"]
        for key, each in found.weights.items()
        for name, fit in each.items()
    ]
    return [
        Table("Fit", ["Signal", "Quality"], fits),
        Table("Uncertainty", ["Model", "Weight", "Looseness"], weights, (0, 1)),
    ]


def save_identified(found: Identified, time_unit: str, folder: Path) -> None:
    from robust.plotting import offscreen, rendered

    write_whole(folder / "study.toml", study_text(found, time_unit))
    height = 1 + 1.4 * (min(len(found.fit.quality), 12) + 1)
    for k in range(min(len(found.fit.records), MAX_PLOTS)):
        write_whole(
            folder / f"fit-{k + 1:02}.png", rendered(found.fit.plot(offscreen(height=height), k, time_unit))
        )
    for key, each in found.weights.items():
        if "" in each:
            write_whole(folder / f"weight-{key}.png", picture(each[""], time_unit=time_unit))
