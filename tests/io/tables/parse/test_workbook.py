import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pytest

from jaxrisk.io.messages import DataError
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
    with pytest.raises(DataError, match="row 5, column 'B': 'True'"):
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
