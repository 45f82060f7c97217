"""A study's model: from its tables, a file or the caller, with the rows that inner loops add."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from robust._support.errors import RobustError, suggest
from robust.files import schema
from robust.files.entries import at_key, element, known_names
from robust.files.model_tables import read_model_table
from robust.files.models import holds_arrays, load_model
from robust.files.study_ranges import check_all_used, model_with_ranges, nominal_of, parameters_of
from robust.identification.undiscretize import undiscretized
from robust.models.convert import as_system
from robust.models.network import Network
from robust.models.operands import renamed
from robust.models.parts.transfer_matrix import TransferMatrix
from robust.models.stability.count import MAX_STATES
from robust.models.system import System
from robust.study.conform import study_names
from robust.study.inner_loops import under_tight_control, with_product_flows
from robust.study.settings import Names
from robust.uncertain.system import UncertainSystem


class StudyModel(NamedTuple):
    nominal: TransferMatrix  # with the inner loops' moves as further measurements
    uncertain: UncertainSystem | None
    derived_sets: dict[Names, Names]  # each set of such moves, with the disturbances that it is for
    cautions: tuple[str, ...] = ()
    resolution: float = 0.0  # the time between the values that it was given by, if it was
    is_discrete: bool = False


def _from_discrete(model: System, given: schema.StudyFile) -> StudyModel:
    period = given.controller.sample_time if model.dt is True else model.dt
    if not isinstance(period, int | float) or not period > 0:
        raise RobustError(
            "this discrete model does not state its sample time. Give controller.sample_time as a number."
        )
    found, cautions = undiscretized(model, float(period))
    return StudyModel(found, None, {}, tuple(cautions), float(period), is_discrete=True)


def _conformed(model: Any, given: schema.StudyFile, rows: Names, cols: Names) -> StudyModel:
    """Return the model with these rows and columns.

    Signals are matched by name; or by position, for inputs or outputs that have no names of their own.
    """
    if getattr(model, "dt", None):
        found = _from_discrete(as_system(model), given)
    elif not isinstance(model, Network):
        found = StudyModel(TransferMatrix(model), None, {})
    elif model.delay:
        raise RobustError(
            "a study needs one transfer function for each element. Convert this model with tf()."
        )
    else:
        found = StudyModel(TransferMatrix(model.to_control(), model.inputs, model.outputs), None, {})
    model = found.nominal
    if model.states is not None and (states := len(model.states.matrices.A)) > MAX_STATES:
        raise RobustError(f"It has {states} states, and the limit is {MAX_STATES}. Reduce it.")
    model = TransferMatrix(model, study_names(model.inputs, "u", cols), study_names(model.outputs, "y", rows))
    for own, wanted, kind in ((model.outputs, rows, "output"), (model.inputs, cols, "input")):
        for name in (name for name in wanted if name not in own):
            raise RobustError(f"There is no signal {name!r} among its {kind}s. {suggest(name, own)}")
    model = model[rows, cols]
    if found.is_discrete and (direct := model[:, tuple(given.signals.inputs)]._at_infinity.limit).any():
        i, j = np.argwhere(direct)[0]
        raise RobustError(
            f"{rows[i]!r} answers {cols[j]!r} within the same sample, but a controller reads before it moves. "
            "Discretize with a zero-order hold, or add a sample of dead time."
        )
    return found._replace(nominal=model)


def _model(given: schema.StudyFile, rows: Names, cols: Names, folder: Path, supplied: Any) -> StudyModel:
    if supplied is None and not isinstance(given.model, str):
        return StudyModel(_from_tables(given.model, rows, cols), None, {})
    with at_key("model"):
        if supplied is not None:
            found = _conformed(supplied, given, rows, cols)
        elif holds_arrays(path := folder / given.model):
            found = _conformed(load_model(path, time_unit=given.time_unit), given, rows, cols)
        else:
            model, cautions, resolution = read_model_table(path, rows, cols, given.time_unit)
            found = StudyModel(model, None, {}, cautions, resolution)
    _checked_proper(found.nominal)
    return found


def _checked_proper(model: TransferMatrix) -> TransferMatrix:
    for i, j, term in () if model.proper else model.terms:
        if len(term.num) > len(term.den):
            which = f"the element from {model.inputs[j]!r} to {model.outputs[i]!r}"
            raise RobustError(f"model: {which} has more zeros than poles. Add a fast lag.")
    return model


def _checked_tables(tables: object, rows: Names, cols: Names) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, dict):
        raise RobustError(
            'model: expected a table [model.NAME] for each output and measurement, or model = "file.csv".'
        )
    known_names("model", tables, rows, "outputs or measurements")
    for row, entries in tables.items():
        if not isinstance(entries, dict):
            raise RobustError(
                f'model.{row}: expected a table with an entry for each input, as in {cols[0]} = "1 / (s + 1)".'
            )
        known_names(f"model.{row}", entries, cols, "inputs or disturbances")
    return tables


def _from_tables(given: object, rows: Names, cols: Names) -> TransferMatrix:
    tables = _checked_tables(given, rows, cols)
    entries = [
        [element(f"model.{row}.{col}", tables.get(row, {}).get(col, 0)) for col in cols] for row in rows
    ]
    return TransferMatrix(entries, cols, rows)


def _new_names(key: str, names: Names, taken: Names) -> None:
    for i, name in enumerate(names):
        if name in taken + names[:i] or not name.strip() or not name.isprintable():
            raise RobustError(f"{key}: {name!r} needs a name of its own, which is not in [signals].")


def _with_ranges(
    given: schema.StudyFile, rows: Names, cols: Names, supplied: Any, changes: object
) -> StudyModel:
    for key in ("inner_loops", "mass_balance"):
        if getattr(given.feedforward, key):
            raise RobustError(
                f"feedforward.{key}: its rows come from the nominal model, and would not follow the parameters' "
                "ranges. Write those rows in [model], or use weights in place of the ranges."
            )
    if isinstance(supplied, UncertainSystem):
        with at_key("model"):
            if changes is not None:
                raise RobustError(
                    "its entries cannot change an uncertain system. Pass load_study one for each point."
                )
            named = renamed(
                supplied, study_names(supplied.inputs, "u", cols), study_names(supplied.outputs, "y", rows)
            )
            if set(named.outputs) != set(rows) or set(named.inputs) != set(cols):
                raise RobustError("a model with ranges must have the study's signals, and no others.")
            if named.formulas is None and (named.outputs, named.inputs) != (rows, cols):
                raise RobustError(
                    "a state-space model with ranges must have its signals in the study's order."
                )
            uncertain = named if named.formulas is None else named[rows, cols]
    elif supplied is not None or isinstance(given.model, str):
        raise RobustError(
            "parameters: these are for entries in [model.NAME] tables, but the model comes from elsewhere. "
            "Write the model in the study, or pass load_study an uncertain system."
        )
    else:
        tables = _checked_tables(given.model, rows, cols)
        changed = {} if changes is None else _checked_tables(changes, rows, cols)
        tables = {row: tables.get(row, {}) | changed.get(row, {}) for row in rows}
        parameters = parameters_of(given.parameters)
        model = model_with_ranges(tables, rows, cols, parameters)
        if changes is None:
            check_all_used(model, parameters)
        if not isinstance(model, UncertainSystem):
            assert isinstance(model, System)
            return StudyModel(_checked_proper(TransferMatrix(model)), None, {})
        uncertain = model
    with at_key("model"):
        nominal = nominal_of(uncertain)
    return StudyModel(_checked_proper(nominal), uncertain, {})


def _with_entries(model: TransferMatrix, changes: object) -> TransferMatrix:
    tables = _checked_tables(changes, model.outputs, model.inputs)
    changed = _from_tables(tables, model.outputs, model.inputs)
    entries = [
        [
            (changed if col in tables.get(row, {}) else model).elements[i][j]
            for j, col in enumerate(model.inputs)
        ]
        for i, row in enumerate(model.outputs)
    ]
    return TransferMatrix(entries, model.inputs, model.outputs)


def whole_model(given: schema.StudyFile, folder: Path, supplied: Any, changes: object = None) -> StudyModel:
    """Return the model at one operating point. Any `changes` are the tables of the entries that differ there."""
    inputs, outputs, disturbances, measurements = (tuple(names) for names in given.signals.names.values())
    rows, cols = outputs + measurements, inputs + disturbances
    if given.parameters or isinstance(supplied, UncertainSystem):
        return _with_ranges(given, rows, cols, supplied, changes)
    inner = given.feedforward.inner_loops
    balance = given.feedforward.mass_balance
    derived = {}
    key = "feedforward.inner_loops"
    loops = inner.pairing if inner else {}
    _new_names(f"{key}.pairing", (*loops, *loops.values()), rows + cols)
    found = _model(given, (*rows, *loops), (*cols, *loops.values()), folder, supplied)
    model = found.nominal if changes is None else _with_entries(found.nominal, changes)
    if inner:
        with at_key(key):
            model = under_tight_control(model, loops)
        designed = known_names(
            f"{key}.design_for", inner.design_for or disturbances, disturbances, "disturbances"
        )
        derived[tuple(loops.values())] = designed
    if balance:
        key = "feedforward.mass_balance"
        flows = tuple(balance.flows)
        _new_names(f"{key}.flows", flows, model.outputs + cols)
        feed = known_names(f"{key}.feed", balance.feed, disturbances, "disturbances")
        if len(outputs) != 2 or set(balance.operating_point) != {*flows, *feed, *outputs}:
            raise RobustError(
                f"{key}.operating_point: give the two flows, the feed's rate and composition, and two outputs, "
                f"top first: {', '.join(flows + feed + outputs[:2])}."
            )
        with at_key(key):
            model = with_product_flows(model, outputs, feed, flows, balance.operating_point, balance.lag)
        derived[flows] = known_names(
            f"{key}.design_for", balance.design_for or feed, disturbances, "disturbances"
        )
    return found._replace(nominal=model, derived_sets=derived)
