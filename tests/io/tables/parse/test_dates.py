import numpy as np
import pytest

from jaxrisk.io.messages import DataError
from jaxrisk.io.tables.table import read_table


def dated(saved, cells, name="Date", **options):
    rows = "".join(f"{cell};{i}.5\n" for i, cell in enumerate(cells))
    return read_table(saved(f"{name};A\n{rows}"), **options)


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        *[
            (cell, "2024-03-28")
            for cell in [
                "2024-03-28",
                "2024/3/28",
                "28/03/2024",
                "3/28/2024",
                "28.03.24",
                "28. 3. 2024",
                "28-Mar-24",
                "28MAR2024",
                "28. März 2024",
                "28 de marzo de 2024",
                "Mar 28, 2024",
                "Thursday, March 28th, 2024",
                "2024年3月28日",
                "2024-03-28 00:00:00-04:00",
                "20240328",
                "45379",
                "1711584000",
                "1711584000000",
            ]
        ],
        *[(cell, "2024-03-01") for cell in ["2024-03", "Mar-24", "03/2024", "202403", "2024M03"]],
        ("2024Q2", "2024-04-01"),
        ("2021-W01", "2021-01-04"),
        ("1998", "1998-01-01"),
        ("31/12/98", "1998-12-31"),
        ("2024-03-28T16:30:05.25Z", "2024-03-28T16:30:05.25"),
        ("3/28/2024 4:30 PM", "2024-03-28T16:30"),
        ("3/28/2024 12:05 AM", "2024-03-28T00:05"),
    ],
)
def test_spellings(saved, cell, date):
    table = dated(saved, [cell])
    assert table.columns == ("A",)
    assert table.dates[0] == np.datetime64(date)


@pytest.mark.parametrize(
    "cells",
    [
        ["20240102", "20240103", "20240104", "20240105", "20240108"],
        ["45293", "45294", "45295", "45296", "45299"],
        ["2019", "2020", "2021", "2022", "2023"],
        ["202310", "202311", "202312", "202401", "202402"],
    ],
)
def test_numeric_dates_are_recognised_under_any_name(saved, cells):
    table = dated(saved, cells[::-1], name="When")
    assert table.columns == ("A",)
    assert table["A"].tolist() == [4.5, 3.5, 2.5, 1.5, 0.5]


@pytest.mark.parametrize("name", ["Loss", "Paid to date"])
@pytest.mark.parametrize("cells", [["45293", "31000", "52000"], ["1950", "2010", "1999"]])
def test_amounts_in_the_range_of_dates_stay_amounts(saved, name, cells):
    assert dated(saved, cells, name=name).columns == (name, "A")


def test_day_or_month_first_is_asked_only_where_it_changes_the_order(saved):
    cells = ["01/02/2024", "02/01/2024", "03/01/2024"]
    with pytest.raises(DataError, match=r"row 2, column 'Date'.*date_order='dmy' \(--date-order"):
        dated(saved, cells)
    assert dated(saved, cells, date_order="mdy")["A"].tolist() == [0.5, 1.5, 2.5]
    assert dated(saved, cells, date_order="dmy")["A"].tolist() == [1.5, 2.5, 0.5]
    monthly = dated(saved, ["11/01/2023", "12/01/2023", "01/01/2024", "02/01/2024"])
    assert monthly.dates[0] == np.datetime64("2023-11-01")
    assert "month first" in monthly.notes[0]


def test_two_digit_years_first_are_not_taken_for_days(saved):
    cells = ["24/01/30", "24/01/31", "24/02/01"]
    with pytest.raises(DataError, match="--date-order ymd"):
        dated(saved, cells)
    assert dated(saved, cells, date_order="ymd").dates[2] == np.datetime64("2024-02-01")


@pytest.mark.parametrize("cell", ["2024-02-30", "soon", "2024-01-03 25:00", "17"])
def test_a_bad_date_is_named(saved, cell):
    cells = ["2024-01-02", cell, "2024-01-04"]
    with pytest.raises(DataError, match=f"row 3, column 'Date': '{cell}' is not a date"):
        dated(saved, cells)
    assert dated(saved, cells, date_column="none").values.tolist() == [[0.5], [1.5], [2.5]]


def test_times_are_ordered_across_a_change_of_clocks(saved):
    cells = ["2024-10-27 02:30+02:00", "2024-10-27 02:00+01:00", "2024-10-27 02:30+01:00"]
    assert dated(saved, cells)["A"].tolist() == [0.5, 1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("Year,Month,A\n2024,1,2\n2023,12,1\n", "2023-12-01"),
        ("Year,Month,Day,A\n2024,1,3,2\n2024,1,2,1\n", "2024-01-02"),
        ("Date,Time,A\n2024-01-02,10:00,2\n2024-01-02,9:30,1\n", "2024-01-02T09:30"),
        ("A,AccidentYear\n2,2021\n1,2020\n", "2020-01-01"),
        ("Date,Paid,A\n2024-01-03,2024-02-01,2\n2024-01-02,2024-03-01,1\n", "2024-01-02"),
        ("Ref,Date,A\n1234-56,2024-01-03,2\n7890-34,2024-01-02,1\n", "2024-01-02"),
    ],
)
def test_calendar_columns_are_never_risks(saved, text, first):
    table = read_table(saved(text))
    assert (table.columns, table["A"].tolist()) == (("A",), [1, 2])
    assert table.dates[0] == np.datetime64(first)


def test_the_date_column_cannot_be_chosen_as_a_risk(saved):
    with pytest.raises(DataError, match="holds the dates"):
        dated(saved, ["20240102"], columns=["date", "A"])


def test_the_date_column_can_be_named(saved):
    path = saved("Date,Paid,A\n2024-01-03,2024-02-01,2\n2024-01-02,2024-03-01,1\n")
    assert read_table(path, date_column="paid")["A"].tolist() == [2, 1]
