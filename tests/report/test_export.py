"""The workbook, read back by two other libraries and compared with the JSON."""

import datetime
import io
import json
import math
import tempfile
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st
from pytest import approx
from python_calamine import CalamineWorkbook

import jaxrisk as rk
from jaxrisk.cli.request import Request
from jaxrisk.cli.run import analysis_of
from jaxrisk.io.atomic import write_atomically
from jaxrisk.report import results
from jaxrisk.report.export.analysis import about, sheets_of
from jaxrisk.report.export.workbook import Sheet, as_workbook
from jaxrisk.report.render.json_object import as_json
from jaxrisk.report.results import Capital, Figure

MEASURES = {"VaR": "var", "TVaR": "tvar", "Median of tail": "median_of_tail"}
STRESS = 'format = 1\n[[stresses]]\nname = "=Bad"\ngiven = { B = [0.005, inf] }\n'


def read_back(data):
    """The rows of each sheet by its title, in which an empty cell is ""."""
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    with warnings.catch_warnings(action="ignore"):  # of merged ranges, in some of its versions
        return {name: book.get_sheet_by_name(name).to_python() for name in book.sheet_names}


def tables_of(analysis):
    """The rows of each sheet of an analysis as dicts."""
    sheets = read_back(as_workbook(sheets_of(analysis))).items()
    return {k: [dict(zip(head, row, strict=True)) for row in rows] for k, (head, *rows) in sheets}


def column_of(cells):
    """The cells that openpyxl finds for one column of values."""
    data = as_workbook([Sheet("A", ["x", "y"], [[cell, 0] for cell in cells])])
    return openpyxl.load_workbook(io.BytesIO(data))["A"]["A"][1:]


def test_text_is_never_a_formula_a_link_or_a_number():
    texts = ["=1+1", "+x", "@x", "{=A1}", "http://example.org", "007", " a ", "<r>x</r>", "TRUE"]
    cells = column_of(texts)
    assert [(c.value, c.data_type, c.hyperlink) for c in cells] == [(t, "s", None) for t in texts]


def test_odd_and_long_texts_are_whole():
    texts = ["a\x00\x1b\r\nb", "_x0041_", "😀", "x" * 32_767]
    rows = [[text] for text in [*texts, "caf\udce9"]]
    assert read_back(as_workbook([Sheet("A", ["=h"], rows)]))["A"] == [
        [text] for text in ["=h", *texts, "caf\\udce9"]
    ]


def test_numbers_keep_every_digit_under_a_readable_format():
    numbers = [0.1 + 0.2, np.float32(0.5), np.int64(2015), 10**6, 1234567.891, 1e-9 / 3, 0.995]
    cells = column_of(numbers)
    assert [(cell.value, cell.data_type) for cell in cells] == [(x, "n") for x in numbers]
    formats = ["0.000000", "General", "0", "#,##0", "#,##0.00", "0.0000E+00", "General"]
    assert [cell.number_format for cell in cells] == formats


def test_what_is_no_finite_number():
    cells = column_of([None, math.nan, np.datetime64("NaT", "D"), math.inf, -np.inf, np.True_])
    assert [cell.value for cell in cells] == [None, None, None, "Infinity", "-Infinity", True]
    assert column_of([2**53 + 1])[0].value == "9007199254740993"


def test_dates_have_times_only_if_some_do():
    days = column_of(np.array(["2024-02-29", "1899-12-31", "12000-01-01"], "datetime64[D]"))
    assert [c.value for c in days] == [datetime.datetime(2024, 2, 29), "1899-12-31", "12000-01-01"]
    assert days[0].number_format == "yyyy-mm-dd"
    times = column_of(np.array(["2024-02-29", "2024-02-29T17:30:05"], "datetime64[ns]"))
    assert times[1].value == datetime.datetime(2024, 2, 29, 17, 30, 5)
    assert {cell.number_format for cell in times} == {"yyyy-mm-dd hh:mm:ss"}


def test_the_header_is_bold_and_frozen_and_the_columns_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))  # so none can be made
    data = as_workbook([Sheet("A", ["n" * 30, "b", "c"], [[1, 1e12, "t" * 500]])])
    write_atomically(tmp_path / "a.xlsx", data)
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx")["A"]
    assert (sheet.freeze_panes, sheet["A1"].font.b, sheet["A2"].font.b) == ("A2", True, False)
    assert [sheet.column_dimensions[k].width for k in "ABC"] == approx([32, 22, 102], abs=1)


def test_titles_are_made_valid_and_distinct():
    titles = ["a/b: [c]?", "'A B C'", "", "History", "x" * 40, "X" * 35, "😀" * 16]
    expected = [
        "a b c",
        "A B C (2)",
        "Sheet",
        "History (2)",
        "x" * 31,
        "X" * 27 + " (2)",
        "😀" * 15,
    ]
    assert list(read_back(as_workbook(Sheet(title, ["h"], []) for title in titles))) == expected


@pytest.mark.parametrize(
    ("sheet", "message"),
    [
        (Sheet("A", ["h"], [[0]] * 2**20), "1,048,577 rows, and Excel allows 1,048,576"),
        (Sheet("A", ["h"] * 16_385, []), "16,385 columns"),
        (Sheet("A", ["h"], [["😀" * 16_384]]), "32,768 characters in a cell"),
    ],
)
def test_more_than_excel_holds_is_refused(sheet, message):
    with pytest.raises(ValueError, match=f"sheet 'A' would have {message}"):
        as_workbook([sheet])


CELLS = st.floats(allow_nan=False, allow_infinity=False) | st.text(
    st.characters(exclude_categories=["Cs", "Cn"]), min_size=1
)


@given(st.lists(st.lists(CELLS, min_size=2, max_size=2), max_size=5))
def test_any_text_and_number_comes_back(rows):
    assert read_back(as_workbook([Sheet("A", ["x", "y"], rows)]))["A"] == [["x", "y"], *rows]


def test_about_has_every_remark_in_full():
    found = results.Findings("f.csv", "c", "u", "m", {}, notes=["n" * 40_000], warnings=["w"])
    rows = read_back(as_workbook([about(found)]))["About"]
    head = [["Source", "f.csv"], ["Convention", "c"], ["Unit", "u"], ["Method", "m"]]
    assert rows[1:6] == [*head, ["Version", rk.__version__]]
    assert "".join(text for item, text in rows if item == "Note") == "n" * 40_000
    assert rows[-1] == ["Warning", "w"]


def by_hand(**fields):
    """An analysis of two risks that has only its measures, unless `fields` give it more."""
    measures = {"var": Figure(10.0, 0.25), "tvar": Figure(16.0), "median_of_tail": Figure(math.inf)}
    of_level = {key: fields.pop(key) for key in ("lines", "capital") if key in fields}
    plain = {"kind": "model", "aggregate": "sum", "copula": None, "data": None}
    plain["margins"] = [results.Part(name, "table", {}, {}, []) for name in "AB"]
    plain["levels"] = [results.Level(0.99, measures, {}, [], None, **of_level)]
    return results.Analysis("m.toml", "c", "u", "m", {"A": 1.0, "B": 1.0}, **(plain | fields))


def values(table):
    return [list(row.values()) for row in table]


def test_empty_tables_and_columns_are_left_out():
    tables = tables_of(by_hand())
    assert list(tables) == ["Measures", "Parameters", "About"]
    assert list(tables["Measures"][0]) == ["Level", "Measure", "Model", "Model: num. error"]
    assert values(tables["Measures"])[::2] == [
        [0.99, "VaR", 10, 0.25],
        [0.99, "Median of tail", "Infinity", ""],
    ]
    assert tables["Parameters"] == [{"Part": name, "Family": "table"} for name in "AB"]


def test_lines_covers_and_return_periods():
    lines = [
        results.Line([], Capital(10, 16, 16, 3), Capital(20, 30, 30, 5)),
        results.Line(["A"], Capital(7, 12, 9, 1), Capital(17, 32, 24, 3)),
        results.Line(["B"], Capital(6, 8, 7, 2), Capital(6, 8, 6, 2)),
    ]
    saved = [{"var": Figure(8.0, 0.5), "tvar": Figure(12.0, 0.75)}]
    cover = results.CoverFigures(["A"], "Top", "10 xs 5", 2.5, 0.5, 0.3, 0.01, saved)
    curves = {"aggregate": [Figure(4.0), Figure(20.0)], "net": [Figure(3.0), Figure(10.0)]}
    periods = results.ReturnPeriods((2, 100), curves)
    tables = tables_of(by_hand(lines=lines, covers=[cover], return_periods=periods))
    assert values(tables["Lines"])[3:5] == [
        [0.99, "Gross", "Total", 5, 20, 30, 15, 30, 25, 0.25],
        [0.99, "Gross", "A", 3, 17, 32, 14, 24, 21, 0.25],
    ]
    assert [row["Diversification"] for row in tables["Lines"][:3]] == [0.2, 0.25, 0.125]
    assert values(tables["Covers"]) == [["A", "Top", "10 xs 5", 2.5, 0.5, 0.3, 0.01]]
    assert values(tables["Cover savings"]) == [[0.99, "A", "Top", 8, 0.5, 12, 0.75]]
    assert tables["Return periods"][1] == {"Years": 100, "Gross aggregate": 20, "Net aggregate": 10}


def test_capital_from_claims_has_its_interval():
    claims = results.Claims(np.ones(20), 2015, 2024, 20, None, None)
    capital = {"var": Figure(7.0, ends=(5.0, 11.0))}
    row = tables_of(by_hand(claims=claims, capital=capital, mean=3.0))["Measures"][0]
    assert (row["Mean"], row["Less the mean"]) == (3, 7)
    assert [row[f"Less the mean: 95% interval {end}"] for end in ("from", "to")] == [5, 11]


def test_a_vine_and_the_cases_of_dependence():
    pair = rk.copulas.Clayton(2.0)
    edges = rk.copulas.Vine([[2, 2], [1, 0]], [[pair]])._edge_table(["1", "2"])
    cases = [results.DependenceCase("Independent", Figure(8.0), Figure(9.0))]
    curve = results.TauCurve("Gaussian", [0.0, 0.9], [8.0, 12.0], (0.5, 10.0))
    vine = results.Part("Copula", "Vine", {}, {}, [], edges)
    tables = tables_of(by_hand(copula=vine, dependence=results.Dependence(cases, curve)))
    assert values(tables["Vine edges"])[0][1:] == [1, "Clayton", 0.5, 0.707, 0]
    assert values(tables["Dependence"]) == [[0.99, "Independent", 8, 9]]
    assert values(tables["VaR against tau"])[1:] == [
        [0.99, "Gaussian", 0.9, 12],
        [0.99, "As modelled", 0.5, 10],
    ]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The tables and the JSON of a fit at two levels, with tomorrow's figures and a stress."""
    folder = tmp_path_factory.mktemp("export")
    returns = np.random.default_rng(0).normal(size=(400, 2)) @ [[0.01, 0.006], [0, 0.008]]
    np.savetxt(folder / "r.csv", returns, delimiter=",", header="007,B", comments="")
    (folder / "s.toml").write_text(STRESS)
    options = {"copula": "gaussian,frank", "margins": "normal", "reading": {"header_row": 1}}
    options |= {"tomorrow": True, "stress": [str(folder / "s.toml")]}
    request = Request(str(folder / "r.csv"), "returns", (0.9, 0.95), (1.5, -0.5), **options)
    analysis = analysis_of(request, lambda stage: None)
    found = json.loads(as_json(analysis))
    return tables_of(analysis), found, {level["level"]: level for level in found["levels"]}


def figure_in(entry, row):
    return entry["allocation"][row["Risk"]] if row["Risk"] else entry[MEASURES[row["Measure"]]]


def test_the_figures_of_a_fit_are_those_of_the_json(fitted):
    tables, _, levels = fitted
    counts = {"Measures": 6, "Allocation": 4, "Exceedances": 2, "Tomorrow": 10, "Reverse stress": 4}
    assert {title: len(tables[title]) for title in counts} == counts
    for row in tables["Measures"]:
        level, key = levels[row["Level"]], MEASURES[row["Measure"]]
        assert (row["Model"], row["Historical"]) == (level[key], level["historical"][key])
        assert [row["95% interval from"], row["95% interval to"]] == level["confidence_interval"][
            key
        ]
    for row in tables["Allocation"]:
        level, name = levels[row["Level"]], row["Risk"]
        assert (row["Weight"], row["TVaR"]) == (
            {"007": 1.5, "B": -0.5}[name],
            level["allocation"][name],
        )
        assert row["Share"] == approx(row["TVaR"] / level["tvar"])
        assert row["Historical"] == level["historical"]["allocation"][name]
    for at, *counted in values(tables["Exceedances"]):
        assert counted == list(levels[at]["exceedances"].values())
    for row in tables["Tomorrow"]:
        level = levels[row["Level"]]
        assert row["Tomorrow"] == figure_in(level["tomorrow"], row)
        assert row["Long run"] == figure_in(level, row)
    for row in tables["Reverse stress"]:
        assert row["Own loss"] == levels[row["Level"]]["reverse_stress"]["scenario"][row["Risk"]]
    assert sum(row["Weighted"] for row in tables["Reverse stress"][:2]) == approx(
        levels[0.9]["var"]
    )


def test_the_stresses_and_the_model_of_a_fit_are_those_of_the_json(fitted):
    tables, found, levels = fitted
    cases = {"Long run": found["stresses"][0], "Tomorrow": found["stresses"][0]["tomorrow"]}
    assert [row["Stress"] for row in tables["Stresses"]] == ["=Bad"] * 16
    for row in tables["Stresses"]:
        own = next(x for x in cases[row["Horizon"]]["levels"] if x["level"] == row["Level"])
        before, after = figure_in(own["base"], row), figure_in(own, row)
        assert (row["Base"], row["Stressed"], row["Change"]) == (before, after, after - before)
    assert tables["Stress assumptions"][1]["Effective rows"] == cases["Tomorrow"]["effective_rows"]
    for at, level in levels.items():
        rows = [row for row in tables["Sensitivities"] if row["Level"] == at]
        assert {x["Parameter"]: x["Slope of VaR"] for x in rows} == level["sensitivities"]["var"]
        assert {x["Parameter"]: x["Slope of TVaR"] for x in rows} == level["sensitivities"]["tvar"]
    parts = {"Copula": found["model"]["copula"], **found["model"]["margins"]}
    assert [(x["Part"], x["Value"], x["Standard error"]) for x in tables["Parameters"]] == [
        (name, value, part["stderr"][key])
        for name, part in parts.items()
        for key, value in part["parameters"].items()
    ]
    assert [(x["Family"], x["AIC"]) for x in tables["Candidates"] if x["Part"] == "Copula"] == [
        (each["name"], each["aic"]) for each in parts["Copula"]["candidates"]
    ]
