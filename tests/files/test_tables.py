import csv
import datetime
import io
import sys
import tracemalloc

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robust import RobustError, TransferMatrix, load_model, load_record, load_study
from robust.files.text import GuessWarning
from tests.conftest import EXAMPLE, ROOT

MODEL = TransferMatrix.from_arrays(
    [[1.5, -2.25], [0, 4]], [[5.5, 0], [0, 7]], [[2.5, 0], [0, 1]], ["L", "Füll"], ["y1", "y2"]
)
MATRIX = [["", "L", "Füll"], ["y1", "1.5 e^-2.5s/(5.5s+1)", "-2.25"], ["y2", "", "4 exp(-s)/(7s+1)"]]
LONG = [
    ["output", "input", "gain", "time constant", "delay"],
    ["y1", "L", "1.5", "5.5", "2.5"],
    ["y1", "Füll", "-2.25", "", ""],
    ["y2", "Füll", "4", "7", "1"],
]


def saved(path, rows, separator=",", encoding="utf-8", end="\n", comma=False, before=""):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end).writerows(
        [[cell.replace(".", ",") if comma else cell for cell in row] for row in rows]
    )
    path.write_bytes((before + text.getvalue()).encode(encoding))
    return path


def workbook(path, rows, corner=(1, 1), sheets=1):
    book = openpyxl.Workbook()
    for sheet in [book.active, *(book.create_sheet(f"More{k}") for k in range(1, sheets))]:
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                number = isinstance(cell, str) and cell.replace(".", "").lstrip("-").isdigit()
                sheet.cell(corner[0] + i, corner[1] + j, float(cell) if number else cell or None)
    book.save(path)
    return path


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("rows", [MATRIX, LONG])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"encoding": "utf-8-sig", "end": "\r\n"},
        {"encoding": "utf-16", "separator": "\t"},
        {"encoding": "utf-16-le", "end": "\r"},
        {"encoding": "cp1252", "separator": ";", "comma": True},
        {"comma": True},
        {"separator": ";", "before": "sep=;\n"},
        {"before": "Column 7, identified in May\n\n"},
        {"separator": ";", "before": "Model;;\n;;\n"},
    ],
)
def test_model_tables_as_people_save_them(tmp_path, rows, form):
    assert load_model(saved(tmp_path / "model.csv", rows, **form)) == MODEL


@pytest.mark.parametrize("rows", [MATRIX, LONG])
def test_stray_spaces_empty_rows_and_workbooks(tmp_path, rows):
    spaced = [[f" {cell}\u00a0" for cell in row] + [""] for row in rows]
    assert load_model(saved(tmp_path / "model.csv", [spaced[0], [], *spaced[1:], ["", ""]])) == MODEL
    assert load_model(workbook(tmp_path / "model.xlsx", [["A title"], [], *rows], corner=(3, 2))) == MODEL
    two = workbook(tmp_path / "two.xlsx", rows, sheets=2)
    assert load_model(f"{two}#More1") == MODEL
    with pytest.raises(RobustError, match="2 sheets"):
        load_model(two)


def test_a_study_reads_its_model_from_a_table_whatever_the_case(tmp_path, column):
    text = EXAMPLE.read_text()
    text = (
        text[: text.index("[model.yD]")].replace("[signals]", 'model = "gains.csv"\n[signals]')
        + text[text.index("[uncertainty]") :]
    )
    (tmp_path / "study.toml").write_text(text)
    (tmp_path / "gains.csv").write_text((ROOT / "examples" / "methanol_water_model.csv").read_text().upper())
    assert load_study(tmp_path / "study.toml").fingerprint == column.fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",L\ny,1/2s", r"row 2, column 2 \(L\): .*add brackets"),
        (",L\ny,1,5", "row 2, column 3: this cell has no column name"),
        (',L\ny,"1,234"', "row 2, column 2.*decimal or thousands"),
        (";L\ny;1.234", "row 2, column 2.*decimal or thousands"),
        (";L;V\ny;1.5;2,5", "different marks"),
        (",L,L\ny,1,2", "stands twice"),
        (",L\ny,1\ny,2", "row 3.*given twice"),
        ("output,input,gain,dellay\ny,u,1,2", "row 1, column 4.*Did you mean 'delay'"),
        ("output,input,gain,delay\ny,u,1,-2", "row 2, column 4.*negative delay"),
        ("output,input,gain\ny,u,abc", "row 2, column 3.*not a number"),
        ("1,2\n3,4", "no table was found"),
        ("", "no table was found"),
    ],
)
def test_ambiguous_tables_name_the_row_and_column(tmp_path, text, message):
    (tmp_path / "model.csv").write_text(text)
    with pytest.raises(RobustError, match=message):
        load_model(tmp_path / "model.csv")


def test_workbooks_that_cannot_be_trusted(tmp_path, monkeypatch):
    with pytest.raises(RobustError, match="row 2, column 2: a formula has no stored value"):
        load_model(workbook(tmp_path / "model.xlsx", [["", "u"], ["y", "=1+1"]]))
    (tmp_path / "bad.xlsx").write_text("not a workbook")
    with pytest.raises(RobustError, match="not a readable xlsx"):
        load_model(tmp_path / "bad.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(RobustError, match="extra 'excel'"):
        load_model(tmp_path / "model.xlsx")


def record_rows(stamp, start=datetime.datetime(2024, 3, 13, 23, 50), header="Time"):
    moments = [start + datetime.timedelta(seconds=90 * k) for k in range(12)]
    return [[header, "u"], *([stamp(t), f"{k}.5" if k != 3 else "Bad Input"] for k, t in enumerate(moments))]


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%dT%H:%M:%S.000+01:00",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%Y/%m/%d %H:%M:%S",
        "%d-%b-%y %H:%M:%S",
        "%b %d, %Y %H:%M:%S",
    ],
)
def test_time_stamps(tmp_path, pattern):
    record = load_record(saved(tmp_path / "test.csv", record_rows(lambda t: t.strftime(pattern))), ["U"])
    assert record.time == pytest.approx(1.5 * np.arange(12))
    assert record.signals["U"][2:5] == pytest.approx([2.5, np.nan, 4.5], nan_ok=True)


def test_times_in_workbooks_in_seconds_and_in_two_columns(tmp_path):
    expected = pytest.approx(1.5 * np.arange(12))
    assert load_record(workbook(tmp_path / "test.xlsx", record_rows(lambda t: t))).time == expected
    rows = [["u", "time (s)"], *([str(k), str(90 * k)] for k in range(12))]
    assert load_record(saved(tmp_path / "test.csv", rows)).time == expected
    rows = [["Date", "Time", "u"], *([*row[0].split(), row[1]] for row in record_rows(str)[1:])]
    assert load_record(saved(tmp_path / "test.csv", [rows[0], ["", "", "kg/h"], *rows[1:]])).time == expected


def test_dates_that_could_be_read_two_ways(tmp_path):
    rows = record_rows(lambda t: t.strftime("%d/%m/%Y %H:%M:%S"), datetime.datetime(2024, 3, 4, 23, 50))
    record = load_record(saved(tmp_path / "test.csv", rows), time_unit="s")
    assert record.time[-1] == 990
    assert "with the day first since" in record.notes[0]
    path = saved(
        tmp_path / "test.csv", [*rows[:8], ["05/03/2024 08:00:00", "1"], ["05/03/2024 08:01:30", "1"]]
    )
    with pytest.raises(RobustError, match=r"row 9, column 1.*--dates dmy"):
        load_record(path)
    assert load_record(path, dates="dmy").time[-1] == 491.5


def test_a_clock_change_is_named_by_its_row(tmp_path):
    with pytest.raises(RobustError, match="runs backwards at row 9"):
        load_record(saved(tmp_path / "test.csv", record_rows(lambda t: t.strftime("%H:%M:%S"))))


@pytest.mark.long
def test_memory_is_a_few_times_the_file(tmp_path):
    path = tmp_path / "long.csv"
    np.savetxt(path, np.cumsum(np.ones((40_000, 4)), axis=0), "%.4f", ",", header="t,a,b,c", comments="")
    tracemalloc.start()
    record = load_record(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(record.time) == 40_000
    assert peak < 5 * path.stat().st_size


CELLS = [
    "",
    "a",
    "b",
    "1",
    "1.5",
    "1,5",
    "1/s",
    "e^s",
    "output",
    "input",
    "gain",
    "time",
    "date",
    '"',
    "nan",
    "1e999",
    "2024-01-02",
    "1/2/03 4:05",
    "9:99",
    "#",
    "\0",
    "٣",
    "2024-13-45 25:00",
]
tables = st.builds(
    lambda rows, separator: "\n".join(separator.join(row) for row in rows).encode(),
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=14),
    st.sampled_from(",;\t "),
)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=500)
@given(st.one_of(st.binary(max_size=60), tables))
def test_any_file_gives_a_value_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    for load in (load_model, load_record, load_study):
        try:
            outcome = repr(load(path))
        except RobustError as error:
            outcome = str(error)
        assert "any.csv" in outcome or outcome.startswith("TransferMatrix")


@pytest.mark.parametrize(("name", "encoding"), [("Уровень", "cp1251"), ("温度计", "gbk")])
def test_other_code_pages_are_named_not_guessed(tmp_path, monkeypatch, name, encoding):
    path = saved(tmp_path / "model.csv", [["", "u"], [name, "2"]], encoding=encoding)
    with pytest.warns(GuessWarning, match=r"not UTF-8.*Windows-1252.*ROBUST_ENCODING"):
        assert load_model(path)(0) == 2
    monkeypatch.setenv("ROBUST_ENCODING", encoding)
    assert load_model(path).outputs == (name,)
    assert load_model(saved(path, [["", "u"], [name, "2"]])).outputs == (name,)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("name", ["Müßig äöü", "T °C", "µS m³ ±2 ‰", "é", "plain", "€ „x“ – y", "ñ ¿º ª"])
def test_a_short_file_keeps_its_names_in_any_usual_encoding(tmp_path, name, encoding):
    for rows in ([["", "u"], [name, "2"]], [["", "uu"], [name, "2"]]):  # an odd and an even number of bytes
        assert load_model(saved(tmp_path / "model.csv", rows, encoding=encoding)).outputs == (name,)


def test_remarks_and_column_order_do_not_matter(tmp_path):
    rows = [
        [*row[1:], row[0] or "Output", "Remarks" if k == 0 else "checked"] for k, row in enumerate(MATRIX)
    ]
    assert load_model(saved(tmp_path / "model.csv", rows)) == MODEL
    rows = [[*row, "Remarks" if k == 0 else "checked"] for k, row in enumerate(record_rows(str))]
    assert list(load_record(saved(tmp_path / "test.csv", rows)).signals) == ["u"]


def test_spreadsheet_date_numbers_need_a_unit(tmp_path):
    rows = [[str(45364 + k / 24), "1"] for k in range(12)]
    with pytest.raises(RobustError, match="date numbers"):
        load_record(saved(tmp_path / "test.csv", [["time", "u"], *rows]))
    assert load_record(saved(tmp_path / "test.csv", [["time (d)", "u"], *rows])).interval == pytest.approx(60)


def test_a_model_table_may_have_a_row_of_units(tmp_path):
    rows = [MATRIX[0], ["", *["kg/h"] * (len(MATRIX[0]) - 1)], *MATRIX[1:]]
    assert load_model(saved(tmp_path / "model.csv", rows)) == MODEL
    listed = [
        ["output", "input", "gain", "tau", "delay"],
        ["", "", "K/%", "s", "s"],
        ["y", "u", "2", "5", "1"],
    ]
    assert load_model(saved(tmp_path / "model.csv", listed))(1j) == pytest.approx(2 * np.exp(-1j) / (5j + 1))
    with pytest.raises(RobustError, match="time unit is min"):
        load_model(tmp_path / "model.csv", time_unit="min")
    with pytest.raises(RobustError, match="name is missing"):
        load_model(saved(tmp_path / "model.csv", [["", "u"], ["", "1/s"], ["y", "2"]]))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("time,u,Quality,y,Quality", "G", "B"),
        ("time,u,u.Quality,y,y status", "Good", "Bad: not connected"),
        ("time,u,Quality,y,Quality", "192", "24"),
        ("time,u,OPC Quality,y,Data Quality", "192.0", "0.0"),
        ("time,u,u (Quality),y,y quality code", "216", "64"),
    ],
)
@pytest.mark.parametrize("signals", [None, ["u", "y"]])
def test_a_value_of_bad_quality_is_a_gap(tmp_path, header, good, bad, signals):
    rows = [
        header.split(","),
        *([str(k), "1", good, f"{k}.5", bad if k in (3, 4) else good] for k in range(12)),
    ]
    record = load_record(saved(tmp_path / "export.csv", rows), signals)
    assert list(record.signals) == ["u", "y"]
    assert np.flatnonzero(np.isnan(record.signals["y"])).tolist() == [3, 4]
    assert f"y has the quality {bad!r} in 2 rows (3.5, 4.5)" in record.notes[1]


def test_a_value_may_have_two_columns_of_quality(tmp_path):
    flags = [["Bad" if k == 3 else "Good", "Uncertain" if k == 5 else "Good"] for k in range(12)]
    rows = [["time", "y.PV", "y.Quality", "y.Status"], *([str(k), "2", *x] for k, x in enumerate(flags))]
    signals = load_record(saved(tmp_path / "export.csv", rows)).signals
    assert np.flatnonzero(np.isnan(signals["y.PV"])).tolist() == [3, 5]


def test_days_are_not_read_as_years(tmp_path):
    rows = [["date", "u"], *([f"24-03-{day:02}", "1"] for day in range(1, 21))]
    with pytest.raises(RobustError, match="2024-03-31"):
        load_record(saved(tmp_path / "daily.csv", rows))


def test_only_a_column_that_is_used_needs_a_name_of_its_own(tmp_path):
    rows = [["time", "u", "x", "x", "quality"], *([str(k), "1", "a", "b", "0.9"] for k in range(12))]
    path = saved(tmp_path / "export.csv", rows)
    assert load_record(path, ["u", "quality"]).signals["quality"][0] == 0.9
    with pytest.raises(RobustError, match="'x' stands twice"):
        load_record(path, ["u", "x"])


def test_quality_columns_may_stand_before_their_values(tmp_path):
    rows = [
        ["time", "Quality", "y", "Quality", "u"],
        *([str(k), "B" if k == 3 else "G", "2", "G", "1"] for k in range(12)),
    ]
    signals = load_record(saved(tmp_path / "export.csv", rows)).signals
    assert [np.flatnonzero(np.isnan(signals[name])).tolist() for name in "yu"] == [[3], []]


@pytest.mark.parametrize("top", [[["time（min）", "y/u"]], [["time", "y/u"], ["min", "K/%"]]])
def test_a_step_table_keeps_its_unit_of_time(tmp_path, top):
    path = saved(
        tmp_path / "steps.csv", [*top, *([str(k), f"{2 - 2 * np.exp(-k / 4):.5f}"] for k in range(40))]
    )
    assert load_model(path, time_unit="min")(0.25j) == pytest.approx(2 / (1 + 1j), rel=0.01)
    with pytest.raises(RobustError, match="time unit is s"):
        load_model(path, time_unit="s")
