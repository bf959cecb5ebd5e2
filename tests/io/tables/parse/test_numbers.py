import pytest

from jaxrisk.io.messages import DataError
from jaxrisk.io.tables.table import read_table


def column(saved, cells, separator=";", **options):
    text = f"Site{separator}A\n" + "".join(f'x{separator}"{cell}"\n' for cell in cells)
    return read_table(saved(text), **options)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567.5", 1234567.5),
        ("1 234,5", 1234.5),
        ("1\u00a0234,5", 1234.5),
        ("1\u202f234,5", 1234.5),
        ("1\u2009234.5", 1234.5),
        ("1'234.5", 1234.5),
        ("1\u2019234.5", 1234.5),
        ("0,123", 0.123),
        ("1234,567", 1234.567),
        ("\u22121.5", -1.5),
        ("(1,234.50)", -1234.5),
        ("($12.50)", -12.5),
        ("$ (12.50)", -12.5),
        ("-$12.50", -12.5),
        ("12,5-", -12.5),
        ("+.5", 0.5),
        ("12,50 €", 12.5),
        ("CHF 12.50", 12.5),
        ("kr. 12,50", 12.5),
        ("$ -", 0),
        ("1.1%", 0.011),
        ("-1,1 %", -0.011),
        ("(1.1%)", -0.011),
        ("1.5E-3", 0.0015),
        ("1,5e+3", 1500),
        ("\uff11\uff12.5", 12.5),
        ("\u200e12.5", 12.5),
    ],
)
def test_spellings(saved, cell, value):
    assert column(saved, [cell])["A"].tolist() == [value]


@pytest.mark.parametrize(
    "cell", ["1,23,4", "1.2.3", "12 34", "(-5)", "(5", "--5", "1_000", "0x10", "5²", "1e", "3/4"]
)
def test_near_numbers_are_bad_cells(saved, cell):
    with pytest.raises(DataError, match="row 3, column 'A'"):
        column(saved, ["1", cell, "2"])


@pytest.mark.parametrize(("cell", "separator"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_a_lone_mark_before_three_digits_is_ambiguous(saved, cell, separator):
    with pytest.raises(DataError, match=r"row 2, column 'A'.*ambiguous.*decimal='\.' \(--decimal"):
        column(saved, [cell, "987"], separator)
    for decimal in ".,":
        value = column(saved, [cell], separator, decimal=decimal)["A"][0]
        assert value == (1.234 if decimal in cell else 1234)


def test_other_cells_settle_the_mark(saved):
    assert column(saved, ["1,234", "2.5"])["A"].tolist() == [1234, 2.5]
    assert column(saved, ["1,234", "2,5"])["A"].tolist() == [1.234, 2.5]
    assert column(saved, ["1,234", "0,567"])["A"].tolist() == [1.234, 0.567]
    assert column(saved, ["1.234"], ",")["A"].tolist() == [1.234]
    table = read_table(saved("A;B\n1.234;2,5\n"))
    assert table.values.tolist() == [[1234, 2.5]]
    assert "thousands" in table.notes[0]


def test_one_mistyped_cell_does_not_turn_decimals_into_thousands(saved):
    with pytest.raises(DataError, match="ambiguous"):
        column(saved, ["1.234"] * 10 + ["1,5"])


def test_a_cell_with_the_other_mark_is_named(saved):
    with pytest.raises(DataError, match=r"row 3, column 'A': '2,5' .* decimal point"):
        column(saved, ["1.5", "2,5", "3.5"])
    with pytest.raises(DataError, match="--decimal"):
        column(saved, ["1.5"], decimal=",")


@pytest.mark.parametrize(
    ("cells", "message"), [(["$1", "€2"], "currencies"), (["1%", "2"], "no percent sign")]
)
def test_mixed_units_are_warned_of(saved, cells, message):
    assert message in column(saved, cells).warnings[0]
