import re
import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pytest

from jaxrisk.io.messages import DataError
from jaxrisk.io.tables.losses.reading import read_losses
from jaxrisk.io.tables.table import read_table

ROWS = [["A", "B"], [1.234, 2], [5.678, 1e-20]]
LONG = [["A"], *[[i + 0.5] for i in range(9)]]


def test_stored_numbers_are_exact_whatever_the_decimal_mark(workbook):
    for decimal in (None, ",", "."):
        table = read_table(workbook(Data=ROWS), decimal=decimal)
        assert (table.values.tolist(), table.warnings) == (ROWS[1:], ())


def test_a_sheet_as_people_lay_it_out(workbook):
    rows = [
        [],
        [None, "Losses in 2024"],
        [],
        [None, "Date", "A", "B"],
        [None, datetime(2024, 1, 4), 1.234, "12,5"],
        [None, date(2024, 1, 3), "#DIV/0!", 3],
        [None, "2024-01-02", 2, 1.234],
        [None, "Total", 3.234, 16.734],
    ]
    table = read_table(workbook(Data=rows))
    assert table.values.tolist() == [[2, 1.234], [1.234, 12.5]]
    assert table.dates.tolist() == [date(2024, 1, 2), date(2024, 1, 4)]
    assert any("row 6" in warning for warning in table.warnings)


def test_a_bad_cell_has_the_row_number_of_the_sheet(workbook):
    with pytest.raises(DataError, match="row 5, column 'B': 'TRUE'"):
        read_table(workbook(Data=[[], [], ["A", "B"], [1, 2], [3, True], [4, 5]]))


def test_choosing_a_sheet(workbook):
    assert len(read_table(workbook(Notes=[["Version", 2]], Data=LONG))) == 9
    path = workbook(Fire=LONG, Flood=LONG[:7])
    with pytest.raises(DataError, match=r"'Fire', 'Flood'.*--sheet"):
        read_table(path)
    for sheet in ("flood", 2, "2"):
        assert len(read_table(path, sheet=sheet)) == 6
    with pytest.raises(DataError, match="did you mean 'Flood'"):
        read_table(path, sheet="Flod")


def test_a_workbook_is_known_by_its_content(workbook, saved):
    np.testing.assert_array_equal(read_table(saved(workbook(Data=ROWS).read_bytes())), ROWS[1:])


def test_a_workbook_cut_short(workbook, saved):
    with pytest.raises(DataError, match="cut short"):
        read_table(saved(workbook(Data=ROWS).read_bytes()[:-200]))


def test_a_far_off_cell_is_refused_and_a_far_off_format_is_not(workbook):
    path = workbook(Data=ROWS)
    book = openpyxl.load_workbook(path)
    book.active["XFD1048576"].number_format = "0.00"
    book.save(path)
    assert len(read_table(path)) == 2
    book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(DataError, match="row 1,048,576 and column 16,384"):
        read_table(path)


def test_a_workbook_that_unpacks_out_of_all_proportion_is_refused(workbook):
    path = workbook(Data=ROWS)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**25))
    with pytest.raises(DataError, match="unpacks to"):
        read_table(path)


def test_another_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", "A\n1\n")
    with pytest.raises(DataError, match="unpack it"):
        read_table(tmp_path / "data.zip")


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def rewritten(path, pattern, new, part="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    parts[part], count = re.subn(pattern, new, parts.get(part, ""))
    assert count
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def test_a_number_that_counts_a_hidden_sheet_is_warned_of(workbook):
    path = workbook(Draft=LONG[:7], Final=LONG, More=ROWS)
    edited(path, lambda book: setattr(book["Draft"], "sheet_state", "hidden"))
    assert "'Draft', which was read, is hidden" in read_table(path, sheet=1).warnings[0]
    assert "Sheet 2 is 'Final'" in read_table(path, sheet=2).warnings[0]
    assert read_table(path, sheet="Draft").warnings == ()


@pytest.mark.parametrize("placeholder", ["", "<v/>", "<v>0</v>"])
def test_formulas_that_were_never_calculated(workbook, placeholder):
    path = rewritten(workbook(Data=[*LONG, ["=5+6"], [1]]), "<v ?/>|<v></v>", placeholder)
    assert re.search("first in A11.*never calculated", read_table(path).warnings[0])
    path = rewritten(workbook(Data=[["A"], ["=5+6"]]), "<v ?/>|<v></v>", placeholder)
    with pytest.raises(DataError, match="never calculated"):
        read_table(path)


def test_a_formula_that_was_calculated_to_zero_is_zero(workbook):
    path = rewritten(workbook(Data=[*LONG, ["=5-5"]]), "<v ?/>|<v></v>", "<v>0</v>")
    table = read_table(rewritten(path, ' fullCalcOnLoad="1"', "", "xl/workbook.xml"))
    assert (table["A"][-1], table.warnings) == (0, ())


def test_stray_cells_beside_the_table_do_no_harm(workbook):
    path = workbook(Data=[["A"], *LONG[1:] * 2], Other=[["x"]])
    edited(
        path, lambda book: [book["Other"].cell(1048576, 16384, "x"), book["Data"].cell(9000, 8, 1)]
    )
    for sheet in (None, "Data"):
        table = read_table(path, sheet=sheet)
        assert (table["A"].sum(), table.warnings) == (81, ())
    assert "row 9000" in table.notes[0]


@pytest.mark.parametrize("shown_as", ["0.00%", "0.000%;[Red]-0.000%"])
def test_cells_shown_as_percentages_are_not_divided_again(workbook, shown_as):
    def format_cells(book):
        for row in book.active["A2:A3"]:
            row[0].number_format = shown_as

    path = edited(workbook(Data=[["A", "B"], [0.0042, 0.42], [-0.0123, -1.23]]), format_cells)
    assert read_table(path)["A"].tolist() == [0.0042, -0.0123]
    np.testing.assert_allclose(
        read_losses(path, "returns", percent=True).values.T, [[-0.0042, 0.0123]] * 2
    )


def test_rows_of_errors_are_counted_and_are_gaps(workbook):
    table = read_table(workbook(Data=[["A"], ["#N/A"], *LONG[1:], ["#N/A"], ["#REF!"]]))
    assert (table.rows_read, table.rows_dropped) == (12, 3)
    alternating = [["A"], *[cell for row in LONG[1:] for cell in (row, ["#N/A"])]]
    with pytest.raises(DataError, match="no two complete rows"):
        read_losses(workbook(Data=alternating), "prices")


def test_a_code_matches_a_stored_number(workbook):
    assert len(read_table(workbook(Data=[*LONG, [-99.5]]), missing="-99.50")) == 9


@pytest.mark.parametrize("days", [1e10, 1e300])
def test_a_huge_duration_is_named(workbook, days):
    path = workbook(Data=[*LONG, [days]])
    edited(path, lambda book: setattr(book.active["A11"], "number_format", "[h]:mm"))
    with pytest.raises(DataError, match="duration too long to read in A11"):
        read_table(path)


def test_any_damaged_byte_is_harmless_or_named(workbook, saved):
    data, refused = workbook(Data=ROWS).read_bytes(), 0
    for position in range(4, len(data), 7):
        damaged = data[:position] + bytes([data[position] ^ 0x5A]) + data[position + 1 :]
        try:
            assert read_table(saved(damaged)).values.tolist() == ROWS[1:]
        except DataError:
            refused += 1
    assert refused > 100


def test_cells_without_addresses(workbook):
    path = rewritten(workbook(Data=ROWS), r' r="[A-Z]\d"', "")
    assert read_table(path).values.tolist() == ROWS[1:]
    far = '<row r="1048576">' + "<c><v>1</v></c>" * 100 + "</row></sheetData>"
    with pytest.raises(DataError, match="'Data' reaches row 1,048,576"):
        read_table(rewritten(path, "</sheetData>", far))


def test_one_long_text_in_many_cells_is_refused(workbook):
    row = "<row>" + '<c t="s"><v>0</v></c>' * 100 + "</row>"
    path = rewritten(workbook(Data=ROWS), "</sheetData>", row * 3000 + "</sheetData>")
    strings = f"<sst><si><t>{'x' * 32_000}</t></si></sst>"
    with pytest.raises(DataError, match="bytes of text"):
        read_table(rewritten(path, r"(?s)\A.*", strings, "xl/sharedStrings.xml"))
